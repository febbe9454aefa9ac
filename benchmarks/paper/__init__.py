"""The experiments of Marc Vidal and Yves Rosseel, "Noise-resilient penalty operators based on
statistical differentiation schemes", rerun through smoothax's public calls.

Each experiment is a module with `REPLICATIONS` and `run(replications, folder)`, which saves its
plot, if it has one, and returns its tables as Markdown. docs/paper.md discusses the results.

Where the paper leaves a choice open, we take these:

- The stencils' windows are the default `family="mizuta"`, a rule of ours that gives the printed
  white-noise stencils.
- Figure 1 smooths sin 6πx, as the paper's other experiments do. Its error is the mean squared one,
  and its grid has 91 values of alpha from 10⁻³ to 10⁶.
- ρ is estimated from three unweighted moments at one interior window, with unit scale and ρ ≥ 0.
- Table 1 and Figure 2 use the simultaneous scheme, at the two candidates in `strengths`.
- Table 1 takes the logarithm of the mean over replications.
- Figure 2's sample sizes double from 50 to 1,600, with a new curve in each replication.
- Table 2's curve is our own draw. Its moving average has equal weights and is not rescaled.
- Tables 2 and 3 tune each replication: by `sx.tune` with its defaults, or for the competitors on a
  logarithmic grid of at least 20 values a decade.
- The Fourier smoother has period 1, and the B-splines are cubic on even knots. Both have about d/2
  functions and the penalty ∫f″². The kernel smoother is Nadaraya and Watson's.

Table 1 and Figure 2 have 1,000 replications where the paper has 100, so its Monte Carlo errors
should be about three times ours. The others have the paper's numbers.
"""

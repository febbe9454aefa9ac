"""The verb that chooses alpha."""

from smoothax._arrays._shapes import Reals
from smoothax._containers._call import verb
from smoothax._counts._fit import COUNT_CRITERIA, fit_counts
from smoothax._curves._arguments import as_points, as_rates
from smoothax._curves._inspect import inspected
from smoothax._curves._prepare import laid_out
from smoothax._interface._checks import as_real, one_of, positive
from smoothax._interface._roles import PER_POINT, POSITIONS, Axis, Like, Numbers, Plain
from smoothax._noise import AbstractNoise, White
from smoothax._penalty import Penalty, check_penalty, whittaker
from smoothax._runtime._driver import driven
from smoothax._runtime._job import Job, Later
from smoothax._runtime._padding import ONE_CURVE, SEARCHED
from smoothax._selection._fit import fit_all
from smoothax._selection._result import Fit
from smoothax._selection._search import Search
from smoothax._selection._simplify import simplified
from smoothax._uncertainty._likelihoods import LIKELIHOODS
from smoothax._verbs._arguments import (
    INDEPENDENT,
    assumed_noise,
    check_criterion,
    check_strength,
    fit_errors,
)

_DEFAULTS = whittaker(1), whittaker(2), whittaker(3)


class _Default(str):
    """Equal to the name that a caller could pass, and yet told apart from it."""


_AUTOMATIC = _Default("gcv")


def _needs_all_curves(shared: bool, scheme: str, **_: object) -> str | None:
    if shared or scheme == "sequential":
        return "`shared=True`" if shared else '`scheme="sequential"`'
    return None


@verb(Fit, _needs_all_curves, joint="shared", weights=PER_POINT, exposure=PER_POINT, x=POSITIONS)
@driven(waits_once=True)
def fit(
    y: Like | Plain,
    penalty: Penalty | None = None,
    *,
    noise: AbstractNoise | None = None,
    criterion: str = _AUTOMATIC,
    alphas: Numbers | None = None,
    shared: bool = False,
    likelihood: str = "gaussian",
    exposure: Numbers | None = None,
    weights: Numbers | None = None,
    x: object = None,
    max_gap: object = None,
    extrapolate: bool = True,
    scheme: str = "simultaneous",
    axis: Axis = None,
) -> Job[Fit[Like]]:
    """Smooth curves at the alpha that minimises a criterion.

    The result is differentiable, through the choice of alpha too. One curve that cannot be fitted
    raises an error. In a batch or under `jit` it is NaN, and `status` says why.

    If `noise`, `criterion` and `alphas` are all left out, a Gaussian, simultaneous fit must pass a
    plain check. Alpha falls if it removes what could not be noise, and rises if it leaves rounding
    steps or a fast hum. It is then a constant under `grad`, and the status is `UNRESOLVED`.
    For Poisson or binomial counts, alpha then minimises a mean of GCV and REML, in which REML leads
    if a curve has under 100 events. For all counts 2 edf³ / events² is added, lest each of a few
    events get a spike. `Fit.score` is still that of `Fit.criterion`.

    Args:
        y: Curves, as for `smooth`; so are `weights`, `x`, `max_gap`, `extrapolate` and `axis`.
            The pieces of a curve that is split share its alpha, as do the parts of a complex one.
        penalty: The default is `whittaker(3)`, or a lower order for curves of under five points.
        noise: What the criterion assumes. The default is estimated from all curves together: an
            `AR1`, or a `Spectral` if the noise is clearly filtered. Under a trace it is always a
            `Spectral`. A criterion that can honour no other assumes white noise.
        criterion: `"gcv"`, `"reml"`, `"loo"`, `"aic"`, `"bic"` or `"vcurve"`; see `score`.
            Left out, it is `"reml"` for `"quasipoisson"`.
        alphas: A grid to choose from, or one value to diagnose. Without it the search is
            continuous, from next to no smoothing up to next to a polynomial. AIC and BIC fall
            without bound at the low end, so for them it prefers any local minimum to that end.
        shared: Choose one alpha for the batch, by the sum of the curves' scores.
        likelihood: With `"poisson"`, `y` holds counts, and zeros are welcome. The log rate θ then
            minimises D + alpha θᵀPθ, with D the deviance. `weights` multiply the log likelihood.
            With v the variance of θ, the criteria are D − 2 Σ y log max(1 − v, 1 / n), which leaves
            out one count at a time (`"gcv"`); Laplace's approximation (`"reml"`); D + 2 edf
            (`"aic"`); and D + edf log n (`"bic"`).
            With `"quasipoisson"` the variance is the mean times a dispersion, which is estimated
            for each curve. A given alpha gives the same rates, and the criteria divide D and y by
            the dispersion, and multiply v by it.
            With `"binomial"`, `y` holds successes, θ is the log odds, and the result is the
            probability. `"gcv"` leaves out one trial at a time. Proportions are refused, unless
            `weights` hold their trials and there is no `exposure`.
        exposure: For counts, what the rate is per: a time, an area, a population, or the whole
            number of trials. It broadcasts against `y`, and 0 is a gap. The default is 1.
        scheme: With `"sequential"`, each order chooses its own strength for what the order above
            has left. Their ratios are then in `Fit.penalty.strengths`, and `Fit.score` is the last
            order's.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smoothax as sx
        >>> signal = jnp.sin(jnp.linspace(0, 20, 500))
        >>> y = signal + 0.2 * sx.AR1(0.6).sample(jax.random.key(0), (100, 500))
        >>> result = sx.fit(y)
        >>> print(result.alpha.shape, f"{result.noise.rho:.1f}", f"{result.scale.mean():.1f}")
        (100,) 0.6 0.2
    """
    _check_likelihood(likelihood, exposure, noise, criterion, scheme)
    if likelihood == "quasipoisson" and isinstance(criterion, _Default):
        criterion = _Default("reml")
    check_criterion(criterion, penalty, noise, scheme, whole_scheme=False)
    counts = likelihood != "gaussian"
    values, mass = as_rates(y, exposure, weights, axis, likelihood) if counts else (y, weights)
    given, grid = as_points(values, mass, x, axis, takes_complex=True)
    if penalty is None:
        penalty = _DEFAULTS[max(0, min(len(_DEFAULTS), given.length - 2) - 1)]
    check_penalty(penalty)
    check_strength(penalty)
    curves = inspected(laid_out(given, grid, penalty, max_gap, extrapolate))
    automatic = isinstance(criterion, _Default) and noise is None and alphas is None
    search = Search(str(criterion), scheme, bool(shared), _as_alphas(alphas), guarded=automatic)
    assumed = INDEPENDENT if counts else assumed_noise(noise, curves, criterion)
    return Job(
        fit_counts if counts else fit_all,
        curves,
        penalty,
        (assumed, search, Later.ALONE, Later.DEFERRED, *[likelihood] * counts),
        ladder=SEARCHED if curves.batch and not (counts or shared) else ONE_CURVE,
        noise=noise,
        errors=fit_errors(penalty),
        finish=lambda outcome: simplified(outcome.result, outcome.findings),
        points=(given, grid),
    )


def _check_likelihood(
    likelihood: str, exposure: object, noise: object, criterion: str, scheme: str
) -> None:
    """Raise unless the likelihood can honour the other arguments."""
    one_of(likelihood, tuple(LIKELIHOODS), "likelihood")
    if likelihood == "gaussian":
        if exposure is not None:
            raise ValueError(
                '`exposure` is for counts. Add `likelihood="poisson"`, `"quasipoisson"` or '
                '`"binomial"`, or use `weights`.'
            )
        return
    refusal = f'`likelihood="{likelihood}"` does not work with'
    if noise is not None and type(noise) is not White:
        raise ValueError(f"{refusal} `noise`: counts are independent. Leave it out.")
    if criterion not in COUNT_CRITERIA:
        raise ValueError(f"{refusal} `criterion={criterion!r}`. Use one of {COUNT_CRITERIA}.")
    if scheme == "sequential":
        raise ValueError(f'{refusal} `scheme="sequential"`. Leave it out.')


def _as_alphas(alphas: object) -> Reals | None:
    if alphas is None:
        return None
    grid = as_real(alphas, "alphas")
    if grid.ndim > 1 or grid.size == 0:
        raise ValueError(f"`alphas` must be a vector of values to try. Got shape {grid.shape}.")
    return positive(grid.reshape(-1), "alphas")

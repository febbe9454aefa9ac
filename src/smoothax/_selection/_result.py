"""`Fit`: smoothed curves, with what was chosen and how sure it is."""

import dataclasses
from typing import Any, ClassVar, Generic, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from smoothax._curves._grid import Positions, Unit, as_grid
from smoothax._interface._roles import PER_CURVE, PER_POINT, VALUES, Held, Result
from smoothax._interface._status import Status
from smoothax._interface._storage import public, replaced
from smoothax._interface._summaries import spread, statuses, summarising, table
from smoothax._noise import AbstractNoise
from smoothax._penalty import Penalty, whittaker
from smoothax._selection._derivative import Derivative
from smoothax._smoothing._fills import REMEDY, REMEDY_WITHOUT_CUTS
from smoothax._uncertainty import _asking
from smoothax._uncertainty._bands import standard_errors
from smoothax._uncertainty._design import Design, Tail
from smoothax._uncertainty._posterior import Fitted

_COUNTS = {"poisson": "Poisson", "quasipoisson": "overdispersed", "binomial": "binomial"}
_REMEDY = {
    "warning": "Signal and noise were not told apart: noise may be left, or signal lost.",
    "remedy": "Fit repeats together, pass `noise=` from a blank, or use `sx.alpha_for_period`.",
}
_REMEDY_FOR_COUNTS = {
    "warning": "The counts were hardly smoothed: they may scatter more than the likelihood allows.",
    "remedy": 'Try `likelihood="quasipoisson"`, or use `sx.denoise`.',
}


@public
class Fit(Result, Generic[Held]):
    """The result of `fit`, `denoise` and `tune`.

    For the curves that were fitted, `smooth` with its `alpha` and `penalty`, its `weights` if it
    has any, and the same other arguments, gives its values again. For counts, pass `alpha` to
    `fit` as its `alphas`. For complex curves, `scale` and `stderr()` are those of either part, and
    `score` is the sum of the parts'.

    Attributes:
        values: The smoothed curves, like `y`.
        alpha: The overall strength: one per curve, or a scalar if it is shared.
        edf: Each curve's effective degrees of freedom, tr S.
        score: Each curve's value of the criterion; see `score`.
        scale: Each curve's standard deviation of the noise at weight 1, √(RSS / (n − tr SΣ)).
        penalty: The penalty that was used.
        noise: The noise model that the criterion assumed.
        status: Each curve's `Status`. `AT_BOUND` means that alpha is at an end of its range, as it
            is for pure noise and for a curve without noise. With `TOO_FEW_POINTS` or `INVALID`
            the curve's results are NaN. `UNRESOLVED` means that noise could not be told from
            signal, or that an automatic choice failed its check.
        criterion: The name of what was minimised.
        scheme: The scheme that was used.
        weights: From `denoise`, like `y`: the given weights over the noise's relative variance, and
            0 in gaps and at spikes. Otherwise None.
        likelihood: With `"poisson"` and `"quasipoisson"`, `values` is the rate, and the penalty is
            on its log. With `"binomial"` they are the probability and its log odds. `scale` is
            √(Pearson's χ² / (n − edf)). With `"quasipoisson"` its square is the dispersion, in
            which points that expect few counts have little say. The other two take extra scatter
            for a rough curve, which shows as `UNRESOLVED` once that is hardly smoothed. With
            `"quasipoisson"` and `"binomial"`, `UNIDENTIFIED` means that the likelihood has no
            maximum, as for a curve of zeros, or successes that lie apart from all failures.
            `values` then nears that limit, and the bands do not hold.
    """

    values: Held
    alpha: Any
    edf: Any
    score: Any
    scale: Any
    penalty: Penalty
    noise: AbstractNoise
    status: Any
    criterion: str = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    _design: Design
    weights: Any = eqx.field(default=None, kw_only=True)
    likelihood: str = eqx.field(default="gaussian", static=True, kw_only=True)
    _roles: ClassVar = {"values": VALUES, "stderr": VALUES, "weights": PER_POINT}
    _roles |= dict.fromkeys(("alpha", "edf", "score", "scale", "status"), PER_CURVE)
    _queries: ClassVar = ("band", "sample", "derivative")

    def stderr(self) -> Held:
        """Pointwise standard errors of `values`, like them in shape, in O(d).

        The variance is scale² diag(S Σ Sᵀ + c (S − S Sᵀ)), here written for unit weights. The
        first term is the noise that passes the smoother. The second allows for the bias of
        smoothing, with c = tr(SΣ) / tr S the noise's power at the frequencies that pass. Under
        white noise the sum is the usual Bayesian scale² diag (W + αP)⁻¹. Alpha and the noise model
        count as known.

        For counts it comes from that of the log rate or the log odds, by the delta method. `scale`
        then counts only with `"quasipoisson"`.
        """
        return cast(Held, standard_errors(self._fitted(), None))

    def band(
        self, level: float = 0.95, *, simultaneous: bool = False, prediction: bool = False
    ) -> tuple[Held, Held]:
        """The lower and upper edge of a confidence band, in O(d).

        It covers the true curve at about the fraction `level` of its points. Coverage is lower
        at sharp features, and higher elsewhere. For counts it is a score interval, which stays
        among the possible values. For complex curves, each part of an edge is that part's own.

        Args:
            level: Between 0 and 1.
            simultaneous: Widen it so that, with this chance, it covers all points of a curve at
                once. The width comes from the tube formula, and needs no draws. Unless the penalty
                has a profile, it grows at sharp features by an estimate of the bias there.
            prediction: Cover a new observation at each point, with new noise and the point's own
                weight. A gap takes that of the points beside it. For counts, the observation is
                the count over its exposure.
        """
        found = _asking.band(self._fitted(), None, level, simultaneous, prediction)
        return cast(tuple[Held, Held], found)

    def sample(self, key: PRNGKeyArray, shape: _asking.Shape = ()) -> Array:
        """Draws of the true curves, in O(d): an array of the shape `(*shape, *values.shape)`.

        They are Gaussian about `values`, with the covariance whose diagonal `stderr` gives. For
        counts, that holds for the log rate or the log odds. Compute anything of each draw, such
        as a peak's position or an area, and take its quantiles for an interval.

        Examples:
            >>> import jax
            >>> import numpy as np
            >>> import smoothax as sx
            >>> y = np.sin(np.arange(200) / 50) + np.random.default_rng(0).normal(0, 0.1, 200)
            >>> tops = sx.fit(y).sample(jax.random.key(0), 1000).argmax(-1)
            >>> low, high = np.quantile(tops, [0.025, 0.975])
            >>> bool(low < 25 * np.pi < high)
            True
        """
        return _asking.sample(self._fitted(), None, key, shape)

    def derivative(self, order: int = 1, *, unit: Unit = None) -> Derivative[Held]:
        """A derivative in the units of the fit's `x`, with standard errors, bands and draws.

        Its values are those of `sx.derivative` with that `x`, except that it wraps round a periodic
        curve, and never reads across a split. Fit with a higher order than the derivative's.

        Args:
            order: Which derivative, from 1 to 6.
            unit: For dates, the time that the rate is per, as for `sx.derivative`.

        Examples:
            >>> import numpy as np
            >>> import smoothax as sx
            >>> t = np.linspace(0, 3, 200)
            >>> y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 200)
            >>> low, high = sx.fit(y, x=t).derivative().band(simultaneous=True)
            >>> bool(low[50] > 0 > high[150])
            True
        """
        values, length = _asking.derivative(self._fitted(), self._design, order, unit)
        return Derivative(cast(Held, values), int(order), length, self)

    def _fitted(self) -> Fitted:
        design, tail = replaced(self._design, tail=None), self._design.tail
        model = self.penalty, self.alpha, self.scale, self.noise, self.scheme, self.likelihood
        return Fitted(cast(Array, self.values), design, tail and tail.start, *model, self.weights)

    def _placed(self, x: Positions) -> "Fit":
        step = as_grid(x.reshape(*[1] * (np.ndim(self.status)), -1)).mean_step()
        return replaced(self, _design=self._design.with_step(step))

    def _unevaluated(self, arguments: dict[str, Any]) -> dict[str, Any]:
        if self._chosen_penalty():
            return {"noise": arguments["noise"]}
        penalty = arguments.get("penalty") or whittaker(self.penalty.orders[0])
        return {"penalty": penalty, "noise": arguments.get("noise")}

    def _of_chunk(self, arguments: dict[str, Any]) -> "Fit":
        if self._chosen_penalty():
            return self
        given = self._unevaluated(arguments)["penalty"].strengths
        held = jnp.max(self.penalty.strengths) / jnp.max(given)  # what alpha could not hold
        return replaced(self, alpha=self.alpha * held.astype(self.alpha.dtype))

    def _chosen_penalty(self) -> str:
        return "" if self.weights is None else "penalty"

    def __getstate__(self) -> dict[str, Any]:
        design = vars(self._design)
        tail = {"tail": design["tail"] and dataclasses.astuple(design["tail"])}
        return vars(self) | {"_design": design | tail}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(design := state.get("_design"), dict):
            fields: dict[str, Any] = design | {"tail": design.get("tail") and Tail(*design["tail"])}
            state = state | {"_design": Design(**fields)}
        super().__setstate__(state)

    @summarising
    def __repr__(self) -> str:
        rows = {name: spread(getattr(self, name), 4) for name in ("alpha", "edf", "scale")}
        rows |= {"penalty": repr(self.penalty), "noise": repr(self.noise)}
        curves = "1 curve" if np.size(self.status) == 1 else f"{np.size(self.status):,} curves"
        scheme = ", sequential" if self.scheme == "sequential" else ""
        method = f"by {self.criterion}{scheme}"
        if self.likelihood in _COUNTS:
            method, _ = f"as {_COUNTS[self.likelihood]} counts, {method}", rows.pop("noise")
        if self._chosen_penalty():
            method, rows["penalty"] = "with a profile", _orders(self.penalty, self.alpha)
        title = f"Fit of {curves} of {self._design.length:,} points {method}"
        rows["status"] = statuses(self.status)
        if Status.EXTRAPOLATED.name in rows["status"]:
            rows["fills"] = REMEDY_WITHOUT_CUTS if self.penalty.periodic else REMEDY
        if np.any(np.asarray(self.status) == Status.UNRESOLVED):
            rows |= _REMEDY if self.likelihood == "gaussian" else _REMEDY_FOR_COUNTS
        return table(title, rows)


def _orders(penalty: Penalty, alpha: ArrayLike) -> str:
    """For how many curves each order reaches furthest."""
    orders = np.array(penalty.orders)
    reach = (np.asarray(alpha)[..., None] * np.asarray(penalty.strengths)) ** (0.5 / orders)
    counts = zip(*np.unique(orders[reach.argmax(-1)], return_counts=True), strict=True)
    return ", ".join(f"{count:,} mostly of order {order}" for order, count in counts)

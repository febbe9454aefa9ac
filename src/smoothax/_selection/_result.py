"""`Fit`: smoothed curves, with what was chosen and how sure it is."""

from statistics import NormalDist
from typing import Any, ClassVar, Generic, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from smoothax import _banded
from smoothax._arrays._compile import compiled, with_own_settings
from smoothax._arrays._tracing import known
from smoothax._curves._curves import Curves
from smoothax._curves._layout import Layout
from smoothax._interface._checks import as_real, checked
from smoothax._interface._roles import PER_CURVE, PER_POINT, VALUES, Held, Result
from smoothax._interface._status import Status
from smoothax._interface._storage import Stored, public, replaced
from smoothax._interface._summaries import spread, statuses, summarising, table
from smoothax._noise import AbstractNoise
from smoothax._penalty import Penalty, whittaker
from smoothax._selection._criteria import realise, systems
from smoothax._smoothing._fills import REMEDY, REMEDY_WITHOUT_CUTS

_REMEDY = {
    "warning": "Signal and noise were not told apart: noise may be left, or signal lost.",
    "remedy": "Fit repeats together, pass `noise=` from a blank, or use `sx.alpha_for_period`.",
}
_REMEDY_FOR_COUNTS = {
    "warning": "The counts were hardly smoothed: they may scatter more than Poisson's.",
    "remedy": "Pass `weights` of their mean over their variance, or use `sx.denoise`.",
}


class Design(Stored):
    """What the standard errors need: the arranged weights and grid, and where the gaps were."""

    weights: Float[Array, "*#batch #d"]
    spacing: Float[Array, "*#batch d-1"] | None
    gaps: Bool[Array, "*batch d"] | None
    length: int = eqx.field(static=True)
    axis: int = eqx.field(static=True)
    ages: Float[Array, "*#batch d"] | None = None  # these three as in `Layout`
    places: Int[Array, "*#batch n"] | None = None
    hidden: Bool[Array, "*#batch d"] | None = None
    rank: int | None = eqx.field(default=None, static=True)  # of the curves, before any `vmap`

    @staticmethod
    def of(given: Curves) -> "Design":
        curves = given.arranged()
        gaps = jnp.isnan(curves.y) if curves.gapped else None
        layout = curves.layout
        cuts = layout.ages, layout.places, layout.hidden, curves.y.ndim
        return Design(
            curves.weights, layout.spacing, gaps, curves.length, layout.caller_axis, *cuts
        )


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
        likelihood: With `"poisson"`, `values` is the rate, and the penalty is on its log. `scale`
            is then √(Pearson's χ² / (n − edf)). Counts that scatter more than Poisson's are taken
            for a rough rate, and show as `UNRESOLVED` once that is hardly smoothed.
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

    def stderr(self) -> Held:
        """Pointwise standard errors of `values`, like them in shape, in O(d).

        The variance is scale² diag(S Σ Sᵀ + c (S − S Sᵀ)), here written for unit weights. The
        first term is the noise that passes the smoother. The second allows for the bias of
        smoothing, with c = tr(SΣ) / tr S the noise's power at the frequencies that pass. Under
        white noise the sum is the usual Bayesian scale² diag (W + αP)⁻¹. Alpha and the noise model
        count as known.

        For counts it is the rate times that of the log rate, whose scale is Poisson's own.
        """
        counts = self.likelihood == "poisson"
        scale = self.scale * 0 + 1 if counts else self.scale
        errors = _stderr(self._design, self.penalty, self.alpha, scale, self.noise, self.scheme)
        return self.values * errors if counts else errors

    @with_own_settings
    def band(self, level: float = 0.95) -> tuple[Held, Held]:
        """The lower and upper edge of a pointwise confidence band.

        It covers the true curve at about the fraction `level` of its points. Coverage is lower
        at sharp features, and higher elsewhere. For counts it is a score interval: the two rates
        that are as many of their own standard errors from `values`. Both are above 0. For complex
        curves, each part of an edge is that part's own.
        """
        message = "`level` must be between 0 and 1."
        valid = checked(as_real(level, "level"), lambda p: (p > 0) & (p < 1), message)
        if (given := known(valid)) is not None:
            quantile = NormalDist().inv_cdf(0.5 + float(given) / 2)
        else:
            quantile = jax.scipy.special.ndtri(0.5 + valid / 2).astype(self.scale.dtype)
        width = quantile * cast(Any, self.stderr())
        if np.iscomplexobj(cast(Any, self.values)):
            width = width.astype(np.result_type(self.scale.dtype, np.complex64)) * (1 + 1j)
        if self.likelihood == "gaussian":
            return self.values - width, self.values + width
        factor = self._elementwise(_score_factor, width / self.values)
        return self.values / factor, self.values * factor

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
        return vars(self) | {"_design": dict(vars(self._design))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(design := state.get("_design"), dict):
            state = state | {"_design": Design(**design)}
        super().__setstate__(state)

    @summarising
    def __repr__(self) -> str:
        rows = {name: spread(getattr(self, name), 4) for name in ("alpha", "edf", "scale")}
        rows |= {"penalty": repr(self.penalty), "noise": repr(self.noise)}
        curves = "1 curve" if np.size(self.status) == 1 else f"{np.size(self.status):,} curves"
        scheme = ", sequential" if self.scheme == "sequential" else ""
        method = f"by {self.criterion}{scheme}"
        if self.likelihood == "poisson":
            method, _ = f"as Poisson counts, {method}", rows.pop("noise")
        if self._chosen_penalty():
            method, rows["penalty"] = "with a profile", _orders(self.penalty, self.alpha)
        title = f"Fit of {curves} of {self._design.length:,} points {method}"
        rows["status"] = statuses(self.status)
        if Status.EXTRAPOLATED.name in rows["status"]:
            rows["fills"] = REMEDY_WITHOUT_CUTS if self.penalty.periodic else REMEDY
        if np.any(np.asarray(self.status) == Status.UNRESOLVED):
            rows |= _REMEDY if self.likelihood == "gaussian" else _REMEDY_FOR_COUNTS
        return table(title, rows)


def _score_factor(relative: Any) -> Any:
    """The f above 1 with (f − 1) / √f equal to the relative half-width. It is near exp of that."""
    return (relative / 2 + (1 + relative**2 / 4) ** 0.5) ** 2


def _orders(penalty: Penalty, alpha: ArrayLike) -> str:
    """For how many curves each order reaches furthest."""
    orders = np.array(penalty.orders)
    reach = (np.asarray(alpha)[..., None] * np.asarray(penalty.strengths)) ** (0.5 / orders)
    counts = zip(*np.unique(orders[reach.argmax(-1)], return_counts=True), strict=True)
    return ", ".join(f"{count:,} mostly of order {order}" for order, count in counts)


@compiled
def _stderr(
    design: Design, penalty: Penalty, alpha: Array, scale: Array, noise: AbstractNoise, scheme: str
) -> Any:
    if design.rank is not None and design.weights.ndim > design.rank:  # the result of a `vmap`
        return eqx.filter_vmap(_stderr)(design, penalty, alpha, scale, noise, scheme)
    # A curve that failed goes through on stand-ins, so that its NaN stays out of shared gradients.
    fitted, weights = ~jnp.isnan(scale)[..., None], design.weights
    scale, alpha = (jnp.where(jnp.isnan(a), 1, a) for a in (scale, alpha))
    if weights.shape[:-1] == scale.shape:
        weights = jnp.where(fitted, weights, 1)
    y = jnp.zeros((*[1] * scale.ndim, design.length), scale.dtype)
    if design.gaps is not None:
        y = jnp.where(design.gaps & fitted, np.nan, y)
    layout = Layout(-1, design.axis, design.spacing, design.ages, design.places, design.hidden)
    curves, unit = Curves(y, weights, layout, design.gaps is not None).normalised()
    kernel = realise(noise, curves)

    def deviation(curve: Curves, penalty: Penalty, alpha: Array) -> Array:
        chain = systems(curve, penalty, alpha, scheme)
        edf, trace = _banded.chain_traces(chain, kernel)
        whole, white, correlated = _banded.chain_variances(chain, kernel)
        # At a point that a profile leaves free the bias is 0, and its derivative is not.
        bias = whole - white - jax.lax.stop_gradient(jnp.minimum(whole - white, 0))
        return jnp.sqrt(correlated + trace / edf * bias)

    errors = (scale / jnp.sqrt(unit))[..., None] * curves.map(deviation, penalty, alpha / unit)
    return layout.restored(jnp.where(fitted, errors, np.nan))

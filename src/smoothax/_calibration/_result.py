"""The result of `calibrate`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays._tracing import is_traced, known
from smoothax._interface._status import Status
from smoothax._interface._storage import Stored, public, widening
from smoothax._interface._summaries import spread, statuses, summarising, table
from smoothax._noise import AbstractNoise


@public
@widening("scale", "covariance", "gamma", "omega", "j_statistic", "p_value")
@widening("moments", "weighting", "count")
class Calibration(Stored):
    """A noise model fitted by `calibrate`, with its uncertainty and a test of its fit.

    Under `vmap` every array gains the leading axes of the batch. Unless `status` is `OK`,
    `AT_BOUND`, `IMPRECISE` or `UNRESOLVED`, the estimates are NaN.

    Attributes:
        noise: The fitted model. Its parameters, in the order of its fields, are ϑ̂.
        scale: The standard deviation of the noise: estimated, or as it was given.
        covariance: Of ϑ̂ itself, so V / `count`. It allows for an estimated scale, and in a small
            sample for the curvature of the moments.
        gamma: Γ at ϑ̂, the derivative of the expected moments.
        omega: Ω, the covariance of √`count` times the mean of the moments.
        j_statistic: The misfit of the moments. It is χ² on `degrees_of_freedom` if the family
            is right, and 0 if there are none.
        p_value: Of the J test. A small value says that the family is wrong.
        status: A `Status` code.
        moments: The mean of the moments h at ϑ̂.
        weighting: The weight matrix W that was used.
        count: The number of complete windows, as a float. At one location it is n.
        scale_estimated: Whether the scale was estimated.
        method: As given to `calibrate`. With `"spectrum"`, a moment is the power in one band over
            the model's, less 1; `weighting` has the bands' widths; `count` is the number of
            points; and `p_value` allows for the error of Ω, by Hotelling's law.

    Examples:
        >>> import jax
        >>> import smoothax as sx
        >>> calibration = sx.calibrate(sx.AR1(0.6).sample(jax.random.key(0), (200, 100)))
        >>> calibration.stderr().shape, calibration.degrees_of_freedom
        ((1,), 1)
    """

    noise: AbstractNoise
    scale: Float[Array, ""]
    covariance: Float[Array, "k k"]
    gamma: Float[Array, "R k"]
    omega: Float[Array, "R R"]
    j_statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    status: Int[Array, ""]
    moments: Float[Array, " R"]
    weighting: Float[Array, "R R"]
    count: Float[Array, ""]
    scale_estimated: bool = eqx.field(static=True)
    method: str = eqx.field(static=True, default="moments")

    @property
    def degrees_of_freedom(self) -> int:
        """The number of moments, less the number of parameters estimated."""
        return self.gamma.shape[-2] - self.gamma.shape[-1] - self.scale_estimated

    def stderr(self) -> Float[Array, " k"]:
        """The standard error of each parameter. ϑ̂ ± 1.96 times this is a 95% interval."""
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def summary(self) -> str:
        """The estimates, their standard errors and the J test, as a few lines of text."""
        family = type(self.noise).__name__
        status = known(self.status) if eqx.is_array(self.status) else None
        if status is None or is_traced(self):
            return f"Calibration of {family} noise (traced)"
        if status.ndim:
            return self._batch_summary(family, status)
        rows = {
            name: f"{value:.5g} ± {error:.2g}"
            for (name, value), error in zip(self._parameters(), self.stderr().tolist(), strict=True)
        }
        rows["scale"] = f"{self.scale:.5g}" + ("" if self.scale_estimated else " (given)")
        if df := self.degrees_of_freedom:
            rows["J test"] = f"{self.j_statistic:.3g} on {df} df, p = {self.p_value:.2g}"
        elif self.method == "moments":
            rows["J test"] = "none: raise max_order to have one"
        else:
            rows["J test"] = "none: the samples are too short"
        rows["status"] = statuses(status)
        unit = "windows" if self.method == "moments" else "points, by their spectrum"
        return table(f"Calibration of {family} noise from {self.count:,.0f} {unit}", rows)

    @summarising
    def __repr__(self) -> str:
        return self.summary()

    def _parameters(self) -> list[tuple[str, np.ndarray]]:
        """The name of each entry of ϑ, and its values over the batch."""
        batch, named = np.ndim(self.status), []
        for path, leaf in jax.tree.leaves_with_path(self.noise):
            if eqx.is_inexact_array(leaf):
                name, values = jax.tree_util.keystr(path).lstrip("."), np.asarray(leaf)
                for index in np.ndindex(values.shape[batch:]):
                    named.append((name + (str(list(index)) if index else ""), values[..., *index]))
        return named

    def _batch_summary(self, family: str, status: np.ndarray) -> str:
        named = [*self._parameters(), ("scale", self.scale)]
        rows = {name: spread(values, 5) for name, values in named}
        if self.degrees_of_freedom:
            rows["J test"] = f"{np.sum(np.asarray(self.p_value) < 0.05)} with p < 0.05"
        rows["status"] = statuses(status)
        return table(f"Calibrations of {family} noise, shape {status.shape}", rows)


def is_usable(status: Int[Array, ""]) -> Bool[Array, ""]:
    return (status <= Status.IMPRECISE) | (status == Status.UNRESOLVED)


def check_calibration(calibration: object) -> None:
    """Raise unless this is the result of a single calibration."""
    if not isinstance(calibration, Calibration):
        raise TypeError(f"`calibration` must come from `sx.calibrate`. Got {calibration!r}.")
    if np.ndim(calibration.status):
        raise ValueError("`calibration` holds a batch of results. Map over it with `jax.vmap`.")

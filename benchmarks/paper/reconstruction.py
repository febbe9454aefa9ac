"""The protocol of Tables 2 and 3: each method is tuned on each replication against the target."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import uniform_filter1d

import smoothax as sx
from benchmarks.paper import competitors, printed
from benchmarks.paper.common import ORDERS, RHO, WINDOW, estimate_rho, key, mean_and_error, sinusoid

SCALE = 0.055
CALIBRATION_SIZE = 200
LAWS = {
    "Gaussian": {"innovations": "gaussian"},
    "Laplace": {"innovations": "laplace"},
    "Student-t₃": {"innovations": "student-t", "df": 3},
}


class Discrete(NamedTuple):
    """A sequential smoother. With `eta=None` the blend is tuned too."""

    orders: tuple[int, ...]
    eta: float | None
    adapted: bool = False


DISCRETE = {
    "Adapted, true ρ": Discrete(ORDERS, 1, adapted=True),
    "Adapted, plug-in ρ": Discrete(ORDERS, 1, adapted=True),
    "Adapted, white": Discrete(ORDERS, 1, adapted=True),
    "Conventional sequential": Discrete(ORDERS, 0),
    "Sequential discrete": Discrete((1, 2, 3, 4), 0.5),
    "Convex discrete": Discrete((2,), None),
}
# The paper gives no basis size. The tables use d/2 functions, and show d beside it.
COMPETITORS = {
    "Fourier": lambda d: competitors.fourier(d, d // 2),
    "B-spline": lambda d: competitors.bspline(d, d // 2),
    "Gaussian kernel": competitors.kernel,
    "Fourier, full basis": lambda d: competitors.fourier(d, d),
    "B-spline, full basis": lambda d: competitors.bspline(d, d),
}
FULL_BASES = ("Fourier, full basis", "B-spline, full basis")


@dataclasses.dataclass(frozen=True)
class Case:
    """One column of a table. The target is the sinusoid, or with a `width` the irregular curve."""

    d: int
    law: str
    replications: int
    width: int | None = None

    def target(self) -> np.ndarray:
        if self.width is None:
            return sinusoid(self.d)
        white = np.asarray(sx.White().sample(key("irregular", self.d), 3 * self.d))
        return np.logaddexp(0, uniform_filter1d(white, self.width)[self.d : 2 * self.d])

    def curves(self) -> np.ndarray:
        table = "sinusoid" if self.width is None else "irregular"
        return self.target() + SCALE * self._noise(table, (self.replications, self.d))

    def rho(self, method: str) -> np.ndarray:
        """What each replication's stencils are adapted to."""
        if method == "Adapted, plug-in ρ":
            samples = self._noise("calibration", (self.replications, CALIBRATION_SIZE, self.d))
            return estimate_rho(samples[..., self.d // 2 :][..., :WINDOW])
        return np.full(self.replications, RHO if method == "Adapted, true ρ" else 0.0)

    def _noise(self, label: str, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(sx.AR1(RHO).sample(key(label, self.d, self.law), shape, **LAWS[self.law]))


@functools.cache
def errors(method: str, case: Case) -> np.ndarray:
    """100 times each replication's least mean squared error."""
    y, target = case.curves(), case.target()
    if method in COMPETITORS:
        return 100 * competitors.least_error(COMPETITORS[method](case.d), y, target)
    return 100 * np.asarray(_tuned(DISCRETE[method], y, target, case.rho(method)))


def summary(values: np.ndarray) -> str:
    return "{:.3f} ± {:.3f}".format(*mean_and_error(values))


def z_score(values: np.ndarray, mean: float, deviation: float) -> float:
    """Our mean less a printed one, in standard errors of that difference."""
    ours, error = mean_and_error(values)
    return (ours - mean) / np.hypot(error, deviation / np.sqrt(printed.REPLICATIONS))


@functools.partial(jax.jit, static_argnums=0)
def _tuned(method: Discrete, y: jax.Array, target: jax.Array, rho: jax.Array) -> jax.Array:
    """The target and ρ are traced, so each smoother compiles once for each length."""

    def loss(values: jax.Array) -> jax.Array:
        return jnp.mean((values - target) ** 2)

    def one(y: jax.Array, rho: jax.Array) -> jax.Array:
        noise = sx.AR1(rho) if method.adapted else sx.White()
        free = method.eta is None
        penalty = sx.Penalty(method.orders, noise=noise, eta=0.5 if free else method.eta)
        return sx.tune(y, penalty, loss=loss, scheme="sequential", tune_eta=free).score

    return jax.vmap(one)(y, rho)

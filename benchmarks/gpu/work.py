"""The calls that are compiled for a GPU, or run on one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import smoothax as sx

ADAPTED = sx.Penalty((1, 2, 3))
NOISE = sx.AR1(0.3)
# Rounds and branches, on curves like those of `benchmarks.speed`. The search takes all of its
# lattice, as it does for pure noise: 31 points, four at a time.
USUAL = {
    "lattice": 8,
    "refinement": 0,
    "gaps": False,
    "filtered": False,
    "long_gaps": False,
    "singularity": False,
    "reweighting": 10,
    "adaptation": 4.2,
}


class Work(NamedTuple):
    """A function of curves and of an alpha for each; and the temporary memory that CI allows it."""

    function: Callable[[Any, Any], Any]
    memory: float
    gaps: bool = False

    @property
    def usual(self) -> dict[str, float]:
        return USUAL | {"gaps": self.gaps}


def gradient(function: Callable[[Any, Any], Any], of: Any = (0, 1)) -> Callable[[Any, Any], Any]:
    def loss(y: Any, alpha: Any) -> Any:
        return jnp.nansum(function(y, alpha) ** 2)

    return jax.value_and_grad(loss, of)


def _profiled(y: Any, alpha: Any) -> Any:
    return sx.smooth(y, alpha, sx.whittaker(2, profile=1 + y**2))


MAIN = {
    "Shared alpha": Work(lambda y, alpha: sx.smooth(y, alpha[0]), 4),
    "Alpha per curve": Work(sx.smooth, 5),
    "Gaps per curve": Work(lambda y, alpha: sx.smooth(y, alpha[0]), 5, gaps=True),
    "Alpha per curve, orders (1, 2, 3)": Work(lambda y, alpha: sx.smooth(y, alpha, ADAPTED), 10),
    "Value and gradient, alpha per curve": Work(gradient(sx.smooth, 1), 10),
    "`fit`": Work(lambda y, _: sx.fit(y).values, 10),
}
MORE = {
    "Gaps per curve, orders (1, 2, 3)": Work(
        lambda y, alpha: sx.smooth(y, alpha[0], ADAPTED), 10, gaps=True
    ),
    "A profile per curve": Work(_profiled, 10),
    "`score`, alpha per curve": Work(lambda y, alpha: sx.score(y, alpha, noise=NOISE), 10),
    "`fit` with gaps": Work(lambda y, _: sx.fit(y).values, 10, gaps=True),
    "`fit` and `stderr`": Work(lambda y, _: sx.fit(y, noise=NOISE).stderr(), 12),
    "`reweight` by AsLS": Work(lambda y, alpha: sx.reweight(y, alpha, method="asls").values, 12),
    "`reweight` by bisquare": Work(lambda y, alpha: sx.reweight(y, alpha).values, 20),
    "`denoise`": Work(lambda y, _: sx.denoise(y).values, 12),
}

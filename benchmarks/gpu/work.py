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
    "hardly_smoothed": False,
    "safeguard": False,
    "_seldom": False,
    "singularity": False,
    "reweighting": 10,
}


class Work(NamedTuple):
    """A function of curves and of an alpha for each."""

    function: Callable[[Any, Any], Any]
    gaps: bool = False
    chooses: bool = False

    @property
    def usual(self) -> dict[str, float]:
        return USUAL | {"gaps": self.gaps}


def gradient(function: Callable[[Any, Any], Any], of: Any = (0, 1)) -> Callable[[Any, Any], Any]:
    def loss(y: Any, alpha: Any) -> Any:
        return jnp.nansum(function(y, alpha) ** 2)

    return jax.value_and_grad(loss, of)


def profiled(y: Any, alpha: Any) -> Any:
    return sx.smooth(y, alpha, sx.whittaker(2, profile=1 + y**2))


def score(y: Any, alpha: Any) -> Any:
    return sx.score(y, alpha, noise=NOISE)


MAIN = {
    "Shared alpha": Work(lambda y, alpha: sx.smooth(y, alpha[0])),
    "Alpha per curve": Work(sx.smooth),
    "Gaps per curve": Work(lambda y, alpha: sx.smooth(y, alpha[0]), gaps=True),
    "Alpha per curve, orders (1, 2, 3)": Work(lambda y, alpha: sx.smooth(y, alpha, ADAPTED)),
    "Gaps per curve, orders (1, 2, 3)": Work(lambda y, a: sx.smooth(y, a[0], ADAPTED), gaps=True),
    "Value and gradient, alpha per curve": Work(gradient(sx.smooth, 1)),
    "`fit`": Work(lambda y, _: sx.fit(y).values, chooses=True),
}
MORE = {
    "A profile per curve": Work(profiled),
    "`score`, alpha per curve": Work(score),
    "Its gradient in alpha": Work(gradient(score, 1)),
    "`fit` with gaps, and `stderr`": Work(lambda y, _: sx.fit(y).stderr(), gaps=True, chooses=True),
    "`reweight` by AsLS": Work(lambda y, a: sx.reweight(y, a, method="asls").values, chooses=True),
    "`denoise`": Work(lambda y, _: sx.denoise(y).values, chooses=True),
}

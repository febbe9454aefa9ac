"""The operations as one curve's small matrices, mapped over the batch.

That code does not grow with the band, and it has a form of low depth for long curves.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from smoothax._banded import _covariance, _sweeps
from smoothax._banded._backends._portable import _causal, _rotations
from smoothax._banded._backends._portable._lanes import Lanes
from smoothax._banded._batch import over_batch
from smoothax._banded._system import Factor, Mode, System, Toeplitz


def _mapped(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method for one curve as one for the batch. Its static arguments come by name."""

    def call(self: "CurveByCurve", *args: Any, **options: Any) -> Any:
        return over_batch(functools.partial(method, self, **options), self.rank)(*args)

    return call


@dataclasses.dataclass(frozen=True)
class CurveByCurve:
    rank: int
    chunk: int

    def _factor(self, system: System, factor: Factor | None = None) -> Factor:
        return factor or _rotations.factorise(system.folded(), self.chunk)

    def _solve(self, system: System, factor: Factor | None, rhs: Array, mode: Mode) -> Array:
        return _sweeps.solve(system, self._factor(system, factor), rhs, mode, self.chunk)

    def _norms(self, system: System, factor: Factor | None, y: Array, rough: bool) -> Array:
        states = self._solve(system, factor, y[None], Mode(weigh_in=True, states=rough))
        return _sweeps.norms(system, y, states)

    def _invert(
        self, system: System, factor: Factor | None, toeplitz: Toeplitz, diagonal: bool
    ) -> tuple[Array, Array]:
        factor = self._factor(system, factor)
        totals, values = _covariance.invert(system, factor, toeplitz, self.chunk)
        return totals, values if diagonal else values[:0]

    factorise, solve, norms, invert = map(_mapped, (_factor, _solve, _norms, _invert))

    @_mapped
    def gram(
        self, system: System, factor: Factor | None, first: Array, second: Array | None
    ) -> Array:
        factor = self._factor(system, factor)
        a = self._solve(system, factor, first[None], Mode(weigh_in=True, states=True))
        second = _sweeps.tension(system, first, a) if second is None else second
        b = self._solve(system, factor, second[None], Mode(states=True))
        return _sweeps.gram(system, a, b)

    @_mapped
    def assess(
        self, system: System, y: Array, toeplitz: Toeplitz, rough: bool, diagonal: bool
    ) -> tuple[Array, Array]:
        factor = self._factor(system)
        totals, values = self._invert(system, factor, toeplitz, diagonal)
        return jnp.append(totals, self._norms(system, factor, y, rough)), values

    def causal(self, system: System, y: Array) -> tuple[Array, Array]:
        """It has only the form of a sweep."""
        return _causal.causal(Lanes(system, y, self.rank, 1), y)

    @_mapped
    def factor_tangent(self, *args: Any) -> Factor:
        return _sweeps.factor_tangent(*args, chunk=self.chunk)

    @_mapped
    def inverse(self, system: System) -> tuple[Array, Array]:
        factor, impulses = self._factor(system), jnp.eye(system.length, dtype=system.rows.dtype)
        rows = jax.vmap(lambda rhs: self._solve(system, factor, rhs[None], Mode())[0])(impulses)
        return rows, factor.singular

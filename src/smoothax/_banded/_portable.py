"""The back end in plain JAX: what GPUs and TPUs run, and CPUs without the kernel."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from smoothax._banded import _rotations, _sweeps
from smoothax._banded._batch import batch_shape, batch_size, by_gaps, in_chunks, over_batch
from smoothax._banded._system import Factor, Mode, System, Toeplitz

_CACHED_POINTS = 2**17  # how many a CPU takes at a time
_LONGEST_DENSE = {False: 128, True: 1024}  # on a CPU, and in the parallel form


@dataclasses.dataclass(frozen=True)
class Portable:
    """The four operations on batches. `parallel` trades work for low sequential depth."""

    parallel: bool

    def factorise(self, system: System, *, rank: int) -> Factor:
        return self.map(lambda s: _rotations.factorise(s, self.parallel), rank)(system)

    def solve(
        self, system: System, factor: Factor | None, rhs: Array, *, mode: Mode, rank: int
    ) -> Array:
        def sweep(system: System, factor: Factor, rhs: Array) -> Array:
            return _sweeps.solve(system, factor, rhs, mode, self.parallel)

        def dense(system: System, factor: Factor, rhs: Array) -> Array:
            impulses = jnp.eye(system.length, dtype=rhs.dtype)[:, None]
            matrix = jax.vmap(sweep, (None, None, 0))(system, factor, impulses)[:, 0]
            return jnp.matmul(rhs, matrix, precision=lax.Precision.HIGHEST)

        sharing = batch_size(rhs, rank) // batch_size(system.replace(gaps=None), rank)
        short = system.length <= min(_LONGEST_DENSE[self.parallel], sharing // 2)
        plain = rhs.shape[rank] == 1 and not mode.states
        whole = over_batch(dense, rank) if short and plain else None
        return self._factored(sweep, system, factor, (rhs,), rank, whole)

    def gram(
        self, system: System, factor: Factor | None, first: Array, second: Array, *, rank: int
    ) -> Array:
        def sweep(system: System, factor: Factor, first: Array, second: Array) -> Array:
            a, b = (
                _sweeps.solve(system, factor, rhs[None], Mode(weigh, states=True), self.parallel)
                for rhs, weigh in ((first, True), (second, False))
            )
            return _sweeps.gram(system, a, b)

        return self._factored(sweep, system, factor, (first, second), rank)

    def invert(self, system: System, toeplitz: Toeplitz, *, diagonal: bool, rank: int) -> Any:
        def sweep(system: System, factor: Factor, toeplitz: Toeplitz) -> Any:
            totals, values = _sweeps.invert(system, factor, toeplitz, self.parallel)
            return totals, values if diagonal else values[:0]

        return self._factored(sweep, system, None, (toeplitz,), rank)

    def map(self, function: Callable[..., Any], rank: int) -> Callable[..., Any]:
        """`function(system, ...)` over a batch: on a CPU, in chunks that stay in cache."""
        mapped = over_batch(function, rank)
        if self.parallel:
            return mapped
        return lambda system, *rest: in_chunks(
            mapped, rank, max(32, _CACHED_POINTS // system.length)
        )(system, *rest)

    def _factored(
        self,
        sweep: Callable[..., Any],
        system: System,
        factor: Factor | None,
        operands: tuple[Any, ...],
        rank: int,
        whole: Callable[..., Any] | None = None,
    ) -> Any:
        """`sweep(system, factor, *operands)` over a batch, with as few factorisations as can be."""

        def alone(system: System, *operands: Any) -> Any:
            return sweep(system, _rotations.factorise(system.folded(), self.parallel), *operands)

        def gapped() -> Any:
            return self.map(alone, rank)(system, *operands)

        def shared() -> Any:
            known = self.factorise(bare, rank=rank) if factor is None else factor
            return (whole or self.map(sweep, rank))(bare, known, *operands)

        bare, shape = system.replace(gaps=None), batch_shape((system, operands), rank)
        if factor is None and batch_shape(bare, rank) == shape:
            return gapped()
        return by_gaps(system.gaps, gapped, shared, shape)

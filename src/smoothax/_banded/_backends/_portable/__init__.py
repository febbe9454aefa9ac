"""The back end in plain JAX: what GPUs and TPUs run, and CPUs without the kernel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from smoothax._banded import _covariance, _sweeps
from smoothax._banded._backends._portable import _matrices, _rotations
from smoothax._banded._backends._portable._refine import refining
from smoothax._banded._batch import (
    batch_shape,
    batch_size,
    by_gaps,
    in_chunks,
    over_batch,
)
from smoothax._banded._system import Factor, Mode, System, Toeplitz

Sweep = Callable[..., Any]

_CACHED_POINTS = 2**17  # how many a CPU takes at a time, in all the chunks side by side
_SIDE_BY_SIDE = 2  # more would use more threads, but each is compiled apart
_LONGEST_DENSE = {False: 128, True: 1024}  # on a CPU, and in the parallel form


@dataclasses.dataclass(frozen=True)
class Portable:
    """The operations on batches. `parallel` trades work for low sequential depth."""

    parallel: bool

    def factorise(self, system: System, *, rank: int) -> Factor:
        one = functools.partial(_rotations.factorise, parallel=self.parallel)
        return self._chunked(over_batch(one, rank), rank, system)

    def solve(
        self, system: System, factor: Factor | None, rhs: Array, *, mode: Mode, rank: int
    ) -> Array:
        if rhs.shape[rank] > 1 or mode.states:
            return self._factored(self._solver(mode), system, factor, (rhs,), rank)

        # The axis of one channel stays out of the loops, where XLA would copy to change its layout.
        def values(system: System, factor: Factor, rhs: Array) -> Array:
            return self._solver(mode)(system, factor, rhs[None])[0]

        def by(product: Sweep) -> Sweep:
            return refining(functools.partial(product, mode), mode, self.parallel)

        # With enough curves to a system, it pays to write the solve as matrix products.
        sharing = batch_size(rhs, rank) // batch_size(system.replace(gaps=None), rank)
        shortcut = None
        if system.length <= min(_LONGEST_DENSE[self.parallel], sharing // 2):
            shortcut = functools.partial(_matrices.dense, self.parallel), by(_matrices.by_dense)
        elif not self.parallel and sharing > _matrices.BLOCK:
            shortcut = _matrices.blocks, by(_matrices.by_blocks)
        result = self._factored(values, system, factor, (rhs.squeeze(rank),), rank, shortcut)
        return jnp.expand_dims(result, rank)

    def fill(self, system: System, y: Array, *, rank: int, **_: Any) -> tuple[Array, Array]:
        rhs, mode = jnp.expand_dims(y, rank), Mode(weigh_in=True, fill_nan=True)
        values = self.solve(system, None, rhs, mode=mode, rank=rank).squeeze(rank)
        ranges = functools.partial(over_batch(_sweeps.ranges, rank), system, y, values)
        if system.weights.shape[-1] > 1:
            return values, ranges()
        none = jnp.zeros((*values.shape[:-1], 4), y.dtype)
        return values, by_gaps(system, ranges, lambda: none, values.shape[:-1])

    def gram(
        self, system: System, factor: Factor | None, first: Array, second: Array, *, rank: int
    ) -> Array:
        def sweep(system: System, factor: Factor, first: Array, second: Array) -> Array:
            a, b = (
                self._solver(Mode(weigh, states=True))(system, factor, rhs[None])
                for rhs, weigh in ((first, True), (second, False))
            )
            return _sweeps.gram(system, a, b)

        return self._factored(sweep, system, factor, (first, second), rank)

    def norms(self, system: System, y: Array, *, rough: bool, rank: int) -> Array:
        mode = Mode(weigh_in=True, states=rough)
        states = self.solve(system, None, jnp.expand_dims(y, rank), mode=mode, rank=rank)
        return over_batch(_sweeps.norms, rank)(system, y, states)

    def invert(self, system: System, toeplitz: Toeplitz, *, diagonal: bool, rank: int) -> Any:
        def sweep(system: System, factor: Factor, toeplitz: Toeplitz) -> Any:
            totals, values = _covariance.invert(system, factor, toeplitz, self.parallel)
            return totals, values if diagonal else values[:0]

        return self._alone(sweep, rank, system, toeplitz)

    def posterior(self, system: System, y: Array, *, rank: int) -> Any:
        def sweep(system: System, factor: Factor, y: Array) -> Any:
            mode = Mode(weigh_in=True, states=True)
            states = _sweeps.solve(system, factor, y[None], mode, self.parallel)
            return _covariance.posterior(system, factor, states, self.parallel)

        return self._factored(sweep, system, None, (y,), rank)

    def _solver(self, mode: Mode) -> Sweep:
        sweep = functools.partial(_sweeps.solve, mode=mode, parallel=self.parallel)
        return refining(sweep, mode, self.parallel)

    def _chunked(
        self, function: Sweep, rank: int, system: System, *operands: Any, side_by_side: int = 1
    ) -> Any:
        """A batched `function(system, *operands)`: on a CPU, in chunks that stay in cache."""
        if not self.parallel:
            function = in_chunks(
                function,
                rank,
                max(32, _CACHED_POINTS // system.length // side_by_side),
                side_by_side,
            )
        return function(system, *operands)

    def _alone(self, sweep: Sweep, rank: int, system: System, *operands: Any) -> Any:
        """`sweep(system, factor, *operands)` over a batch, with each factor made on the way."""

        def one(system: System, *operands: Any) -> Any:
            return sweep(system, _rotations.factorise(system.folded(), self.parallel), *operands)

        return self._chunked(over_batch(one, rank), rank, system, *operands)

    def _factored(
        self,
        sweep: Sweep,
        system: System,
        factor: Factor | None,
        operands: tuple[Any, ...],
        rank: int,
        shortcut: tuple[Sweep, Sweep] | None = None,
    ) -> Any:
        """The same, but curves without gaps share their system's factor.

        A `shortcut` serves them in place of `sweep`. It is `prepare(system, factor)`, run once for
        each system, and `apply(system, factor, prepared, *operands)`.
        """
        bare = system.replace(gaps=None)
        if factor is None:
            if batch_shape(bare, rank) == batch_shape((system, operands), rank):
                return self._alone(sweep, rank, system, *operands)
            factor = self.factorise(bare, rank=rank)
        apply = over_batch(shortcut[1] if shortcut else sweep, rank)

        def whole() -> Any:
            prepared = (over_batch(shortcut[0], rank)(bare, factor),) if shortcut else ()
            return self._chunked(
                apply, rank, bare, factor, *prepared, *operands, side_by_side=_SIDE_BY_SIDE
            )

        gapped = functools.partial(self._alone, sweep, rank, system, *operands)
        return by_gaps(system, gapped, whole, batch_shape((system, operands), rank))

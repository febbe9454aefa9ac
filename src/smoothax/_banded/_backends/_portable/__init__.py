"""The back end in plain JAX: what GPUs and TPUs run, and CPUs without the kernel.

It chooses a form by the batch's shape, lets curves share their system's work, cuts the batch into
pieces, and refines the curves that need it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from smoothax._banded import _sweeps
from smoothax._banded._backends._portable import _matrices, _refine, _slopes, _variances
from smoothax._banded._backends._portable._curve_by_curve import CurveByCurve
from smoothax._banded._backends._portable._lanes import Lanes
from smoothax._banded._backends._portable._side_by_side import LARGEST_TOEPLITZ, WIDEST, SideBySide
from smoothax._banded._batch import (
    batch_shape,
    batch_size,
    by_gaps,
    in_chunks,
    largest_batch,
    over_batch,
    redone,
    shared_unless_gapped,
)
from smoothax._banded._plan import Plan
from smoothax._banded._system import Factor, Mode, Pair, System, Toeplitz, Wanted

Form = SideBySide | CurveByCurve
Work = Callable[..., Any]  # of a form, a system and operands

_SHARING = 128  # curves to a system, from which a sweep gains by sharing its factor
_USUAL, _SELDOM = 8, 3  # copies of the batch that a branch may hold, by how often it is taken
_SELDOM_UNROLL, _DERIVATIVE_UNROLL = 4, 2  # Long turns are slow to compile.
_LEANER = 4  # about how many times less memory a sweep takes than small matrices do
_FEWEST = 32  # curves in a piece of a sweep. Fewer would leave vector lanes idle.


@dataclasses.dataclass(frozen=True)
class Portable:
    """The operations on batches."""

    plan: Plan

    def shares(self, system: System, curves: int, rank: int) -> bool:
        """Whether so many curves gain by doing the work on their systems once."""
        systems = batch_size(system.replace(gaps=None), rank)
        swept = isinstance(self._form(system, systems, rank), SideBySide)
        return curves >= systems * (_SHARING if swept else 2)

    def factorise(self, system: System, *, rank: int) -> Factor:
        return self._in_pieces(lambda form, system: form.factorise(system), 1, rank)(system)

    def solve(
        self, system: System, factor: Factor | None, rhs: Array, *, mode: Mode, rank: int
    ) -> Array:
        def sweep(form: Form, *args: Any) -> Array:
            return form.solve(*args, mode=mode)

        def exactly(form: Form, system: System, rhs: Array) -> Pair:
            return _refine.solve(form, system, form.factorise(system), rhs, mode)

        def by_product(product: Work, system: System, matrices: PyTree, rhs: Array) -> Array:
            return product(mode, system, matrices, rhs[0])[None]

        channels = rhs.shape[rank] + system.width * mode.states
        shortcut = by_product if channels == 1 else None
        refine = None if mode.unrefined else exactly
        return self._solved(sweep, refine, shortcut, channels, system, factor, (rhs,), rank)

    def fill(self, system: System, y: Array, *, rank: int, **_: object) -> Pair:
        rhs, mode = jnp.expand_dims(y, rank), Mode(weigh_in=True, fill_nan=True)
        values = self.solve(system, None, rhs, mode=mode, rank=rank).squeeze(rank)
        ranges = functools.partial(over_batch(_sweeps.ranges, rank), system, y, values)
        if system.weights.shape[-1] > 1:
            return values, ranges()
        none = jnp.zeros((*values.shape[:-1], 4), y.dtype)
        return values, by_gaps(system, ranges, lambda: none, values.shape[:-1])

    def gram(
        self,
        system: System,
        factor: Factor | None,
        first: Array,
        second: Array | None,
        *,
        rank: int,
    ) -> Array:
        """Without a `second` curve, that is the first one's `tension`."""

        def exactly(form: Form, system: System, first: Array, second: Array | None) -> Pair:
            solve = functools.partial(_refine.solve, form, system, form.factorise(system))
            a, one = solve(first[..., None, :], Mode(weigh_in=True, states=True))
            if second is None:
                second = over_batch(_sweeps.tension, rank)(system, first, a)
            b, other = solve(second[..., None, :], Mode(states=True))
            return over_batch(_sweeps.gram, rank)(system, a, b), one & other

        def sweep(form: Form, *args: Any) -> Array:
            return form.gram(*args)

        channels = 3 if second is None else 2
        return self._solved(sweep, exactly, None, channels, system, factor, (first, second), rank)

    def norms(self, system: System, y: Array, *, rough: bool, rank: int) -> Array:
        def sweep(form: Form, *args: Any) -> Array:
            return form.norms(*args, rough=rough)

        def by_product(product: Work, system: System, matrices: PyTree, y: Array) -> Array:
            return _sweeps.norms(system, y, product(Mode(weigh_in=True), system, matrices, y)[None])

        exactly, shortcut = functools.partial(_refine.norms, rough), None if rough else by_product
        return self._solved(sweep, exactly, shortcut, 1, system, None, (y,), rank)

    def invert(self, system: System, toeplitz: Toeplitz, *, diagonal: bool, rank: int) -> Pair:
        def sweep(form: Form, *args: Any) -> Pair:
            return form.invert(*args, diagonal=diagonal)

        return self._in_pieces(sweep, 1 + diagonal, rank)(system, None, toeplitz)

    def assess(
        self,
        system: System,
        y: Array,
        toeplitz: Toeplitz,
        *,
        rough: bool,
        diagonal: bool,
        rank: int,
    ) -> Pair:
        def sweep(form: Form, *args: Any) -> Pair:
            return form.assess(*args, rough=rough, diagonal=diagonal)

        each = self._in_pieces(_judged(sweep), 2 + diagonal, rank)
        (totals, values), needed = each(system, y, toeplitz)
        exactly = functools.partial(_refine.norms, rough)
        norms = self._refined(totals[..., 3:], needed, exactly, system, (y,), rank)
        return jnp.concatenate([totals[..., :3], norms], -1), values

    def causal(self, system: System, y: Array, *, rank: int) -> Pair:
        return self._in_pieces(lambda form, *args: form.causal(*args), 0, rank)(system, y)

    def variances(self, system: System, toeplitz: Toeplitz, *, rank: int) -> Array | None:
        """None if there is no sweep for them."""
        if not isinstance(self._form(system, batch_size(system, rank), rank, toeplitz), SideBySide):
            return None

        def sweep(_: Form, system: System, toeplitz: Toeplitz) -> Array:
            return _variances.variances(Lanes(system, toeplitz, rank, self.plan.unroll), toeplitz)

        each = self._in_pieces(sweep, system.width**2 + toeplitz.inflow.shape[-1] + 6, rank)
        return shared_unless_gapped(lambda system: each(system, toeplitz), system, toeplitz, rank)

    def has_slopes(self, system: System, toeplitz: Toeplitz, *, rank: int) -> bool:
        return isinstance(self._form(system, batch_size(system, rank), rank, toeplitz), SideBySide)

    def slopes(
        self, system: System, toeplitz: Toeplitz, given: Array | None, *, wanted: Wanted, rank: int
    ) -> Pair:
        """The derivatives of log det A, tr(A⁻¹ √W T √W), or tr(A⁻¹ diag(given)). 0 if singular.

        For each row, the first result holds that in its strength and then those in its direction,
        as `gram` has them; and last those in `toeplitz`. The second has the channels.
        """

        def sweep(_: Form, system: System, toeplitz: Toeplitz, given: Array | None) -> Pair:
            lanes = Lanes(system, (toeplitz, given), rank, self.plan.unroll)
            return _slopes.slopes(lanes, toeplitz, given, wanted)

        p, q = system.width, toeplitz.inflow.shape[-1]
        kept = 0 if wanted.logdet else p * (p + 1) // 2 + q * p
        # XLA runs these sweeps beside the others of a gradient, so they get half the memory.
        each = self._in_pieces(sweep, kept + 3 * wanted.channels, rank, _USUAL // 2)
        return each(system, toeplitz, given)

    def mapped(self, work: Work, arrays: int, swept: bool, *args: PyTree, rank: int) -> list[Array]:
        """`work(form, *args)` of one curve for a batch. It may be a derivative of any order.

        It holds so many `arrays` curve by curve. If it can be `swept`, an accelerator does that.
        """
        curves, length = batch_size(args, rank), args[0].length
        form = self._form(args[0], curves, 0, *args)
        if swept and self.plan.threads and isinstance(form, SideBySide):
            form = SideBySide(0, min(form.unroll, _DERIVATIVE_UNROLL))
            size = self.plan.piece(curves, length, arrays // _LEANER, _USUAL)
        else:
            size = min(curves, self.plan.piece(curves, length, arrays, _USUAL))
            form = CurveByCurve(0, self.plan.chunk(size, length))
        return in_chunks(over_batch(lambda *args: list(work(form, *args)), rank), rank, size)(*args)

    def _form(self, system: System, curves: int, rank: int, *operands: PyTree) -> Form:
        large = any(a.inflow.shape[-1] > LARGEST_TOEPLITZ for a in operands if type(a) is Toeplitz)
        deep = self.plan.is_deep(curves, system.length) and not system.split
        if large or deep or system.width > WIDEST:
            return CurveByCurve(rank, self.plan.chunk(curves, system.length))
        return SideBySide(rank, self.plan.unroll)

    def _piece(self, form: Form, system: System, operands: Any, channels: int, copies: int) -> int:
        """How many curves to take at once, if a sweep holds so many `channels` beside the gains."""
        arrays, curves = system.width + 1 + channels, largest_batch((system, operands), form.rank)
        if isinstance(form, CurveByCurve):
            return self.plan.piece(curves, system.length, arrays * (system.width + 1), copies)
        return max(_FEWEST, self.plan.piece(curves, system.length, arrays, copies))

    def _in_pieces(self, work: Work, channels: int, rank: int, copies: int = _USUAL) -> Work:
        """`work(form, system, *operands)` as a function of the last two, in bounded memory."""

        def run(system: System, *operands: PyTree) -> PyTree:
            curves = batch_size((system, operands), rank)
            form = self._form(system, curves, rank, *operands)
            size = self._piece(form, system, operands, channels, copies)
            return in_chunks(functools.partial(work, form), rank, size)(system, *operands)

        return run

    def _solved(
        self,
        sweep: Work,
        exactly: Work | None,
        by_product: Work | None,
        channels: int,
        system: System,
        factor: Factor | None,
        operands: tuple[Array | None, ...],
        rank: int,
    ) -> Array:
        """What a solve gives.

        Args:
            sweep: Takes a form, the system, its factor or None, and the operands.
            exactly: The same with refinement, and without a factor, if that is wanted. It also
                gives which curves to believe.
            by_product: If there is one, it serves one of many curves that share a system. It takes
                a function from `_matrices`, the system, its matrices, and the operands.
            channels: As for `_piece`.
            system: The rest are those of the operation.
            factor: If it is at hand. It knows nothing of the gaps.
            operands: The right-hand sides.
            rank: The number of batch axes.
        """
        bare, shape = system.replace(gaps=None), batch_shape((system, operands), rank)
        curves = batch_size((system, operands), rank)

        def each(copies: int) -> tuple[Array, Array | None]:
            return self._in_pieces(_judged(sweep), channels, rank, copies)(system, None, *operands)

        def whole() -> tuple[Array, Array | None]:
            found = by_product and self._by_product(by_product, bare, factor, operands, rank)
            if found is None:
                known = factor or self.factorise(bare, rank=rank)
                found = self._in_pieces(sweep, channels, rank)(bare, known, *operands)
            needed = _refine.is_needed(bare, rank)
            if needed is None and system.gaps is not None:  # to match the other branch
                needed = jnp.zeros(shape, bool)
            return found, needed

        reused = factor is not None and isinstance(self._form(system, curves, rank), CurveByCurve)
        # Each piece costs a sweep's launches, and a wide band has too many to repeat.
        seldom = _SELDOM if system.width <= 3 else _USUAL
        if reused or self.shares(system, curves, rank):
            plain, needed = by_gaps(system, lambda: each(seldom), whole, shape)
        else:
            plain, needed = each(_USUAL)
        return self._refined(plain, needed, exactly, system, operands, rank) if exactly else plain

    def _by_product(
        self, work: Work, system: System, factor: Factor | None, operands: PyTree, rank: int
    ) -> Array | None:
        """With enough curves to a system, it pays to write the solve as matrix products."""
        systems, curves = batch_size(system, rank), batch_size((system, operands), rank)
        if system.length <= min(self.plan.dense, curves // systems // 2):
            form = self._form(system, systems, rank)
            product, matrices, side_by_side = _matrices.by_dense, form.inverse(system), 1
        elif not self.plan.threads and curves > systems * _matrices.BLOCK:
            known = factor or self.factorise(system, rank=rank)
            matrices = over_batch(_matrices.blocks, rank)(system, known)
            # More side by side would use more threads, but each is compiled apart.
            product, side_by_side = _matrices.by_blocks, 2
        else:
            return None
        arrays = 2 if self.plan.grows else 16 * side_by_side  # on a CPU, to stay in cache
        size = self.plan.piece(batch_size(operands, rank), system.length, arrays, _SELDOM)
        apply = over_batch(functools.partial(work, product), rank)
        return in_chunks(apply, rank, max(_FEWEST, size), side_by_side)(system, matrices, *operands)

    def _refined(
        self, plain: Array, needed: Any, exactly: Work, system: System, operands: Any, rank: int
    ) -> Array:
        if needed is None:
            return plain
        curves = batch_size((system, operands), rank)
        form = self._form(system, curves, rank)
        size = self._piece(form, system, operands, 6 * (system.width + 1), _SELDOM)
        if isinstance(form, SideBySide):
            form = SideBySide(rank, min(form.unroll, _SELDOM_UNROLL))
        work = functools.partial(exactly, form)
        return redone(work, rank, size, plain, needed, system, *operands)


def _judged(sweep: Work) -> Work:
    """A sweep that also says which curves need refinement."""
    return lambda form, system, *operands: (
        sweep(form, system, *operands),
        _refine.is_needed(system, form.rank),
    )

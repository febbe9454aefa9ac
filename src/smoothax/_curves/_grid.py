"""The positions `x` of a curve's points."""

import datetime
from types import ModuleType
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import anywhere, is_readable, is_traced
from smoothax._interface._checks import as_real, warn

Positions = Array | np.ndarray  # numbers; on the host also dates or durations
Unit = str | np.timedelta64 | datetime.timedelta | None


def as_positions(x: object, name: str = "x", differentiable: bool = False) -> Positions:
    """`x` as an array of numbers or dates. Host values keep all their digits."""
    if not is_readable(x):
        if isinstance(x, jax.Array) and x.dtype.kind == "i":
            return x
        x = jnp.asarray(as_real(x, name))
        return x if differentiable else _not_differentiable(x)
    host = np.asarray(x)
    if host.dtype.kind in "mMiu":
        return host
    as_real(host[..., :0] if host.ndim else host, name)  # for its errors about the type
    return host if host.dtype == np.float32 else host.astype(np.float64)


def offsets(x: Any, origin: Any) -> Reals:
    """x − origin as floats, subtracted first so that a large origin costs no digits.

    Dates and durations come out in seconds.
    """
    if is_traced(x, origin):
        with jax.numpy_dtype_promotion("standard"):
            return as_real(jnp.asarray(x) - jnp.asarray(origin), "x")
    if x.dtype.kind in "mM":
        difference = x - origin
        if np.datetime_data(difference.dtype)[0] in "YM":  # of no fixed length
            difference = x.astype(f"{x.dtype.kind}8[s]") - origin.astype(f"{x.dtype.kind}8[s]")
        return difference / np.timedelta64(1, "s")
    if x.dtype.kind in "iu" and origin.dtype.kind in "iu":
        return (x.astype(np.int64) - origin.astype(np.int64)).astype(np.float64)
    return x.astype(np.float64) - origin.astype(np.float64)


def seconds(unit: Unit, timed: bool) -> float:
    """The length of a derivative's `unit` on the scale of `offsets`."""
    if not timed:
        if unit is not None:
            raise ValueError("`unit` is for dates, and `x` holds numbers. Leave `unit` out.")
        return 1.0
    message = (
        'With dates, `unit` must be the time that the rate is per: a duration, or "s", "m" '
        f'(minutes), "h", "D", "W", "M" (months) or "Y". Got {unit!r}.'
    )
    if not isinstance(unit, str | np.timedelta64 | datetime.timedelta):
        raise ValueError(message)
    try:
        duration = np.timedelta64(1, unit) if isinstance(unit, str) else np.timedelta64(unit)  # pyright: ignore[reportCallIssue, reportArgumentType]
    except TypeError:
        raise ValueError(message) from None
    length = float(offsets(duration, 0 * duration))
    if not length > 0:
        raise ValueError(message)
    return length


class Step(NamedTuple):
    """The mean step of each curve's grid, with an axis for the points; and whether in seconds."""

    size: Reals
    timed: bool


class Grid(NamedTuple):
    """The distinct positions of each curve, in order along the last axis.

    Attributes:
        x: Padded with the last one, where a curve has fewer than the others.
        places: The index in `x` of each of the caller's points, or −1 if it has no position. None
            if they are in order already.
        size: The number of positions, if that may be less than the length of `x`.
    """

    x: Positions
    places: Int[Array | np.ndarray, "*#batch n"] | None = None
    size: Int[Array | np.ndarray, "*#batch 1"] | None = None

    @property
    def is_known(self) -> bool:
        """Whether its faults can raise. Otherwise they make NaN."""
        return is_readable(self.x)

    def mean_step(self) -> Step:
        """It is negative if the positions fall."""
        span = offsets(self.x[..., -1:], self.x[..., :1])
        count = np.asarray(self.x.shape[-1]) if self.size is None else self.size
        size = span / (count - 1).clip(1).astype(span.dtype)
        return Step(size + (size == 0).astype(span.dtype), self.x.dtype.kind in "mM")


def as_grid(x: Positions) -> Grid:
    """Sort positions that neither rise nor fall strictly, and merge those that are equal."""
    if not is_readable(x):
        return _traced_grid(x)
    if np.isinf(x).any():
        raise ValueError("`x` must be finite. Use NaN for a position that is missing.")
    if is_monotone(x).all() and not np.isnan(x[..., :1]).any():
        return Grid(x)
    x, places, count = _sorted(x, np)
    if _has_lost_steps(x, count, np).any():
        warn(
            f"`x` has too few digits in {x.dtype} for its steps, so points were pooled or put out "
            "of order. Subtract an origin before it becomes a JAX array, or pass NumPy's 64 bits."
        )
    x = x[..., : count.max(initial=1)]
    return Grid(x, places, count if (count < x.shape[-1]).any() else None)


def is_monotone(x: Positions) -> Bool[Array | np.ndarray | np.bool_, "*batch"]:
    return (x[..., 1:] > x[..., :-1]).all(-1) | (x[..., 1:] < x[..., :-1]).all(-1)


def _sorted(x: Positions, xp: ModuleType) -> tuple[Positions, Positions, Positions]:
    order = xp.argsort(x, axis=-1)  # what is missing goes last
    rising = xp.take_along_axis(x, order, -1)
    present, index = rising == rising, xp.arange(x.shape[-1], dtype=np.int32)
    new = present & ((index == 0) | (rising != xp.roll(rising, 1, -1)))
    ranks = xp.where(present, xp.cumsum(new, -1, dtype=np.int32) - 1, -1)
    count = new.sum(-1, keepdims=True, dtype=np.int32)
    firsts = xp.argsort(~new, axis=-1, stable=True)
    firsts = xp.take_along_axis(firsts, xp.minimum(index, count - 1), -1)
    places = xp.take_along_axis(ranks, xp.argsort(order, axis=-1), -1)
    return xp.take_along_axis(rising, firsts, -1), places, count


def _has_lost_steps(rising: Positions, count: Positions, xp: ModuleType) -> Positions:
    """Whether positions that came unsorted or tied did so by wrapping or rounding to 32 bits."""
    if rising.dtype not in (np.int32, np.float32):
        return xp.zeros_like(count, bool)
    first, last = (rising[..., k, None].astype(np.float32) for k in (0, -1))
    span, distinct = last - first, count.astype(np.float32)
    if rising.dtype == np.int32:
        return span > 2.0**31
    unit = xp.spacing(xp.maximum(abs(first), abs(last)))  # the least step that there can be
    is_coarse = (unit * (rising.shape[-1] - 1) > span) & ((span > 0) | (unit >= 1))
    return is_coarse & (span <= 2 * unit * (distinct - 1))


@compiled
def _traced_grid(x: Array) -> Grid:
    """XLA sorts slowly, so only when it must."""
    index = jnp.zeros_like(x, np.int32) + jnp.arange(x.shape[-1], dtype=np.int32)
    in_order = x, index, index[..., -1:] + 1

    def ordered() -> tuple[Positions, Positions, Positions]:
        rising, places, count = _sorted(x, jnp)
        unsorted = ~jnp.asarray(is_monotone(x))[..., None]
        lost = unsorted & _has_lost_steps(jax.lax.stop_gradient(rising), count, jnp)
        return rising, jnp.where(lost, -1, places), count

    return Grid(*_loops.cond(anywhere(~is_monotone(x)), ordered, lambda: in_order))


def relative_spacing(grid: Grid, must_be_even: bool) -> Reals | None:
    """The distances between neighbours, over their mean. None if the grid is known to be even.

    Under a trace, a curve whose grid is unusable gets NaN.
    """
    if grid.x.shape[-1] < 2:
        return None
    if not grid.is_known:
        spacing, even = _traced_measure(grid.x, grid.size, jnp)
        usable = even if must_be_even else (spacing > 0).all(axis=-1, keepdims=True)
        ones = 1 + (spacing - jax.lax.stop_gradient(spacing))  # an even grid has derivatives too
        return jnp.where(usable, jnp.where(even, ones, spacing), jnp.nan)
    spacing, even = _measure(grid.x, grid.size, np)
    if even.all():
        return None
    if not np.isfinite(spacing).all() or not (spacing > 0).all():
        raise ValueError(
            "`x` must be finite, and rise or fall strictly along each curve. Sort it and the "
            "values together, and keep one of any that are repeated."
        )
    if must_be_even:
        raise ValueError(
            "`x` is uneven, and adapted stencils (`eta` > 0) exist on even grids only. Use a "
            "penalty with `eta=0`, such as `sx.whittaker(2)`."
        )
    return as_real(spacing, "x")


def _measure(x: Positions, count: Positions | None, xp: ModuleType) -> tuple[Reals, Positions]:
    with np.errstate(invalid="ignore", divide="ignore"):
        distances = offsets(x[..., 1:], x[..., :-1])
        if count is None:
            spacing = distances / (mean := distances.mean(axis=-1, keepdims=True))
        else:
            mean = distances.sum(axis=-1, keepdims=True) / (count - 1).astype(distances.dtype)
            inside = xp.arange(1, x.shape[-1], dtype=np.int32) < count
            spacing = xp.where(inside, distances / mean, 1)
        # An even grid stored as floats is uneven by its rounding, and counts as even.
        rounding = 0.0
        if x.dtype.kind == "f":
            largest = xp.abs(x).max(axis=-1, keepdims=True)
            rounding = xp.fmin(4 * float(np.finfo(x.dtype).eps) * largest / xp.abs(mean), 0.01)
        return spacing, (xp.abs(spacing - 1) <= rounding + 1e-12).all(axis=-1, keepdims=True)


_traced_measure = compiled(_measure)


@jax.custom_jvp
def _not_differentiable(x: Array) -> Array:
    return x


@_not_differentiable.defjvp
def _refuse_derivative(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise TypeError(
        "Only `smooth`, `derivative` and `evaluate` have derivatives in `x`, and only with options "
        "that let `x` be uneven. Wrap it in `jax.lax.stop_gradient`."
    )

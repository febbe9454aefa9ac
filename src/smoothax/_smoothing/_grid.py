"""The positions `x` of a curve's points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax._checks import Reals, as_real
from smoothax._compile import is_readable, is_traced


def as_positions(x: Any, name: str = "x") -> Any:
    """`x` as an array of numbers or dates. Host values keep all their digits."""
    if not is_readable(x):
        whole = isinstance(x, jax.Array) and x.dtype.kind == "i"
        return x if whole else _constant(jnp.asarray(as_real(x, name)))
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


def relative_spacing(x: Any, axis: int, must_be_even: bool) -> Reals | None:
    """The distances between neighbours along `axis`, over their mean. None if `x` is known even.

    Under a trace, a curve whose `x` is unusable gets NaN.
    """
    readable = is_readable(x)
    xp = np if readable else jnp
    along = xp.moveaxis(x, axis, -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        distances = offsets(along[..., 1:], along[..., :-1])
        mean = distances.mean(axis=-1, keepdims=True)
        spacing = distances / mean
        # An even grid stored as floats is uneven by its rounding, and counts as even.
        rounding = 0.0
        if x.dtype.kind == "f":
            largest = xp.abs(along).max(axis=-1, keepdims=True)
            rounding = xp.minimum(4 * float(np.finfo(x.dtype).eps) * largest / xp.abs(mean), 0.01)
        even = (xp.abs(spacing - 1) <= rounding + 1e-12).all(axis=-1, keepdims=True)

    if not readable:
        usable = even if must_be_even else (spacing > 0).all(axis=-1, keepdims=True)
        return jnp.moveaxis(jnp.where(usable, jnp.where(even, 1, spacing), jnp.nan), -1, axis)
    if not np.isfinite(distances).all():
        raise ValueError(
            "`x` must be finite, with none missing. Mark gaps with NaN in `y` instead."
        )
    if (distances == 0).any():
        raise ValueError(
            "`x` has repeated values. Average `y` over each, and pass the counts as `weights`."
        )
    if not ((distances > 0).all(axis=-1) | (distances < 0).all(axis=-1)).all():
        raise ValueError(
            "`x` is unsorted: it must rise or fall along each curve. Sort `x` and `y` together, "
            "with `numpy.argsort(x)`."
        )
    if even.all():
        return None
    if must_be_even:
        raise ValueError(
            "`x` is uneven, and adapted stencils (`eta` > 0) exist on even grids only. Use a "
            "penalty with `eta=0`, such as `sx.whittaker(2)`."
        )
    return as_real(np.moveaxis(np.asarray(spacing), -1, axis), "x")


@jax.custom_jvp
def _constant(x: Array) -> Array:
    return x


@_constant.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError("smoothax has no derivatives in `x`. Wrap it in `jax.lax.stop_gradient`.")

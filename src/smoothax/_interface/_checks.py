"""Input checks shared by every layer.

A mistake of type or shape raises at once. A bad value raises when it is known, and becomes NaN
when it is not, so that no callback to the host enters a compiled program.
"""

import sys
import warnings
from collections.abc import Callable, Collection
from types import FrameType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import is_readable, is_traced, known
from smoothax._interface._roles import Result

USE_FLOAT64 = (
    "use float64 data. In pandas or xarray `.astype(float)` is enough, and in polars "
    '`.cast(pl.Float64)`. An array also needs `jax.config.update("jax_enable_x64", True)`.'
)
_DEEPEST = 64  # as many axes as NumPy allows
_MOST = 2**31 - 1
_LIBRARIES = {"smoothax", "equinox", "jax", "pandas", "xarray", "dask", "sklearn"}


def as_real(value: Any, name: str) -> Reals:
    """`value` as a float32 or float64 array, without a copy where none is needed.

    Host data stay in NumPy. Integers and booleans take JAX's default float, and floats are
    narrowed as JAX would narrow them.
    """
    if type(value) in (np.ndarray, float):
        value = np.asarray(value)
    elif isinstance(value, Result):
        raise TypeError(f"`{name}` is a whole result, and not its curves. Pass its `.values`.")
    elif not isinstance(value, jax.Array):
        check_nesting(value, name)
        try:
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be a rectangular array of real numbers.") from error
    dtype = value.dtype
    if dtype.type in (np.float32, np.float64):  # in either byte order
        wanted = jax.dtypes.canonicalize_dtype(dtype.type)
    elif jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            f"`{name}` is complex. Only the curves of `smooth`, `fit`, `denoise`, `derivative` and "
            "`evaluate` may be. Pass the real and imaginary parts separately."
        )
    elif jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4:
        wanted = np.dtype(np.float32)
    elif dtype.kind in "biuf":
        wanted = jax.dtypes.canonicalize_dtype(float)
    else:
        raise TypeError(f"`{name}` must hold real numbers, not {dtype}. Convert it to floats.")
    if dtype == wanted:
        return value
    try:
        with np.errstate(over="raise"):
            return value.astype(wanted)
    except FloatingPointError:
        raise ValueError(
            f"`{name}` is too large for {wanted}. Rescale it, or {USE_FLOAT64}"
        ) from None


def check_nesting(value: object, name: str, depth: int = 0) -> None:
    """Raise if lists lie within lists without end, which neither NumPy nor JAX would survive."""
    if not isinstance(value, list | tuple) or not {list, tuple} & set(map(type, value)):
        return
    if depth == _DEEPEST:
        raise ValueError(f"`{name}` nests over {_DEEPEST} lists, or holds itself. Pass an array.")
    for item in value:
        check_nesting(item, name, depth + 1)


def check_fixed(shape: tuple[int, ...], subject: str) -> None:
    """Raise if `jax.export` has left a size open."""
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise TypeError(
            f"{subject} has the symbolic shape {shape}, and smoothax plans its work by the sizes. "
            "Export one program for each shape, or map one over the batch with `jax.lax.map`."
        )


def checked(value: Reals, is_valid: Callable[[Any], Any], message: str) -> Reals:
    """`value`, after raising `ValueError(message)` unless `is_valid` holds for every entry.

    Under `jit` or `vmap` the bad entries become NaN instead, and so do their derivatives. Write
    `is_valid` with operators alone, so that it serves NumPy and JAX arrays.
    """
    host = known(value)
    if host is None:  # plain `grad` still knows the values
        host = known(jax.lax.stop_gradient(value))
    if host is None:
        return nan_unless(is_valid(value), value)
    valid = is_valid(host)
    if not valid.all():
        raise ValueError(f"{message} Got {host[~valid].flat[0]!s}.")
    return value


def require(is_valid: Callable[..., Any], *values: PyTree, message: str) -> None:
    """Raise `ValueError(message)` if the values can be read, and fail the test anywhere."""
    if is_readable(values) and not np.all(is_valid(*map(np.asarray, values))):
        raise ValueError(message)


def non_negative(value: object, name: str) -> Reals:
    """`value` as floats, checked to be finite and at least zero."""
    array = as_real(value, name)
    if (type(value) is int or type(value) is float) and 0 <= value < np.inf:
        return array
    message = f"`{name}` must be finite and at least 0."
    return checked(array, lambda v: (v >= 0) & (v < np.inf), message)


def one_of(value: object, choices: Collection[str], name: str) -> None:
    """Raise unless `value` is among the named `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}. Got {value!r}.")


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, and static. Got {value!r}.")
    return bool(value)


def positive_integer(value: object, name: str) -> None:
    """Raise unless `value` is a Python or NumPy integer of at least 1, that int32 can count to."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"`{name}` must be an integer of at least 1. Got {value!r}.")
    if value > _MOST:
        raise ValueError(f"`{name}` must be at most {_MOST:,}. Got {value:,}.")


def nan_unless(valid: Bool[ArrayLike, "..."], value: Reals) -> Float[Array, "*shape"]:
    """`value` where `valid`. Elsewhere it is NaN, and so are its derivatives."""
    return jnp.where(valid, 1, jnp.nan).astype(value.dtype) * value


def positive(value: Reals, name: str, above: float = 0) -> Reals:
    message = f"`{name}` must be finite and above {above}."
    return checked(value, lambda v: (v > above) & (v < np.inf), message)


def scalar(value: object, name: str) -> Reals:
    array = as_real(value, name)
    if array.ndim:
        raise ValueError(f"`{name}` must be a scalar. Got shape {array.shape}.")
    return array


def warn(message: str) -> None:
    """Warn at the user's line, past our own frames and those of the libraries that call us."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _library(frame) in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def _library(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]

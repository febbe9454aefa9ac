"""The exported verbs: unwrap containers, call the verb on arrays, and put the labels back."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import numpy as np

from smoothax._adapters._container import Container, Shape
from smoothax._adapters._plain import (
    has_zone,
    is_labelled,
    is_lazy,
    is_plain,
    library,
    numbers,
    positions,
)
from smoothax._adapters._results import FIELDS, labelled
from smoothax._checks import is_traced
from smoothax._smoothing._grid import as_positions, relative_spacing

Arguments = ParamSpec("Arguments")

_PER_CURVE = {"weights": False, "x": False} | dict.fromkeys(
    ("alpha", "edf", "p", "threshold"), True
)
_POOLING = ("tune", "estimate_noise", "calibrate")  # these need all curves at once
_RETURNS = {
    "smooth": Shape.VALUES,
    "evaluate": Shape.VALUES,
    "derivative": Shape.POINTS,
    "sensitivity": Shape.PARAMETERS,
} | dict.fromkeys(("score", "alpha_for_edf", "plugin_risk"), Shape.CURVES)
_COARSE = 0.01  # of a curve's range


def adapted(verb: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """`verb`, whose first argument is curves, for any container."""
    signature = inspect.signature(verb)

    @functools.wraps(verb)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        if is_plain(*args, *kwargs.values()):
            return verb(*args, **kwargs)
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        return _call(verb, dict(bound.arguments))

    call.__module__ = "smoothax"  # where pickle must find it
    return call


def _call(verb: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    first, curves = next(iter(arguments.items()))
    x = arguments.get("x")
    if "at" in arguments and x is not None and has_zone(x) != has_zone(arguments["at"]):
        raise ValueError("`x` and `at` must both have a time zone, or neither.")
    container = _open(curves, arguments.get("axis", _last_for_xarray(curves)), first)
    if container is None:
        for name, value in arguments.items():
            if name in ("x", "at"):
                arguments[name] = positions(value, name)
            elif name == first or name in _PER_CURVE:
                arguments[name] = numbers(value, name)
        return verb(**arguments)

    roles = {name: per for name, per in _PER_CURVE.items() if name in arguments}
    for name, per_curve in roles.items():
        if arguments[name] is not None:
            arguments[name] = container.argument(arguments[name], name, per_curve)
    index = _place(container, arguments, verb.__name__)
    try:
        return _run(verb, container, arguments, roles, index)
    except (TypeError, ValueError) as error:
        if x is None and arguments.get("x") is not None and "`x`" in str(error):
            error.add_note(
                f"Here `x` is the labels along `{first}`. To count the points as evenly spaced "
                f"whatever their labels, pass `x=range({len(container.index)})`."
            )
        raise


def _run(
    verb: Callable[..., Any],
    container: Container,
    arguments: dict[str, Any],
    roles: dict[str, bool],
    index: Any,
) -> Any:
    first, shape = next(iter(arguments)), _RETURNS.get(verb.__name__)
    if "at" in arguments and np.ndim(arguments["at"]) == 0:
        shape = Shape.CURVES
    if is_lazy(container.data):
        if verb.__name__ in _POOLING:
            raise ValueError(
                f"`{verb.__name__}` does not work chunk by chunk. Load `{first}`, or a sample of "
                "it, with `.compute()`."
            )
        from smoothax._adapters._dask import lazily

        return lazily(verb, container, arguments, roles, shape, index)

    _warn_if_coarse(container, first)
    if "axis" in arguments:
        arguments |= {first: container.data, "axis": container.axis}
    else:
        arguments[first] = np.moveaxis(container.data, container.axis, -1)
    result = verb(**arguments)
    if is_traced(result):  # no container can hold a tracer
        return result
    if shape is not None:
        return container.label(result, shape, index)
    return labelled(result, container) if type(result) in FIELDS else result


def _last_for_xarray(curves: Any) -> int | None:
    """The axis for a verb that has no `axis` to name a dimension with."""
    return -1 if library(type(curves)) == "xarray" else None


def _open(curves: Any, axis: Any, name: str) -> Container | None:
    if is_lazy(curves):
        if not hasattr(curves, "chunks"):
            raise TypeError(f"`{name}` is a dask table or task. Load it with `.compute()`.")
        return Container(curves, axis)
    if not is_labelled(curves):
        return None
    if library(type(curves)) == "xarray":
        from smoothax._adapters._xarray import Cube

        return Cube(curves, axis, name)
    from smoothax._adapters._pandas import Table

    return Table(curves, axis, name)


def _place(container: Container, arguments: dict[str, Any], verb: str) -> Any:
    """Fill in `x` from the labels, and put `at` on its scale. Returns the labels of `at`."""
    at, new = arguments.get("at"), None
    if at is not None:
        batch = set(getattr(container, "batch", ()))
        if np.ndim(at) > 1 or batch.intersection(getattr(at, "dims", ())):
            raise ValueError(
                "For labelled or lazy curves, `at` must be shared: a scalar or a vector. For "
                "positions per curve, pass `values.to_numpy()` and `x`."
            )
        if type(container) is Container or is_traced(at):
            arguments["at"] = positions(at, "at")
        else:
            import pandas as pd

            from smoothax._adapters._index import new_labels

            given = at.values if library(type(at)) == "xarray" else at
            given = given[()] if isinstance(given, np.ndarray) else given
            new = given if np.ndim(at) else [given]
            own = container.index is not None and arguments["x"] is None
            new = new_labels(container.index, new) if own else pd.Index(new)
            arguments["at"] = positions(new, "at")

    if container.index is not None and arguments.get("x") is None:
        from smoothax._adapters._index import grid

        x, placed = grid(container.index, new)
        if new is not None:
            arguments["at"] = placed
        if "x" in arguments:
            arguments["x"] = x if x is None else container.argument(x, "x", False)
        elif x is not None and len(x) > 1:
            _require_even(x, verb)
    if new is not None and np.ndim(at) == 0:  # pyright: ignore[reportArgumentType]
        arguments["at"] = arguments["at"][0]
    return new


def _require_even(x: Any, verb: str) -> None:
    try:
        relative_spacing(as_positions(x), -1, must_be_even=True)
    except ValueError:
        raise ValueError(
            f"`{verb}` needs evenly spaced points, and the labels along the curves are not. "
            "Reindex them onto a regular grid, with NaN in the gaps. To count the points as even "
            "all the same, pass a plain array."
        ) from None


def _warn_if_coarse(container: Container, name: str) -> None:
    """Warn if float32 would round away the variation of float64 data that are far from zero."""
    data, axis = container.data, container.axis
    if data.dtype != np.float64 or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    low, high = (
        np.fmin.reduce(data, axis, initial=np.inf),
        np.fmax.reduce(data, axis, initial=-np.inf),
    )
    rounding = float(np.finfo(np.float32).eps) / 2 * np.abs(high)
    with np.errstate(invalid="ignore"):
        coarse = (high - low > 1e-6 * rounding) & (rounding > _COARSE * (high - low))
    if coarse.any():
        warnings.warn(
            f"`{name}` varies too little about its level for float32. Subtract the level, or "
            'switch on float64 with `jax.config.update("jax_enable_x64", True)`.',
            RuntimeWarning,
            stacklevel=5,
        )

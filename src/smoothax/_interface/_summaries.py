"""The pieces that models and results describe themselves with."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from smoothax._arrays._compile import Output
from smoothax._arrays._tracing import is_readable
from smoothax._interface._status import Status


def summarising(text: Callable[[Output], str]) -> Callable[[Output], str]:
    """For a `__repr__` that reads values. Where they cannot be read, it gives their shapes."""

    def summary(result: Output) -> str:
        # Its leaves may be anything, as after `eval_shape` or `eqx.partition`.
        with contextlib.suppress(AttributeError, TypeError, ValueError):
            if is_readable(result):
                return text(result)
        return eqx.tree_pformat(result)

    return summary


def brief(value: Any, digits: int, container: type = list) -> str:
    """A number or a few, in the brackets of a list or a tuple. More get only their shape."""
    if not (isinstance(value, float) or eqx.is_inexact_array(value)):
        return repr(value)
    if not is_readable(value) or np.ndim(value) > 1 or np.size(value) > 8:
        return eqx.tree_pformat(value)
    numbers = [f"{number:.{digits}g}" for number in np.ravel(np.asarray(value))]
    return repr(container(numbers)).replace("'", "") if np.ndim(value) else numbers[0]


def spread(values: ArrayLike, digits: int) -> str:
    """The median and range of the finite values."""
    finite = np.ravel(values)[np.isfinite(np.ravel(values))]
    if finite.size <= 1:
        return f"{finite[0]:.{digits}g}" if finite.size else "nan"
    low, middle, high = (f"{q:.{digits}g}" for q in np.quantile(finite, [0, 0.5, 1]))
    return f"median {middle}, from {low} to {high}"


def statuses(status: ArrayLike) -> str:
    """The name of one status, or how many of a batch have each."""
    counts = zip(*np.unique(np.asarray(status), return_counts=True), strict=True)
    return ", ".join(f"{n} " * bool(np.ndim(status)) + Status(int(code)).name for code, n in counts)


def iterated(name: str, result: Any) -> str:
    """Of a result with `values`, `iterations` and `status`."""
    most, counts = np.ravel(result.iterations).max(initial=0), statuses(result.status)
    return f"{name}(shape={result.values.shape}, at most {most} iterations, {counts})"


def table(title: str, rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {name:{width}}  {text}" for name, text in rows.items())])

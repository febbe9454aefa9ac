"""The warning that a polynomial has run away beyond the end of a curve."""

import numpy as np
from jaxtyping import Array

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import namespace
from smoothax._interface._checks import warn

# A caller expects to extrapolate up to half the span beyond an end. Further out, a result may pass
# the range of the values by so many times its extent.
_MARGIN = 2


def warn_if_far_beyond(values: Reals, result: Array, new: Reals, span: Reals, axis: int) -> None:
    """For a `result` at the `new` positions. They are measured from the first, as is the `span`."""
    if namespace(values, result, new, span) is not np:
        return
    is_far = np.maximum(-np.asarray(new), new - span) > span / 2
    if not is_far.any():
        return
    values, found = (np.moveaxis(np.asarray(a), axis, -1) for a in (values, result))
    low, high = (extreme.reduce(values, -1, keepdims=True) for extreme in (np.fmin, np.fmax))
    extent = high - low + np.finfo(values.dtype).eps ** 0.5 * abs(high)
    if (is_far & (np.maximum(low - found, found - high) > _MARGIN * extent)).any():
        warn(
            "Beyond the ends, `evaluate` continues a polynomial, and that has run far outside the "
            "range of `values`. Keep `at` nearer to the data, or use `order=1`."
        )

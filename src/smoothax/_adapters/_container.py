"""What the verbs need to know about the container of their curves."""

import enum
from typing import Any

import numpy as np

from smoothax._adapters._plain import is_labelled, is_lazy, numbers, positions


class Shape(enum.Enum):
    """How a result relates to the curves."""

    VALUES = enum.auto()  # like them, and in their units
    POINTS = enum.auto()  # like them
    CURVES = enum.auto()  # one number per curve
    PARAMETERS = enum.auto()  # like them, with one more axis at the end


class Container:
    """Curves with no labels. The subclasses align arguments by theirs, and label results.

    Attributes:
        data: A NumPy or dask array.
        axis: The axis along the curves, from 0.
        index: The labels along that axis, if any.
    """

    def __init__(self, data: Any, axis: Any, index: Any = None) -> None:
        axis = -1 if axis is None else axis
        if not isinstance(axis, int | np.integer) or not -data.ndim <= axis < data.ndim:
            raise ValueError(f"`axis` must be one of the curves' {data.ndim} axes. Got {axis!r}.")
        self.data, self.axis = data, int(axis) % data.ndim
        self.index: Any = index

    def argument(self, value: Any, name: str, per_curve: bool) -> Any:
        """An argument as an array that broadcasts against the curves, or against their batch."""
        if is_labelled(value):
            value = self.aligned(value, name, per_curve)
        if not is_lazy(value):
            value = (positions if name == "x" else numbers)(value, name)
        if not per_curve and np.shape(value) == (self.data.shape[self.axis],):
            value = value if hasattr(value, "reshape") else np.asarray(value)
            return value.reshape([-1 if k == self.axis else 1 for k in range(self.data.ndim)])
        return value

    def aligned(self, value: Any, name: str, per_curve: bool) -> Any:
        """A labelled argument in the order of the curves' labels."""
        raise TypeError(
            f"`{name}` is a {type(value).__name__}, whose labels cannot be matched with those of "
            f"these curves. Pass `{name}.to_numpy()` to match by position."
        )

    def label(self, array: Any, shape: Shape, index: Any = None) -> Any:
        """A result in this kind of container, with `index` along the curves if it is new."""
        return array

"""What the verbs need to know about the container of their curves."""

from typing import Any

import numpy as np

from smoothax._containers._contents import is_labelled, is_lazy, numbers, positions
from smoothax._interface._roles import PER_CURVE, POSITIONS, Axis, Numbers, Role

NO_AXIS = object()  # for a verb that has no `axis`, which takes the container's most usual one


class Container:
    """Curves with no labels. The subclasses align arguments by theirs, and label results.

    Attributes:
        data: A NumPy or dask array.
        axis: The axis along the curves, from 0.
        stored_axis: The `axis` with which a pickle makes this container again from a result.
        index: The labels along that axis, if any.
        labelled: Whether its axes can take labels, as a pandas index.
    """

    labelled = False

    def __init__(self, data: Any, axis: Axis, index: Any = None) -> None:
        axis = -1 if axis is None or axis is NO_AXIS else axis
        if not isinstance(axis, int | np.integer) or not -data.ndim <= axis < data.ndim:
            raise ValueError(f"`axis` must be one of the curves' {data.ndim} axes. Got {axis!r}.")
        self.data = data if data.dtype.isnative else data.astype(data.dtype.newbyteorder("="))
        self.axis = int(axis) % data.ndim
        self.stored_axis: Axis = self.axis
        self.index: Any = index

    def argument(self, value: Any, name: str, role: Role) -> Any:
        """An argument as an array that broadcasts against the curves, or against their batch."""
        per_curve = role is PER_CURVE
        if is_labelled(value):
            value = self.aligned(value, name, per_curve)
        if not is_lazy(value):
            value = (positions if role is POSITIONS else numbers)(value, name)
        if not per_curve and np.shape(value) == (self.data.shape[self.axis],):
            value = value if hasattr(value, "reshape") else np.asarray(value)
            return value.reshape([-1 if k == self.axis else 1 for k in range(self.data.ndim)])
        return value

    def aligned(self, value: object, name: str, per_curve: bool) -> Numbers:
        """A labelled argument in the order of the curves' labels."""
        raise TypeError(
            f"`{name}` is a {type(value).__name__}, whose labels cannot be matched with those of "
            f"these curves. Pass `{name}.to_numpy()` to match by position."
        )

    def curve_labels(self) -> list[Any]:
        """The labels along each axis of the batch, if it has any."""
        return []

    def label(self, array: Any, role: Role, index: Any = None) -> Any:
        """A result in this kind of container, with `index` along the curves if it is new."""
        return array

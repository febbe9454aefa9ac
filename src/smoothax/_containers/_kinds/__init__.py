"""One module for each library of containers, named after it, and imported when it is first met.

Each has `container(curves, axis, name)`, which gives a `Container`, or None for a type without
labels. It may have `contents(value, name)`, if `numpy.asarray` does not read the library's types.
"""

import functools
import importlib
import pkgutil
from typing import Any

_LIBRARIES = {module.name[1:] for module in pkgutil.iter_modules(__path__)}


@functools.cache
def library(cls: type) -> str | None:
    """Which of these libraries a type comes from, told without an import."""
    roots = (str(base.__module__).partition(".")[0] for base in cls.__mro__)
    return next((root for root in roots if root in _LIBRARIES), None)


def kind(value: object) -> Any:
    """The module for this value's library, or None."""
    name = library(type(value))
    return name and importlib.import_module(f"{__name__}._{name}")

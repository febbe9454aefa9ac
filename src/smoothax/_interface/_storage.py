"""What keeps pickles and leaf files independent of the package's layout, and of JAX's dtype."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

Named = TypeVar("Named")


def public(value: Named, module: str = "smoothax") -> Named:
    """Have pickles, and Python's own messages, name a class or function by its exported path."""
    value.__module__ = module
    return value


def in_research(value: Named) -> Named:
    return public(value, "smoothax.research")


class Stored(eqx.Module):
    """A module that users pickle. A field added after a release needs a default, for old ones."""

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        fields = (f for f in dataclasses.fields(self) if f.default is not dataclasses.MISSING)
        for name, value in ({f.name: f.default for f in fields} | state).items():
            object.__setattr__(self, name, value)


def replaced(module: Named, **fields: object) -> Named:
    """`module` with some fields changed, and not checked again."""
    new = object.__new__(type(module))
    vars(new).update(vars(module), **fields)
    return new


def on_set(cls: type[Named], convert: Callable[[Named, object], object], name: str) -> None:
    """Store `convert(module, value)` in a field, also when a pytree is rebuilt from its leaves."""

    class Field:
        def __set__(self, module: Named, value: object) -> None:
            vars(module)[name] = convert(module, value)

    setattr(cls, name, Field())


def widening(*names: str) -> Callable[[type[Named]], type[Named]]:
    """Keep NumPy's floats in these fields as float64.

    Equinox loads a leaf file only into a template of the same dtypes. A fresh model has float64
    leaves, and a trained one float32: this lets the second load into the first.
    """

    def widened(module: object, value: PyTree) -> PyTree:
        if type(value) is dict:
            return {key: widened(module, part) for key, part in value.items()}
        narrow = type(value) is np.ndarray and value.dtype == np.float32
        return value.astype(np.float64) if narrow else value

    def decorate(cls: type[Named]) -> type[Named]:
        for name in names:
            on_set(cls, widened, name)
        return cls

    return decorate

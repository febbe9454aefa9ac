"""What keeps pickles independent of the package's private layout."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx

Named = TypeVar("Named")


def public(value: Named, module: str = "smoothax") -> Named:
    """Have pickles, and Python's own messages, name a class or function by its exported path."""
    value.__module__ = module
    return value


def in_research(value: Named) -> Named:
    return public(value, "smoothax.research")


class Stored(eqx.Module):
    """A module that users pickle. A field added after a release needs a default, for old ones."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = (f for f in dataclasses.fields(self) if f.default is not dataclasses.MISSING)
        for name, value in ({f.name: f.default for f in fields} | state).items():
            object.__setattr__(self, name, value)

"""Which arrays the verbs return, and results that hold them with labels."""

import dataclasses
from typing import Any

import equinox as eqx

from smoothax._adapters._container import Container, Shape
from smoothax._inference._result import Fit
from smoothax._smoothing._reweight import Reweighted

FIELDS: dict[type, dict[str, Shape]] = {
    Fit: {"values": Shape.VALUES}
    | dict.fromkeys(("alpha", "edf", "score", "scale", "status"), Shape.CURVES),
    Reweighted: {"values": Shape.VALUES, "weights": Shape.POINTS}
    | dict.fromkeys(("iterations", "status"), Shape.CURVES),
}


class LabelledFit(Fit):
    """A `Fit` of labelled curves."""

    _plain: Fit
    _container: Any

    def stderr(self) -> Any:
        return self._container.label(self._plain.stderr(), Shape.VALUES)

    def __repr__(self) -> str:
        return repr(self._plain)


class LazyFit(Fit):
    """A `Fit` whose arrays are dask's. `noise` is None where each chunk estimates its own."""

    _errors: Any

    def stderr(self) -> Any:
        return self._errors

    def __repr__(self) -> str:
        return f"Fit of shape {self.values.shape} by {self.criterion}, not yet computed"


def labelled(result: Any, container: Container) -> Any:
    """A result module with its arrays labelled."""
    shapes = FIELDS[type(result)]
    arrays = {name: container.label(getattr(result, name), shapes[name]) for name in shapes}
    if isinstance(result, Fit):
        return LabelledFit(**fields(result) | arrays, _plain=result, _container=container)
    return dataclasses.replace(result, **arrays)


def fields(module: eqx.Module) -> dict[str, Any]:
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}

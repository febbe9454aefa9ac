"""Keeps loadable the private names that pickles of format 1 hold.

They also name `_penalty`, `_noise._arma` and `_noise._matern`, and those of format 2 name
`_containers._lazy`, `_containers._results` and `_selection._result`. A lazy result now
names its class in `_containers._kinds` too. If one moves, list it here.
"""

import importlib
import sys
import types
from typing import Any, cast

from smoothax import research
from smoothax._calibration._roughness import Law
from smoothax._containers._results import lazy_type
from smoothax._selection._result import Fit
from smoothax._uncertainty._design import Design

_MOVED = {
    "_adapters": "_dask _pandas _results _xarray",
    "_inference": "_calibration _criteria _estimate_noise _fit _moments _plugin_law _result "
    "_roughness _sensitivity _targets",
    "_banded": "_seam",
    "_smoothing": "_reweight",
    "_status": "",
    "_stencils": "",
}


class _LabelledFit(Fit):
    def __setstate__(self, state: dict[str, Any]) -> None:
        new = state.pop("_plain")._labelled_like(state["values"], state.pop("_container").axis)
        object.__setattr__(self, "__class__", type(new))
        self.__setstate__(vars(new) | state)


class _LazyFit(Fit):
    def __setstate__(self, state: dict[str, Any]) -> None:
        object.__setattr__(self, "__class__", lazy_type(cast(Any, Fit)))
        self.__setstate__({"_methods": {"stderr": state.pop("_errors")}} | state)


class _Task:
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(method="stderr" * state.pop("stderr"), **state)
        self.__class__ = importlib.import_module("smoothax._containers._lazy").Task


def _find(name: str) -> object:
    known = {"Design": Design, "Law": Law, "LabelledFit": _LabelledFit, "LazyFit": _LazyFit}
    known |= {"_Task": _Task, "Table": types.SimpleNamespace, "Cube": types.SimpleNamespace}
    if name.startswith("__"):
        raise AttributeError(name)
    return (
        known.get(name) or getattr(research, name, None) or getattr(sys.modules["smoothax"], name)
    )


for _package, _modules in _MOVED.items():
    for _path in (f"smoothax.{_package}", *(f"smoothax.{_package}.{m}" for m in _modules.split())):
        if _path not in sys.modules:
            sys.modules[_path] = types.ModuleType(_path)
            sys.modules[_path].__getattr__ = _find

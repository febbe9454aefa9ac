"""Quantities with units, as astropy and pint have them. Neither library is imported."""

from typing import Any

import numpy as np

from smoothax._interface._checks import warn
from smoothax._interface._roles import Verb

# The arguments that are measured in the unit of another. None stands for the curves.
_MEASURED_IN = {"lower": None, "upper": None, "scale": None, "at": "x", "max_gap": "x"}


def carries_unit(cls: type) -> bool:
    return hasattr(cls, "unit") or hasattr(cls, "units")


def in_common_units(verb: Verb, arguments: dict[str, Any]) -> dict[str, Any]:
    """Each quantity in the unit of what it is compared with, and each list in that of its first.

    Curves in a list keep their own units, unless they are pooled or compared with a quantity.
    """
    warn_if_measured(arguments.get("threshold"), "threshold", "noise standard deviations")
    first = next(iter(arguments))
    models = {name: model or first for name, model in _MEASURED_IN.items()}
    compared = {model for name, model in models.items() if _unit(arguments.get(name)) is not None}
    compared |= {first} if verb.returns is None else set()

    def converted(name: str) -> object:
        value, model = arguments[name], models.get(name, name)
        if _unit(value) is None:
            return value
        is_rows = isinstance(value, list | tuple) and np.ndim(magnitude(value[0])) > 0
        if is_rows and name == model and name not in compared:
            return value
        if (unit := _unit(arguments.get(model))) is None:
            unit = _named_unit(arguments, model)
        return value if unit is None else _converted(value, unit, name, model)

    names = arguments.keys() & {first, *verb.roles, *_MEASURED_IN}
    return arguments | {name: converted(name) for name in names}


def warn_if_measured(value: object, name: str, counted: str) -> None:
    """For an argument that counts something, and so has no unit to be converted to."""
    if (unit := _unit(value)) is not None and str(unit) not in ("", "dimensionless"):
        warn(f"`{name}` counts {counted}, so its unit, {unit}, is ignored. Pass a plain number.")


def magnitude(value: Any) -> Any:
    """A quantity's numbers, with any mask. Anything else is returned as it is."""
    if isinstance(value, list | tuple):
        return value if _unit(value) is None else [magnitude(item) for item in value]
    if not carries_unit(type(value)) or _unit(value) is None:
        return value
    return getattr(value, "magnitude", getattr(value, "value", value))


def _unit(value: Any) -> object:
    if isinstance(value, list | tuple):
        return _unit(value[0]) if value else None
    if hasattr(type(value), "dims"):  # a DataArray may hold a quantity
        value = getattr(value, "data", None)
    unit = getattr(value, "unit" if hasattr(type(value), "unit") else "units", None)
    is_unit = carries_unit(type(value)) and not isinstance(unit, str)  # pandas' dates have a string
    return unit if is_unit else None


def _named_unit(arguments: dict[str, Any], name: str) -> str | None:
    """The attribute `units` of a DataArray, or of the coordinate that serves as `x`."""
    value, curves = arguments.get(name), next(iter(arguments.values()))
    if value is None and name == "x" and hasattr(type(curves), "dims"):
        dim, dims = arguments.get("axis"), curves.dims
        if dim is None or (isinstance(dim, int | np.integer) and -len(dims) <= dim < len(dims)):
            dim = dims[-1 if dim is None else dim] if dims else None
        value = curves[dim] if dim in dims else None
    unit = getattr(value, "attrs", {}).get("units")
    return unit if isinstance(unit, str) and unit else None


def _converted(value: Any, unit: object, name: str, model: str) -> object:
    if (own := _unit(value)) is None:
        return value
    if isinstance(value, list | tuple):
        return [_converted(item, unit, name, model) for item in value]
    try:
        if own == unit:
            return value
        if hasattr(type(value), "dims"):
            return value.copy(data=value.data.to(unit))
        return value.to(unit)
    except (AttributeError, TypeError, ValueError) as error:
        if isinstance(unit, str):  # free text, which may be another spelling of the same unit
            warn(
                f"`{name}` is in {own}, which is taken to be the {unit!r} of `{model}`. "
                "Pass a plain number in that unit."
            )
            return value
        raise ValueError(
            f"`{name}` holds values in {own}, and `{model}` starts in {unit}. Give them one unit."
        ) from error

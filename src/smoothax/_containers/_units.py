"""Quantities with units, as astropy and pint have them. Neither library is imported."""

from typing import Any

from smoothax._interface._roles import Verb

# The arguments that are measured in the unit of another. None stands for the curves.
_MEASURED_IN = {"lower": None, "upper": None, "scale": None, "at": "x", "max_gap": "x"}


def carries_unit(cls: type) -> bool:
    return hasattr(cls, "unit") or hasattr(cls, "units")


def in_common_units(verb: Verb, arguments: dict[str, Any]) -> dict[str, Any]:
    """Each quantity in the unit of what it is compared with, and each list in that of its first."""
    first = next(iter(arguments))

    def converted(name: str) -> object:
        model = (_MEASURED_IN[name] or first) if name in _MEASURED_IN else name
        unit = _unit(arguments.get(model))
        return arguments[name] if unit is None else _converted(arguments[name], unit, name, model)

    names = arguments.keys() & {first, *verb.roles, *_MEASURED_IN}
    return arguments | {name: converted(name) for name in names}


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
        raise ValueError(
            f"`{name}` holds values in {own}, and `{model}` starts in {unit}. Give them one unit."
        ) from error

"""Optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This part of smoothax needs {module}. Install it with "
            f'`pip install "smoothax[{extra}]"`.',
            name=error.name,
        ) from error

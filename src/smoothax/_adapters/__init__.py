"""Containers in and out. This layer has no mathematics, and imports no extra until it meets one."""

from smoothax._adapters._extras import require
from smoothax._adapters._verbs import adapted

__all__ = ["adapted", "require"]

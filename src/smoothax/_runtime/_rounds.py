"""A progress bar that shows itself only if the work turns out long."""

import sys
import time
from collections.abc import Iterator

_PATIENCE = 2.0  # seconds, not counting the first round, which compiles
_WIDTH = 30


def rounds(count: int, label: str, show: bool | None) -> Iterator[int]:
    """`range(count)`, drawn on standard error: always, never, or with None once it takes long."""
    start, visible = None, bool(show)
    try:
        for done in range(1, count + 1):
            yield done - 1
            start = start or time.monotonic()
            visible |= show is None and time.monotonic() - start > _PATIENCE
            if visible:
                bar = "#" * (_WIDTH * done // count)
                print(f"\r{label} [{bar:<{_WIDTH}}] {done / count:4.0%}", end="", file=sys.stderr)
                sys.stderr.flush()
    finally:  # also when the work ends early
        if visible:
            print(f"\r{label} [{'#' * _WIDTH}] 100%", file=sys.stderr)

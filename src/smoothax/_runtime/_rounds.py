"""A long descent in rounds, with a progress bar that shows itself only if it is needed."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Bool

from smoothax._arrays._tracing import is_traced, possibly

State = TypeVar("State")

_ROUND = 20  # steps between looks at the clock
_PATIENCE = 2.0  # seconds, not counting the first round, which compiles
_WIDTH = 30


def in_rounds(
    advance: Callable[[State, np.int32], tuple[State, Bool[Array, ""]]],
    state: State,
    steps: int,
    label: str,
    show: bool | None,
) -> State:
    """The state after so many steps. `advance` takes some, and says whether it wants more."""
    if is_traced(state):
        return advance(state, np.int32(steps))[0]
    for done in _shown(math.ceil(steps / _ROUND), label, show):
        state, unfinished = advance(state, np.int32(min(_ROUND, steps - done * _ROUND)))
        if not possibly(unfinished):
            break
    return state


def _shown(count: int, label: str, show: bool | None) -> Iterator[int]:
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

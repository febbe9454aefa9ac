"""A line on a terminal that says what a long wait is for."""

import contextlib
import sys
import threading

_PATIENCE = 2.0  # seconds
_TEXT = "smoothax is compiling for a new shape or setting. That happens once."


class _Notice(threading.local):
    owner: object = None
    timer: threading.Timer
    shown: list[bool]


_notice = _Notice()


def start(owner: object) -> None:
    """Show it soon, unless the compilation of an enclosing function already will."""
    if _notice.owner is not None:
        return
    with contextlib.suppress(AttributeError, ValueError, RuntimeError):  # no stream, or no thread
        if sys.stderr.isatty():
            _notice.shown = []
            _notice.timer = threading.Timer(_PATIENCE, _show, [_notice.shown])
            _notice.timer.start()
            _notice.owner = owner


def stop(owner: object) -> None:
    """Take it away again."""
    if _notice.owner is owner:
        _notice.owner = None
        _notice.timer.cancel()
        _notice.timer.join()
        if _notice.shown:
            print(f"\r{' ' * len(_TEXT)}\r", end="", file=sys.stderr, flush=True)


def _show(shown: list[bool]) -> None:
    shown.append(True)
    print(_TEXT, end="", file=sys.stderr, flush=True)

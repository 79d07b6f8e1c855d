"""Keep Ctrl-C from being lost.

Python raises `KeyboardInterrupt` in whatever code is running. If that is a callback of the garbage
collector or of a weak reference, of which JAX has many, Python prints the exception and goes on.
So the signal is also remembered, and `check` raises it again.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_received: set[int] = set()  # the threads that have an interrupt to answer: only the main one


def _remember(number: int, frame: FrameType | None) -> None:
    _received.add(threading.get_ident())
    raise KeyboardInterrupt


@contextlib.contextmanager
def remembered() -> Iterator[None]:
    """A program that has its own handler for the signal keeps it."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _remember)
    try:
        yield
        check()
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _received.clear()


def forget() -> None:
    """The interrupt has been answered, and the program goes on."""
    _received.discard(threading.get_ident())


def check() -> None:
    if threading.get_ident() in _received:
        raise KeyboardInterrupt

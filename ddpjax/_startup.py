"""While the `ddpjax` command imports JAX, Ctrl-C ends it at once, with no traceback.

The command's own code cannot see to that, since the package is imported before it.
"""

import os
import signal
import sys
import threading
from pathlib import Path

INTERRUPTED = 130  # the shell's status for Ctrl-C


def _leave(*_: object) -> None:
    os._exit(INTERRUPTED)


def _is_command() -> bool:
    program = next(iter(getattr(sys, "argv", ())), "")
    if program == "-m":
        return sys.orig_argv[-len(sys.argv)] == "ddpjax"
    return Path(program).name in ("ddpjax", "ddpjax.exe")


def end() -> None:
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if (
    _is_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, _leave)

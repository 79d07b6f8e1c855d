"""The `ddpjax` command."""

import argparse
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence

import jax

import ddpjax

from .. import _startup
from ..execution import interrupts, processes
from . import launch
from .arguments import build_parser

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    from . import devices
    from .commands import COMMANDS  # It is slow to import, so that is still start-up.

    devices.configure(options)
    with launch.joined(options) as has_work:
        if processes.count_processes() == 1:  # Among several, Ctrl-C still ends it at once.
            _startup.end()
        try:
            with interrupts.remembered():
                return _carry_out(COMMANDS[options.command], options) if has_work else 0
        except KeyboardInterrupt:
            return _startup.INTERRUPTED


def _carry_out(command: Callable[[argparse.Namespace], int], options: argparse.Namespace) -> int:
    from ..reservoirs import ModelError, ModelWarning
    from . import cache, devices

    try:
        with warnings.catch_warnings(), cache.in_use(), devices.in_use(options):
            # The commands print these themselves, without Python's file and line.
            warnings.simplefilter("ignore", ModelWarning)
            warnings.simplefilter("ignore", ddpjax.SolveWarning)
            return command(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except processes.JobFailed as error:
        failure = error
    except (ModelError, OSError) as error:
        failure = processes.announce_failure(str(error), 2)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not _is_out_of_memory(error):
            raise
        failure = processes.announce_failure(
            "the machine ran out of memory, and no result was written. Use fewer or longer steps, "
            "or fewer traces or nodes.",
            3,
        )
    # A launcher may end all processes once one has failed, so only the one that reports does.
    status = failure.status if processes.is_first() else 0
    print(f"error: {failure}", file=sys.stderr, flush=True)
    processes.disconnect()
    return status


def _is_out_of_memory(error: Exception) -> bool:
    """XLA has one class of error, and gives the kind as a status in its text."""
    return isinstance(error, MemoryError) or bool(
        re.search("RESOURCE_EXHAUSTED|out of memory|bad_alloc|allocate", str(error), re.IGNORECASE)
    )


def run() -> None:
    """The installed command: `main`, less the garbage collection that would slow a short run."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the user the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.freeze()
    gc.set_threshold(200_000)
    status = main()
    if status == _startup.INTERRUPTED:
        os._exit(status)  # An orderly exit would wait for the compiler's thread, or for the solve.
    gc.freeze()  # Otherwise Python walks every traced program once more on its way out.
    sys.exit(status)

"""The `ddpjax` command. Exit status: 0 success, 1 not converged, 2 bad input, 3 out of memory."""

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
from ..execution import interrupts
from .arguments import build_parser

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    from .commands import COMMANDS  # It is slow to import, so that is still start-up.

    _startup.end()
    try:
        with interrupts.remembered():
            return _carry_out(COMMANDS[options.command], options)
    except KeyboardInterrupt:
        return _startup.INTERRUPTED


def _carry_out(command: Callable[[argparse.Namespace], int], options: argparse.Namespace) -> int:
    from ..reservoirs import ModelError, ModelWarning
    from . import cache

    try:
        with warnings.catch_warnings(), cache.in_use():
            # The commands print these themselves, without Python's file and line.
            warnings.simplefilter("ignore", ModelWarning)
            warnings.simplefilter("ignore", ddpjax.SolveWarning)
            return command(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ModelError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not _is_out_of_memory(error):
            raise
        print(
            "error: the machine ran out of memory, and no result was written. Use fewer or longer "
            "steps, or fewer traces or nodes.",
            file=sys.stderr,
        )
        return 3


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

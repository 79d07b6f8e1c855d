"""The `ddpjax` command. Exit status: 0 success, 1 not converged, 2 bad input, 3 out of memory."""

import argparse
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

import jax

import ddpjax

from .. import _startup
from ..execution import interrupts

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    from . import commands  # noqa: F401 (It is slow to import, so that is still start-up.)

    _startup.end()
    try:
        with interrupts.remembered():
            return _carry_out(options)
    except KeyboardInterrupt:
        return _startup.INTERRUPTED


def _carry_out(options: argparse.Namespace) -> int:
    from ..reservoirs import ModelError, ModelWarning
    from . import cache, commands

    try:
        with warnings.catch_warnings(), cache.in_use():
            # The commands print these themselves, without Python's file and line.
            warnings.simplefilter("ignore", ModelWarning)
            warnings.simplefilter("ignore", ddpjax.SolveWarning)
            return getattr(commands, options.command)(options)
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


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) > 1_000_000:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 1,000,000")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ddpjax",
        description="Plan a river system from a model file.",
        epilog=__doc__.partition(". ")[2] if __doc__ else None,
    )
    parser.add_argument("--version", action="version", version=f"ddpjax {ddpjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    solve, simulate, ensemble, hedge, backtest, check, init, *_ = (
        commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in (
            ("solve", "find the optimal plan, with perfect foresight"),
            ("simulate", "score a given schedule, such as the historical one"),
            ("ensemble", "solve for many inflow traces, each with perfect foresight"),
            ("hedge", "find what to release now, when any of many traces may come"),
            ("backtest", "replay a record under policies that cannot see ahead"),
            ("check", "validate a model, and show each series as it was read"),
            ("init", "write a commented starter model"),
            ("models", "list the bundled models"),
            ("schema", "print the JSON Schema of model.toml, for editors"),
        )
    )
    studies = solve, simulate, ensemble, hedge, backtest
    for command in (*studies, check):
        command.add_argument(
            "model", metavar="MODEL", help="a folder, a TOML file or a bundled name"
        )
    solve.add_argument(
        "--method", choices=["interior-point", "active-set"], default="interior-point"
    )
    for command, otherwise in ((simulate, "release.guess"), (backtest, "no given schedule")):
        text = f"outflows, in a column for each reservoir (default: {otherwise})"
        command.add_argument("--releases", metavar="FILE", help=text)
    for command in (ensemble, hedge):
        sources = command.add_mutually_exclusive_group(required=True)
        for flag, form, text in (
            (
                "--inflow",
                "RESERVOIR=FILE[:NAME]",
                "one trace in each column, or in each of that name",
            ),
            ("--record", "RESERVOIR=FILE[:COLUMN]", "a long record, each year of which is a trace"),
        ):
            sources.add_argument(
                flag, metavar=form, action="append", help=f"{text}; repeat for more reservoirs"
            )
        command.add_argument(
            "--weights", metavar="FILE", help="two columns: each trace, and how likely it is"
        )
    hedge.add_argument(
        "--independent",
        metavar="K[,K...]",
        nargs="?",
        type=lambda text: [_count(part) for part in text.split(",")],
        const=True,
        default=False,
        help="draw each step's inflow afresh from the traces' values, or from K that stand for them",
    )
    backtest.add_argument(
        "--start",
        metavar="DATE",
        required=True,
        help="of the replay; earlier years are the first traces",
    )
    backtest.add_argument(
        "--horizon", metavar="STEPS", type=_count, help="of each plan (default: a year)"
    )
    backtest.add_argument(
        "--period", metavar="STEPS", type=_count, help="in a year, for a model with no calendar"
    )
    for command, scenarios in ((hedge, 50), (backtest, 20)):
        for flag, form, kind, default, text in (
            ("--scenarios", "K", _count, scenarios, "the most leaves of the tree"),
            (
                "--risk-aversion",
                "W",
                float,
                0.0,
                "the weight of the worst outcomes (CVaR), from 0 to 1",
            ),
            ("--tail", "SHARE", float, 0.1, "of outcomes that count as the worst"),
        ):
            command.add_argument(
                flag, metavar=form, type=kind, default=default, help=f"{text} (default: {default})"
            )
    for command in studies[1:]:
        command.add_argument("--unit", help="of the file's flows (default: the model's)")
    for command in (solve, ensemble, hedge, backtest):
        command.add_argument("--max-iterations", metavar="K", type=_count, default=1000)
    for command in studies:
        command.add_argument(
            "--json", action="store_true", help="print one JSON object and nothing else"
        )
        command.add_argument("--out", metavar="DIR", help="write the results to this folder")
    init.add_argument("folder", metavar="DIR", nargs="?", default=".")
    init.add_argument(
        "--from", dest="source", metavar="NAME", help="copy this bundled model instead"
    )
    for command in (*studies, init):
        command.add_argument("--force", action="store_true", help="overwrite existing files")
    return parser

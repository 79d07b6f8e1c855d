"""The `ddpjax` command. Exit status: 0 success, 1 not converged, 2 bad input."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

import ddpjax

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    from ..reservoirs import ModelError, ModelWarning
    from . import commands

    try:
        with warnings.catch_warnings():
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
    except KeyboardInterrupt:
        return 130


def run() -> None:
    """The installed command: `main`, less the garbage collection that would slow a short run."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the user the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.freeze()
    gc.set_threshold(200_000)
    status = main()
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
    solve, simulate, ensemble, check, init, _ = (
        commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in (
            ("solve", "find the optimal plan, with perfect foresight"),
            ("simulate", "score a given schedule, such as the historical one"),
            ("ensemble", "solve for many inflow traces, each with perfect foresight"),
            ("check", "validate a model without solving it"),
            ("init", "write a commented starter model"),
            ("models", "list the bundled models"),
        )
    )
    for command in (solve, simulate, ensemble, check):
        command.add_argument(
            "model", metavar="MODEL", help="a folder, a TOML file or a bundled name"
        )
    solve.add_argument(
        "--method", choices=["interior-point", "active-set"], default="interior-point"
    )
    simulate.add_argument(
        "--releases",
        metavar="FILE",
        help="outflows, in a column for each reservoir (default: release.guess)",
    )
    ensemble.add_argument(
        "--inflow",
        metavar="RESERVOIR=FILE",
        action="append",
        required=True,
        help="one trace in each column; repeat for more reservoirs",
    )
    for command in (simulate, ensemble):
        command.add_argument("--unit", help="of the file's flows (default: the model's)")
    for command in (solve, ensemble):
        command.add_argument("--max-iterations", metavar="K", type=_count, default=1000)
    for command in (solve, simulate, ensemble):
        command.add_argument(
            "--json", action="store_true", help="print one JSON object and nothing else"
        )
        command.add_argument("--out", metavar="DIR", help="write the results to this folder")
    init.add_argument("folder", metavar="DIR", nargs="?", default=".")
    init.add_argument(
        "--from", dest="source", metavar="NAME", help="copy this bundled model instead"
    )
    for command in (solve, simulate, ensemble, init):
        command.add_argument("--force", action="store_true", help="overwrite existing files")
    return parser

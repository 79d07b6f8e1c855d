"""What a command prints and writes."""

import contextlib
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

from .._startup import INTERRUPTED
from ..execution import interrupts, processes
from ..reservoirs import ModelError, ModelWarning
from ..reservoirs.answers import Answer
from ..reservoirs.results import files, story, totals
from . import runtime

# The tables that a terminal shows, of those that a study has.
_PRINTED = (
    "now expected policies quantiles tuned compared broken droughts ranks demands shortages nodes "
    "fit curve"
)


def warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


@contextlib.contextmanager
def running(activity: str) -> Iterator[Callable[[str], None]]:
    """Shows the progress of a study, and then what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        with runtime.progress(activity) as show:
            yield show
    for one in caught:
        warn(str(one.message))


def describe(summary: dict) -> list[str]:
    lines = [f"{summary['name']}: {summary['status'].replace('_', ' ')}", *story.tell(summary)]
    if summary["status"] in ("infeasible", "unbounded", "non_finite") and "history" in summary:
        return lines
    tables = totals.list_tables(summary)
    for name in (name for name in _PRINTED.split() if name in tables):
        rows = format_table(tables[name])
        lines += (
            ["", f"For {summary['time']['start'] or 'step 1'}:", *rows[1:]]
            if name == "now"
            else rows
        )
    unit = summary["units"]["volume"]
    return [*lines, *[f"Volumes are in {unit}."] * bool(unit), "", summary["note"]]


def format_table(rows: totals.Rows) -> list[str]:
    """After an empty line; nothing if it has only a header."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return ["", *lines] if len(rows) > 1 else []


def finish(options: Namespace, result: Answer) -> int:
    """Save and print. Returns the exit status."""
    interrupts.check()
    if not processes.leave():
        return 0
    with runtime.progress("Writing the results"):
        summary, status = result.summary(), 0 if result.success else 1
        folder = options.out and _save(options, result)
    lines = [files.as_json(summary).rstrip()] if options.json else describe(summary)
    if folder and not options.json:
        lines.append(f"Results are in {folder}; open {Path(folder) / 'report.html'}.")
    print("\n".join(lines), flush=True)
    if status:
        print(result.message, file=sys.stderr)
    if result.status == "interrupted":
        return INTERRUPTED
    return status if folder == options.out else 2


def _save(options: Namespace, result: Answer) -> str:
    """In --out. If that can no longer take the results, they go in a new folder beside it."""
    out = Path(options.out).absolute()
    try:
        if result.status == "interrupted" and (out / files.POLICY_FILE).exists():
            raise ModelError(f"an unfinished policy does not replace the one in {options.out}.")
        result.save(options.out, options.force)
        return options.out
    except ModelError as error:
        print(f"error: {error}", file=sys.stderr)
    try:
        folder = tempfile.mkdtemp(prefix=f"{out.name}-", dir=out.parent)
    except OSError:
        folder = tempfile.mkdtemp(prefix="ddpjax-")
    result.save(folder)
    print(f"The results are in {folder} instead.", file=sys.stderr)
    return folder

"""Saved results: written whole or not at all."""

import json
import math
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...execution import writing
from ...tables.errors import ModelError

FORMAT = 1
PLAN_FILES = ("plan.csv", "summary.json", "report.html")
TRACE_FILES = ("quantiles.csv", *PLAN_FILES)
PARTS_FILE = "parts.csv"
POLICY_FILE = "policy.json"
CHECKPOINT_FILE = "checkpoint.npz"
POLICY_FILES = (POLICY_FILE, "water_values.csv", "summary.json", "report.html")
CURVE_FILES = ("curve.csv", "summary.json", "report.html")
# A policy is an input of later runs, so their results never remove it.
_RESULT_FILES = {*TRACE_FILES, *CURVE_FILES, *POLICY_FILES[1:], PARTS_FILE}
# How each kind of file begins, if ddpjax wrote it.
_MARKS = {
    ".csv": re.compile(rb"\A(step|run),[^\n]*,format\n"),
    ".json": re.compile(rb'\A\{"format": \d+, "ddpjax":'),
    ".html": re.compile(rb'<meta name="ddpjax-format"'),
}
_MARKED_WITHIN = 2000  # bytes

# A spreadsheet would run text that starts like a formula; an apostrophe keeps it text.
_FORMULA = re.compile(r"^(?=\s*[=+\-@]|['\t\r])")


def plain(value: Any) -> Any:
    """As JSON's own types."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def as_json(summary: dict[str, Any]) -> str:
    return json.dumps(summary, allow_nan=False) + "\n"


def as_csv(frame: pd.DataFrame) -> str:
    safe = {
        column: frame[column].map({cell: _as_text(cell) for cell in frame[column].unique()})
        for column in frame
        # A sweep's columns are the user's keys, which have dots.
        if column in ("reservoir", "name", "unit", "trace") or "." in column
    }
    frame = frame.assign(**safe, format=FORMAT).rename(columns=_as_text)
    return frame.to_csv(index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell


def check_free(folder: str | os.PathLike[str], names: Iterable[str], force: bool) -> None:
    folder = Path(folder)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ModelError(f"{folder} cannot be a folder, since a file is in the way.")
    try:
        # Permission bits do not tell of a read-only disk, so try.
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ModelError(
            f"cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from None
    for path in (folder / name for name in names):
        if path.is_dir():
            raise ModelError(f"{path} is a folder, where a file must go.")
        if os.path.lexists(path) and not force:
            raise ModelError(f"{path} exists. Choose another folder, or overwrite with --force.")


def write(folder: str | os.PathLike[str], contents: dict[str, str], force: bool) -> None:
    """Every file is complete on disk before any takes its name.

    Results replace all those of an earlier run, also files that this run does not write.
    """
    check_free(folder := Path(folder), contents, force)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with writing.locked(folder):
            check_free(folder, contents, force)
            writing.clear_leftovers(folder, {*_RESULT_FILES, *contents})
            writing.write_files(folder, contents)
            if force and "summary.json" in contents:
                stale = (folder / name for name in _RESULT_FILES - set(contents))
                for path in filter(_is_ours, stale):
                    path.unlink()
    except OSError as error:
        raise ModelError(f"cannot write to {folder}: {error.strerror}.") from None


def _is_ours(path: Path) -> bool:
    if not path.is_file() or path.is_symlink():
        return False
    with path.open("rb") as file:
        return bool(_MARKS[path.suffix].search(file.read(_MARKED_WITHIN)))

"""Saved results: written whole or not at all, and read back."""

import collections
import io
import json
import math
import operator
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ModelError
from ..inputs.files import read_bytes

FORMAT = 1
PLAN_FILES = ("plan.csv", "summary.json", "report.html")
ENSEMBLE_FILES = ("quantiles.csv", "summary.json")
HEDGE_FILES = (*ENSEMBLE_FILES, "report.html")
PARTS_FILE = "parts.csv"
_TEXT_COLUMNS = (
    "date",
    "reservoir",
    "status",
    "policy",
    "volume_unit",
    "level_unit",
    "energy_unit",
)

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
    if isinstance(value, np.integer):
        return int(value)
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def as_json(summary: dict[str, Any]) -> str:
    return json.dumps(summary, allow_nan=False) + "\n"


def as_csv(frame: pd.DataFrame) -> str:
    safe = {
        column: frame[column].map(
            {text: _FORMULA.sub("'", text) for text in frame[column].unique()}
        )
        for column in ("reservoir", "name", "unit")
        if column in frame
    }
    return frame.assign(**safe, format=FORMAT).to_csv(index=False, lineterminator="\n")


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
    """Every file is complete on disk before any takes its name."""
    check_free(folder, contents, force)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as scratch:
            for name, text in contents.items():
                with (Path(scratch) / name).open("w", encoding="utf-8", newline="") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
            for name in contents:
                (Path(scratch) / name).replace(Path(folder) / name)
    except OSError as error:
        raise ModelError(f"cannot write to {folder}: {error.strerror}.") from None


def read_results(folder: str | os.PathLike[str]) -> tuple[dict[str, Any], pd.DataFrame]:
    """The summary and the table that `--out` wrote, for any kind of study."""
    path = Path(folder) / "summary.json"
    try:
        summary = json.loads(read_bytes(path, megabytes=10_000))
        version = operator.index(summary["format"])
    except (ValueError, KeyError, TypeError):
        raise ModelError(f"{path} is not a result of ddpjax, or has been edited.") from None
    if version != FORMAT:
        raise ModelError(
            f"{folder} has format {version}, but this ddpjax reads {FORMAT}. Upgrade it."
        )
    path = path.with_name((ENSEMBLE_FILES if "traces" in summary else PLAN_FILES)[0])
    try:
        return summary, _from_csv(read_bytes(path, megabytes=10_000))
    except ModelError:
        raise
    except ValueError as error:
        raise ModelError(
            f"{path} is not as ddpjax wrote it; a spreadsheet may have saved over it: {error}"
        ) from None


def _from_csv(data: bytes) -> pd.DataFrame:
    types = collections.defaultdict(lambda: "float64", step="int64")
    types.update(dict.fromkeys(_TEXT_COLUMNS, "str"))
    frame = pd.read_csv(
        io.BytesIO(data),
        dtype=types,
        keep_default_na=False,
        na_values="",
    )
    if frame.empty or not {"step", "reservoir", "format"} <= set(frame):
        raise ValueError("its rows or its columns step, reservoir and format are missing.")
    if "date" in frame:
        if not frame["date"].str.match(r"\d{4}-\d\d-\d\d", na=False).all():
            raise ValueError("its dates are not like 2000-10-01.")
        frame["date"] = np.array(frame["date"], "M8[s]")
    return frame.assign(reservoir=frame["reservoir"].str.removeprefix("'")).drop(columns="format")

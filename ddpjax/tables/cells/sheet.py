"""A file's cells, before anything is known of its layout."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import ModelError

MEGABYTES = 200
HEAD = 150  # rows, within which the header must lie
NUMERIC = re.compile(r"[-+−(]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\)?")
DATELIKE = re.compile(
    r"(?i)\d{1,4}([-/.])(\d\d?|[a-z]{3,9})\1\d{1,4}(?:\b|(?=t\d))|\d{4}-\d\d$"
    r"|\d\d? ?[a-z]{3} ?\d{4}|(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?(?![\d.,])"
)
_MOST_CELLS = 50_000_000
_MOST_COLUMNS = 20_000
_BLANKS = " \t\u00a0\u200b\u202f\u3000\ufeff"


class Cells:
    """Text by row and column. Indexing gives `str`; a long file is slow to convert as a whole."""

    def __init__(self, stored: np.ndarray):
        self.stored, self.shape = stored, stored.shape  # of `str`, or of bytes if all are ASCII

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, key: Any) -> Any:
        return as_text(np.asarray(self.stored[key], self.stored.dtype))[()]

    def factorize(self, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """A code for each of their cells, and the text of each code."""
        cells = self.stored[:, columns[0] if len(columns) == 1 else columns]
        if cells.dtype == object or view_characters(cells)[..., 8].any():
            return pd.factorize(as_text(cells).ravel())
        codes, distinct = pd.factorize(view_characters(cells)[..., :8].view(np.int64).ravel())
        return codes, as_text(distinct.view("S8"))


def view_characters(stored: np.ndarray) -> np.ndarray:
    return stored[..., None].view(np.uint8)


def as_text(stored: np.ndarray) -> np.ndarray:
    return stored if stored.dtype == object else stored.astype("T").astype(object)


class Sheet(NamedTuple):
    cells: Cells  # with no empty row
    rows: np.ndarray  # the number of each in the file
    comments: tuple[str, ...] = ()
    separator: str | None = None
    header_rows: int = 0  # where the format itself tells them, and numbers from text

    @classmethod
    def of(cls, cells: np.ndarray) -> "Sheet":
        if cells.dtype == object:
            cells = np.frompyfunc(str.strip, 2, 1)(cells, _BLANKS)
        filled = cells[:, 0] != ("" if cells.dtype == object else b"")
        filled[~filled] = cells[~filled].astype(bool).any(1)
        return cls(Cells(cells if filled.all() else cells[filled]), np.flatnonzero(filled) + 1)


def pad_rows(rows: Sequence[list[str]], name: str) -> np.ndarray:
    check_size(len(rows), width := max(map(len, rows), default=0) or 1, name)
    return np.array([row + [""] * (width - len(row)) for row in rows or [[]]], object)


def check_size(rows: int, columns: int, name: str) -> None:
    if columns > _MOST_COLUMNS or rows * columns > _MOST_CELLS:
        raise ModelError(
            f"{name} has {rows:,} rows of up to {columns:,} columns. The limits are "
            f"{_MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells."
        )

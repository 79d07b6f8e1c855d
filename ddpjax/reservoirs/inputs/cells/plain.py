"""A long table of ISO dates and plain numbers, read without making a string of each cell.

It is only a short cut. Whatever is irregular, or could be read in two ways, is left to the rest.
"""

import io
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import words

LEAST_CHARACTERS = 1_000_000  # a smaller file takes a few hundredths of a second either way
_LEAST_ROWS = 50  # of the head, which the rules for headers and units look at
_EXACT_DIGITS = 15  # pandas' quick reading of longer numbers may be off in the last bit
_ALWAYS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)  # and has no option
_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?")
_UNMISTAKABLE = re.compile(r"-?(0\.\d+|\d{4,}\.\d+|\d+\.(\d\d?|\d{4,}))")  # unlike 1.250


class Plain(NamedTuple):
    moments: np.ndarray  # of the first column
    values: np.ndarray  # (rows, columns), with NaN for that column and for empty cells


def read(header: list[str], head: np.ndarray, body: str, separator: str) -> Plain | None:
    """`body` is the text of the rows, and `head` the cells of the first few."""
    if len(head) < _LEAST_ROWS or not all(map(_ISO.fullmatch, head[:, 0])):
        return None
    if any(
        not name or words.role(name) or words.key(name) in ("name", "code") for name in header[1:]
    ):
        return None
    if (data := body.encode()).translate(None, f"0123456789.-:T \n{separator}".encode()):
        return None
    exact: dict[str, Any] = {}
    if not _ALWAYS_EXACT and max(map(len, head[:, 1:].ravel()), default=0) > _EXACT_DIGITS:
        exact["float_precision"] = "round_trip"
    try:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            header=None,
            dtype=dict.fromkeys(range(1, len(header)), float),
            keep_default_na=False,
            na_values=[""],
            parse_dates=[0],
            date_format="ISO8601",
            **exact,
        )
    except ValueError:
        return None
    if frame.shape[1] != len(header) or not pd.api.types.is_datetime64_dtype(frame[0]):
        return None
    moments, values = frame[0].to_numpy("M8[s]"), np.full(frame.shape, np.nan)
    values[:, 1:] = frame.iloc[:, 1:].to_numpy()
    if np.isnat(moments).any() or not (np.diff(moments.view(np.int64)) > 0).all():
        return None
    for i in range(1, len(header)):
        if not any(map(_UNMISTAKABLE.fullmatch, head[:, i])) and (values[:, i] % 1 > 0).any():
            return None
    return Plain(moments, values)

"""Gaps in a record: the words and numbers that mark them, and how they are filled."""

import enum
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import numbers, words
from .cells.workbooks import FORMULA
from .keys import Series
from .layout import Table

FILLS = 'fill = "interpolate", "previous" or "zero"'
_NINES = [sign * (10.0**digits - 1) for digits in range(2, 10) for sign in (-1, 1)]
_REPEATED = [-float(digit * length) for digit in "12345678" for length in (4, 5)]
_OTHERS = "-99.9 -99.99 -999.9 -999.99 -9999.9 -9999.99 999.9 9999.9 9999.99 99999.9 -9998 -9997"
_OTHERS += " -555 -666 -777 -888 -901 -902 -32767 -32768"
_CODES = np.array([*_NINES[:1], *_NINES[2:], *_REPEATED, *map(float, _OTHERS.split())])
_HUGE = 1e19  # NetCDF and HEC-DSS mark gaps by numbers beyond this
# How many times larger than all other values a code must be, to be doubted, or certain. Empirical:
# a record flood may pass the first, and cannot pass the second.
_DOUBTFUL, _CERTAIN = 3.0, 100.0
_STATED_CODE = re.compile(
    r"(?i)(?:RINVAL|(?:missing|no ?data|fill ?value)[^\d\n-]{0,25})(-\d+(?:\.\d+)?|9{3,}\b)"
    r"|(-\d+(?:\.\d+)?)\W{1,4}(?:\w+ ){0,2}(?:missing|no ?data)"
)


class Cell(enum.IntEnum):
    PLAIN = 0  # a value, or a mark of a gap that is beyond doubt
    CODE = 1  # a number that can only mark a gap
    DOUBTFUL = 2  # a number that may
    UNREADABLE = 3


class Range(NamedTuple):
    """What the values of a series may be."""

    may_be_large: bool = False  # so that 99999 may stand for no limit
    is_seldom_negative: bool = False


def read_values(
    table: Table, positions: list[int], spec: Series, expected: Range
) -> tuple[np.ndarray, np.ndarray]:
    """With NaN wherever a cell holds no value; and the `Cell` that each is."""
    values = numbers.read_columns(table, positions, spec.decimal)
    kinds = np.zeros(values.shape, np.int8)
    marks = [] if spec.missing is None else np.atleast_1d(np.array(spec.missing, object)).tolist()
    texts = {words.key(mark) for mark in marks if isinstance(mark, str)}
    if (unread := np.isnan(values)).any():
        codes, distinct = pd.factorize(table.cells[:, positions][unread])
        is_gap = np.array(
            [words.key(one) in texts or bool(words.GAP.fullmatch(one)) for one in distinct]
        )
        is_zero = np.array([bool(words.ZERO.fullmatch(one)) for one in distinct]) & ~is_gap
        values[unread] = np.where(is_zero, 0, np.nan)[codes]
        kinds[unread] = np.where(is_gap | is_zero, Cell.PLAIN, Cell.UNREADABLE)[codes]
    stated = [a or b for line in table.remarks for a, b in _STATED_CODE.findall(line)]
    if own := [*map(str, marks), *stated * (spec.missing != [])]:
        values[np.isin(values, numbers.parse(np.array(own, object)))] = np.nan
    if spec.missing != []:
        for code, kind in _find_codes(values, expected):
            kinds[found := values == code] = kind
            values[found] = np.nan
    return values, kinds


def _find_codes(values: np.ndarray, expected: Range) -> list[tuple[float, Cell]]:
    distinct = np.unique(values)
    distinct = distinct[np.isfinite(distinct)]
    is_suspect = np.isin(distinct, _CODES) | (np.abs(distinct) > _HUGE)
    others, found = distinct[~is_suspect], []
    largest, lowest = np.abs(others).max(initial=0), others.min(initial=0)
    for code in distinct[is_suspect & ((distinct < 0) | (not expected.may_be_large))]:
        ratio = abs(code) / (largest or abs(code))
        if ratio > _CERTAIN or abs(code) > _HUGE or (code < 0 and len(others) and lowest == 0):
            found.append((code, Cell.CODE))
        elif ratio > _DOUBTFUL or code <= min(-999, _DOUBTFUL * lowest):
            found.append((code, Cell.DOUBTFUL))
    # A code that we do not know: the one negative number, repeated or far beyond the others.
    if expected.is_seldom_negative and (others < 0).sum() == 1 and (others > 0).any():
        is_repeated = (
            (values == lowest).sum() > 1
            and -lowest < others[others >= 0].min()
            or (values == lowest).sum() > 2
        )
        if is_repeated or -lowest > _DOUBTFUL * others.max():
            found.append((lowest, Cell.DOUBTFUL))
    return found


def explain(text: str, kind: int) -> str:
    """Why a cell that is not plain has no value, and what to do."""
    if text == FORMULA:
        return (
            "it is a formula with no saved result. Open the workbook in a spreadsheet, and save "
            "it again."
        )
    if kind == Cell.UNREADABLE:
        text = text[:40]
        return f'"{text}" is not a number. If it marks a gap, set missing = "{text}" and {FILLS}.'
    what = "is a code, not a value" if kind == Cell.CODE else "may be a code"
    (code,) = numbers.parse(np.array([text], object), "," if "," in text else ".")
    return (
        f'"{text}" {what}. If it marks a gap, set missing = {code:.15g} and {FILLS}. If it is a '
        "value, set missing = []."
    )


def fill(values: np.ndarray, way: str | None) -> np.ndarray:
    """Of each column. Nothing is made up beyond the first and last value, except as asked."""
    if way is None or not np.isnan(values).any():
        return values
    frame = pd.DataFrame(values)
    if way == "interpolate":
        return frame.interpolate(limit_area="inside").to_numpy()
    return (frame.ffill() if way == "previous" else frame.fillna(0)).to_numpy()

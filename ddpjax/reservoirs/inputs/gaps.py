"""Gaps in a record: the words and numbers that mark them, and how they are filled."""

import re
from collections.abc import Callable

import numpy as np

from .words import key

# Besides the usual ones, those of the USGS, California's CDEC and ENTSO-E.
GAP_WORD = re.compile(
    r"(?i)|-+|–|—|\.+|\?|\*+|n/?a|#n/a|nan|null|none|missing|no ?data|n\.?d\.?|s/d|n/e|m"
    r"|ice|eqp|ssn|dis|mnt|bkw|rat|fld|art|brt"
)
# The USGS writes these where a stream has stopped.
ZERO_WORD = re.compile(r"(?i)dry|zfl")
_NINES = [sign * (10.0**digits - 1) for digits in range(2, 10) for sign in (-1, 1)]
_REPEATED = [-float(digit * length) for digit in "12345678" for length in (4, 5)]
_OTHERS = "-99.9 -99.99 -999.9 -999.99 -9999.9 -9999.99 999.9 9999.9 9999.99 99999.9 -9998 -9997"
_OTHERS += " -555 -666 -777 -888 -901 -902 -32767 -32768"
_CODES = np.array([*_NINES[:1], *_NINES[2:], *_REPEATED, *map(float, _OTHERS.split())])
_HUGE = 1e19  # netCDF and HEC-DSS mark gaps by numbers beyond this
# How many times larger than all other values a code must be, to be doubted, or certain. Empirical:
# a record flood may pass the first, and cannot pass the second.
_DOUBTFUL, _CERTAIN = 3.0, 100.0


def marked(values: np.ndarray, cells: np.ndarray, missing: float | str | list | None) -> np.ndarray:
    """Where a cell is one of the user's own marks."""
    marks = [] if missing is None else missing if isinstance(missing, list) else [missing]
    found = np.isin(values, [mark for mark in marks if not isinstance(mark, str)])
    if wanted := {key(mark) for mark in marks if isinstance(mark, str)}:
        found |= np.frompyfunc(lambda text: key(text) in wanted, 1, 1)(cells).astype(bool)
    return found


def codes(values: np.ndarray, may_be_large: bool, doubt: Callable[[float], None]) -> np.ndarray:
    """Where a number can only be an agency's code for a gap. `doubt` hears of the likely ones."""
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    suspects = (
        np.isin(values, _CODES) | (sizes > _HUGE) if sizes.max(initial=0) >= 99 else sizes < 0
    )
    certain = np.zeros(values.shape, bool)
    others = values[~suspects & np.isfinite(values)] if suspects.any() else values
    for code in np.unique(values[suspects]):
        ratio = abs(code) / (np.abs(others).max(initial=0) or abs(code))
        if code > 0 and may_be_large:
            continue
        if ratio > _CERTAIN or (code < 0 and len(others) and others.min() >= 0):
            certain |= values == code
        elif ratio > _DOUBTFUL or code <= -999:
            doubt(code)
    # A lone negative number, far beyond all the others, is a code that we do not know.
    if (
        len(negative := np.unique(values[(values < 0) & ~suspects])) == 1
        and -negative[0] > others.max(initial=0) > 0
    ):
        doubt(negative[0])
    return certain


def filled(values: np.ndarray, fill: str | None) -> np.ndarray:
    """Of each column. Nothing is made up beyond the first and last value, except as asked."""
    if fill is None or not np.isnan(values).any():
        return values
    if fill == "zero":
        return np.where(np.isnan(values), 0, values)
    index = np.arange(len(values))
    if fill == "previous":
        last = np.maximum.accumulate(np.where(np.isnan(values), 0, index[:, None]))
        return np.take_along_axis(values, last, 0)
    columns = [
        np.interp(index, known, column[known], np.nan, np.nan) if len(known) else column
        for column in values.T
        for known in [np.flatnonzero(~np.isnan(column))]
    ]
    return np.stack(columns, 1)

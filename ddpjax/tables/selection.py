"""Which rows of a table hold data, and which columns hold values or the names of series."""

import re

import numpy as np
import pandas as pd

from . import words
from .cells.workbooks import FORMULA
from .dates.columns import Times
from .errors import ModelError
from .layout import Table
from .numbers import are_numbers, parse_integers

_SAMPLE = 50  # rows or columns
_FEW = 3
_NO_VALUES = {*words.TIMES, "count", "lead", "member", "zone", "unit"}


def find_value_columns(table: Table, times: Times | None) -> list[int]:
    """Those that hold numbers other than a time, a station or a row's number."""
    cells = table.only(np.isfinite(times.moments)).cells if times else table.cells
    head, used = cells[:_SAMPLE], times.columns if times else frozenset()
    found = are_numbers(head).any(0) | (head == FORMULA).any(0)
    for i in np.flatnonzero(~found):  # A record may start late.
        if all(words.GAP.fullmatch(text) or words.ZERO.fullmatch(text) for text in head[:, i]):
            found[i] = are_numbers(cells[:, i]).any()
    numeric = [i for i in np.flatnonzero(found).tolist() if i not in used]

    def is_value(i: int) -> bool:
        name, is_whole = table.header[i], all(map(str.isdecimal, head[:, i]))
        counts = is_whole and set(np.diff(parse_integers(head[:, i]))) in ({1}, {-1})
        if not any(table.header):
            return i > min(used, default=-1) and not (i == 0 and counts)
        role = words.find_role(name)
        is_station = role == "station" and is_whole and len(set(head[:, i])) <= _FEW
        is_count = counts and name.lower() in ("id", "#", "no", "nr", "n")
        return bool(name) and role not in _NO_VALUES and not is_station and not is_count

    return [i for i in numeric if is_value(i)] or numeric[-1:]


def find_labels(table: Table, used: set[int], first_time: int) -> dict[int, np.ndarray]:
    """Each column that tells several series apart, with a number for the label of each row."""
    found = {}
    for i in set(range(min(len(table.header), _SAMPLE))) - used:
        role = (
            words.find_role(table.header[i]) if any(table.header) or i >= first_time else "station"
        )
        if role in ("station", "place", "member", "currency"):
            codes, names = pd.factorize(fill_down(table.cells[:, i]))
            # Values repeat less than labels do, and the numbers of rows not at all.
            most = len(codes) - 1
            if are_numbers(names[:_FEW]).any():
                most = len(codes) // 2 * (role != "place" and all(map(str.isdecimal, names)))
            if 1 < len(names) <= most or (role != "place" and len(names) == len(codes) == 2):
                found[i] = codes
    return found


def fill_down(cells: np.ndarray) -> np.ndarray:
    """An empty cell stands for the one above it."""
    return pd.Series(cells, dtype=object).mask(cells == "").ffill().bfill().fillna("").to_numpy()


def find_dated_rows(table: Table, positions: list[int], times: Times) -> np.ndarray:
    """A row with a value and no date is an error, unless it is a total or a footnote."""
    is_data = np.isfinite(times.moments)
    within = is_data if is_data.all() else _lie_between(is_data)
    for i in np.flatnonzero(~is_data):
        row = table.cells[i]
        is_near = within[i] or any(re.match(r"\d+\W\d+\W\d", row[j]) for j in times.columns)
        is_total = any(map(words.SUMMARY.fullmatch, row[:_FEW]))
        if is_near and not is_total and are_numbers(row[positions]).any():
            raise ModelError(f"{table.name}, row {table.rows[i]} has a value but no readable date.")
    # Another column may have rows at times of day at which these never do.
    if len(table.header) > len(positions) + len(times.columns):
        is_filled = table.cells.stored[:, positions].astype(bool).any(1)
        own = np.unique(times.seconds[is_filled if 0.5 < is_filled.mean() < 1 else np.s_[:0]])
        if 0 < len(own) < is_filled.sum():
            is_data &= np.isin(times.seconds, own)
    return is_data


def find_undated_rows(table: Table, position: int) -> np.ndarray:
    """From the first row with a number to the last, less rows of totals."""
    cells = table.cells[:, position]
    lead = table.cells[:, int((table.cells[:_SAMPLE] != "").any(0).argmax())]
    is_total = np.array([bool(words.SUMMARY.fullmatch(text)) for text in lead], bool)
    is_data = are_numbers(cells) | (cells == FORMULA)
    for i in np.flatnonzero(~is_data):
        is_data[i] = bool(re.fullmatch(r"\d[\d:./T -]*", lead[i]) or words.ZERO.fullmatch(cells[i]))
    return _lie_between(is_data & ~is_total) & ~is_total


def _lie_between(flags: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(flags) & np.maximum.accumulate(flags[::-1])[::-1]


def check_width(table: Table) -> None:
    named = max((i for i, name in enumerate(table.header) if name), default=len(table.header))
    for row in table.rows[table.cells.stored[:, named + 1 :].astype(bool).any(1)][:1]:
        raise ModelError(
            f"{table.name}, row {row} has more cells than the header, so its columns may be out "
            "of line. Name every column, and quote numbers that hold commas."
        )

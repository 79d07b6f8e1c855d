"""Numbers as people write them: decimal commas, thousands marks, typographic minus signs."""

import contextlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...errors import ModelError
from .tables import Table

_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－−–", "0123456789.---")
_AROUND = "\"'“”„‘’«» \u00a0\u2009\u202f"
_SAMPLE = 200  # rows of the other columns, which may show the decimal mark


def _cleaned(text: str) -> str:
    text = text.removeprefix("=" if text[1:2] == '"' else "").strip(_AROUND).translate(_FULL_WIDTH)
    text = re.sub(r"^(?:\((.*\d)\)|(.*\d)-)$", r"-\1\2", text)
    return re.sub("(?<=\\d)[ '’\u00a0\u2009\u202f](?=\\d{3}(?!\\d))", "", text)


def read_with(cells: np.ndarray, decimal: str) -> np.ndarray:
    """NaN where a cell is no number under this decimal mark."""
    thousands, flat = "," if decimal == "." else ".", cells.ravel()
    values, rest = np.full(len(flat), np.nan), np.arange(len(flat))
    # Blocks of plain numbers are read at once, so only those with a gap or a note go cell by cell.
    blocks = np.array_split(rest, 1 + len(flat) // 4096)
    rest = np.concatenate(
        [rest[:0], *(rows for rows in blocks if not _plainly(flat, rows, decimal, values))]
    )
    plain = rf"[-+]?(?:\d+[{decimal}]?\d*|[{decimal}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf)"
    valid = re.compile(rf"{plain}|{_GROUPED.format(f'[{thousands}]')}(?:[{decimal}]\d*)?")

    def number(text: str) -> float:
        if not (valid.fullmatch(text) or valid.fullmatch(text := _cleaned(text))):
            return np.nan
        return float(text.replace(thousands, "").replace(",", "."))

    codes, distinct = pd.factorize(flat[rest])
    values[rest] = np.array([number(text) for text in distinct], float)[codes]
    return values.reshape(cells.shape)


def _plainly(flat: np.ndarray, rows: np.ndarray, decimal: str, values: np.ndarray) -> bool:
    block = flat[rows[0] : rows[-1] + 1] if len(rows) else flat[:0]
    text = "".join(block.tolist())
    if text.isascii() and not text.encode().translate(
        None, b"0123456789+-eE" + b"." * (decimal == ".")
    ):
        with contextlib.suppress(ValueError):
            values[rows] = block.astype(float)
            return True
    return False


def numbers(
    table: Table, positions: list[int], decimal: str | None, warn: Callable[[str], None]
) -> np.ndarray:
    """These columns, with NaN wherever they have no number."""
    cells = table.cells[:, positions]
    if decimal is not None:
        return read_with(cells, decimal)
    point = read_with(cells, ".")
    unread = cells[np.isnan(point)]
    other_marks = any(re.search(r",\d|\.\d{3}\.", text) for text in set(unread))
    other_marks |= any("," in "".join(column.tolist()) for column in cells.T)
    if table.separator != ";" and not other_marks:
        _doubt_points(table, cells, point, warn)
        return point
    comma = read_with(cells, ",")
    differ = np.isfinite(point + comma) & (point != comma)
    lead = np.isfinite(point).sum() - np.isfinite(comma).sum()
    if lead == 0 and differ.any():
        others = table.cells[:_SAMPLE]
        lead = np.isfinite(read_with(others, ".")).sum() - np.isfinite(read_with(others, ",")).sum()
    if lead == 0 and differ.any():
        place = np.unravel_index(differ.argmax(), differ.shape)
        raise ModelError(_either(table, cells, place, point[place], comma[place]))
    return point if lead >= 0 else comma


def _either(table: Table, cells: np.ndarray, place: tuple, one: Any, other: Any) -> str:
    return (
        f'{table.name}, row {table.rows[place[0]]}: "{cells[place]}" may be {one:g} or {other:g}. '
        'Set decimal = "." or decimal = ",".'
    )


def _doubt_points(
    table: Table, cells: np.ndarray, values: np.ndarray, warn: Callable[[str], None]
) -> None:
    """Beside 980, 1.250 is more likely 1250: every point has three digits after it, and few fit."""
    whole = np.nan_to_num(values, posinf=0, neginf=0) % 1 == 0
    hundreds = whole & (np.abs(values) >= 100)
    if not hundreds.any() or whole.all() or np.abs(values[np.isfinite(values)]).max() >= 1000:
        return
    grouped = re.compile(_GROUPED.format(r"\."))
    if not all(map(grouped.fullmatch, cells[~whole])) or all(
        "." in text for text in cells[hundreds]
    ):
        return
    place = np.unravel_index(whole.argmin(), whole.shape)
    text = _either(table, cells, place, values[place], 1000 * values[place])
    # A writer that drops the zeros of 980.000 would drop that of 1.250 too.
    if any(cell.endswith("0") for cell in cells[~whole]):
        raise ModelError(text)
    warn(f"{text} It was read as {values[place]:g}.")

"""Numbers as people write them: decimal commas, thousands marks, typographic minus signs."""

import re

import numpy as np
import pandas as pd

from .errors import ModelError
from .tables import Table

_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－", "0123456789.-")


def _cleaned(cells: pd.Series) -> pd.Series:
    cells = cells.str.replace(r'^(?:="(.*)"|\'(.*))$', r"\1\2", regex=True)
    cells = cells.str.translate(_FULL_WIDTH).str.replace("[−–]", "-", regex=True)
    cells = cells.str.replace(r"^(?:\((.*\d)\)|(.*\d)-)$", r"-\1\2", regex=True)
    return cells.str.replace("(?<=\\d)[ '’\u00a0\u2009\u202f](?=\\d{3}(?!\\d))", "", regex=True)


def _read_with(cells: pd.Series, decimal: str) -> np.ndarray:
    """NaN where a cell is no number under this decimal mark."""
    thousands = "," if decimal == "." else "."
    grouped = _GROUPED.format(f"[{thousands}]")
    plain = rf"[-+]?(?:\d+[{decimal}]?\d*|[{decimal}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf)"
    valid = cells.str.fullmatch(rf"{plain}|{grouped}(?:[{decimal}]\d*)?").to_numpy(bool)
    digits = cells[valid].str.replace(thousands, "", regex=False).str.replace(",", ".", regex=False)
    values = np.full(len(cells), np.nan)
    values[valid] = [float(text) for text in digits]
    return values


def numbers(table: Table, position: int, decimal: str | None) -> np.ndarray:
    """A column, with NaN wherever it has no number."""
    cells = table.cells[position]
    if decimal != "," and table.separator != ";" and all(map(_PLAIN.fullmatch, cells.tolist())):
        return np.array(cells.tolist(), float)
    cells = _cleaned(cells)
    if decimal is not None:
        return _read_with(cells, decimal)
    point = _read_with(cells, ".")
    if table.separator != ";" and not cells.str.contains(",", regex=False).any():
        return point
    comma = _read_with(cells, ",")
    differ = np.isfinite(point + comma) & (point != comma)
    lead = np.isfinite(point).sum() - np.isfinite(comma).sum()
    if lead == 0 and differ.any():
        others = _cleaned(pd.Series(table.cells.head(200).to_numpy().ravel(), dtype=str))
        lead = (
            np.isfinite(_read_with(others, ".")).sum() - np.isfinite(_read_with(others, ",")).sum()
        )
    if lead == 0 and differ.any():
        row = differ.argmax()
        raise ModelError(
            f'{table.name}, row {cells.index[row]}: "{cells.iloc[row]}" may be {point[row]:g} or '
            f'{comma[row]:g}. Set decimal = "." or decimal = ",".'
        )
    return point if lead >= 0 else comma

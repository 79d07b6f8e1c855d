"""Numbers as people write them: decimal commas, thousands marks, typographic minus signs."""

import re

import numpy as np
import pandas as pd

from . import words
from .errors import ModelError
from .layout import Table

# In threes, or as in India.
_GROUPED = re.compile(r"[-+]?[1-9](?:\d{0,2}(?:,\d{3})+|\d?(?:,\d\d)+,\d{3})(?:\.\d*)?")
_POINT_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－−–", "0123456789.---")
_SWAPPED = str.maketrans(".,", ",.")
_AROUND = "\"'“”„‘’«» \u00a0\u2009\u202f"
_SAMPLE = 200  # rows of the other columns, which may show the decimal mark


def _clean(text: str) -> str:
    text = text.removeprefix("=" if text[1:2] == '"' else "").strip(_AROUND).translate(_FULL_WIDTH)
    text = re.sub(r"^(?:\((.*\d)\)|(.*\d)-)$", r"-\1\2", text)
    text = re.sub("(?<=\\d)[ '’\u00a0\u2009\u202f](?=\\d{3}(?!\\d))", "", text)
    return text.replace(",", "") if _GROUPED.fullmatch(text) else text


def parse(texts: np.ndarray, decimal: str = ".") -> np.ndarray:
    """NaN where a text is no number under this decimal mark."""
    flat = texts.ravel()
    if decimal == ",":
        flat = np.array([text.translate(_SWAPPED) for text in flat], object)
    values = pd.to_numeric(flat, errors="coerce").astype(float)
    if (rest := np.isnan(values)).any():
        values[rest] = pd.to_numeric(np.array([*map(_clean, flat[rest])], object), errors="coerce")
    return values.reshape(texts.shape)


def are_numbers(texts: np.ndarray) -> np.ndarray:
    """Under either mark."""
    codes, distinct = pd.factorize(texts.ravel())
    found = ~np.isnan(parse(distinct))
    found[~found] = ~np.isnan(parse(distinct[~found], ","))
    return found[codes].reshape(texts.shape)


def parse_integers(cells: np.ndarray) -> np.ndarray:
    """−1 where a cell is none. A letter may lead, as in Q1 and W07."""
    codes, distinct = pd.factorize(cells)
    matches = (re.fullmatch(r"'?[A-Za-z]?(\d{1,6})(?:[.,]0*)?", text) for text in distinct)
    return np.array([int(match[1]) if match else -1 for match in matches], int)[codes]


def read_columns(table: Table, positions: list[int], decimal: str | None) -> np.ndarray:
    """With NaN wherever they have no number."""
    codes, texts = table.cells.factorize(positions)
    values = parse(texts, decimal or ".")
    if decimal is None and not table.is_typed and len(texts):
        values = _settle_decimal_mark(table, positions, texts, values)
    return values[codes].reshape(len(table.cells), len(positions))


def _settle_decimal_mark(
    table: Table, positions: list[int], texts: np.ndarray, by_point: np.ndarray
) -> np.ndarray:
    """The mark that makes numbers of more cells, here or else in the other columns."""
    has_other_marks = re.search(r",\d|\.\d{3}\.", " ".join(texts)) is not None
    if table.separator != ";" and not has_other_marks and not _may_mark_thousands(texts, by_point):
        return by_point
    by_comma = parse(texts, ",")
    differs = np.isfinite(by_point + by_comma) & (by_point != by_comma)
    lead = np.isfinite(by_point).sum() - np.isfinite(by_comma).sum()
    if lead == 0 and differs.any():
        is_time = [words.find_role(name, True) in words.TIMES for name in table.header]
        others = table.cells[:_SAMPLE, np.logical_not(is_time)]
        lead = np.isfinite(parse(others)).sum() - np.isfinite(parse(others, ",")).sum()
    if lead == 0 and differs.any():
        i = differs.argmax()
        row = table.rows[(table.cells[:, positions] == texts[i]).any(1).argmax()]
        raise ModelError(
            f'{table.name}, row {row}: "{texts[i]}" may be {by_point[i]:g} or {by_comma[i]:g}. '
            'Set decimal = "." or decimal = ",".'
        )
    return by_point if lead >= 0 else by_comma


def _may_mark_thousands(texts: np.ndarray, values: np.ndarray) -> bool:
    """Beside 980, 1.254 may be 1254: every point has three digits after it."""
    finite = np.isfinite(values)
    if np.abs(values[finite]).max(initial=0) >= 1000:
        return False
    pointed = np.array(["." in text for text in texts], bool) & finite
    has_hundreds = (np.abs(values[finite & ~pointed]) >= 100).any()
    return has_hundreds and all(map(_POINT_OR_THOUSANDS.fullmatch, texts[pointed]))

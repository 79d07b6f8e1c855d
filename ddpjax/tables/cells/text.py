"""Text whose cells are set apart by tabs, semicolons, bars, commas or spaces."""

import io
import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ModelError
from . import spaced
from .sheet import DATELIKE, HEAD, Sheet, check_size, pad_rows, view_characters

_COMMENT = re.compile(r"(?m)^[ \t]*(?:#(?!N/A|VALUE!|REF!|DIV/0!|[,;\t])|//|\"?sep=.\"?$)(.*)")
_END_OF_PREAMBLE = re.compile(r"[^\d,;\t]+:[\s,;]*")  # such as "Values:"
_ONE_NUMBER = re.compile(r"\s*-?(\d{1,3}([\s.,]\d{3})+|\d+)([.,]\d+)?\s*")
_DECIMAL_COMMA = re.compile(r"(?<!\S)-?\d+,\d+(?!\S)")
_SHORT = "S20"  # enough for a date with its time


def read(text: str, name: str, decimal: str | None) -> Sheet:
    text, comments = _take_comments(text)
    lines = [line[0] for line in _find_first_lines(text)]
    if (separator := _choose_separator(lines, name, decimal)) == " ":
        check_size(text.count("\n"), 1, name)
        sheet = Sheet.of(pad_rows(spaced.split(text.split("\n"), name), name))
    else:
        sheet = _split(text, separator, name)
    return sheet._replace(comments=tuple(comments), separator=separator)


def _find_first_lines(text: str) -> list[re.Match[str]]:
    return list(itertools.islice(re.finditer(r"(?m)^.*\S.*$", text), HEAD))


def _holds_values(line: str) -> bool:
    """Unlike a title or a header, it is rich in digits."""
    return 2 * sum(map(str.isdigit, line)) >= max(sum(map(str.isalpha, line)), 1)


def _take_comments(text: str) -> tuple[str, list[str]]:
    """They become empty lines, so that row numbers stay true. Those at the top are kept."""
    comments = []
    # A search for one character is thirty times as fast as for two.
    if any(mark[-1] in text and mark in text for mark in ("#", "//", "sep=")):
        found = (_COMMENT.match(line[0]) for line in re.finditer(r"(?m)^.*\S.*$", text))
        comments = [one[1].strip("# ") for one in itertools.takewhile(bool, found) if one]
        text = _COMMENT.sub("", text)
    lines = _find_first_lines(text)
    counts = np.cumsum([_holds_values(line[0]) for line in lines])
    # A preamble may hold small tables of its own, while a footnote comes after most values.
    ends = [
        line.end()
        for line, count in zip(lines, counts, strict=True)
        if _END_OF_PREAMBLE.fullmatch(line[0]) and 0 < 2 * count < counts[-1]
    ]
    if not ends:
        return text, comments
    preamble = text[: ends[-1]]
    return "\n" * preamble.count("\n") + text[ends[-1] :], comments + preamble.split("\n")


def _choose_separator(lines: list[str], name: str, decimal: str | None) -> str:
    first = next((i for i, line in enumerate(lines) if _holds_values(line)), 0)
    above = lines[max(first - 1, 0) : first]
    body = [re.sub(r'"[^"]*"', "x", line) for line in lines[first:] if _holds_values(line)] or lines
    for separator in "\t;|":
        if 2 * sum(separator in line for line in body) > len(body):
            return separator
    has_commas = 2 * sum("," in line for line in body) > len(body)
    if has_commas and ("," in "".join(above) or not _are_commas_in_numbers(body, name, decimal)):
        return ","
    is_spaced = 2 * sum(len(line.split()) > 1 for line in body) > len(body)
    return " " if is_spaced and not all(map(_ONE_NUMBER.fullmatch, body)) else "\t"


def _are_commas_in_numbers(body: list[str], name: str, decimal: str | None) -> bool:
    """As in one column of 1200,5, or in such columns between spaces."""
    if len(body) > 2 and all(re.fullmatch(r"\d+,\d+", line) for line in body):
        if decimal is None and (np.diff([int(line.split(",")[0]) for line in body]) == 1).all():
            raise ModelError(
                f'{name}: "{body[0]}" may be one number or two. Set decimal = "," for one, or '
                'decimal = "." for two.'
            )
        return decimal != "." and not DATELIKE.match(body[0])
    if any(
        re.search(r"[^\W\d].*,", line) or DATELIKE.fullmatch(line.split(",")[0]) for line in body
    ):
        return False
    return all(
        _ONE_NUMBER.fullmatch(line) or "," not in _DECIMAL_COMMA.sub("", line) for line in body
    )


def _split(text: str, separator: str, name: str) -> Sheet:
    # pandas must be told the width of the widest row.
    marks = (data := text.encode()).translate(None, bytes(set(range(256)) - {10, ord(separator)}))
    ends = np.r_[-1, np.flatnonzero(np.frombuffer(marks, "u1") == 10), len(marks)]
    check_size(len(ends), width := int(np.diff(ends).max()), name)
    is_plain = text.isascii() and '"' not in text and (separator == "\t" or "\t" not in text)
    data = separator.encode() * (width - 1) + b"\n" + data

    def read(kind: Any) -> np.ndarray:
        kept: Any = {"na_filter": False, "skip_blank_lines": False, "index_col": False}
        shape: Any = {"sep": separator, "names": range(width), "skipinitialspace": True}
        try:
            return pd.read_csv(io.BytesIO(data), dtype=kind, **shape, **kept).to_numpy(kind)[1:]
        except ValueError as error:
            raise ModelError(f"{name} is not a table: {str(error).strip()}.") from None

    fits = is_plain and not view_characters(cells := read(_SHORT))[..., -1].any()
    return Sheet.of(cells if fits and not np.strings.endswith(cells, b" ").any() else read(object))

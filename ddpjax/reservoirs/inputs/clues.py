"""What a table says of its own unit and time zone: in a header, a column or a comment."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from . import words
from .cells.tables import Table
from .dating import zones
from .gaps import GAP_WORD
from .units import is_water_unit, is_water_word

_LONGEST_UNIT = 5  # words, as in "thousand cubic feet per second"
_MOST_HEADER_ROWS = 3
_MOST_COLUMNS = 40  # a wider table holds traces, with no column of units
_BRACKETED = re.compile(r"[(\[]([^()\[\]]+)[)\]]")
_WORD = re.compile(r"[^\s_,;:=()\[\]\"']+")
_LOOKS_LIKE_UNIT = re.compile(r"[^\W\d_][23²³]?/[^\W\d_]{1,7}$|[^\W\d_]\^?[3³]$")
_STATES_UNIT = re.compile(r"(?i)\bunits?\b|discharge|flow")
_ZONE = re.compile(
    r"\b(?:UTC|GMT)(?: ?[-+]\d\d?(?::?\d\d)?)?|\b[A-Z]{2,3}T\b|\b[A-Z][a-z]+/[A-Z]\w+"
)


class Clue(NamedTuple):
    unit: str
    place: str  # in words
    firm: bool = True  # whether it is plainly about this column, and so may be used


def units_named(table: Table, position: int) -> Iterator[Clue]:
    """The nearest to the values come first. Some may be no unit that ddpjax knows."""
    place = table.place(position)
    yield from (Clue(text, place) for text in _in_header(table.header[position]))
    if not len(table.cells):
        return
    # A header may have further rows, before the first value.
    for below in table.cells[:_MOST_HEADER_ROWS, position]:
        if not re.search(r"[^\W\d]", below):
            break
        alone = below.strip("()[] ")
        named = [alone] if is_water_unit(alone) or alone == "m" else _in_header(below)
        yield from (
            Clue(text, place) for text in named if not GAP_WORD.fullmatch(below) or below == "m"
        )
    yield from _in_columns(table, position)
    for line in table.preamble:
        found = list(_units_among(_WORD.findall(line), counted=False))
        firm = len(found) == 1 and bool(_STATES_UNIT.search(line))
        yield from (Clue(text, f"A comment in {table.name}", firm) for text in found)


def _in_header(header: str) -> Iterator[str]:
    for text in map(str.strip, _BRACKETED.findall(header)):
        if is_water_unit(text, alone=True) or _LOOKS_LIKE_UNIT.search(text):
            yield text
    # A header of one word is a name, such as that of the reservoir "Maf".
    if len(_WORD.findall(_BRACKETED.sub(" ", header))) > 1 or "/" in header or header.islower():
        yield from _units_among(_WORD.findall(header))


def _in_columns(table: Table, position: int) -> Iterator[Clue]:
    middle = table.cells[len(table.cells) // 2]
    columns = [
        i
        for i, name in enumerate(table.header[:_MOST_COLUMNS])
        if i != position
        and (_is_of_units(name) or (words.role(name) is None and is_water_unit(middle[i])))
    ]
    # Where each value has its own column of units, that follows it.
    for i in columns if len(columns) == 1 else set(columns) & {position + 1}:
        named = [text for text in pd.unique(table.cells[:, i])[:_MOST_COLUMNS] if text]
        for text in sorted(named, key=lambda text: text != middle[i]):
            yield Clue(text, table.place(i), text == middle[i])


def _is_of_units(header: str) -> bool:
    return bool(
        re.search(r"\b(units?|uom|einheit|enhet|unidade?|unite)\b", words.folded(words.key(header)))
    )


def _units_among(tokens: list[str], counted: bool = True) -> Iterator[str]:
    """The longest runs of words that are units. Unless `counted`, none that follows a number."""
    start = 0
    while start < len(tokens):
        runs = (
            " ".join(tokens[start : start + n]).rstrip(".") for n in range(_LONGEST_UNIT, 0, -1)
        )
        found = next((run for run in runs if is_water_unit(run)), None)
        if found and (counted or not re.fullmatch(r"[\d.]+", tokens[start - 1] * (start > 0))):
            yield found
        start += len(found.split()) if found else 1


def without_unit(header: str) -> str:
    """ "upper (cfs)" is the column of "upper"."""
    match = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]", header)
    is_unit = match and (is_water_word(match[2]) or "3/" in match[2] or "³/" in match[2])
    return match[1] if match and is_unit else header


def zones_named(table: Table, columns: set[int]) -> list[str]:
    """Above these columns of times, or in a comment."""
    texts = [*(table.header[i].replace("_", " ") for i in columns), *table.preamble]
    return [name for text in texts for name in _ZONE.findall(text) if zones.is_known(name)]

"""The unit that a table shows for a column: in its header, a column of units, or a comment."""

import collections
import dataclasses
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import words
from .errors import ModelError
from .keys import Series
from .layout import Table
from .selection import fill_down
from .units import Conversion, Kind, Units, is_unit

HEFS = frozenset({"QINE", "SQIN"})  # These stand under the header of its files, which have no unit.
_LONGEST_UNIT = 5  # words, as in "thousand cubic feet per second"
_MOST_COLUMNS = 40  # a wider table holds traces, with no column of units
_SAME_UNIT = 1e-2  # a `scale` is often a rounded factor
_BRACKETED = re.compile(r"([(\[（])([^()\[\]（）]+)[)\]）]")
_WORD = re.compile(r"[^\s_,;:=|()\[\]\"']+")
_PLAIN_WORD = re.compile(r"(?i)(?!thousand|million)[a-z]{3,}|in")
_RATIO = re.compile(r"(?!n/[ae]$|s/d$)[^/\s]{1,6}/[^/\s\d]{1,3}")
# A ratio, a power, a multiple, or a word of another script.
_LOOKS_LIKE_UNIT = re.compile(
    r"[^\W\d_][23²³]?/\d*[^\W\d_]{1,7}\.?$|[^\W\d_]\^?[3³]$|[^\W\d_]\^?-[123]\b|[^\x00-\u024f\W]|%"
    r"|(?i:\b(cubic|per|thousands?|millions?)\b|^[x×*'] ?1?0|^1?,?000)"
)
_STATES_UNIT = re.compile(r"(?i)(?:\b(?:units?|einheit|enhet|unidade?|unité)\b\W*|CUNIT)([^|;,]+)")
_DESCRIBES = re.compile(
    r"(?i)(?!.*\b(first|origin|convert|former)).*(discharge|flow|runoff|\bin\b)"
)
# The USGS's codes of parameters.
_PARAMETERS = dict.fromkeys(("00060", "00061", "72137"), "cfs") | {"00054": "af", "72036": "taf"}
_PARAMETERS |= dict.fromkeys(("00062", "00065", "62614", "62615"), "ft")
_PARAMETERS |= {"30208": "m3/s", "30209": "m3/s", "00045": "in", "00050": "in"}
_PARAMETER = re.compile(r"(?:^|_)(\d{5})(?:_\d{5})?$")


class Shown(NamedTuple):
    unit: str  # It may be none that ddpjax knows.
    place: str
    is_firm: bool = True  # whether it is plainly about the values


@dataclasses.dataclass(eq=False)
class ShownUnits:
    table: Table
    spec: Series
    kind: Kind
    units: Units

    def choose(self, position: int) -> str | None:
        """The series' own `unit`, or else the table's; None for the model's plain numbers."""
        table, scale = self.table, self.spec.scale
        if self.spec.unit is not None:
            return self.spec.unit
        if HEFS & set(table.subheaders[:, position]) and not self.list_near(position):
            raise ModelError(
                f"{table.name} is a HEFS file, which does not state its unit. Give it with `unit`. "
                "That of the California Nevada River Forecast Center is kcfs."
            )
        if self.units.stated is None and self.kind is not Kind.NUMBER:
            return None
        if (found := self._find(position)) is None:
            return None
        ours, theirs = self._convert(None), self.units.conversion(self.kind, found.unit)
        if not _are_alike(ours, theirs) and not found.is_firm:
            raise ModelError(
                f'{found.place} has "{found.unit}", which may be its unit. Set `unit`.'
            )
        is_factor = ours and np.isclose(ours.factor * scale, theirs.factor, _SAME_UNIT, 0)
        if is_factor and scale != 1 and not _are_alike(ours, theirs):
            raise ModelError(
                f'{found.place} is in "{found.unit}", and scale = {scale:g} looks like a '
                f'conversion of that. Remove `scale`, or set unit = "{found.unit}" to apply both.'
            )
        return found.unit

    def _find(self, position: int) -> Shown | None:
        """The nearest to the values decides. Of the comments, only those of this kind count."""
        shown = (near := self.list_near(position)) or self._list_in_remarks(position)
        if not (fitting := [one for one in shown if self._convert(one.unit)]):
            for one in near or (one for one in shown if not is_unit(one.unit, alone=True)):
                raise ModelError(
                    f'{one.place} shows "{one.unit}", which is no unit of {self.kind.label} that '
                    f'ddpjax knows. Give the right one with `unit`, like "{self.kind.value}".'
                )
            return None
        first, *others = fitting
        for one in others:
            if not _are_alike(self._convert(first.unit), self._convert(one.unit)):
                raise ModelError(f'{one.place} shows "{one.unit}" and "{first.unit}". Set `unit`.')
        return first

    def list_near(self, position: int) -> list[Shown]:
        """In the column's header, or in the first row of its column of units or of parameters."""
        table, header = self.table, self.table.header[position]
        stem = re.fullmatch(r"(\D+)\d+", header)  # Among m1 and m2, m3 is a name.
        found = [] if stem and self._stems[stem[1]] > 1 else list(_list_in_header(header))
        for text in table.subheaders[:, position]:
            is_alone = is_unit(text) or text in ("m", "%") or _RATIO.fullmatch(text)
            found += [text] if is_alone and not _BRACKETED.search(text) else _list_in_header(text)
        if (own := self._find_column_of_units(position)) is not None:
            found += filter(None, fill_down(table.cells[:, own])[:1])
        for i, name in enumerate(table.header[:_MOST_COLUMNS]):
            if "par" in name.lower():
                found += [_PARAMETERS[one] for one in table.cells[:1, i] if one in _PARAMETERS]
        return [Shown(text, table.place(position)) for text in found]

    def find_row_factors(self, position: int, unit: str | None) -> np.ndarray | float:
        """Where a column of units changes: what turns each value into this `unit`."""
        if (own := self._find_column_of_units(position)) is None:
            return 1.0
        codes, names = pd.factorize(fill_down(self.table.cells[:, own]))
        if len(names) < 2:
            return 1.0
        wanted, *found = filter(None, map(self._convert, [unit, *names]))
        if len(found) < len(names) or {one[1:] for one in found} != {wanted[1:]}:
            raise ModelError(self.table.ask_for_rows(own, slice(None)))
        return np.array([one.factor / wanted.factor for one in found])[codes]

    def _convert(self, unit: str | None) -> Conversion | None:
        """None if it is no unit of this kind."""
        try:
            return self.units.conversion(self.kind, unit)
        except ModelError:
            return None

    @functools.cached_property
    def _stems(self) -> collections.Counter[str]:
        return collections.Counter(name.rstrip("0123456789") for name in set(self.table.header))

    @functools.cached_property
    def _columns_of_units(self) -> list[int]:
        found, cells = [], self.table.cells
        for i, name in enumerate(self.table.header[: _MOST_COLUMNS * bool(len(cells))]):
            role, text = words.find_role(name), cells[len(cells) // 2, i]
            is_named = re.search(r"\bunits?$", words.key(name)) and not re.match(r"[-\d]", text)
            found += [i] * bool(role == "unit" or (role is None and (is_named or is_unit(text))))
        return found

    def _find_column_of_units(self, position: int) -> int | None:
        """Where each value has its own, that follows it."""
        columns = [i for i in self._columns_of_units if i != position]
        return next((i for i in columns if i == position + 1 or len(columns) == 1), None)

    @functools.cached_property
    def _remarks(self) -> list[tuple[set[str], list[Shown]]]:
        """The words of each line, and its units."""
        lines, place = [], f"A comment in {self.table.name}"
        for line in self.table.remarks:
            found = list(_list_among(tokens := _WORD.findall(line), counted=False))
            if (stated := _STATES_UNIT.search(line)) and not found:
                own = stated[1].strip(" .\"'()[]")
                found = [own] * (is_unit(own, alone=True) or "/" in own)
            shown = [Shown(text, place, bool(stated or _DESCRIBES.match(line))) for text in found]
            lines.append((set(map(words.key, tokens)), shown))
        return lines

    def _list_in_remarks(self, position: int) -> list[Shown]:
        """Those of the lines that name this column, or else of all."""
        own = set(map(words.key, _WORD.findall(self.table.header[position])))
        named = [
            one._replace(is_firm=True)
            for line, shown in self._remarks
            if own and own <= line
            for one in shown
        ]
        return named or [one for _, shown in self._remarks for one in shown]


def _are_alike(one: Conversion | None, other: Conversion | None) -> bool:
    return bool(one and other and one.per == other.per and np.isclose(one[0], other[0], 1e-6, 0))


def _list_in_header(header: str) -> Iterator[str]:
    for bracket, text in _BRACKETED.findall(header):
        if is_unit(text := text.strip(), alone=True):
            yield text
        elif inner := list(_list_among(_WORD.findall(text))):  # as in (mean, cfs)
            others = set(_WORD.findall(text)) - set(" ".join(inner).split())
            yield from inner if all(map(_PLAIN_WORD.fullmatch, others)) else [text]
        elif _LOOKS_LIKE_UNIT.search(text) or (bracket == "[" and re.search(r"[^\W\d]", text)):
            yield text
    tokens = _WORD.findall(rest := _BRACKETED.sub(" ", header))
    # A header of one word is a name, such as that of the reservoir "Maf".
    if len(tokens) > 1 or "/" in rest or rest.islower():
        yield from list(_list_among(tokens)) or filter(_RATIO.fullmatch, tokens[1:])
    if (code := _PARAMETER.search(header)) and code[1] in _PARAMETERS:
        yield _PARAMETERS[code[1]]


def _list_among(tokens: list[str], counted: bool = True) -> Iterator[str]:
    """The longest runs of words that are units. Unless `counted`, none that follows a number."""
    start = 0
    while start < len(tokens):
        runs = (" ".join(tokens[start : start + n]) for n in range(_LONGEST_UNIT, 0, -1))
        found = next((run.rstrip(".") for run in runs if is_unit(run.rstrip("."))), None)
        if found and (counted or not re.fullmatch(r"[\d.]+", tokens[start - 1] * (start > 0))):
            yield found
        start += len(found.split()) if found else 1

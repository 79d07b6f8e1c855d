"""The members of an ensemble: in a column each, or told apart by a column of their names."""

import collections
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from . import selection, wide, words
from .dates.columns import Times
from .errors import ModelError
from .layout import Table
from .request import Request
from .units import is_unit

_NO_MEMBER = re.compile(
    r"\b(obs\w*|qobs|actual|measured|truth|verif\w*|historical|reference"
    r"|lat|latitude|lon|long|longitude|easting|northing|elev\w*|altitude"
    r"|\w*(mean|median)|average|avg|min(imum)?|max(imum)?|std\w*|sd|var(iance)?|spread|sum|total"
    r"|count|quantile|percentile|exceed\w*|flags?|quality|qc|weight|probability)\b|\d ?%"
)
_SCENARIO = re.compile(r"\b(dry|wet|low|high|drought|flood|normal)\b")
_NUMBERED_OR_CONTROL = re.compile(r"\d|control|ctrl|ctl|\bcf\b|hres")
_FEW = 3


class Members(NamedTuple):
    table: Table  # with a column for each
    positions: list[int]
    times: Times | None
    names: list[str]
    left_out: tuple[str, ...] = ()


def find_members(request: Request, table: Table, taken: Collection[int] = ()) -> Members:
    """The key `column` picks among several ensembles, by their header or their station."""
    table, roles = table.where(request.spec.where or {}), words.find_roles(table.header)
    name, named = request.spec.column, getattr(request.spec, "members", None)
    if name is not None and "station" in roles and name in table.cells[:, roles["station"]]:
        table, name = table.where({table.header[roles["station"]]: name}), None
    times = request.find_times(table, taken)
    positions = table.positions(name) if name else selection.find_value_columns(table, times)
    if not (positions := [i for i in positions if i not in taken]):
        raise ModelError(f"{table.name} has no column of numbers.")
    if "member" in roles:
        keys = _find_keys(table, {*taken, *(times.columns if times else ())})
        table = wide.spread_members(table, keys, roles["member"], _find_only(table, positions))
        positions = list(range(len(keys), len(table.header)))
        times = request.find_times(table, [*map(keys.index, taken), *positions])
    elif any(table.header) and len({table.header[i] for i in positions}) < len(positions):
        return Members(table, positions, times, _number_members(table, positions))
    if named is not None:
        positions = chosen = [table.position(one) for one in named]
    else:
        chosen = _choose_members(table, positions) if positions[1:] or taken else positions
    left_out = tuple(table.header[i] for i in sorted({*positions} - {*chosen}))
    return Members(table, chosen, times, name_columns(table, chosen), left_out)


def name_columns(table: Table, positions: list[int]) -> list[str]:
    """The column "upper (cfs)" is that of "upper"."""
    headers = [table.header[i] or str(i + 1) for i in positions]
    pairs = ((name, words.without_brackets(name)) for name in headers)
    names = [
        bare if is_unit(name[len(bare) :].strip(" ()[]"), True) else name for name, bare in pairs
    ]
    return names if len(set(names)) == len(names) else headers


def _find_keys(table: Table, of_time: set[int]) -> list[int]:
    """The columns that say what a row is of, whatever its member."""
    roles = ["station", "place", "unit", "zone", *[*words.TIMES, "count"] * (not of_time)]
    names = (name * (not re.match("(?i)unnamed|index", name)) for name in table.header)
    if keys := of_time | {i for i, name in enumerate(names) if words.find_role(name) in roles}:
        return sorted(keys)
    raise ModelError(f"{table.name} names its members, so it needs a column of dates or steps.")


def _find_only(table: Table, positions: list[int]) -> int:
    if positions[1:] and (positions := _choose_members(table, positions))[1:]:
        raise ModelError(
            f"{table.name} names its members, so it needs one column of values, not "
            f"{len(positions)}. Choose one with `column`."
        )
    return positions[0]


def _choose_members(table: Table, positions: list[int]) -> list[int]:
    """Of these columns, those that are no observation, station, coordinate or statistic."""
    names = {i: words.key(words.without_brackets(table.header[i])) for i in positions}
    kept = [
        i
        for i, name in names.items()
        if not _NO_MEMBER.search(name) and words.find_role(name) != "station"
    ]
    for letter in "pq":  # q1, q2 and q3 are members, but q10, q50 and q90 are quantiles.
        own = [i for i in kept if re.fullmatch(rf"{letter} ?0?\.?\d\d?", names[i])]
        numbers = sorted(int(re.sub(r"\D", "", names[i])) for i in own)
        if np.diff([0, *numbers]).max(initial=0) > _FEW:
            kept = [i for i in kept if i not in own]
    if kept and all(_SCENARIO.search(names[i]) for i in kept):  # as in dry, median and wet
        return [i for i in positions if i in kept or names[i] in ("mean", "median", "average")]
    stems = collections.Counter(
        re.sub(r"\d+", "0", names[i]) for i in kept if re.search(r"\d", names[i])
    )
    strangers = [i for i in kept if not _NUMBERED_OR_CONTROL.search(names[i])]
    if not kept or (strangers and max(stems.values(), default=0) >= _FEW):
        raise ModelError(
            f"{table.place((strangers or positions)[0])} may be no member of the ensemble. List "
            "the columns that are with `members`."
        )
    return kept


def _number_members(table: Table, positions: list[int]) -> list[str]:
    """Of columns that share a site's name: by a further row of the header, or else from 1."""
    if len(sites := list(dict.fromkeys(table.header[i] for i in positions))) > 1:
        for site in sites * (2 * len(sites) > len(positions)):
            table.position(site)
        raise ModelError(
            f"{table.name} has the ensembles {', '.join(sites[:10])}. Choose one, as in "
            f"{table.name}:{sites[0]}."
        )
    rows = (row for row in table.subheaders[:, positions].tolist() if len(set(row)) == len(row))
    return next(rows, [str(i + 1) for i in range(len(positions))])

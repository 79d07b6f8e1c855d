"""Files beside a model: schedules, inflow traces, and long records whose years serve as traces."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import ModelError, suggestion
from .cells.numerals import numbers
from .cells.tables import Source
from .dating.calendar import Calendar
from .sections import MOST_STEPS, Series
from .series import Reader
from .units import Kind
from .words import key

_WEIGHT = re.compile(r"(?i)weight|prob|chance")
_LEAP = 366 / 365  # no year is longer than the mean by more


def schedule(
    reader: Reader, path: str, unit: str | None, names: Iterable[str]
) -> dict[str, np.ndarray]:
    """Its columns under these `names`, in whatever letter case."""
    spelt, flows = {key(name): name for name in names}, reader.flows(path, unit)
    for column in flows:
        if key(column) not in spelt:
            raise ModelError(
                f'{path}: the column "{column}" names no reservoir. {suggestion(column, names)}'
            )
    return {
        column if column in names else spelt[key(column)]: values
        for column, values in flows.items()
    }


def split_source(source: str) -> tuple[str, str | None]:
    """FILE or FILE:COLUMN."""
    if ":" not in source or Path(source).exists():
        return source, None
    path, _, column = source.rpartition(":")
    return path, column or None


def years(reader: Reader, source: str, unit: str | None) -> dict[str, np.ndarray]:
    """The model's season in each year of a record, FILE or FILE:COLUMN, that has all of it."""
    path, column = split_source(source)
    spec, calendar = Series(file=path, column=column, unit=unit), reader.calendar
    if counted := reader.counted_years(spec):
        return counted
    start = pd.Timestamp(calendar.dated("a record of years")[0])
    first, last = reader.span(spec)
    seasons = {
        year: calendar.restart(
            (start + pd.DateOffset(years=year - start.year)).to_datetime64(), calendar.steps
        )
        for year in range(pd.Timestamp(first).year, pd.Timestamp(last).year + 1)
    }
    read = dict(zip(seasons, _read_seasons(reader, spec, list(seasons.values())), strict=True))
    found = {str(year): one for year, one in read.items() if isinstance(one, np.ndarray)}
    reasons = {
        year: read[year]
        for year, then in seasons.items()
        if str(year) not in found and first <= then.dated("")[0] and then.dated("")[-1] <= last
    }
    why = f" In {min(reasons)}: {reasons[min(reasons)]}" if reasons else ""
    if not found:
        raise ModelError(f"{path} has no year with all of the model's {calendar.steps} steps.{why}")
    if reasons:
        reader.warnings.append(
            f"{path}: the years {', '.join(map(str, reasons))} are left out.{why}"
        )
    return found


def _read_seasons(
    reader: Reader, spec: Series, seasons: list[Calendar]
) -> list[np.ndarray | ModelError]:
    """Each reading parses the whole file, so seasons are read together, and halved on failure."""
    try:
        if (joined := _join(seasons)) is not None:
            whole, starts = joined
            flows = reader.on(whole).by_step(spec, Kind.FLOW)
            if not (finite := np.isfinite(flows)).all():
                raise ModelError(f"it is not finite at {whole.label(int(finite.argmin()))}.")
            return [flows[start : start + seasons[0].steps] for start in starts]
    except ModelError as error:
        if len(seasons) == 1:
            return [error]
    halves = seasons[: len(seasons) // 2], seasons[len(seasons) // 2 :]
    return [one for half in halves for one in _read_seasons(reader, spec, half)]


def _join(seasons: list[Calendar]) -> tuple[Calendar, np.ndarray] | None:
    """One calendar that has the steps of all, and where each starts. Weeks seldom allow one."""
    first, starts = seasons[0], np.array([season.timed("")[0] for season in seasons])
    most = first.steps + (len(seasons) - 1) * math.ceil(_LEAP * first.steps_a_year)
    if most > MOST_STEPS:
        return None
    whole = first if len(seasons) == 1 else first.restart(first.dated("")[0], most)
    rows = np.searchsorted(whole.timed(""), starts)
    if not np.isin(starts, whole.timed("")).all():
        return None
    return whole.window(0, int(rows[-1]) + first.steps), rows


def weights(reader: Reader, path: str, names: list[str]) -> np.ndarray:
    """Of these traces, from a table whose rows each have a trace's name and its weight."""
    table = Source(Path(path), None, None, None, reader.warnings.append).table(None)
    filled = np.flatnonzero((table.cells != "").any(0)).tolist()
    titled = [i for i in filled if _WEIGHT.search(table.header[i])]
    if len(filled) < 2 or (len(filled) > 2 and len(titled) != 1):
        raise ModelError(f'{path} needs a column of traces, and one with the header "weight".')
    filled.remove(column := titled[0] if len(titled) == 1 else filled[-1])
    wanted = set(map(key, names))
    listed = max(
        ([*map(key, table.cells[:, i])] for i in filled), key=lambda one: len(wanted & {*one})
    )
    if odd := set(listed) ^ wanted:
        raise ModelError(f'{path} needs one row for each trace, and no other; see "{min(odd)}".')
    if len(listed) > len(wanted):
        raise ModelError(f"{path} names a trace twice.")
    values = numbers(table, [column], None, reader.warnings.append)[:, 0]
    if not (valid := np.isfinite(values) & (values >= 0)).all():
        row = int(valid.argmin())
        raise ModelError(
            f'{path}, row {table.rows[row]}: "{table.cells[row, column]}" is no weight. Give a '
            "number that is 0 or more."
        )
    given = dict(zip(listed, values, strict=True))
    return np.array([given[key(name)] for name in names])


def by_reservoir(entries: list[str], flag: str) -> dict[str, str]:
    """From entries like RESERVOIR=FILE."""
    found = {}
    for entry in entries:
        name, _, path = entry.partition("=")
        if not path or name in found:
            raise ModelError(
                f"{flag} needs RESERVOIR=FILE, once for each reservoir, but got {entry}."
            )
        found[name] = path
    return found


def together(
    reader: Reader, entries: list[str], unit: str | None, by_year: bool
) -> tuple[dict[str, np.ndarray], list[str]]:
    """From entries like RESERVOIR=FILE: each reservoir's (traces, steps), and the traces' names."""
    files = {}
    for name, path in by_reservoir(entries, "--record" if by_year else "--inflow").items():
        file, site = split_source(path)
        files[name] = (
            years(reader, path, unit) if by_year else reader.flows(file, unit, site, members=True)
        )
    names = list(next(iter(files.values())))
    for name, traces in files.items():
        if by_year and not (names := [year for year in names if year in traces]):
            raise ModelError(f'the record of "{name}" has no year in common with the others.')
        if not by_year and (odd := set(traces) ^ set(names)):
            raise ModelError(f'the trace "{min(odd)}" is not in every file; see that of "{name}".')
    return {
        name: np.array([traces[trace] for trace in names]) for name, traces in files.items()
    }, names

"""From a series as the model states it to one value a step, in the model's units."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import ModelError
from . import clues, records, synthetic, undated
from .cells.tables import Source, Table
from .dating import wide
from .dating.calendar import Calendar, covering, shown, spread
from .request import Record, Request
from .sections import Series
from .units import Conversion, Kind, Units, is_length, is_rate

_MOST_ALIKE = 5  # warnings on the units of one file of traces
_SAME_UNIT = 1e-3  # a `scale` is often a rounded factor


class Note(NamedTuple):
    """How a series was read. Its figures are the file's own, within the model's period."""

    subject: str
    file: str
    column: str
    unit: str
    period: str
    filled: int
    mean: float
    least: float
    most: float


@dataclasses.dataclass(eq=False)
class Reader:
    folder: Path
    calendar: Calendar
    units: Units
    warnings: list[str] = dataclasses.field(default_factory=list)
    notes: list[Note] = dataclasses.field(default_factory=list)
    _currencies: list[str] = dataclasses.field(default_factory=list)
    _subject: str = ""
    sources: dict[tuple[str | None, ...], Source] = dataclasses.field(default_factory=dict)

    @property
    def currency(self) -> str:
        stated = self.units.stated and self.units.stated.currency
        return stated or next(iter(self._currencies), "")

    @contextlib.contextmanager
    def reading(self, subject: str) -> Iterator[None]:
        """Notes of what is read within are on this `subject`."""
        self._subject = subject
        yield
        self._subject = ""

    def on(self, calendar: Calendar) -> "Reader":
        """For other steps. It shares the files that have been parsed, and the warnings."""
        return dataclasses.replace(self, calendar=calendar)

    def is_level(self, spec: Series | None) -> bool:
        """Whether a storage is given as a level."""
        if spec is None or self.units.stated is None:
            return False
        with contextlib.suppress(ModelError):
            return is_length(spec.unit) if spec.unit else any(map(self.is_level, spec.sum or ()))
        return False

    def by_step(self, spec: Series, kind: Kind) -> np.ndarray:
        """Flows, depths and energy come back as totals for each step."""
        if spec.sum is not None:
            parts = (part.model_copy(update={"unit": part.unit or spec.unit}) for part in spec.sum)
            return spec.scale * np.sum([self.by_step(part, kind) for part in parts], 0)
        if spec.file is None:
            return self._resampled(
                self._stated(spec), self._conversion(kind, spec.unit), spec, kind
            )[:, 0]
        calendar = None if spec.repeat_from else self.calendar
        request, position, line = records.one_column(self._request(spec, calendar))
        unit = self._unit(request.table, position, spec, kind)
        conversion = self._conversion(kind, unit)
        request = dataclasses.replace(request, totals=kind.accumulates and conversion.per is None)
        record = undated.in_time(
            self.calendar, request, records.read(request, [position], line), [position]
        )
        self._note(request.table, position, unit, kind, record)
        return self._resampled(record, conversion, spec, kind)[:, 0]

    def flows(
        self, path: str, unit: str | None, site: str | None = None, members: bool = False
    ) -> dict[str, np.ndarray]:
        """Every column of numbers by its header, as volumes for each step: traces or a schedule.

        The `members` of an ensemble may share a name, which `site` picks if there are several.
        """
        request = self._request(spec := Series(file=path, unit=unit), self.calendar)
        table, line = request.table, request.line(None)
        if not (positions := records.value_columns(table, line)):
            raise ModelError(f"{table.name} has no column of numbers.")
        for i in set(range(len(table.header))) - {*positions, *(line.columns if line else ())}:
            if table.header[i] and (table.cells[:, i] == "").all():
                self.warnings.append(f"{table.place(i)} is empty, and is left out.")
        names = [table.header[i] for i in positions]
        if members and (site or len(set(names)) < len(names)):
            positions, names = _members(table, positions, site)
        if len(set(names)) < len(names):
            table.position(next(name for name in names if names.count(name) > 1))
        before = len(self.warnings)
        conversions = [
            self._conversion(Kind.FLOW, self._unit(table, i, spec, Kind.FLOW)) for i in positions
        ]
        del self.warnings[before + _MOST_ALIKE :]
        request = dataclasses.replace(request, totals=conversions[0].per is None)
        record = undated.in_time(
            self.calendar, request, records.read(request, positions, line), positions
        )
        by_conversion = {
            one: self._resampled(record, one, spec, Kind.FLOW) for one in set(conversions)
        }
        found = {}
        for j, (name, conversion) in enumerate(zip(names, conversions, strict=True)):
            values = found[clues.without_unit(name)] = by_conversion[conversion][:, j]
            if not (finite := np.isfinite(values)).all():
                step = self.calendar.label(int(finite.argmin()))
                raise ModelError(f'{table.name}, column "{name}" is not finite at {step}.')
        return (
            found
            if len(found) == len(names)
            else {name: by_conversion[conversions[j]][:, j] for j, name in enumerate(names)}
        )

    def counted_years(self, spec: Series) -> dict[str, np.ndarray] | None:
        """The model's season in each year, if the file counts its years from 1."""
        request = self._request(spec, None)
        table = request.table if spec.column else wide.by_row(request.table)
        if not (columns := synthetic.find_columns(table)):
            return None
        request, position, _ = records.one_column(dataclasses.replace(request, table=table))
        table = table.only(records.data_rows(table, position))
        values = records.read(dataclasses.replace(request, table=table), [position], None).values[
            :, 0
        ]
        if not (seasons := synthetic.find_seasons(table, columns, self.calendar)):
            return {}
        record = Record(np.stack([values[rows] for rows in seasons.values()], 1))
        conversion = self._conversion(Kind.FLOW, self._unit(table, position, spec, Kind.FLOW))
        return dict(
            zip(seasons, self._resampled(record, conversion, spec, Kind.FLOW).T, strict=True)
        )

    def span(self, spec: Series) -> tuple[np.datetime64, np.datetime64]:
        """The first and the last date of a file."""
        request, _, line = records.one_column(self._request(spec, self.calendar))
        if line is None:
            raise ModelError(f"{request.table.name} has no dates, so its years cannot be told.")
        moments = np.concatenate([reading.moments for reading in line.readings])
        return np.nanmin(moments), np.nanmax(moments)

    def volumes_of(self, edges: np.ndarray, unit: str | None) -> np.ndarray:
        """What a flow of 1 in this unit brings in each of these periods."""
        factor, per, _ = self._conversion(Kind.FLOW, unit)
        return factor * _lengths(edges, edges, per)

    def table(self, spec: Series) -> Table:
        """The one that has the column of this series, with all its cells as text."""
        return self._source(spec).table(spec.column)

    def unit_in_header(self, table: Table, position: int) -> str | None:
        named = clues.units_named(table, position) if self.units.stated else ()
        return next((clue.unit for clue in named if clue.firm), None)

    def single(self, spec: Series, kind: Kind) -> float:
        if spec.value is None:
            raise ModelError("this must be one number.")
        return spec.value * spec.scale * self._conversion(kind, spec.unit).factor

    def points(self, spec: Series, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
        """Values that are not a series in time, and for a flow what turns them into step totals."""
        unit = spec.unit
        if spec.file is not None:
            request, position, _ = records.one_column(self._request(spec, None))
            record, unit = (
                records.read(request, [position], None),
                self._unit(request.table, position, spec, kind),
            )
            self._note(request.table, position, unit, kind, record)
            values = record.values[:, 0]
        elif spec.values is not None or spec.value is not None:
            values = np.array([spec.value] if spec.values is None else spec.values, float)
        else:
            raise ModelError("this must be a list of numbers, or a column of a file.")
        factor, per, _ = self._conversion(kind, unit)
        if per is None:
            return values * (factor * spec.scale), np.ones(self.calendar.steps)
        lengths = _lengths(self.calendar.timed("a rate"), self.calendar.dated("a rate"), per)
        return values * (factor * spec.scale), lengths

    def _conversion(self, kind: Kind, unit: str | None) -> Conversion:
        if unit is None and kind is Kind.ENERGY and self.units.stated and self.calendar.step:
            unit = "MW"
        conversion = self.units.conversion(kind, unit)
        if "year" in (self.calendar.step or "") and re.search(
            r"(/|per )\s*(a|y|yr|year)$", unit or self.units.usual(kind) or ""
        ):
            return Conversion(conversion.factor * 365.25 * 86_400 / 12, "month")
        if conversion.currency and conversion.currency not in self._currencies:
            if self._currencies:
                self.warnings.append(
                    f"Prices are in both {self._currencies[0]} and {conversion.currency}, and were "
                    "added up as one currency. Convert them with `scale`."
                )
            self._currencies.append(conversion.currency)
        return conversion

    def _source(self, spec: Series) -> Source:
        identity = (
            spec.file,
            spec.sheet,
            spec.encoding,
            spec.column if not (spec.column or "").isascii() else None,
        )
        if identity not in self.sources:
            path = self.folder / (spec.file or "").replace("\\", "/")
            self.sources[identity] = Source(
                path, spec.sheet, spec.encoding, spec.column, self.warnings.append
            )
        return self.sources[identity]

    def _request(self, spec: Series, calendar: Calendar | None) -> Request:
        source, marks = self._source(spec), np.array(spec.missing, object).flat
        has_word = any(isinstance(mark, str) for mark in marks)
        needs_text = spec.where or spec.decimal or spec.date_column or has_word
        by_date = calendar is not None and calendar.edges is not None
        table = (source.dated_table if by_date and not needs_text else source.table)(spec.column)
        is_limit = bool(re.search(r"(max\w*|limit|cost|storage|capacity\.flow) of ", self._subject))
        return Request(table, spec, calendar, self.warnings.append, may_be_large=is_limit)

    def _unit(self, table: Table, position: int, spec: Series, kind: Kind) -> str | None:
        """The table's own, unless the series names one. Whatever is not used is reported."""
        named = list(clues.units_named(table, position))
        if self.units.stated is None:
            if (
                kind is Kind.FLOW
                and spec.scale == 1
                and (rate := next((one for one in named if is_rate(one.unit)), None))
            ):
                self.warnings.append(
                    f'{rate.place} names the unit "{rate.unit}", but the model has no [units], so '
                    "each "
                    "value was taken as a total for its step."
                )
            return spec.unit
        unit = spec.unit or self.units.usual(kind)
        reading = f'"{unit}"' if unit else "the model's units"
        for clue in named:
            try:
                theirs = self.units.conversion(kind, clue.unit)
            except ModelError:
                continue
            if self._agrees(kind, spec, theirs):
                others = [one for one in named if one.place == clue.place and not one.firm]
                if clue.firm and others and "comment" not in clue.place:
                    self.warnings.append(
                        f'{clue.place} has "{others[0].unit}" too. Choose the rows with `where`.'
                    )
                return spec.unit
            if clue.firm and spec.unit is None and spec.scale == 1:
                key = (
                    f"units.{kind.name.lower()} is {unit}"
                    if unit
                    else "the model would take plain numbers"
                )
                self.warnings.append(
                    f"{table.place(position)} was read in its own unit, though {key}. Set unit = "
                    f'"{clue.unit}" to confirm that.'
                )
                return clue.unit
            if clue.firm or not any(self._fits(kind, spec, one.unit) for one in named):
                cause = "as its `unit` says" if spec.unit else "so set `unit` if that is wrong"
                self.warnings.append(
                    f'{clue.place} names the unit "{clue.unit}", but was read in {reading}, '
                    f"{cause}."
                )
                return spec.unit
        unknown = [
            one
            for one in named
            if "comment" not in one.place and not self._fits(kind, spec, one.unit)
        ]
        if unknown and spec.unit is None and kind is not Kind.NUMBER and not self.is_level(spec):
            self.warnings.append(
                f'{unknown[0].place} names "{unknown[0].unit}", which is no unit of '
                f"{kind.name.lower().replace('_', ' ')} that ddpjax knows. It was read in "
                f"{reading}; "
                "set `unit` to confirm or change that."
            )
        return spec.unit

    def _fits(self, kind: Kind, spec: Series, named: str) -> bool:
        try:
            return self._agrees(kind, spec, self.units.conversion(kind, named))
        except ModelError:
            return False

    def _agrees(self, kind: Kind, spec: Series, theirs: Conversion) -> bool:
        """Whether the series is read in a unit of this size, by its own `scale` if need be."""
        unit = spec.unit or self.units.usual(kind)
        if unit is None and kind in (Kind.LEVEL, Kind.AREA, Kind.DEPTH):
            return False
        ours = self._conversion(kind, unit)
        # A column headed "mm" may well hold mm a day, if its series says so.
        if ours.per and not theirs.per and kind is Kind.DEPTH and "/" in (spec.unit or ""):
            ours = self.units.conversion(kind, (spec.unit or "").partition("/")[0])
        sizes = [ours.factor, ours.factor * spec.scale]
        return ours.per == theirs.per and bool(
            np.isclose(sizes, theirs.factor, _SAME_UNIT, 0).any()
        )

    def _note(
        self, table: Table, position: int, unit: str | None, kind: Kind, record: Record
    ) -> None:
        values, unit = record.values[:, 0], unit or self.units.usual(kind) or ""
        if not unit and kind in (Kind.VOLUME, Kind.FLOW):
            unit = self.units.volume
        period = f"{len(values)} rows, with no dates"
        if record.clock is not None:
            period = f"{shown(record.clock[0])} to {shown(record.clock[-2])}, {len(values)} values"
        with np.errstate(all="ignore"):
            figures = (values.mean(), values.min(), values.max()) if len(values) else (np.nan,) * 3
        note = Note(
            self._subject, table.name, table.header[position], unit, period, record.filled, *figures
        )
        if note not in self.notes:
            self.notes.append(note)

    def _resampled(
        self, record: Record, conversion: Conversion, spec: Series, kind: Kind
    ) -> np.ndarray:
        values, per = record.values * (conversion.factor * spec.scale), conversion.per
        if record.periods is None and per is None:
            return values
        steps = self.calendar.timed("a rate") if record.steps is None else record.steps
        periods = steps if record.periods is None else record.periods
        # Limits on storage hold at the end of the step.
        if kind is Kind.VOLUME or (
            kind is Kind.LEVEL and self._subject.startswith(("storage", "flood", "rule"))
        ):
            return values[np.searchsorted(periods, steps[1:]) - 1]
        clock = self.calendar.dated("a rate") if record.clock is None else record.clock
        if kind.accumulates:
            return spread(values * _lengths(periods, clock, per)[:, None], periods, steps)
        totals = spread(values * _lengths(periods, clock, "second")[:, None], periods, steps)
        return totals / _lengths(steps, steps, "second")[:, None]

    def _stated(self, spec: Series) -> Record:
        if spec.value is not None:
            return Record(np.full((self.calendar.steps, 1), spec.value))
        if spec.monthly is not None:
            return undated.each_year(self.calendar, np.array(spec.monthly)[:, None], "`monthly`")
        return undated.counted(
            self.calendar, Record(np.array(spec.values, float)[:, None]), "the list", "value"
        )


def _members(table: Table, positions: list[int], site: str | None) -> tuple[list[int], list[str]]:
    """Named by the second row of the header where that tells them apart, and else by number."""
    sites = list(dict.fromkeys(table.header[i] for i in positions))
    if site is None and len(sites) > 1 and len(sites) * 2 > len(positions):
        return positions, [table.header[i] for i in positions]
    if (site is None and len(sites) > 1) or (site and site not in sites):
        raise ModelError(
            f"{table.name} has the ensembles {', '.join(sites[:10])}. Choose one, as in "
            f"{table.name}:{sites[0]}."
        )
    positions = [i for i in positions if table.header[i] == (site or sites[0])]
    labels = list(table.cells[0, positions])
    is_named = len(set(labels)) == len(labels) and not re.search(r"\d", table.cells[0, 0])
    return positions, labels if is_named else [str(i + 1) for i in range(len(labels))]


def _lengths(instants: np.ndarray, clock: np.ndarray, per: str | None) -> np.ndarray:
    """Of each period: in seconds, in calendar months, or 1 for totals."""
    if per == "month":
        clock = (
            clock if (np.diff(clock).astype(int) > 0).all() else instants + (clock[0] - instants[0])
        )
        months = covering(clock, "M").astype("M8[s]")
        return spread(np.ones(len(months) - 1), months, clock)
    return np.diff(instants).astype(float) if per else np.ones(len(instants) - 1)

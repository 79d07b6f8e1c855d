"""From a series as the model states it to one value a step, in the model's units."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import ModelError
from . import records, undated, words
from .cells.tables import Source, Table
from .dating.calendar import Calendar, covering, shown, spread
from .request import Record, Request
from .sections import Series
from .units import Conversion, Kind, Units, is_length, is_water_word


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
    _sources: dict[tuple[str | None, ...], Source] = dataclasses.field(default_factory=dict)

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

    def flows(self, path: str, unit: str | None) -> dict[str, np.ndarray]:
        """Every column of numbers by its header, as volumes for each step: traces or a schedule."""
        request = self._request(spec := Series(file=path, unit=unit), self.calendar)
        table, line = request.table, request.line(None)
        if not (positions := records.value_columns(table, line)):
            raise ModelError(f"{table.name} has no column of numbers.")
        for i in set(range(len(table.header))) - {*positions, *(line.columns if line else ())}:
            if table.header[i] and (table.cells[:, i] == "").all():
                self.warnings.append(f"{table.place(i)} is empty, and is left out.")
        names = [table.header[i] for i in positions]
        if len(set(names)) < len(names):
            table.position(next(name for name in names if names.count(name) > 1))
        conversions = [
            self._conversion(Kind.FLOW, self._unit(table, i, spec, Kind.FLOW)) for i in positions
        ]
        request = dataclasses.replace(request, totals=conversions[0].per is None)
        record = undated.in_time(
            self.calendar, request, records.read(request, positions, line), positions
        )
        by_conversion = {
            one: self._resampled(record, one, spec, Kind.FLOW) for one in set(conversions)
        }
        found = {}
        for j, (name, conversion) in enumerate(zip(names, conversions, strict=True)):
            values = found[without_unit(name)] = by_conversion[conversion][:, j]
            if not (finite := np.isfinite(values)).all():
                step = self.calendar.label(int(finite.argmin()))
                raise ModelError(f'{table.name}, column "{name}" is not finite at {step}.')
        return (
            found
            if len(found) == len(names)
            else {name: by_conversion[conversions[j]][:, j] for j, name in enumerate(names)}
        )

    def span(self, spec: Series) -> tuple[np.datetime64, np.datetime64]:
        """The first and the last date of a file."""
        request, _, line = records.one_column(self._request(spec, self.calendar))
        if line is None:
            raise ModelError(f"{request.table.name} has no dates, so its years cannot be told.")
        moments = np.concatenate([reading.moments for reading in line.readings])
        return np.nanmin(moments), np.nanmax(moments)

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

    def _request(self, spec: Series, calendar: Calendar | None) -> Request:
        identity = (
            spec.file,
            spec.sheet,
            spec.encoding,
            spec.column if not (spec.column or "").isascii() else None,
        )
        if identity not in self._sources:
            path = self.folder / (spec.file or "").replace("\\", "/")
            self._sources[identity] = Source(
                path, spec.sheet, spec.encoding, spec.column, self.warnings.append
            )
        source, marks = self._sources[identity], np.array(spec.missing, object).flat
        has_word = any(isinstance(mark, str) for mark in marks)
        needs_text = spec.where or spec.decimal or spec.date_column or has_word
        by_date = calendar is not None and calendar.edges is not None
        table = (source.dated_table if by_date and not needs_text else source.table)(spec.column)
        is_limit = bool(re.search(r"(max\w*|limit|cost|storage|capacity\.flow) of ", self._subject))
        return Request(table, spec, calendar, self.warnings.append, may_be_large=is_limit)

    def _unit(self, table: Table, position: int, spec: Series, kind: Kind) -> str | None:
        """That of the model, unless the table names another and the series names none."""
        unit = spec.unit or self.units.usual(kind)
        if self.units.stated is None or spec.scale != 1:
            return spec.unit
        for named in _units_named(table, position):
            try:
                theirs = self.units.conversion(kind, named)
            except ModelError:
                continue
            ours = (
                self._conversion(kind, unit)
                if unit or kind not in (Kind.LEVEL, Kind.AREA, Kind.DEPTH)
                else None
            )
            # A column headed "mm" may well hold mm a day.
            numerator = (
                re.split("/| per ", unit or "")[0]
                if ours and ours.per and not theirs.per and "/" in (unit or "")
                else None
            )
            ours = self.units.conversion(kind, numerator) if numerator else ours
            if (
                ours is not None
                and ours.per == theirs.per
                and np.isclose(ours.factor, theirs.factor, 1e-4, 0)
            ):
                break
            if spec.unit is not None:
                self.warnings.append(
                    f'{table.place(position)} names the unit "{named}", but was read in "{unit}", '
                    "as its `unit` says."
                )
                break
            key = (
                f"units.{kind.name.lower()} is {unit}"
                if unit
                else "the model would take plain numbers"
            )
            self.warnings.append(
                f"{table.place(position)} was read in its own unit, though {key}. Set unit = "
                f'"{named}" to confirm that.'
            )
            return named
        return spec.unit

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
            kind is Kind.LEVEL and self._subject.startswith(("storage", "flood"))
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


def without_unit(header: str) -> str:
    """ "upper (cfs)" is the column of "upper"."""
    match = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]", header)
    return (
        match[1]
        if match and (is_water_word(match[2]) or "3/" in match[2] or "³/" in match[2])
        else header
    )


def _units_named(table: Table, position: int) -> Iterator[str]:
    """What may be a unit: in the header, in the row below it, or in a column of units."""
    header = table.header[position]
    yield from (text.strip() for text in re.findall(r"[(\[]([^()\[\]]+)[)\]]", header))
    last = re.split(r"[\s_,]+", header.strip())[-1] if re.search(r"[\s_,]", header.strip()) else ""
    if "/" in last or is_water_word(last):
        yield last
    if (
        len(table.cells)
        and re.search(r"[^\W\d]", below := table.cells[0, position].strip("()[] "))
        and ("/" in below or is_water_word(below) or below == "m")
    ):
        yield below
    if len(table.header) < 20:
        columns = [i for i, name in enumerate(table.header) if words.role(name) == "unit"]
        if len(columns) == 1 and len(table.cells):
            yield table.cells[len(table.cells) // 2, columns[0]]


def _lengths(instants: np.ndarray, clock: np.ndarray, per: str | None) -> np.ndarray:
    """Of each period: in seconds, in calendar months, or 1 for totals."""
    if per == "month":
        clock = (
            clock if (np.diff(clock).astype(int) > 0).all() else instants + (clock[0] - instants[0])
        )
        months = covering(clock, "M").astype("M8[s]")
        return spread(np.ones(len(months) - 1), months, clock)
    return np.diff(instants).astype(float) if per else np.ones(len(instants) - 1)

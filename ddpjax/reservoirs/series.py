"""From a series as the model states it to one value a step, in the model's units."""

import dataclasses
from pathlib import Path

import numpy as np

from . import records
from .calendar import Calendar, covering, spread
from .errors import ModelError
from .records import Record
from .schema import Series
from .tables import Source, Table
from .units import Kind, Units

_GAP_CODES = (-999, -9999, -99999, -999999)


@dataclasses.dataclass(eq=False)
class Reader:
    folder: Path
    calendar: Calendar
    units: Units
    warnings: list[str] = dataclasses.field(default_factory=list)
    _sources: dict[tuple[str | None, ...], Source] = dataclasses.field(default_factory=dict)

    def by_step(self, spec: Series, kind: Kind) -> np.ndarray:
        """Flows and depths come back as totals for each step."""
        if spec.sum is not None:
            parts = (part.model_copy(update={"unit": part.unit or spec.unit}) for part in spec.sum)
            return spec.scale * np.sum([self.by_step(part, kind) for part in parts], 0)
        factor, per = self.units.conversion(kind, spec.unit)
        values, periods = self._record(spec)
        values = values * (factor * spec.scale)
        if periods is None and per is None:
            return values
        steps = self.calendar.dated("a rate")
        periods = steps if periods is None else periods
        if kind is Kind.VOLUME:  # Limits on storage hold at the end of the step.
            return values[np.searchsorted(periods, steps[1:]) - 1]
        if kind.accumulates:
            return spread(values * _lengths(periods, per), periods, steps)
        return spread(values * _lengths(periods, "second"), periods, steps) / _lengths(
            steps, "second"
        )

    def single(self, spec: Series, kind: Kind) -> float:
        if spec.value is None:
            raise ModelError("this must be one number.")
        return spec.value * spec.scale * self.units.conversion(kind, spec.unit).factor

    def points(self, spec: Series, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
        """Values that are not a series in time, and for a flow what turns them into step totals."""
        if spec.file is not None:
            values = records.read(self.table(spec), spec, None).values
        elif spec.values is not None or spec.value is not None:
            values = np.array([spec.value] if spec.values is None else spec.values, float)
        else:
            raise ModelError("this must be a list of numbers, or a column of a file.")
        factor, per = self.units.conversion(kind, spec.unit)
        lengths = (
            np.ones(self.calendar.steps)
            if per is None
            else _lengths(self.calendar.dated("a rate"), per)
        )
        return values * (factor * spec.scale), lengths

    def table(self, spec: Series) -> Table:
        identity = spec.file, spec.sheet, spec.encoding
        if identity not in self._sources:
            path = self.folder / (spec.file or "").replace("\\", "/")
            self._sources[identity] = Source(path, spec.sheet, spec.encoding)
        return self._sources[identity].table(spec.column)

    def _record(self, spec: Series) -> Record:
        calendar = self.calendar
        if spec.value is not None:
            return Record(np.full(calendar.steps, spec.value))
        if spec.monthly is not None:
            months = calendar.months("`monthly`")
            return Record(
                np.array(spec.monthly)[months[:-1].astype("M8[M]").astype(int) % 12], months
            )
        if spec.values is not None:
            return self._counted(np.array(spec.values, float), "the list", "value")
        table = self.table(spec)
        if spec.repeat_from is not None:
            return self._yearly(
                records.read(table, spec, None).values, spec.repeat_from, table.name
            )
        record = records.read(
            table, spec, calendar, lambda row: calendar.label(min(row, calendar.steps))
        )
        if (codes := np.isin(record.values, _GAP_CODES)).any():
            code = record.values[codes.argmax()]
            self.warnings.append(
                f"{table.name} holds {code:g}. If that marks a gap, set missing = {code:g}."
            )
        return (
            record
            if record.periods is not None
            else self._counted(record.values, table.name, "row")
        )

    def _counted(self, values: np.ndarray, source: str, item: str) -> Record:
        count, steps = len(values), self.calendar.steps
        if count == steps:
            return Record(values)
        missing = f" ({self.calendar.label(count)} is missing)" if count < steps else ""
        remedy = f"{'Add' if count < steps else 'Remove'} {item}s" + (
            f", or set time.steps = {count}." if count else "."
        )
        if count == 12 and item == "value":
            remedy += " For January to December of every year, write { monthly = [...] }."
        raise ModelError(
            f"{source} has {count} {item}s but the model has {steps} steps{missing}. {remedy}"
        )

    def _yearly(self, values: np.ndarray, first_day: str, name: str) -> Record:
        """Daily values from `first_day`, or monthly ones from its month, again every year."""
        edges = self.calendar.dated("`repeat_from`")
        try:
            anchor = np.datetime64(f"1970-{first_day}")
        except ValueError:
            raise ModelError(
                f'repeat_from = "{first_day}" is not a month and a day, like "10-01".'
            ) from None
        month = anchor.astype("M8[M]")
        if len(values) == 12:
            months = self.calendar.months("`repeat_from`")
            return Record(values[(months[:-1].astype("M8[M]") - month).astype(int) % 12], months)
        if len(values) not in (365, 366):
            raise ModelError(
                f"repeat_from needs 12, 365 or 366 rows, but {name} has {len(values)}."
            )
        days = covering(edges, "D")
        years = covering(days, "Y") - np.timedelta64(1, "Y")
        starts = (years + (month - np.datetime64("1970-01"))).astype("M8[D]") + (anchor - month)
        since = (days[:-1] - starts[np.searchsorted(starts, days[:-1], "right") - 1]).astype(int)
        return Record(values[np.minimum(since, len(values) - 1)], days.astype("M8[s]"))


def _lengths(edges: np.ndarray, per: str | None) -> np.ndarray:
    """Of each period: in seconds, in calendar months, or 1 for totals."""
    if per == "month":
        months = covering(edges, "M").astype("M8[s]")
        return spread(np.ones(len(months) - 1), months, edges)
    return np.diff(edges).astype(float) if per else np.ones(len(edges) - 1)

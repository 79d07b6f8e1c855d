"""The records that a policy is trained on, side by side and in seasons."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....tables.dates.calendar import Calendar
from ....tables.errors import ModelError
from ...system.river import River
from ...system.seasons import Seasons
from ...system.statement import Label

_POOLED = 24  # a season borrows the steps within 1/24 of a year on each side
_LEAST_SAMPLES = 2


class Record(NamedTuple):
    """Consecutive steps, with NaN in the gaps."""

    labels: list[Label]
    values: np.ndarray  # (steps, labels)
    seasons: Seasons

    @classmethod
    def of(cls, river: River, given: Mapping[Label, Any], period: int | None) -> "Record":
        """From values by the start of each step, or arrays from the model's first season on."""
        if not given:
            raise ModelError("a policy needs at least one record.")
        labels, calendar = list(given), river.calendar
        start = None if calendar.edges is None else calendar.edges[0]
        if start is not None and all(
            isinstance(one, Mapping | pd.Series) for one in given.values()
        ):
            dates = [np.array(list(one.keys()), "M8[s]") for one in given.values()]
            start, last = min(map(np.min, dates)), max(map(np.max, dates))
            years = (last - start) / np.timedelta64(365, "D")
            edges = calendar.restart(start, int(years * calendar.steps_a_year) + 2).dated("")
            values = np.full((int((edges <= last).sum()), len(labels)), np.nan)
            for column, (label, one), own in zip(values.T, given.items(), dates, strict=True):
                if not np.isin(own, edges).all():
                    raise ModelError(f"the record of {label} is not on steps of a {calendar.step}.")
                column[np.searchsorted(edges, own)] = [value for _, value in one.items()]
        else:
            columns = [np.asarray(one, float) for one in given.values()]
            if (
                len({one.shape for one in columns}) > 1
                or columns[0].ndim != 1
                or not columns[0].size
            ):
                raise ModelError("records with no dates must be series of one length.")
            values = np.stack(columns, 1)
        if start is None or period is not None:
            return cls(labels, values, Seasons.of(Calendar(len(values)), period or river.steps))
        return cls(labels, values, Seasons.of(calendar.restart(start, len(values))))

    @classmethod
    def before(cls, river: River, first: int, period: int | None) -> "Record":
        """The model's own inflows before a step, which with a `period` starts a year."""
        skipped, (count, seasons) = (
            first % period if period else 0,
            Seasons.of(river.calendar, period),
        )
        inflow, labels = (
            river.inflow[skipped:first],
            [Label("inflow", one) for one in river.network.names],
        )
        return cls(labels, inflow, Seasons(count, seasons[: len(inflow)]))

    @property
    def is_known(self) -> np.ndarray:
        return np.isfinite(self.values).all(1)

    def list_rows(self, usable: np.ndarray) -> list[np.ndarray]:
        """For each season, of those that are `usable`."""
        count, seasons = self.seasons
        found = []
        for season in range(count):
            apart = np.abs(seasons - season)
            rows = np.flatnonzero(usable & (np.minimum(apart, count - apart) <= count // _POOLED))
            if len(rows) < _LEAST_SAMPLES:
                raise ModelError(
                    f"the record has {len(rows)} usable values for step {season + 1} of the year, "
                    f"in all its series at once. A policy needs {_LEAST_SAMPLES}; 20 are better."
                )
            found.append(rows)
        return found

    def describe(self) -> dict[str, np.ndarray]:
        """By series: mean, deviation, and correlation with the step before and with the others."""
        values, seasons, known = self.values, self.seasons.of_step, self.is_known
        rows = self.list_rows(known)
        mean, spread = (np.array([f(values[own], 0) for own in rows]) for f in (np.mean, np.std))
        anomaly = (values - mean[seasons]) / np.where(spread > 0, spread, 1)[seasons]
        together = anomaly[known].T @ anomaly[known] / known.sum()
        return {
            "mean": mean,
            "deviation": spread,
            "persistence": np.nanmean(anomaly[1:] * anomaly[:-1], 0),
            "between_sites": (together.sum(0) - together.diagonal()) / max(len(together) - 1, 1),
        }


def find_lowest_mean(values: np.ndarray, steps: int) -> np.ndarray:
    """Over any run of so many steps, of (…, steps, series). NaN if no run is free of gaps."""
    filled, known = (
        np.cumsum(np.insert(one, 0, 0, -2), -2)
        for one in (np.nan_to_num(values), 1 * np.isfinite(values))
    )
    totals, counts = (one[..., steps:, :] - one[..., :-steps, :] for one in (filled, known))
    return np.fmin.reduce(np.where(counts == steps, totals / steps, np.nan), -2, initial=np.nan)

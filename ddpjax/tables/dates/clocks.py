"""From the times that a table shows to the periods that its rows cover, by the model's clock."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import words
from ..errors import ModelError, about
from ..keys import Series
from ..layout import Table
from . import zones
from .calendar import DAY, Calendar, shown
from .columns import Times
from .periods import find_periods, is_daily

HOUR = np.timedelta64(3600, "s")
_ZONE = re.compile(
    r"(?<!\d )(?:(?<![A-Za-z])(?i:UTC|GMT)\b(?: ?[-+]\d\d?(?::?\d\d)?)?"
    r"|\b[A-Z]{2,3}T\b|\b[A-Z][a-z]+/[A-Z]\w+)"
)
_STATES_ZONE = re.compile(r"(?i)time|zone|\btz|zeit|hora|heure|\btid|dates\b|stamp")
_STATES_ORIGIN = re.compile(r"(?i)retriev|generat|creat|download|export|updat|print")
# In the time zone database, as with ENTSO-E, these include their summer time.
_WITH_SUMMER_TIME = ("CET", "EET", "WET")
_MOST_COLUMNS = 40  # that are searched for one of zones
_EARLIEST_MIDNIGHT = 10 * HOUR  # in UTC, of the next day, in the zone that is furthest ahead


class Timed(NamedTuple):
    edges: np.ndarray  # of the periods, as instants
    clock: np.ndarray  # the same on the model's clock
    slots: np.ndarray  # the period of each row; −1 for a time that does not exist
    offsets: np.ndarray | None = None  # at each edge, if the table has a zone and the model none

    def place_steps(self, calendar: Calendar) -> np.ndarray:
        """Their edges as instants. With no zone of its own, the model keeps the table's clock."""
        if self.offsets is None:
            return calendar.timed("a dated table")
        edges = calendar.dated("a dated table")
        moments = edges if calendar.is_daily_or_longer else edges[:1]
        rows = np.searchsorted(self.edges + self.offsets, moments)
        return edges - self.offsets[np.minimum(rows, len(self.edges) - 1)]


class Rows(NamedTuple):
    """Dated ones. Their offsets are in seconds, with NaN at a time that the clocks skip."""

    table: Table
    spec: Series
    calendar: Calendar
    times: Times
    empty: np.ndarray  # those that have no value

    @property
    def at_end(self) -> bool:
        return (self.spec.dated_at or self.times.dated_at) == "end"

    def find_periods(self, totals: bool) -> Timed:
        """`totals` are for a period, unlike rates and levels."""
        moments, zone, period = self.times.moments, self.calendar.zone, self.times.period
        with about(self.table.name):
            if is_daily(moments) or (len(moments) == 1 and self.calendar.is_daily_or_longer):
                moments, offsets = self._find_days()
            else:
                offsets = self._find_offsets()
        lone = self.calendar.dated("a dated table")[:2]
        if period is not None:
            start = moments[0].astype(f"M8[{np.datetime_data(period.dtype)[0]}]")
            lone = (start + period * np.arange(2)).astype("M8[s]")
        slots, real = (
            np.full(len(moments), -1),
            np.s_[:] if offsets is None else np.isfinite(offsets),
        )
        if offsets is not None:
            moments = moments[real] - (offsets := offsets[real].astype("m8[s]"))
        if not (found := find_periods(moments, lone, self.at_end, totals or not self.spec.fill)):
            raise ModelError(f"the dates of {self.table.name} are not at regular intervals.")
        edges, slots[real] = found
        if offsets is None:
            return Timed(zones.instants(edges, zone), edges, slots)
        if zone is not None:
            return Timed(edges, zones.on_the_clock(edges, zone), slots)
        order = np.argsort(moments, kind="stable")
        own = offsets[order][np.minimum(np.searchsorted(moments[order], edges), len(order) - 1)]
        return Timed(edges, edges + own[0], slots, own)

    def convert(self) -> np.ndarray:
        """To the model's clock, as moments that are no periods."""
        times, zone = self.times, self.calendar.zone
        if zone is None or (times.offsets is None and not (times.seconds > 0).any()):
            return times.moments
        with about(self.table.name):
            offsets = _fill(self._find_offsets()).astype("m8[s]")
        return zones.on_the_clock(times.moments - offsets, zone)

    def _find_offsets(self) -> np.ndarray | None:
        if self.spec.zone is None and (found := self._find_shown_offsets()) is not None:
            return found
        if (zone := self._find_stated_zone() or self.calendar.zone) is None:
            if (self.times.seconds > 86_400).any():
                raise ModelError("it has an hour 25, as when the clocks go back. Set time.zone.")
            return None
        if (found := self._follow_clocks(zone)) is None:
            standard = zones.describe_standard_offset(zone, self.times.moments[0].item().year)
            raise ModelError(
                f"its rows go on evenly where the clocks of {zone} change. Set its `zone`, such as "
                f'"{standard}" or "UTC".'
            )
        return found

    def _find_stated_zone(self) -> datetime.tzinfo | None:
        if self.spec.zone is not None and self.calendar.zone is None:
            raise ModelError("`zone` needs the model's own, to convert to. Set time.zone.")
        return None if self.spec.zone is None else zones.named(self.spec.zone)

    def _list_named_zones(self) -> list[str]:
        """Above the columns of times, in a column of their own, or else in a remark on them."""
        table = self.table
        near = [" ".join([table.header[i], *table.subheaders[:, i]]) for i in self.times.columns]
        if (own := words.find_roles(table.header[:_MOST_COLUMNS]).get("zone")) is not None:
            near.append(table.cells[0, own])
        remarks = [
            one
            for one in table.remarks
            if _STATES_ZONE.search(one) and not _STATES_ORIGIN.search(one)
        ]
        for texts in (near, remarks):
            if known := [*filter(zones.is_known, dict.fromkeys(_ZONE.findall(", ".join(texts))))]:
                return known
        return []

    def _find_shown_offsets(self) -> np.ndarray | None:
        """By the zone that the table itself shows, if it does."""
        home, offsets = self.calendar.zone, self.times.offsets
        if offsets is not None and np.isfinite(offsets).mean() > 0.5:
            return _fill(offsets)
        if not (names := self._list_named_zones()):
            return None
        region, *others = {
            zones.named(one) if "/" in one else zones.find_user(one, home) for one in names
        }
        local = None if region is None or others else self._follow_clocks(region)
        fixed = None if "/" in names[0] or names[1:] else zones.find_offset(names[0], home)
        if local is None and fixed is None:
            raise ModelError(f"it does not follow the clocks of {'/'.join(names)}. Set its `zone`.")
        if local is None:
            return np.full(len(self.empty), fixed)
        is_steady = np.nanmin(local) == np.nanmax(local)
        if (
            fixed not in (None, np.nanmin(local))
            and is_steady
            and names[0] not in _WITH_SUMMER_TIME
        ):
            raise ModelError(
                f'its "{names[0]}" may hold all year, or stand for the local time. Set zone = '
                f'"{datetime.timezone(datetime.timedelta(0, fixed or 0))}" or zone = "{region}".'
            )
        return local

    def _follow_clocks(self, zone: datetime.tzinfo) -> np.ndarray | None:
        """None if the rows show that they do not change with the clocks of this zone."""
        if self.at_end and (found := _follow_hours_ending(zone, self.times)) is not None:
            return found
        offsets = zones.offsets(moments := self.times.moments, zone)
        order = np.argsort(moments, kind="stable")
        falls_back = (np.diff(offsets[order]) < 0) & (np.diff(moments[order]) <= HOUR)
        never_repeats = falls_back.any() and not pd.Index(moments).has_duplicates
        return None if never_repeats or (np.isnan(offsets) & ~self.empty).any() else offsets

    def _find_days(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Of rows that are days or longer: the model's own days, or else moments and offsets."""
        (moments, _, seconds, offsets, dated_at, *_), home = self.times, self.calendar.zone
        if self.at_end and dated_at is None and not (seconds > 0).any():
            moments = moments + DAY  # A date with no time ends its period at that day's end.
        if (stated := self._find_stated_zone()) is not None:
            offsets = zones.offsets(moments, stated)
        elif offsets is not None or (seconds > 0).any():
            offsets = self._find_shown_offsets()
        if offsets is None:
            return moments, None
        offsets, written = _fill(offsets), moments.astype("M8[D]")
        if home is None:
            if not offsets.any() and (moments - written >= _EARLIEST_MIDNIGHT).any():
                raise ModelError(f"{shown(moments[0])} UTC may be a midnight. Set time.zone.")
            return moments, None
        local = zones.on_the_clock(moments - offsets.astype("m8[s]"), home)
        days = local.astype("M8[D]").astype("M8[s]")
        # A logger that keeps standard time is an hour late in summer.
        if (local - days <= HOUR).all() or (days == written).all():
            return days, None
        if stated is None:
            raise ModelError(
                f"its days are not the model's, since {shown(moments[0])} there is "
                f'{shown(local[0])} in {home}. Set zone = "{home}" to take the dates as they are '
                "written, or set its own `zone` to convert them."
            )
        return moments, offsets


def _fill(offsets: np.ndarray | None) -> np.ndarray:
    return pd.Series(offsets).ffill().bfill().fillna(0).to_numpy()


def _follow_hours_ending(zone: datetime.tzinfo, times: Times) -> np.ndarray | None:
    """Markets label the hours around a change of the clocks in three ways. None if none fits."""
    moments, since = times.moments, times.seconds.astype("m8[s]")
    shortest, days = np.append(np.diff(np.unique(moments)), HOUR).min(), moments - since
    # Hour 25 is the repeated one where it follows the second, and otherwise the day's last.
    clock = np.where((since > DAY) & (np.roll(since, 1) < 4 * HOUR), np.roll(moments, 1), moments)
    moved = (moments - clock).astype(float)
    for offsets in (
        zones.offsets(clock, zone) + moved,  # by the clock at the hour's end
        zones.offsets(clock - shortest, zone) + moved,  # at its start
        (days - zones.instants(days, zone)).astype(float),  # counted from midnight
    ):
        if np.isfinite(offsets).all():
            instants = np.sort(moments - offsets.astype("m8[s]"))
            if (np.diff(instants) == shortest).all():
                return offsets
    return None


def check_dated_at_start(table: Table, spec: Series, times: Times) -> None:
    """Rows from just after one midnight to another may each be dated at its end."""
    if spec.dated_at or times.dated_at or len(times.moments) < 3 or is_daily(times.moments):
        return
    first, second = np.sort(times.moments, kind="stable")[:2]
    last, midnight = times.moments.max(), first.astype("M8[D]")
    if last == last.astype("M8[D]") and first - midnight == second - first > 0 * HOUR:
        raise ModelError(
            f"{table.name} runs from {shown(first)} to a midnight, so each time may start its "
            'period or end it. Set dated_at = "start" or dated_at = "end".'
        )

"""Place the dated rows of a table in periods, by the model's clock."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import ModelError
from . import clues
from .dating import periods, zones
from .dating.calendar import DAY, shown
from .dating.periods import Periods
from .dating.timeline import Timeline
from .request import Request

HOUR = np.timedelta64(3600, "s")


class Grid(NamedTuple):
    edges: np.ndarray
    slots: np.ndarray  # the period of each row; −1 for a time that does not exist
    first: int  # of the periods that the model needs
    last: int
    steps: np.ndarray | None = None
    clock: np.ndarray | None = None


def by_date(request: Request, line: Timeline, is_data: np.ndarray, empty: np.ndarray) -> Grid:
    table, calendar = request.table, request.calendar
    assert calendar is not None
    options = [
        (reading, grid)
        for reading in line.readings
        if np.isfinite(reading.moments[is_data]).all()
        and (grid := _on_grid(request, line, reading.moments[is_data], is_data, empty))
    ]
    if not options:
        raise ModelError(f"the dates of {table.name} are not at regular intervals.")
    # A misreading scatters the rows, and leaves holes between them.
    fewest = min(found.holes for _, (found, _, _) in options)
    likely = [option for option in options if option[1][0].holes == fewest]
    covering = [
        (reading, (found, steps, clock))
        for reading, (found, steps, clock) in likely
        if found.edges[0] <= steps[0] and steps[-1] <= found.edges[-1]
    ]
    if not covering:
        found, steps, clock = min(
            (grid for _, grid in likely), key=lambda grid: abs(grid[0].edges[0] - grid[1][0])
        )
        step = (
            0
            if found.edges[0] > steps[0]
            else max(int(np.searchsorted(steps, found.edges[-1], "right")) - 1, 0)
        )
        remedy = f"set time.steps = {step}" if step else "change time.start"
        raise ModelError(
            f"{table.name} has {len(found.slots)} rows, from {shown(clock[0])} to "
            f"{shown(clock[-2])}, "
            f"but the model has {calendar.steps} steps ({calendar.label(step)} is missing). Add "
            "the "
            f"rows, or {remedy}."
        )
    if len(covering) > 1:
        one, other = (reading for reading, _ in covering[:2])
        row = int((np.isfinite(one.moments) & (one.moments != other.moments)).argmax())
        remedy = (
            'date_order = "dmy", "mdy" or "ymd"'
            if one.order != other.order
            else "first_year to the year of the earliest row"
        )
        raise ModelError(
            f"{table.name}, row {table.rows[row]}: the date may be {shown(one.moments[row])} or "
            f"{shown(other.moments[row])}. Set {remedy}."
        )
    found, steps, clock = covering[0][1]
    if found.months > 1 and found.months != 12:
        request.warn(
            f"{table.name} has a row every {found.months} months, and each was taken to cover "
            f"{found.months} months."
        )
    first, last = (
        np.searchsorted(found.edges, steps[0], "right") - 1,
        np.searchsorted(found.edges, steps[-1]),
    )
    return Grid(found.edges, found.slots, int(first), int(last), steps, clock)


def _on_grid(
    request: Request, line: Timeline, moments: np.ndarray, is_data: np.ndarray, empty: np.ndarray
) -> tuple[Periods, np.ndarray, np.ndarray] | None:
    """The periods and the model's steps as instants, and the periods' edges on the local clock."""
    calendar, spec = request.calendar, request.spec
    assert calendar is not None
    edges, at_end = (
        calendar.dated("a dated file"),
        spec.dated_at == "end" or (line.at_end and spec.dated_at is None),
    )
    lone = (
        edges[:2]
        if line.lone is None
        else (
            moments[0].astype(f"M8[{line.lone.replace('W', 'D')}]")
            + np.array([0, 7 if line.lone == "W" else 1])
        ).astype("M8[s]")
    )
    seasons, first = request.totals or spec.fill is None, moments[:1000]
    seconds_apart = np.abs(np.diff(first)).astype(int)
    within_days = (first != first.astype("M8[D]")).any() and (
        not seconds_apart.any() or np.median(seconds_apart[seconds_apart > 0]) < 20 * 3600
    )
    offsets = _offsets(request, line, moments, is_data, empty) if within_days else None
    if offsets is None:
        if not within_days:
            moments = _local_days(request, line, moments, is_data)
        if at_end and not line.at_end and (moments == moments.astype("M8[D]")).all():
            moments = moments + DAY  # A date with no time ends its period at that day's end.
        if (found := periods.regular(moments, lone, at_end, seasons)) is None:
            return None
        return (
            found._replace(edges=zones.instants(found.edges, calendar.zone)),
            calendar.timed(""),
            found.edges,
        )
    real = np.isfinite(offsets)
    instants, offsets = moments[real] - offsets[real].astype("m8[s]"), offsets[real].astype("m8[s]")
    if (found := periods.regular(instants, lone, at_end, seasons)) is None:
        return None
    slots = np.full(len(real), -1)
    slots[real] = found.slots
    if calendar.zone is not None:
        return (
            found._replace(slots=slots),
            calendar.timed(""),
            zones.on_the_clock(found.edges, calendar.zone),
        )
    # With no zone of its own, the model keeps the file's clock.
    order = np.argsort(instants, kind="stable")
    in_force = offsets[order][
        np.clip(np.searchsorted(moments[real][order], edges), 0, len(order) - 1)
    ]
    in_force = in_force if calendar.is_daily_or_longer else in_force[0]
    if not offsets.astype(int).any():
        request.warn(
            f"{request.table.name} is in UTC, and the model was taken to be so too. Set time.zone."
        )
    return found._replace(slots=slots), edges - in_force, found.edges + np.ravel(in_force)[0]


def _local_days(
    request: Request, line: Timeline, moments: np.ndarray, is_data: np.ndarray
) -> np.ndarray:
    """Days and longer periods keep the date that is written, unless it is a local midnight."""
    assert request.calendar is not None
    name, zone = request.table.name, request.calendar.zone
    if request.spec.zone is not None and zone is not None:
        offsets = zones.offsets(moments, zones.named(request.spec.zone))
    elif line.offsets is not None:
        offsets = line.offsets[is_data]
    else:
        return moments
    offsets = np.nan_to_num(pd.Series(offsets).ffill().bfill().to_numpy())
    local = zones.on_the_clock(moments - offsets.astype("m8[s]"), zone)
    days, is_midnight = local.astype("M8[D]").astype("M8[s]"), moments == moments.astype("M8[D]")
    # A logger that keeps standard time is an hour late in summer.
    if zone is not None and np.isin(local - days, [0 * HOUR, HOUR]).all():
        return days
    if zone is None and not offsets.any() and not is_midnight.all():
        request.warn(
            f"{name} is in UTC, and each row was taken to be of the date that is written. If its "
            "times are local midnights, set time.zone."
        )
    elif zone is not None and (local != moments).any():
        request.warn(
            f"{name} is in another time zone than the model, and its days are not the model's. "
            "Each "
            "row was taken to be of the date that is written."
        )
    return moments


def _offsets_of_hours_ending(
    request: Request,
    line: Timeline,
    moments: np.ndarray,
    is_data: np.ndarray,
    zone: datetime.tzinfo,
) -> np.ndarray | None:
    """Markets label the hours around a change of the clocks in three ways. None if none fits."""
    assert line.seconds is not None
    since, shortest = (
        line.seconds[is_data].astype("m8[s]"),
        np.append(np.diff(np.unique(moments)), HOUR).min(),
    )
    days, is_25th = moments - since, since > DAY
    # Hour 25 is the repeated one where it follows the second, and otherwise the day's last.
    is_repeat = is_25th & (np.roll(since, 1) < 4 * HOUR)
    clock = np.where(is_repeat, np.roll(moments, 1), moments)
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


def _offsets(
    request: Request, line: Timeline, moments: np.ndarray, is_data: np.ndarray, empty: np.ndarray
) -> np.ndarray | None:
    """Of each row, in seconds; NaN for an empty row at a time that the clocks skip."""
    assert request.calendar is not None
    name, spec = request.table.name, request.spec
    if line.offsets is not None and spec.zone is None:
        offsets = line.offsets[is_data]
        return pd.Series(offsets).ffill().bfill().to_numpy()
    if (zone := request.calendar.zone if spec.zone is None else zones.named(spec.zone)) is None:
        if line.seconds is not None and (line.seconds > 86_400).any():
            raise ModelError(
                f"{name} has an hour 25, as when the clocks go back. Set time.zone, like "
                '"Europe/Madrid".'
            )
        return None
    named = [] if spec.zone else clues.zones_named(request.table, line.columns)
    if named and not any(zones.agrees(one, zone) for one in named):
        request.warn(
            f"{name} names the time zone {named[0]}, but was read in the model's. Set its `zone`."
        )
    if request.calendar.zone is None:
        raise ModelError("`zone` needs the model's own, to convert to. Set time.zone.")
    if (
        line.at_end
        and (found := _offsets_of_hours_ending(request, line, moments, is_data, zone)) is not None
    ):
        return found
    offsets = zones.offsets(moments, zone)
    falls_back = (
        np.nanmax(offsets) > np.nanmin(offsets)
        and (
            np.diff(offsets[np.isfinite(offsets)]) * np.sign((moments[-1] - moments[0]).astype(int))
            < 0
        ).any()
    )
    if (np.isnan(offsets) & ~empty).any() or (falls_back and not pd.Index(moments).has_duplicates):
        request.warn(
            f"{name} has no change of the clocks, so it was read in standard time. If that is "
            "wrong, set its `zone`."
        )
        return np.full(
            len(moments), zones.standard_offset(zone, moments[0].astype("M8[Y]").astype(int) + 1970)
        )
    return offsets

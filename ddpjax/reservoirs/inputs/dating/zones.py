"""Time zones. A moment on the local clock, less its offset, is an instant."""

import datetime
import functools
import re
import zoneinfo

import numpy as np
import pandas as pd

from ...errors import ModelError, suggestion

# An abbreviation means what it means in the first of these that uses it.
_ABBREVIATED = (
    "UTC America/New_York America/Chicago America/Denver America/Los_Angeles America/Anchorage "
    "Pacific/Honolulu America/Halifax America/St_Johns Europe/London Europe/Berlin Europe/Lisbon "
    "Europe/Athens Europe/Moscow Australia/Sydney Australia/Adelaide Australia/Perth "
    "Pacific/Auckland Asia/Tokyo Asia/Seoul Asia/Kolkata Africa/Johannesburg"
).split()
_SEASONS = datetime.datetime(2020, 1, 15), datetime.datetime(2020, 7, 15)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])(\d\d?):?(\d\d)?", re.IGNORECASE)


def named(name: str) -> datetime.tzinfo:
    """From a name such as "Europe/Oslo", or an offset such as "+02:00"."""
    if match := _OFFSET.fullmatch(name):
        offset = datetime.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        if offset < datetime.timedelta(days=1):
            return datetime.timezone(offset if match[1] == "+" else -offset)
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        advice = suggestion(name, sorted(zoneinfo.available_timezones()))
        raise ModelError(f'"{name}" is not a time zone, like "Europe/Oslo". {advice}') from None


def is_known(name: str) -> bool:
    """Whether this is a zone's name, an abbreviation or an offset."""
    if "/" in name:
        return name in zoneinfo.available_timezones()
    return bool(_OFFSET.fullmatch(name)) or abbreviated(name) is not None


def agrees(name: str, zone: datetime.tzinfo) -> bool:
    """Whether the clocks of `zone` show the time of this known name, in winter or in summer."""
    own = [zone.utcoffset(moment) for moment in _SEASONS]
    if "/" in name:
        return own == [named(name).utcoffset(moment) for moment in _SEASONS]
    if _OFFSET.fullmatch(name):
        return set(own) == {named(name).utcoffset(None)}
    if name in ("UTC", "GMT"):
        return not any(own)
    return datetime.timedelta(seconds=abbreviated(name, zone) or 0) in own


@functools.cache
def abbreviated(word: str, home: datetime.tzinfo | None = None) -> int | None:
    """The offset in seconds of "EDT" and its like, as the zone `home` uses it if it does."""
    if word.upper() == "Z":
        return 0
    for zone in (*filter(None, [home]), *map(zoneinfo.ZoneInfo, _ABBREVIATED)):
        for moment in _SEASONS:
            if zone.tzname(moment) == word.upper():
                return int((zone.utcoffset(moment) or datetime.timedelta()).total_seconds())
    return None


def instants(clock: np.ndarray, zone: datetime.tzinfo | None) -> np.ndarray:
    """Of the edges of days or longer periods."""
    if zone is None:
        return clock
    first = np.ones(len(clock), bool)
    found = pd.DatetimeIndex(clock).tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
    return found.tz_convert(None).to_numpy("M8[s]")


def on_the_clock(moments: np.ndarray, zone: datetime.tzinfo | None) -> np.ndarray:
    """What the clocks of `zone` show at these instants."""
    if zone is None:
        return moments
    return pd.DatetimeIndex(moments, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy("M8[s]")


def offsets(clock: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """In seconds, of a table's rows; NaN at a time that the clocks skip.

    Of a time that comes twice, the row nearer the table's early end is the earlier.
    """
    index = pd.DatetimeIndex(clock)
    first = ~index.duplicated("first" if clock[0] <= clock[-1] else "last")
    found = index.tz_localize(zone, ambiguous=first, nonexistent="NaT").tz_convert(None)
    return (index - found).total_seconds().to_numpy()


def standard_offset(zone: datetime.tzinfo, year: int) -> float:
    found = (zone.utcoffset(moment.replace(year=year)) for moment in _SEASONS)
    return min((offset or datetime.timedelta()).total_seconds() for offset in found)


def could_be_a_clock_change(moment: np.datetime64) -> bool:
    """In the night to a Sunday, in spring or autumn."""
    time = pd.Timestamp(moment) + pd.Timedelta(hours=1)
    return time.weekday() == 6 and time.hour <= 4 and time.month in (2, 3, 4, 9, 10, 11)

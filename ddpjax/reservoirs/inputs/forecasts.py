"""An archive of ensemble forecasts, wide or long, as volumes for the model's steps."""

import os
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..errors import ModelError
from .cells.numerals import numbers
from .dating.calendar import Calendar, shown, spread
from .sections import Series
from .series import Reader
from .words import key

Archive: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_HEADERS = {
    "issued": "issued issue issue_date issued_at issue_time init init_time forecast_date",
    "date": "date valid valid_date valid_time time target_date",
    "lead": "lead lead_time lead_days lead_steps horizon",
    "member": "member members ensemble ensemble_member trace realization realisation",
}
# Besides ISO dates, any one of these that alone fits a whole column.
_FORMS = "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y"
_ROLES = {key(word): role for role, words in _HEADERS.items() for word in words.split()}


class Forecast(NamedTuple):
    issued: np.datetime64
    first: int  # the first of the model's steps that it covers
    inflow: np.ndarray  # (members, steps, sites)


class Forecasts(NamedTuple):
    """Those that cover any of the model's steps, in the order of their issue."""

    sites: list[str]
    members: list[str]
    issues: list[Forecast]

    def find_latest(self, calendar: Calendar, step: int) -> Forecast | None:
        """The latest that was issued before this step and covers it, cut to start there."""
        start = calendar.dated("a forecast")[step]
        for issued, first, inflow in reversed(self.issues):
            if issued < start and first <= step < first + inflow.shape[1]:
                return Forecast(issued, step, inflow[:, step - first :])
        return None


def read_forecasts(reader: Reader, archives: Mapping[str, Archive], unit: str | None) -> Forecasts:
    """Several sites share the issues and the steps that all have. Members match by name."""
    reader.calendar.dated("a forecast")
    if not archives:
        raise ModelError("a forecast needs the archive of at least one reservoir.")
    members, each = zip(*(_read_site(reader, one, unit) for one in archives.values()), strict=True)
    if odd := set().union(*members) - set(members[0]).intersection(*members):
        raise ModelError(f'the member "{min(odd)}" is not in every forecast.')
    orders, issues = [[own.index(name) for name in members[0]] for own in members], []
    for issued in sorted(set(each[0]).intersection(*each)):
        found = [site[issued] for site in each]
        first = max(start for start, _ in found)
        end = min(start + len(flows) for start, flows in found)
        if first < end:
            cut = [
                flows[first - start : end - start, order].T
                for (start, flows), order in zip(found, orders, strict=True)
            ]
            issues.append(Forecast(issued, first, np.stack(cut, 2)))
    return Forecasts(list(archives), members[0], issues)


def _read_site(
    reader: Reader, archive: Archive, unit: str | None
) -> tuple[list[str], dict[np.datetime64, tuple[int, np.ndarray]]]:
    """The members; and for each issue, its first step and its volumes (steps, members)."""
    name, roles, values = _open(reader, archive)
    issued = _read_dates(reader.calendar, name, roles["issued"])
    if "date" in roles:
        starts = _read_dates(reader.calendar, name, roles["date"])
    else:
        starts = _add_leads(reader.calendar, name, issued, roles["lead"])
    values = values.set_axis(pd.MultiIndex.from_arrays([issued, starts]))
    if "member" in roles:
        if values.shape[1] != 1:
            raise ModelError(
                f"{name} names its members, so it needs one column of flows, not {values.shape[1]}."
            )
        values = values.set_index(roles["member"].astype(str).to_numpy(), append=True)
    if (twice := values.index.duplicated()).any():
        raise ModelError(f"{name} has two rows for {_describe(*values.index[twice.argmax()][:2])}.")
    values = (values.iloc[:, 0].unstack() if "member" in roles else values).sort_index()
    if (gaps := ~np.isfinite(values.to_numpy())).any():
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ModelError(
            f'{name} has no number for member "{values.columns[column]}" for '
            f"{_describe(*values.index[row])}."
        )
    found = {}
    for moment, rows in values.groupby(level=0):
        periods = _find_edges(
            reader.calendar, name, rows.index.get_level_values(1).to_numpy("M8[s]")
        )
        edges = reader.calendar.dated("")
        within = np.flatnonzero((edges >= periods[0]) & (edges <= periods[-1]))
        if len(within) > 1:
            totals = rows.to_numpy() * reader.volumes_of(periods, unit)[:, None]
            found[np.datetime64(moment, "s")] = (
                int(within[0]),
                spread(totals, periods, edges[within]),
            )
    return list(map(str, values.columns)), found


def _describe(issued: pd.Timestamp, start: pd.Timestamp) -> str:
    return f"{shown(start.to_datetime64())}, as issued on {shown(issued.to_datetime64())}"


def _open(reader: Reader, archive: Archive) -> tuple[str, dict[str, pd.Series], pd.DataFrame]:
    """Its name, the columns that say what a row is, and the others as numbers."""
    if isinstance(archive, pd.DataFrame):
        name, frame = "the forecast", archive
    else:
        table = reader.table(Series(file=os.fspath(archive)))
        table = table.only((table.cells != "").any(1))
        name, frame = table.name, pd.DataFrame(table.cells, columns=table.header)
    named = [_ROLES.get(key(str(column))) for column in frame.columns]
    roles = {role: frame.iloc[:, i] for i, role in enumerate(named) if role}
    others = [i for i, role in enumerate(named) if not role and (frame.iloc[:, i] != "").any()]
    if "issued" not in roles or not roles.keys() & {"date", "lead"} or not others:
        first = ", ".join(map(str, frame.columns[:6]))
        raise ModelError(
            f'{name} needs the columns "issued", and "date" or "lead"; and then one for each '
            f'member, or "member" and the flow. It has {first or "none"}.'
        )
    if len(roles) < sum(map(bool, named)) or frame.columns[others].has_duplicates:
        raise ModelError(f"{name} has two columns for the same thing. Remove or rename one.")
    if isinstance(archive, pd.DataFrame):
        return (
            name,
            roles,
            frame.iloc[:, others].apply(pd.to_numeric, errors="coerce").astype(float),
        )
    found = numbers(table, others, None, reader.warnings.append)
    values = pd.DataFrame(found, columns=frame.columns[others])
    if texts := [column for column in values if values[column].isna().all()]:
        if len(texts) == len(others):
            raise ModelError(f"{name} has no column of numbers.")
        reader.warnings.append(f"{name}: these columns have no numbers, and are left out: {texts}.")
    return name, roles, values.drop(columns=texts)


def _read_dates(calendar: Calendar, name: str, cells: pd.Series) -> np.ndarray:
    """On the model's clock."""
    texts = cells.astype(str)
    is_zoned = texts.str.contains(r"\d:\d\d.*(?:Z|[+-]\d\d:?\d\d)$").any()
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    if dates.isna().all():
        tried = (pd.to_datetime(texts, format=form, errors="coerce", utc=True) for form in _FORMS)
        if len(whole := [one for one in tried if one.notna().all()]) == 1:
            return whole[0].dt.tz_localize(None).to_numpy("M8[s]")
    if (unread := dates.isna() | ~texts.str.match(r"\d{4}")).any():
        raise ModelError(
            f'{name}, column "{cells.name}": "{texts[unread].iloc[0]}" is not a date like '
            "2016-11-19."
        )
    if is_zoned and calendar.zone is not None:
        dates = dates.dt.tz_convert(calendar.zone)
    return dates.dt.tz_localize(None).to_numpy("M8[s]")


def _step_length(calendar: Calendar) -> np.timedelta64:
    """In months, for steps of months or years."""
    edges = calendar.dated("")[:2]
    is_monthly = (edges == edges.astype("M8[M]")).all() and calendar.steps_a_year <= 12
    return np.diff(edges.astype("M8[M]") if is_monthly else edges)[0]


def _add_leads(calendar: Calendar, name: str, issued: np.ndarray, cells: pd.Series) -> np.ndarray:
    """Lead 1 is the first of the model's steps that starts after the issue."""
    leads = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    if (wrong := ~((leads >= 0) & (leads < 1e6) & (leads == np.floor(leads)))).any():
        raise ModelError(
            f'{name}: the lead "{cells[wrong].iloc[0]}" is not a whole number of steps.'
        )
    length = _step_length(calendar)
    kind = f"M8[{np.datetime_data(length.dtype)[0]}]"
    origin = calendar.dated("")[0].astype(kind)
    return (
        origin + ((issued.astype(kind) - origin) // length + leads.astype(int)) * length
    ).astype("M8[s]")


def _find_edges(calendar: Calendar, name: str, starts: np.ndarray) -> np.ndarray:
    """Of periods that are equally long, in seconds or in months."""
    months = starts.astype("M8[M]")
    if len(starts) == 1:
        length = _step_length(calendar)
        return np.array(
            [starts[0], starts[0].astype(f"M8[{np.datetime_data(length.dtype)[0]}]") + length],
            "M8[s]",
        )
    own = months if (months == starts).all() else starts
    if (uneven := np.diff(own) != np.diff(own).min()).any():
        raise ModelError(
            f"{name} has a gap in one forecast, after {shown(starts[uneven.argmax()])}."
        )
    return np.append(own, own[-1] + (own[1] - own[0])).astype("M8[s]")

"""Refuse rows that cannot be one series, and doubt those that may not be."""

import re

import numpy as np
import pandas as pd

from ..errors import ModelError
from . import words
from .cells.numerals import read_with
from .cells.tables import Table
from .dating import dates, timeline, zones
from .dating.calendar import shown
from .dating.timeline import Timeline
from .grid import HOUR, Grid
from .request import Request

SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average|avg|min(imum)?|max(imum)?)\b.*")
SAMPLE = 50  # rows
FEW = 3


def between_ends(flags: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(flags) & np.maximum.accumulate(flags[::-1])[::-1]


def check_strays(table: Table, positions: list[int], is_data: np.ndarray) -> None:
    strays = table.only(between_ends(is_data) & ~is_data)
    for number, row in zip(strays.rows, strays.cells, strict=True):
        has_value = any(np.isfinite(read_with(row[positions], mark)).any() for mark in ".,")
        if has_value and not any(map(SUMMARY.fullmatch, row[:FEW])):
            raise ModelError(f"{table.name}, row {number} has a value but no readable date.")


def check_width(table: Table, is_data: np.ndarray) -> None:
    named = max((i for i, name in enumerate(table.header) if name), default=len(table.header))
    if table.header[-2:] == ["month", ""]:
        return
    if (beyond := (table.cells[:, named + 1 :] != "").any(1) & is_data).any():
        raise ModelError(
            f"{table.name}, row {table.rows[beyond.argmax()]} has more cells than the header, so "
            "its columns may be out of line. Name every column, and quote numbers that hold commas."
        )


def check_order(request: Request, data: Table, positions: list[int]) -> None:
    """Rows with no dates are taken in order, which their own numbers or dates may belie."""
    if request.calendar is None or 0 in positions or len(data.cells) < FEW:
        return
    count = timeline.integers(data.cells[:, 0])
    if not (backwards := (np.diff(count) == -1).all()) and request.calendar.edges is None:
        found = dates.readings(dates.stamps(data.cells[:SAMPLE, 0]), None, None, 2000)
        backwards = bool(found) and all(
            (np.diff(one.moments).astype(int) < 0).all() for one in found
        )
    if backwards:
        request.warn(
            f"{data.name} was read from the top, though its first column runs backwards. Turn the "
            "rows round, if they run from the end."
        )
    elif (
        request.calendar.edges is not None
        and (count < 0).all()
        and all(re.search(r"\d\d", text) for text in data.cells[:SAMPLE, 0])
        and np.isnan(read_with(data.cells[:1, 0], ".")[0])
        and np.isnan(read_with(data.cells[:1, 0], ",")[0])
    ):
        request.warn(
            f'{data.name} was read row by row, since "{data.cells[0, 0][:40]}" is not a date that '
            "ddpjax can read. Write dates like 2000-10-01."
        )


def check_one_series(
    request: Request,
    data: Table,
    positions: list[int],
    grid: Grid,
    values: np.ndarray,
    inside: np.ndarray,
    line: Timeline | None,
) -> None:
    """No period may have two values, and the rows should be those of one station."""
    others = [
        i
        for i in range(min(len(data.header), SAMPLE))
        if i not in positions and not (line and i in line.columns)
    ]

    def choice(i: int, rows: np.ndarray) -> str:
        names = pd.unique(data.cells[rows, i])
        listed = ", ".join(f'"{name[:40]}"' for name in names[:5])
        return (
            f"{data.place(i)} has {listed}. Choose one with where = "
            f'{{ "{data.header[i]}" = "{names[0]}" }}.'
        )

    rows = np.flatnonzero(inside)
    if not (np.diff(grid.slots[rows]) > 0).all():
        rows = rows[np.argsort(grid.slots[rows], kind="stable")]
        twice = np.flatnonzero(np.diff(grid.slots[rows]) == 0)
        clash = ~np.isclose(values[rows[twice]], values[rows[twice + 1]], 0, 0, equal_nan=True).all(
            1
        )
        assert grid.clock is not None
        repeated = grid.clock[grid.slots[rows[twice]]]
        if (
            len(twice)
            and np.diff(grid.edges[:2])[0] <= HOUR
            and len(twice) < len(rows) / FEW
            and all(map(zones.could_be_a_clock_change, repeated[:SAMPLE]))
        ):
            text = (
                f"{data.name} has {shown(repeated[0])} twice, as when the clocks go back. Set "
                'time.zone, like "Europe/Oslo".'
            )
            if request.totals or clash.any():
                raise ModelError(text)
            request.warn(text)
        elif clash.any():
            same = rows[grid.slots[rows] == grid.slots[rows[twice[clash.argmax()]]]]
            telling = [
                i
                for i in others
                if data.header[i]
                and len(set(data.cells[same, i])) > 1
                and len(set(data.cells[rows, i])) <= len(rows) / 2
            ]
            advice = f" {choice(telling[0], same)}" if telling else ""
            raise ModelError(
                f"{data.place(positions[0])} has two values for "
                f"{shown(repeated[clash.argmax()])}.{advice}"
            )
    for i in (
        i for i in others if data.header[i] not in (request.spec.where or {}) and len(rows) > 1
    ):
        role = words.role(data.header[i])
        if role == "series" or (role is None and words.key(data.header[i]) in ("name", "code")):
            changes = (data.cells[rows[1:], i] != data.cells[rows[:-1], i]).sum()
            if (
                0 < changes < len(rows) / 2
                and "" not in data.cells[rows, i]
                and not re.search(r"^[-\d]*[.,]\d+$", data.cells[rows[0], i])
            ):
                request.warn(f"The rows of several series were read as one: {choice(i, rows)}")

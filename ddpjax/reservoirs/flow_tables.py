"""Files whose every column is a flow: a schedule, or a set of inflow traces."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from . import records
from .errors import ModelError, suggestion
from .model import Model
from .schema import Series
from .series import Reader
from .tables import key
from .units import Kind


def read_flows(
    model: Model, path: str, unit: str | None, warn: Callable[[str], None]
) -> dict[str, np.ndarray]:
    """By header, as volumes for each of the model's steps."""
    reader = Reader(Path(), model._calendar, model._units)
    table = reader.table(Series(file=path))
    names = [table.header[i] for i in records.value_columns(table)]
    if not names:
        raise ModelError(f"{table.name} has no column of numbers.")
    for i, name in enumerate(table.header):
        if name and (table.cells[i] == "").all():
            warn(f'{table.name}, column "{name}" is empty, and is left out.')
    flows = {}
    for name in names:
        flows[name] = reader.by_step(Series(file=path, column=name or None, unit=unit), Kind.FLOW)
        if not (finite := np.isfinite(flows[name])).all():
            step = model._calendar.label(int(finite.argmin()))
            raise ModelError(f'{table.name}, column "{name}" is not finite at {step}.')
    for text in dict.fromkeys(reader.warnings):
        warn(text)
    return flows


def read_schedule(
    model: Model, path: str, unit: str | None, warn: Callable[[str], None]
) -> dict[str, np.ndarray]:
    """One column for each reservoir, under its name."""
    spelt = {key(name): name for name in model.names}
    flows = read_flows(model, path, unit, warn)
    for column in flows:
        if key(column) not in spelt:
            raise ModelError(
                f'{path}: the column "{column}" names no reservoir. '
                f"{suggestion(column, model.names)}"
            )
    return {
        column if column in model.names else spelt[key(column)]: values
        for column, values in flows.items()
    }

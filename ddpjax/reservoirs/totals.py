"""A plan in a few figures, for the terminal and the report."""

import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .plan import Plan


def number(value: float | None, digits: int = 6) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def totals(plan: "Plan") -> list[list[str]]:
    """A header row, then one row for each node."""
    series, size = plan._series, len(plan.model.names)
    volumes = {"start": plan._states[0, :size], "end": series["storage"][-1]}
    flows = ("release", "spill", "diverted", "shortage", "evaporation")
    volumes |= {name: series[name].sum(0) for name in flows if name in series}
    # What an interior point leaves of a zero would only be noise to read.
    noise = 1e-7 * np.abs(list(volumes.values())).max()
    columns = {
        name: np.where(np.abs(values) < noise, 0, values) for name, values in volumes.items()
    }
    if "energy" in series:
        columns["energy (MWh)"] = series["energy"].sum(0)
    if "water_value" in series:
        columns["mean water value"] = series["water_value"].mean(0)
    rows = [
        [name, *(number(values[i], 5) for values in columns.values())]
        for i, name in enumerate(plan.model.names)
    ]
    return [["reservoir", *columns], *rows]

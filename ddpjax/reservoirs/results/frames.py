"""Results as long tables."""

from typing import Any

import numpy as np
import pandas as pd

from ..river import River
from ..studies.outcome import Results
from .chances import QUANTILES

# The tables of what is not a node, and the unit of their figures where it is not the volume's.
LISTED = {"transfers": None, "pumps": "MWh", "buses": "MWh", "plants": "MWh", "lines": "MWh"}


def _when(river: River, each: int) -> dict[str, Any]:
    calendar = river.calendar
    columns = {"step": np.repeat(np.arange(1, calendar.steps + 1), each)}
    if calendar.edges is not None:
        columns["date"] = np.repeat(calendar.edges[:-1], each)
    return columns


def by_node(river: River, series: dict[str, np.ndarray]) -> pd.DataFrame:
    """One row for each step and node, from arrays of (steps, nodes)."""
    columns = _when(river, river.network.size)
    columns["reservoir"] = np.tile(np.array(river.network.names, object), river.calendar.steps)
    columns |= {name: values.ravel() for name, values in series.items()}
    units = {"volume_unit": river.units.volume}
    others = (("level", river.units.level), ("energy", "MWh"))
    units |= {f"{name}_unit": unit for name, unit in others if name in series}
    return pd.DataFrame(columns | {name: unit for name, unit in units.items() if unit})


def by_quantile(river: River, levels: dict[str, np.ndarray]) -> pd.DataFrame:
    """From arrays of (quantiles, steps, nodes)."""
    frames = (
        by_node(river, {name: values[i] for name, values in levels.items()}).assign(quantile=q)
        for i, q in enumerate(QUANTILES)
    )
    return pd.concat(frames, ignore_index=True)


def of_parts(results: Results) -> pd.DataFrame:
    """One row for each step and figure of a transfer, pump, bus, plant or line."""
    river, frames = results.river, []
    for kind, table in results.steps.tables.items():
        for quantity, values in table.columns.items() if kind in LISTED else ():
            names = [
                f"{one.owner}.{one.name}" if kind == "plants" else one.owner for one in table.labels
            ]
            unit = (
                f"{river.currency}/MWh"
                if quantity == "price"
                else LISTED[kind] or river.units.volume
            )
            columns = {"kind": kind, "name": np.tile(np.array(names, object), len(values))}
            columns |= {"quantity": quantity, "value": values.ravel(), "unit": unit}
            frames.append(pd.DataFrame(_when(river, len(names)) | columns))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

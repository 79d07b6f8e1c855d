"""The ways that the inflows may go."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from ...tables.errors import ModelError
from ...tables.keys import Series
from ...tables.units import Kind
from ..system.river import River
from ..system.statement import Label


class Traces(NamedTuple):
    names: list[str]
    inflow: np.ndarray  # (traces, steps, nodes)
    chances: np.ndarray  # they add up to 1
    series: Mapping[Label, np.ndarray] = {}  # any prices, loads and demands: (traces, steps)
    rivers: Sequence[River] = ()  # if there are any, the river with each trace's own

    @classmethod
    def of(cls, inflow: np.ndarray, names: Any = None, weights: Any = None) -> "Traces":
        """By default they are numbered, and equally likely."""
        chances = np.ones(len(inflow)) if weights is None else np.asarray(weights, float)
        if chances.shape != inflow.shape[:1] or not (np.isfinite(chances) & (chances > 0)).all():
            raise ModelError(
                f"the weights must be {len(inflow)} positive numbers, one for each trace, but are "
                f"{np.array2string(chances, threshold=10)}."
            )
        names = map(str, range(1, len(inflow) + 1)) if names is None else names
        return cls(list(names), inflow, chances / chances.sum())

    def with_series(self, river: River, series: Mapping[Label, np.ndarray]) -> "Traces":
        """Inflows among them replace their nodes' own."""
        inflow, others = self.inflow.copy(), {}
        for label, values in series.items():
            if label.key == "inflow":
                inflow[..., river.node(label.owner)] = values
            else:
                others[label] = values
        own = (dict(zip(others, one, strict=True)) for one in zip(*others.values(), strict=True))
        rivers = [river.restate(river.statement.change(one)) for one in own]
        return self._replace(inflow=inflow, series=others, rivers=rivers)

    def stack(self, river: River, find: Callable[[River], Any]) -> tuple[Any, Any]:
        """`find` of each trace's river, and its axes for `vmap`. What all share has none."""

        def join(*leaves: Any) -> Any:
            is_shared = all(np.array_equal(leaves[0], one) for one in leaves[1:])
            return leaves[0] if is_shared else np.stack(np.broadcast_arrays(*leaves))

        each = [find(one) for one in self.rivers or [river]]
        stacked = jax.tree.map(join, *each)
        return stacked, jax.tree.map(
            lambda every, first: None if every is first else 0, stacked, each[0]
        )

    def select(self, chosen: np.ndarray) -> "Traces":
        return Traces.of(
            self.inflow[chosen], np.array(self.names, object)[chosen], self.chances[chosen]
        )


def gather_traces(
    river: River,
    given: Mapping[Any, ArrayLike],
    names: Sequence[str] | None,
    weights: ArrayLike | None = None,
    unit: str | None = None,
) -> Traces:
    """By the name of a node, or the label of any series. All others keep their own values."""
    volumes, series = np.ones(1), {}
    if unit is not None:
        volumes = river.statement.reader.by_step(Series(value=1, unit=unit), Kind.FLOW)
    for name, own in given.items():
        label, values = (
            name if isinstance(name, Label) else Label("inflow", name),
            np.asarray(own, float),
        )
        if values.ndim != 2 or values.shape[1] != river.steps:
            raise ModelError(
                f"{label} has shape {values.shape}, but the model has {river.steps} steps."
            )
        series[label] = values * volumes if label.key == "inflow" else values
    counts = {len(values) for values in (*series.values(), names) if values is not None}
    if len(counts) != 1 or 0 in counts or not series:
        raise ModelError(
            f"every reservoir needs the same number of traces, but got {sorted(counts)}."
        )
    traces = Traces.of(np.tile(river.inflow, (counts.pop(), 1, 1)), names, weights)
    return traces.with_series(river, series)

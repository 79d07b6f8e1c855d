"""Limits on release and spill together: hard ones, a soft target, and the outlets' capacity."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...errors import ModelError
from ...inputs.sections import Quantity, Section
from ...inputs.units import Kind
from ..base import Part, Snapshot
from ..draft import Draft, Label, Limit, LinearLimit
from ..lake.survey import along, by_storage, stacked
from ..network import picked


class Capacity(Section):
    storage: Quantity
    flow: Quantity


class Keys(Section):
    min: Quantity | None = None
    max: Quantity | None = None
    target: Quantity | None = None
    shortage_cost: Quantity | None = None
    capacity: Capacity | None = None


@dataclasses.dataclass(eq=False)
class Outflow(Part):
    keys = {"node.outflow": Keys}

    outlets: list[int]  # the nodes with a capacity
    targets: list[int]
    limits: Sequence[Limit] = ()
    items: dict[str, list[Label]] = dataclasses.field(default_factory=dict)

    @classmethod
    def declare(cls, draft: Draft) -> Self | None:
        if not (nodes := draft.having("outflow")):
            return None
        owed, wanted = np.zeros((2, draft.steps, len(draft.nodes)))
        for i in nodes:
            owed[:, i], wanted[:, i] = _declare_limits(draft, i)
        outlets, targets = draft.having("outflow.capacity"), draft.having("outflow.target")
        draft.by_step |= {
            "outflow_owed": np.maximum(owed, wanted),
            "outflow_target": wanted[:, targets],
        }
        if outlets:
            found = [by_storage(draft, i, "outflow.capacity", "flow", Kind.FLOW) for i in outlets]
            draft.constants["outlet_curve"] = stacked([curve for curve, _ in found])
            draft.by_step["outlet_time"] = np.stack([lengths for _, lengths in found], 1)
        return cls(
            outlets,
            targets,
            [Limit(draft.label(i, "outflow.capacity")) for i in outlets],
            {"demands": [draft.label(i, "outflow.target") for i in targets]} if targets else {},
        )

    def inequality(self, now: Snapshot) -> Array:
        capacity = (
            along(now["outlet_curve"], picked(now.storage, self.outlets)) * now["outlet_time"]
        )
        return picked(now.total("release", "spill"), self.outlets) - capacity

    def columns(self, now: Snapshot) -> dict[str, Array]:
        return {"shortage": now.total("outflow.target")} if self.targets else {}

    def tables(self, now: Snapshot) -> dict[str, dict[str, Array]]:
        if not self.targets:
            return {}
        wanted, outflow = now["outflow_target"], picked(now.total("release", "spill"), self.targets)
        return {"demands": {"amount": wanted, "shortage": jnp.maximum(wanted - outflow, 0)}}

    def need(self, now: Snapshot) -> Array:
        return now["outflow_owed"]


def _declare_limits(draft: Draft, i: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the least outflow, and the target."""
    labels = (draft.label(i, key) for key in ("release", "spill"))
    leaving = [draft.controls[label] for label in labels if label in draft.controls]
    adding, taking = ({control.label: sign for control in leaving} for sign in (1.0, -1.0))
    least = draft.series(i, "outflow.min", Kind.FLOW)
    most = draft.series(i, "outflow.max", Kind.FLOW, np.inf)
    wanted = draft.series(i, "outflow.target", Kind.FLOW)
    if draft.spec(i, "outflow.min") is not None:
        possible = np.minimum(sum(control.high for control in leaving), most)
        draft.ordered(draft.label(i, "outflow.min and the most that may flow out"), least, possible)
        draft.limits.append(LinearLimit(draft.label(i, "outflow.min"), taking, -least))
    if draft.spec(i, "outflow.max") is not None:
        draft.ordered(draft.label(i, "release.min and outflow.max"), leaving[0].low, most)
        draft.limits.append(LinearLimit(draft.label(i, "outflow.max"), adding, most))
    if draft.spec(i, "outflow.target") is not None:
        limit = LinearLimit(draft.label(i, "outflow.target"), taking, -wanted)
        draft.add_soft_limit(limit, i, "outflow.shortage_cost", rank=2)
    elif draft.spec(i, "outflow.shortage_cost") is not None:
        raise ModelError(f"{draft.label(i, 'outflow.shortage_cost')} needs an outflow.target.")
    return least, wanted

"""The release of every node, which is the turbine flow where there is a plant."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
from jax import Array

from ...inputs.sections import Quantity, Section
from ...inputs.units import Kind
from ..base import Link, Operation, Part, Snapshot
from ..draft import Control, Draft


class Keys(Section):
    min: Quantity | None = None
    max: Quantity | None = None
    benefit: Quantity | None = None
    guess: Quantity | None = None


@dataclasses.dataclass(eq=False)
class Release(Part):
    keys = {"node.release": Keys}

    links: Sequence[Link] = ()

    @classmethod
    def declare(cls, draft: Draft) -> Self:
        for i in range(len(draft.nodes)):
            low = draft.series(i, "release.min", Kind.FLOW)
            high = draft.series(i, "release.max", Kind.FLOW, np.inf)
            draft.ordered(draft.label(i, "release.min and release.max"), low, high)
            guessed = draft.spec(i, "release.guess") is not None
            control = Control(
                draft.label(i, "release"),
                low,
                high,
                -draft.series(i, "release.benefit", Kind.VOLUME_PRICE),
                "supply",
                moved(i, draft.outlets[i]),
                rank=(0, i),
                bound_keys=("release.min", "release.max"),
                guess=draft.series(i, "release.guess", Kind.FLOW) if guessed else None,
            )
            draft.draws[draft.add_control(control)] = i, 1.0
        draft.by_step["least_release"] = np.stack(
            [c.low for c in draft.controls.values() if c.label.key == "release"], 1
        )
        return cls([Link("river", node.name, node.downstream) for node in draft.nodes])

    def columns(self, now: Snapshot) -> dict[str, Array]:
        return {"release": now.p[: now.network.size]}

    def need(self, now: Snapshot) -> Array:
        return now["least_release"]

    def operate(self, run: Operation, node: int) -> None:
        """All outflow counts as release, until the spill takes its part."""
        run[run.label(node, "release")] = run.outflow[node]


@dataclasses.dataclass(eq=False)
class Passing(Part):
    """What a simulation does with outflow that the storage cannot give, or water it cannot hold."""

    turn = 2

    @classmethod
    def declare(cls, draft: Draft) -> Self:
        return cls()

    def operate(self, run: Operation, node: int) -> None:
        release = run.label(node, "release")
        if run.protective:
            run.cut(run.lacking(node), [release])
        if run.protective or node in run.passing:
            run[release] += run.surplus(node)


def moved(source: int, target: int | None, arriving: float = 1.0) -> dict[int, float]:
    """The moves of a control that takes water from one state to another, or out of the system."""
    return {source: -1.0} | ({} if target is None else {target: arriving})

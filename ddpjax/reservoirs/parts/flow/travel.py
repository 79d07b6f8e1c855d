"""Travel time: outflow takes whole steps to reach the node downstream."""

import dataclasses
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from ...errors import ModelError
from ...inputs.sections import Quantity, Section
from ...inputs.units import Kind
from ..base import Part
from ..draft import MOST_STATES, Draft


class Keys(Section):
    steps: Annotated[int, Field(ge=0, le=MOST_STATES)]
    in_transit: Quantity | None = None


@dataclasses.dataclass(eq=False)
class Travel(Part):
    """Each step of travel is a state, which hands its water on to the next."""

    keys = {"node.travel": Keys}

    @classmethod
    def declare(cls, draft: Draft) -> Self | None:
        nodes = [i for i in draft.having("travel") if draft.spec(i, "travel.steps")]
        states = len(draft.initial) + sum(draft.spec(i, "travel.steps") for i in nodes)
        draft.check_size(states, len(draft.nodes))
        for i in nodes:
            travel, target = draft.spec(i, "travel"), draft.downstream[i]
            with draft.about(draft.label(i, "travel")):
                if target is None:
                    raise ModelError("travel time needs a `downstream`.")
                if travel.in_transit is None:
                    raise ModelError(
                        "in_transit is missing. Give the flow that is on its way at the start, "
                        "or 0."
                    )
                flows, lengths = draft.reader.points(travel.in_transit, Kind.FLOW)
                if len(flows) not in (1, travel.steps) or not np.isfinite(flows).all():
                    raise ModelError(
                        f"in_transit needs one finite value, or {travel.steps}, but has "
                        f"{len(flows)}."
                    )
            for volume in flows * np.resize(lengths, travel.steps):
                state = draft.add_state(float(volume), is_water=True)
                draft.carried[target, state] = 1.0
                draft.outlets[i] = target = state
        return cls() if nodes else None

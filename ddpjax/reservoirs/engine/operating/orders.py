"""What a policy is: it decides on orders from what is known, and each step carries them out."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...system.river import River
from ...system.statement import Label


class Orders(NamedTuple):
    """Arrays start with the axes (traces, steps). NaN leaves a choice to the step."""

    outflow: Any  # of each node
    planned: Any  # each control, but for the releases
    firm: Any  # whether outflow may not rise to meet a need
    failed: Any  # whether the policy found no decision

    @classmethod
    def none(cls, river: River, *axes: int) -> "Orders":
        widths = river.network.size, len(river.network.controls)
        outflow, planned = (np.full((*axes, width), np.nan) for width in widths)
        return cls(outflow, planned, np.ones(axes, bool), np.zeros(axes, bool))

    @classmethod
    def following(cls, river: River, controls: np.ndarray, binding: Any = True) -> "Orders":
        """A plan's outflows from reservoirs, and those of its `controls` that are `binding`.

        They are NaN where the plan failed.
        """
        network, failed = river.network, np.isnan(controls).any(-1)
        outflow = controls @ network.outflows.T
        outflow[..., network.reservoirs :] = np.nan
        return cls(outflow, np.where(binding, controls, np.nan), np.ones_like(failed), failed)


class Known(NamedTuple):
    """All that a policy may know of each trace."""

    states: np.ndarray  # (traces, states), at the step's start
    inflow: np.ndarray  # (traces, steps so far, nodes)
    series: Mapping[Label, np.ndarray] = {}  # any others that differ: (traces, steps so far)


class Policy:
    """This one orders nothing, which is the standard operating policy."""

    sees_inflow = False  # whether it knows the inflow of the step that it decides
    is_schedule = False  # whether its orders stand even where they break limits
    is_complete = (
        False  # whether orders for every control stand as they are, if they keep the limits
    )
    follows_rule = False  # whether each step adds the orders of the model's rule curves

    def decide(self, step: int, known: Known) -> Orders | None:
        """For this step, and any that follow it. None leaves all the rest to themselves."""
        return None


class RuleCurve(Policy):
    follows_rule = True


@dataclasses.dataclass
class Schedule(Policy):
    """Orders for all steps, which are settled beforehand."""

    orders: Orders
    is_schedule: bool = True

    def decide(self, step: int, known: Known) -> Orders:
        return self.orders

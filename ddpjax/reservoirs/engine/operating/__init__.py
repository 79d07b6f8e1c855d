"""The one loop that operates a river: a policy decides, the inflow comes, and the step is taken."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ....codegen.call import call_natively
from ....execution import mode, processes
from ....execution.compilation import compiled_fully
from ...system.audit import RankCheck
from ...system.river import River
from ..run import Run
from ..traces import Traces
from .orders import Known, Orders, Policy, RuleCurve, Schedule
from .step import Numbers, Stepper

__all__ = ["Known", "Operator", "Orders", "Policy", "Report", "RuleCurve", "Schedule", "operate"]

Report = Callable[[str], None]  # takes a few words on the progress


def say_nothing(news: str) -> None:
    pass


class Operator:
    """It keeps its compiled code, for rivers that differ from this one in their numbers alone."""

    def __init__(self, river: River):
        self.river, self._compile = river, functools.cache(self._build_steps)

    def operate(
        self,
        policy: Policy,
        traces: Traces | None = None,
        report: Report = say_nothing,
        river: River | None = None,
        start: np.ndarray | None = None,
    ) -> Run:
        """By default on the river's own inflow, and from its own first state."""
        river = river or self.river
        traces = traces or Traces.of(river.inflow[None])
        count, inflow, (numbers, axes) = (
            len(traces.names),
            traces.inflow,
            traces.stack(river, Numbers.of),
        )
        differs = tuple(jax.tree.leaves(jax.tree.map(lambda _, axis: axis == 0, numbers, axes)))
        take_steps = self._compile(
            differs, policy.is_schedule, policy.follows_rule, policy.is_complete
        )
        own = processes.list_own(count)
        numbers = jax.tree.map(lambda one, axis: one if axis is None else one[own], numbers, axes)
        with jax.enable_x64(True):
            numbers = jax.device_put(numbers)
        states = [np.tile(river.initial_state if start is None else start, (count, 1, 1))]
        controls, fallbacks, unsolved, is_free, t = [], 0, 0, True, 0
        while t < river.steps:
            report(river.calendar.label(t))
            seen = np.s_[:, : t + policy.sees_inflow]
            series = {label: values[seen] for label, values in traces.series.items()}
            orders = policy.decide(t, Known(states[-1][:, -1], inflow[seen], series))
            is_free &= orders is None
            orders = orders or Orders.none(river, count, river.steps - t)
            coming = inflow[:, t : t + orders.failed.shape[1]]
            given = states[-1][:, -1], coming, orders
            with jax.enable_x64(True), mode.python_flow():
                found = take_steps(numbers, np.int64(t), *jax.tree.map(lambda one: one[own], given))
            reached, chosen, solved = processes.collect(jax.device_get(found), count, given)
            states.append(reached)
            controls.append(chosen)
            fallbacks, unsolved = fallbacks + orders.failed.sum(), unsolved + (~solved).sum()
            t += coming.shape[1]
        return Run(
            river,
            traces,
            np.concatenate(states, 1),
            np.concatenate(controls, 1),
            RankCheck(along_river=is_free, with_zones=policy.follows_rule),
            fallbacks=int(fallbacks),
            unsolved=int(unsolved),
        )

    def _build_steps(self, differs: tuple[bool, ...], *kind: bool) -> Any:
        """`differs` says, for each leaf of the numbers, whether each trace has its own."""
        stepper = Stepper(self.river, *kind)

        def take_steps(numbers: Numbers, first: Any, *by_trace: Any) -> Any:
            def follow(numbers: Numbers, *own: Any) -> Any:
                return call_natively(stepper.take_steps, numbers, first, *own)[0]

            axes = jax.tree.unflatten(
                jax.tree.structure(numbers), [0 if own else None for own in differs]
            )
            return jax.vmap(follow, (axes, 0, 0, 0))(numbers, *by_trace)

        return compiled_fully(take_steps)


def operate(
    river: River, policy: Policy, traces: Traces | None = None, report: Report = say_nothing
) -> Run:
    return Operator(river).operate(policy, traces, report)

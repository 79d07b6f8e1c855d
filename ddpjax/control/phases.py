"""Problems that follow one another, as one problem.

Its steps are those of each phase, with one more between two phases. That step holds the earlier
one's terminal loss and constraints, and applies the reset. Its state and control are dicts, with a
slot for every array of any phase. Arrays with the same place and shape share a slot. A slot that
the present phase does not use keeps its value, or is a control that is fixed at 0.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..problem import Problem
from ..solution import Solution
from ..solve import solve
from ..tracing.layout import Layout
from ..tracing.restatement import (
    evaluate,
    reach_state,
)
from .phase import Phase, PhaseResult, PlacedPhase, Slots, concatenate, get_own_state, repeat

PyTree = Any


class PhasedSolution(NamedTuple):
    """A `PhaseResult` for each phase, and what they share. `whole` can start another solve."""

    phases: tuple[PhaseResult, ...]
    objective: Array
    params: PyTree
    success: Array
    whole: Solution


class Phases:
    """Phases with their own dynamics, limits and state sizes, which are optimised together.

    The losses of all add up. Their `params` are dicts, which are merged by name, as their
    `free_params` are. For a free duration, make a phase's `dt` a function of a free parameter.

    Attributes:
        problem: all phases as one `Problem`, for `CompiledSolver` or `solve_ensemble`.
        guess: its controls.
        states: its states, if any phase has a guess for them.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> first = ddpjax.Problem(lambda x, p, t: p @ p, lambda x, p, t: x + p, [0.0, 0.0], 1)
        >>> second = first.replace(initial_state=[0.0], terminal_state=[3.0])
        >>> phases = ddpjax.Phases([
        ...     ddpjax.Phase(first, jnp.zeros((1, 2))),
        ...     ddpjax.Phase(second, jnp.zeros((1, 1)), reset=lambda x: x[:1] + x[1:]),
        ... ])
        >>> [round(float(x), 3) for x in phases.solve().phases[1].states[:, 0]]
        [2.0, 3.0]
    """

    def __init__(self, phases: Sequence[Phase]):
        if not phases or not all(isinstance(one, Phase) for one in phases):
            raise TypeError("Phases needs a list of ddpjax.Phase(problem, guess).")
        if phases[0].reset is not None:
            raise TypeError("A reset leads into its phase, so the first phase can have none.")
        params, free = (_merge(phases, name) for name in ("params", "free_params"))
        self._parts: list[PlacedPhase] = []
        for number, phase in enumerate(phases):
            first = self._parts[-1].end + 1 if number else 0
            self._parts.append(PlacedPhase.of(phase, number, first, params, free))
        self._idle_state = _fill_slots([part.put_state(part.start) for part in self._parts])
        idle = _fill_slots([part.put_control(part.phase.guess) for part in self._parts])
        self._idle_control = {name: jnp.zeros_like(rows[0]) for name, rows in idle.items()}
        self.problem = self._join(params, free)
        self.guess = self._stack_controls([part.phase.guess for part in self._parts])
        self.states = (
            self._stack_states() if any(one.states is not None for one in phases) else None
        )

    def solve(self, guess: PhasedSolution | None = None, **options: Any) -> PhasedSolution:
        """From the phases' guesses, or from an earlier solution. The options go to `solve`."""
        if guess is not None:
            return self.split(solve(self.problem, guess.whole, **options))
        return self.split(solve(self.problem, self.guess, states=self.states, **options))

    def split(self, solution: Solution) -> PhasedSolution:
        """A solution of `problem`, by phase."""
        results = tuple(part.cut(solution) for part in self._parts)
        return PhasedSolution(
            results, solution.objective, solution.params, solution.success, solution
        )

    def _join(self, params: PyTree, free: Any) -> Problem:
        first, last = self._parts[0], self._parts[-1]
        changes: dict[str, Any] = {
            name: functools.partial(last.call_at_end, name)
            for name in ("terminal_loss", "terminal_inequality", "terminal_equality")
            if getattr(last.problem, name) is not None
        }
        for name in ("inequality", "equality"):
            if self._list_terms(name):
                changes[name] = functools.partial(self._evaluate_terms, name)
        if any(part.problem.state_bounds is not None for part in self._parts):
            changes["state_bounds"] = self._bound_states() if params is None else self._bound_states

        def start(*params: PyTree) -> Slots:
            own = evaluate(first.problem, "initial_state", *params)
            return self._idle_state | first.put_state(own)

        low, high = zip(*(part.stack_bounds("control_bounds") for part in self._parts), strict=True)
        return Problem(
            lambda *at: sum(self._evaluate_terms("loss", *at).values()),
            self._transition,
            start if callable(first.problem.initial_state) else start(),
            last.end,
            control_bounds=(self._stack_controls(low), self._stack_controls(high)),
            params=params,
            free_params=free,
            **changes,
        )

    def _transition(self, x: Slots, p: Slots, t: Array, *params: PyTree) -> Slots:
        def take_step(part: PlacedPhase) -> Slots:
            own = part.list_arguments(x, p, t, *params)
            return x | part.put_state(reach_state(part.problem, *own), x)

        def reset(before: PlacedPhase, part: PlacedPhase) -> Slots:
            return x | part.put_state(part.reset(get_own_state(before.take_state(x)), *params), x)

        branches = [functools.partial(take_step, self._parts[0])]
        for before, part in zip(self._parts, self._parts[1:], strict=False):
            branches += [functools.partial(reset, before, part), functools.partial(take_step, part)]
        passed = sum((t >= part.end) * 1 + (t > part.end) for part in self._parts[:-1])
        return lax.switch(passed, branches)

    def _list_terms(self, name: str) -> list[tuple[PlacedPhase, str]]:
        """The functions that make up this one of the whole problem."""
        terms = [(part, name) for part in self._parts]
        terms += [(part, f"terminal_{name}") for part in self._parts[:-1]]
        return [(part, own) for part, own in terms if getattr(part.problem, own) is not None]

    def _evaluate_terms(self, name: str, *at: Any) -> dict[str, Array]:
        idle = -jnp.inf if name == "inequality" else 0
        return {
            f"{own} of phase {part.number}": part.call_if_due(own, idle, *at)
            for part, own in self._list_terms(name)
        }

    def _stack_controls(self, by_phase: Sequence[PyTree]) -> Slots:
        blocks = []
        for part, rows in zip(self._parts, by_phase, strict=True):
            blocks += [repeat(self._idle_control, part.problem.steps) | part.put_control(rows)]
            blocks += [repeat(self._idle_control, 1)]
        return concatenate(blocks[:-1])

    def _bound_states(self, *params: PyTree) -> tuple[Slots, Slots]:
        sides: list[list[Slots]] = [[], []]
        for part in self._parts:
            pair = part.stack_bounds("state_bounds", *params)
            for blocks, rows, far in zip(sides, pair, (-np.inf, np.inf), strict=True):
                none = {name: jnp.full_like(one, far) for name, one in self._idle_state.items()}
                blocks += [repeat(none, part.problem.steps) | part.put_state(rows), repeat(none, 1)]
        return concatenate(sides[0][:-1]), concatenate(sides[1][:-1])

    def _stack_states(self) -> Slots:
        held, blocks = self._idle_state, []
        for part in self._parts:
            blocks.append(
                repeat(held, part.problem.steps + 1) | part.put_state(part.guess_states())
            )
            held = {name: rows[-1] for name, rows in blocks[-1].items()}
        return concatenate(blocks)


def _merge(phases: Sequence[Phase], field: str) -> dict[str, Any] | None:
    merged: dict[str, Any] = {}
    for number, phase in enumerate(phases):
        if not isinstance(own := getattr(phase.problem, field), dict | None):
            raise TypeError(f"The params of phase {number} must be a dict, but are {own!r}.")
        for name, value in (own or {}).items():
            if not _are_same(merged.setdefault(name, value), value):
                raise ValueError(
                    f"{field}[{name!r}] differs between phase {number} and an earlier one. Phases "
                    "share it by its name, so give it the same value in all, or another name."
                )
    is_given = any(getattr(phase.problem, field) is not None for phase in phases)
    return merged if is_given else None


def _are_same(first: PyTree, second: PyTree) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return Layout.of(first) == Layout.of(second) and all(
        a is b
        or (not any(isinstance(one, jax.core.Tracer) for one in (a, b)) and np.array_equal(a, b))
        for a, b in pairs
    )


def _fill_slots(by_phase: list[Slots]) -> Slots:
    """Each from the first phase that has it."""
    return {name: value for slots in reversed(by_phase) for name, value in slots.items()}

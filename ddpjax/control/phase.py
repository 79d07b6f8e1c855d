"""One phase, and where it lies in the steps and slots of the whole problem."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..problem import Problem, as_arrays
from ..solution import Solution
from ..tracing.blueprint import initial_state_of, split
from ..tracing.layout import Layout
from ..tracing.restatement import (
    Remembered,
    add_rows,
    constrain_end,
    evaluate,
    flatten,
    get_own_control,
    restate,
)
from ..tree import Tree
from .simulation import simulate

PyTree = Any
Slots = dict[str, Any]


class Phase(NamedTuple):
    """One of several `Phases`.

    Attributes:
        problem: with its own functions, limits, state and number of steps. Its t counts from 0.
            After the first phase, its `initial_state` is only a guess, which gives the shapes.
        guess: its controls.
        reset: `x -> initial state`, from the last state of the phase before. It gets `params` if
            `problem` has any. By default, that state goes on as it is.
        states: a guess for its states, as in `solve`.
    """

    problem: Problem
    guess: PyTree
    reset: Callable[..., Any] | None = None
    states: PyTree = None


class PhaseResult(NamedTuple):
    """One phase's part of the solution, in its own shapes. The objective has its terminal loss."""

    states: PyTree
    controls: PyTree
    costates: PyTree
    objective: Array


@dataclasses.dataclass(frozen=True, eq=False)
class PlacedPhase:
    """A phase, and where it lies in the whole."""

    phase: Phase
    problem: Problem  # restated, with the params of all phases
    number: int
    first: int  # of its steps
    state: Layout
    control: Layout
    dtype: Any

    @classmethod
    def of(cls, phase: Phase, number: int, first: int, params: PyTree, free: Any) -> "PlacedPhase":
        problem, guess = phase.problem, as_arrays(phase.guess)
        if isinstance(problem.horizon, Tree):
            raise TypeError(f"Phase {number} has a Tree, but a phase needs a number of steps.")
        if problem.params is not None:
            problem = problem.replace(params=params, free_params=free)
        try:
            shapes = split(problem, guess)[0].shapes
        except (TypeError, ValueError) as error:
            error.add_note(f"This is in phase {number}, counted from 0.")
            raise
        phase = phase._replace(problem=problem, guess=guess)
        plain = _constrain_controls(constrain_end(restate(problem)), shapes.control)
        return cls(phase, plain, number, first, shapes.state, shapes.control, shapes.dtype)

    @property
    def end(self) -> int:
        """The step after its last one."""
        return self.first + self.problem.steps

    @property
    def start(self) -> PyTree:
        return lax.stop_gradient(initial_state_of(self.problem))

    def put_state(self, x: PyTree, like: Slots | None = None) -> Slots:
        slots = _put(self.state, x, self.dtype)
        return slots if like is None else {n: one.astype(like[n].dtype) for n, one in slots.items()}

    def put_control(self, p: PyTree) -> Slots:
        return _put(self.control, p, self.dtype)

    def take_state(self, x: Slots) -> PyTree:
        return _take(self.state, x)

    def list_arguments(self, x: Slots, p: Slots, t: Array, *params: PyTree) -> tuple[Any, ...]:
        step = jnp.clip(t - self.first, 0, self.problem.steps - 1)
        return self.take_state(x), _take(self.control, p), step, *self._choose_params(params)

    def call_at_end(self, name: str, x: Slots, *params: PyTree) -> PyTree:
        return getattr(self.problem, name)(self.take_state(x), *self._choose_params(params))

    def call_if_due(
        self, name: str, idle: float, x: Slots, p: Slots, t: Array, *params: Any
    ) -> Any:
        is_terminal = name.startswith("terminal")

        def call() -> Array:
            if is_terminal:
                found = self.call_at_end(name, x, *params)
            else:
                found = getattr(self.problem, name)(*self.list_arguments(x, p, t, *params))
            return jnp.asarray(found if name.endswith("loss") else flatten(found), self.dtype)

        is_due = t == self.end if is_terminal else (t >= self.first) & (t <= self.end - 1)
        return lax.cond(
            is_due, call, lambda: jnp.full(jax.eval_shape(call).shape, idle, self.dtype)
        )

    def reset(self, x: PyTree, *params: PyTree) -> PyTree:
        """Its first state, from the last one of the phase before."""
        params, own = self._choose_params(params), Layout.of(initial_state_of(self.phase.problem))
        if self.phase.reset is not None:
            x = self.phase.reset(x, *params)
            x = jnp.asarray(x) if own.is_array and isinstance(x, list | tuple) else as_arrays(x)
        if Layout.of(x) != own:
            raise ValueError(
                f"Phase {self.number} has a state of shape {own}, but gets {Layout.of(x)} from the "
                "phase before. Give it a `reset` that returns its own shape."
            )
        previous = evaluate(self.phase.problem, "previous_control", *params)
        return x if previous is None else Remembered(x, previous)

    def stack_bounds(self, name: str, *params: PyTree) -> list[PyTree]:
        """Low and high, with a row for each step."""
        layout, steps = self.state if name == "state_bounds" else self.control, self.problem.steps
        sides = evaluate(self.problem, name, *params) or (None, None)
        return [
            layout.unflatten(layout.broadcast(name, side, self.dtype, (steps,), far))
            for side, far in zip(sides, (-np.inf, np.inf), strict=True)
        ]

    def guess_states(self) -> PyTree:
        problem, guess, _, states = self.phase
        states = simulate(problem, guess).states if states is None else as_arrays(states)
        if problem.previous_control is not None:
            rows = repeat(self.start.previous, 1), get_own_control(guess)
            states = Remembered(states, concatenate(rows))
        wanted = tuple((problem.steps + 1, *shape) for shape in self.state.shapes)
        if Layout.of(states) != Layout(self.state.structure, wanted):
            raise ValueError(
                f"The states of phase {self.number} have shape {Layout.of(get_own_state(states))}, "
                f"but need {problem.steps + 1} rows, each shaped as its initial_state."
            )
        return states

    def cut(self, solution: Solution) -> PhaseResult:
        def select(slots: Slots, count: int) -> Slots:
            return {name: rows[self.first : self.first + count] for name, rows in slots.items()}

        steps, params = self.problem.steps, () if solution.params is None else (solution.params,)
        x, p = select(solution.states, steps + 1), select(solution.controls, steps)
        losses = jax.vmap(lambda *at: self.call_if_due("loss", 0, *at, *params))
        total = losses(select(solution.states, steps), p, np.arange(self.first, self.end)).sum()
        if self.problem.terminal_loss is not None:
            total += self.call_at_end(
                "terminal_loss", {n: one[-1] for n, one in x.items()}, *params
            )
        costates = self.take_state(select(solution.costates, steps + 1))
        return PhaseResult(
            get_own_state(self.take_state(x)),
            _take(self.control, p),
            get_own_state(costates),
            total,
        )

    def _choose_params(self, params: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        return () if self.problem.params is None else params


def _constrain_controls(problem: Problem, layout: Layout) -> Problem:
    """Bounds that are a function become constraints, so that those of other phases stay bounds."""
    if not callable(bounds := problem.control_bounds):
        return problem

    def exceed(x: PyTree, p: PyTree, *rest: Any) -> Array:
        own, pairs = flatten(p), zip(bounds(x, *rest), (-np.inf, np.inf), strict=True)
        low, high = (
            layout.broadcast("control_bounds", one, own.dtype, (), far) for one, far in pairs
        )
        return jnp.stack([low - own, own - high])

    inequality = add_rows(problem.inequality, {"control_bounds": exceed})
    return problem.replace(control_bounds=None, inequality=inequality)


def _name_slots(layout: Layout) -> list[str]:
    numbered = jax.tree.leaves_with_path(layout.structure.unflatten(range(len(layout.shapes))))
    return [f"{jax.tree_util.keystr(path)}{layout.shapes[i]}" for path, i in numbered]


def _put(layout: Layout, tree: PyTree, dtype: Any) -> Slots:
    pairs = zip(_name_slots(layout), layout.structure.flatten_up_to(tree), strict=True)
    return {name: jnp.asarray(leaf, dtype) for name, leaf in pairs}


def _take(layout: Layout, slots: Slots) -> PyTree:
    return layout.structure.unflatten([slots[name] for name in _name_slots(layout)])


def get_own_state(x: PyTree) -> PyTree:
    return x.state if isinstance(x, Remembered) else x


def repeat(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def concatenate(blocks: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *blocks)

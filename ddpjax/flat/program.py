"""A problem in the one flat form that the methods and the derivative rule work on.

    minimise f(w)   such that   c(w) = 0,   low ≤ w ≤ high

Row t of w is (xₜ, uₜ, slacks), for t = 0 .. N. Row t of c is (T(xₜ, uₜ) − xₜ₊₁, rows − slacks),
where the rows are all general constraints: an inequality's slack is at most 0, an equality's is 0.
Whatever does not exist at a step, such as u_N, is a variable fixed at 0. So is x₀, at its value.
`numerics.topology` has the same for a tree.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..codegen.hints import keeping_nans
from ..execution import caches
from ..numerics.newton import Expansion, Jacobian
from ..numerics.riccati import Dynamics
from ..numerics.separable import Hessian, Separable
from ..numerics.shapes import Constraints, Controls, Sides, State, States, Variables
from ..numerics.small import is_small
from ..numerics.topology import Topology
from ..tracing.blueprint import Blueprint, Shapes

# As in other solvers, a bound this large is no bound.
INFINITE = 1e19

# Separable controls for each constraint. An estimate of where merging pays: it has not been timed.
_WORTH_MERGING = 3

_STAGE_ROWS = ("control_low", "control_high", "inequality", "equality")
TERMINAL_ROWS = ("terminal_inequality", "terminal_equality")


class Point(NamedTuple):
    """Variables and multipliers, for the Lagrangian f + y·c + z₀·(low − w) + z₁·(w − high)."""

    w: Variables
    y: Constraints
    z: Sides


class Guess(NamedTuple):
    start: State  # x₀, and the guess of the free parameters
    controls: Controls
    states: States | None = None
    warm: Point | None = None  # from an earlier solution, shaped for this program


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What a method may rely on, whatever the functions are."""

    bounded: bool  # whether there may be an inequality of any kind
    linear: bool
    linear_dynamics: bool
    linear_rows: bool
    terminal_rows: bool

    @property
    def linear_constraints(self) -> bool:
        return self.linear_dynamics and self.linear_rows


@caches.lru_cache(256)
def row_slices(blueprint: Blueprint) -> dict[str, slice]:
    """Where each kind of general constraint lies among the k rows."""
    sizes = {name: layout.size for name, layout in blueprint.outputs.items()}
    if "control_bounds" in sizes:
        for name, reads in zip(
            _STAGE_ROWS, blueprint.functions["control_bounds"].reads, strict=False
        ):
            if "x" in reads:
                sizes[name] = blueprint.shapes.control.size
    slices, start = {}, 0
    for name in (*_STAGE_ROWS, *TERMINAL_ROWS):
        if name in sizes:
            slices[name] = slice(start, start + sizes[name])
            start += sizes[name]
    return slices


@caches.lru_cache(256)
def _find_separable(blueprint: Blueprint, n: int, m: int, k: int) -> Separable:
    least = _WORTH_MERGING * (n + k)
    if is_small(m) or m < least:
        return Separable()
    chosen = np.all([function.separable_controls for function in blueprint.functions.values()], 0)
    return Separable((False,) * n + tuple(chosen.tolist()) if chosen.sum() >= least else ())


@dataclasses.dataclass(frozen=True)
class Form(abc.ABC):
    """What the interior point needs of a program."""

    shapes: Shapes
    traits: Traits
    topology: Topology
    bounds: Sides

    @property
    def horizon(self) -> int:
        return self.shapes.horizon

    @property
    def dtype(self) -> np.dtype:
        return self.shapes.dtype

    @property
    def n(self) -> int:
        return self.shapes.state.size + self.shapes.free.size

    @property
    def m(self) -> int:
        return self.shapes.control.size

    @property
    def k(self) -> int:
        return self.bounds.shape[-1] - self.n - self.m

    @property
    def steps(self) -> Array:
        return jnp.arange(self.horizon, dtype=jnp.int32)

    def copy_free_params(self, w: Variables) -> Variables:
        """From the first row to every state, since they are one variable."""
        if not self.shapes.free.size:
            return w
        free = slice(self.shapes.state.size, self.n)
        return w.at[1 : self.horizon + 1, free].set(w[:1, free])

    @abc.abstractmethod
    def transition(self, v: Array, t: Array) -> Array:
        """From one stage's state and control."""

    @abc.abstractmethod
    def residuals(self, w: Array) -> Array:
        """c(w)."""

    @abc.abstractmethod
    def expand(self, w: Array, y: Array, weight: Array | float = 1.0) -> Expansion:
        """With the Hessian of weight·f + y·c."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program(Form):
    """The form that calls the user's functions."""

    blueprint: Blueprint
    stated: tuple[str, ...] = dataclasses.field(metadata={"static": True})  # fields of `Problem`
    consts: dict[str, list[Array]]
    params: list[Array]
    # Whether the Hessian is that of the loss alone.
    gauss_newton: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def rows(self) -> dict[str, slice]:
        return row_slices(self.blueprint)

    @property
    def separable(self) -> Separable:
        return _find_separable(self.blueprint, self.n, self.m, self.k)

    @property
    def is_exactly_linear(self) -> bool:
        """Linear, with no jump that derivatives would miss."""
        functions = self.blueprint.functions.values()
        return self.traits.linear and not any(function.may_jump for function in functions)

    def call(self, name: str, x: Array, u: Array, t: Array, output: int = 0) -> Array:
        return self.blueprint.functions[name](self.consts[name], self.params, x, u, t)[output]

    def start(self, w: Array) -> Array:
        """The user's x₀, which may follow from the free parameters."""
        if "initial_state" not in self.consts:
            return w[0, : self.shapes.state.size]
        return self.call(
            "initial_state", w[0, : self.n], w[0, self.n : self.n + self.m], jnp.int32(0)
        )

    def loss(self, v: Array, t: Array) -> Array:
        return self.call("loss", v[: self.n], v[self.n :], t)

    def transition(self, v: Array, t: Array) -> Array:
        return self.call("transition", v[: self.n], v[self.n :], t)

    def terminal_loss(self, v: Array, t: Array) -> Array:
        if "terminal_loss" not in self.consts:
            return jnp.zeros((), self.dtype)
        return self.call("terminal_loss", v[: self.n], v[self.n :], t)

    def control_bounds(self, x: Array, t: Array) -> Array:
        """Low and high, (2, m), at this state."""
        if "control_bounds" not in self.consts:
            return self.bounds[:, t, self.n : self.n + self.m]
        unused = jnp.zeros(self.m, self.dtype)
        return stack_sides(*(self.call("control_bounds", x, unused, t, side) for side in (0, 1)))

    def stage_rows(self, v: Array, t: Array) -> Array:
        return self._rows(_STAGE_ROWS, v, t)

    def terminal_rows(self, v: Array, t: Array) -> Array:
        return self._rows(TERMINAL_ROWS, v, t)

    def row(self, name: str, v: Array, t: Array) -> Array:
        x, u = v[: self.n], v[self.n :]
        if name == "control_low":
            value = self.call("control_bounds", x, u, t, 0) - u
        elif name == "control_high":
            value = u - self.call("control_bounds", x, u, t, 1)
        else:
            value = self.call(name, x, u, t)
        if is_equality(name):
            return value
        # A limit at infinity becomes a constraint that always holds.
        return jnp.where(
            value <= (-INFINITE if name.startswith("control") else -jnp.inf), -1, value
        )

    def _rows(self, names: tuple[str, ...], v: Array, t: Array) -> Array:
        parts = [
            self.row(name, v, t) if name in names else jnp.zeros(rows.stop - rows.start, self.dtype)
            for name, rows in self.rows.items()
        ]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, self.dtype)

    def over_stages(
        self, stage: Callable[..., Any], terminal: Callable[..., Any], w: Array, *more: Array
    ) -> Any:
        """Stack `stage(v, t, *more)` for each step, and `terminal` for each end."""
        horizon, inputs = self.horizon, (self.topology.by_stage(w, self.n, self.m), *more)

        def end(v: Array, *more: Array) -> Any:
            return terminal(v, jnp.int32(horizon), *more)

        v, *more_by_step = (rows[:horizon] for rows in inputs)
        body = jax.vmap(stage)(v, self.steps, *more_by_step)
        ends = jax.vmap(end)(*(rows[horizon:] for rows in inputs))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), body, ends)

    def losses(self, w: Array) -> Array:
        return self.over_stages(self.loss, self.terminal_loss, w)

    def objective(self, w: Array) -> Array:
        return self.topology.weighted(self.losses(w)).sum()

    def row_values(self, w: Array) -> Array:
        return self.over_stages(self.stage_rows, self.terminal_rows, w)

    def residuals(self, w: Array) -> Array:
        n, m, topology = self.n, self.m, self.topology
        reached = jax.vmap(self.transition)(topology.by_stage(w, n, m)[: self.horizon], self.steps)
        defects = topology.padded(reached - topology.reached(w)[:, :n])
        if not self.k:
            return defects
        return jnp.concatenate([defects, self.row_values(w) - w[:, n + m :]], 1)

    def lagrangian(self, w: Array, y: Array) -> Array:
        """f + y·c, where y is not conditional."""
        return self.objective(w) + (y * self.residuals(w)).sum()

    def gradient(self, w: Array) -> Array:
        slopes = self.over_stages(jax.grad(self.loss), jax.grad(self.terminal_loss), w)
        return jnp.pad(self.topology.by_row(slopes, self.n), ((0, 0), (0, self.k)))

    def jacobian(self, w: Array) -> Jacobian:
        n, transition = self.n, self.blueprint.functions["transition"]
        # Merged controls far outnumber the constraints.
        differentiate = jax.jacrev if (separable := self.separable) else jax.jacfwd
        count = self.horizon if transition.slope_reads else 1
        v, steps = self.topology.by_stage(w, n, self.m)[:count], self.steps[:count]
        if transition.keeps_state:
            on_control = differentiate(functools.partial(self.call, "transition"), 1)
            dynamics = Dynamics(
                None, jax.vmap(on_control)(v[:, :n], v[:, n:], steps), self.topology
            )
        else:
            slopes = jax.vmap(differentiate(self.transition))(v, steps)
            dynamics = Dynamics(slopes[..., :n], slopes[..., n:], self.topology)
        if not self.k:
            return Jacobian(dynamics, None, separable)
        if separable and self._has_constant_rows:
            rows = differentiate(self.stage_rows)(jnp.zeros_like(v[0]), steps[0])[None]
        else:
            rows = self.over_stages(
                differentiate(self.stage_rows), differentiate(self.terminal_rows), w
            )
        return Jacobian(dynamics, rows, separable)

    @property
    def _has_constant_rows(self) -> bool:
        """Only equalities can: an inequality loses its slope where its limit is infinite."""
        return (
            set(self.rows) == {"equality"} and not self.blueprint.functions["equality"].slope_reads
        )

    def hessian(self, w: Array, y: Array, weight: Array | float = 1.0) -> Hessian | None:
        """Of weight·f + y·c in (x, u), by step. Affine functions are left out; None if all are."""
        curved = {name for name, f in self.blueprint.functions.items() if not f.is_affine}
        if not curved:
            return None
        if self.gauss_newton:
            curved &= {"loss", "terminal_loss"}

        def lagrangian(terminal: bool, v: Array, t: Array, y: Array) -> Array:
            total = jnp.zeros((), self.dtype)
            if ("terminal_loss" if terminal else "loss") in curved:
                total += weight * (self.terminal_loss if terminal else self.loss)(v, t)
            if not terminal and "transition" in curved:
                total += (y[: self.n] * self.transition(v, t)).sum()
            for name, rows in self.rows.items():
                if (name in TERMINAL_ROWS) == terminal and source_of(name) in curved:
                    total += (y[self.n :][rows] * self.row(name, v, t)).sum()
            return total

        stage, last = (
            functools.partial(_hessian_of, functools.partial(lagrangian, end), self.separable)
            for end in (False, True)
        )
        return self.over_stages(stage, last, w, y)

    def expand(self, w: Array, y: Array, weight: Array | float = 1.0) -> Expansion:
        return Expansion(
            *keeping_nans(lambda: (self.losses(w), self.residuals(w))),
            self.gradient(w),
            self.jacobian(w),
            self.hessian(w, y, weight),
        )


def _hessian_of(
    function: Callable[..., Array], separable: Separable, v: Array, *more: Array
) -> Hessian:
    """One direction gives the whole diagonal of the separable controls."""
    if not separable:
        return Hessian(jax.hessian(function)(v, *more))
    kept = np.flatnonzero(np.logical_not(separable.chosen))
    directions = np.vstack([kept[:, None] == np.arange(len(v)), separable.chosen]).astype(v.dtype)
    bend = jax.linearize(lambda v: jax.grad(function)(v, *more), v)[1]
    block, separate = separable.split(jax.vmap(bend)(directions))
    return Hessian(block[:-1], separate[-1], separable)


def is_equality(name: str) -> bool:
    return name in ("equality", "terminal_equality")


def source_of(name: str) -> str:
    """The field of `Problem` that a kind of row comes from."""
    return "control_bounds" if name.startswith("control") else name


def stack_sides(low: Array, high: Array) -> Array:
    return jnp.stack(
        [jnp.where(low <= -INFINITE, -jnp.inf, low), jnp.where(high >= INFINITE, jnp.inf, high)]
    )

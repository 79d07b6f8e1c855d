"""A problem in the one flat form that the methods and the derivative rule work on.

    minimise f(w)   such that   c(w) = 0,   low ≤ w ≤ high

Row t of w is (xₜ, uₜ, slacks), for t = 0 .. N. Row t of c is (T(xₜ, uₜ) − xₜ₊₁, rows − slacks),
where the rows are all general constraints: an inequality's slack is at most 0, an equality's is 0.
Whatever does not exist at a step, such as u_N, is a variable fixed at 0. So is x₀, at its value.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .numerics.newton import Expansion, Jacobian
from .numerics.riccati import Dynamics
from .tracing.blueprint import Blueprint

# As in other solvers, a bound this large is no bound.
INFINITE = 1e19

_STAGE_ROWS = ("control_low", "control_high", "inequality", "equality")
TERMINAL_ROWS = ("terminal_inequality", "terminal_equality")


class Point(NamedTuple):
    """Variables and multipliers, for the Lagrangian f + y·c + z₀·(low − w) + z₁·(w − high)."""

    w: Array  # (N+1, n+m+k)
    y: Array  # (N+1, n+k)
    z: Array  # (2, N+1, n+m+k)


@functools.lru_cache(maxsize=256)
def row_slices(blueprint: Blueprint) -> dict[str, slice]:
    """Where each kind of general constraint lies among the k rows."""
    sizes = {name: layout.size for name, layout in blueprint.outputs.items()}
    if "control_bounds" in sizes:
        for name, reads in zip(
            _STAGE_ROWS, blueprint.functions["control_bounds"].reads, strict=False
        ):
            if "x" in reads:
                sizes[name] = blueprint.control.size
    slices, start = {}, 0
    for name in (*_STAGE_ROWS, *TERMINAL_ROWS):
        if name in sizes:
            slices[name] = slice(start, start + sizes[name])
            start += sizes[name]
    return slices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    blueprint: Blueprint = dataclasses.field(metadata={"static": True})
    stated: frozenset[str] = dataclasses.field(metadata={"static": True})  # fields of `Problem`
    consts: dict[str, list[Array]]
    params: list[Array]
    bounds: Array  # low and high: (2, N+1, n+m+k)

    @property
    def horizon(self) -> int:
        return self.blueprint.horizon

    @property
    def dtype(self) -> np.dtype:
        return self.blueprint.dtype

    @property
    def n(self) -> int:
        return self.blueprint.state.size

    @property
    def m(self) -> int:
        return self.blueprint.control.size

    @property
    def k(self) -> int:
        return sum(rows.stop - rows.start for rows in self.rows.values())

    @property
    def rows(self) -> dict[str, slice]:
        return row_slices(self.blueprint)

    @property
    def steps(self) -> Array:
        return jnp.arange(self.horizon, dtype=jnp.int32)

    @property
    def fixed(self) -> Array:
        return self.bounds[0] == self.bounds[1]

    @property
    def bounded(self) -> bool:
        """Whether there may be an inequality of any kind."""
        return any(name.endswith(("bounds", "inequality")) for name in self.stated)

    @property
    def is_linear(self) -> bool:
        return all(function.is_affine for function in self.blueprint.functions.values())

    @property
    def is_exactly_linear(self) -> bool:
        """`is_linear`, with no jump that derivatives would miss."""
        return self.is_linear and not any(f.may_jump for f in self.blueprint.functions.values())

    @property
    def has_linear_constraints(self) -> bool:
        return self.has_linear_rows and self.blueprint.functions["transition"].is_affine

    @property
    def has_linear_rows(self) -> bool:
        return all(self.blueprint.functions[source_of(name)].is_affine for name in self.rows)

    def call(self, name: str, x: Array, u: Array, t: Array, output: int = 0) -> Array:
        return self.blueprint.functions[name](self.consts[name], self.params, x, u, t)[output]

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

    def over_steps(
        self,
        stage: Callable[..., Array],
        terminal: Callable[..., Array] | None,
        w: Array,
        *more: Array,
    ) -> Array:
        """Stack `stage(v, t, *more)` for t < N and `terminal` (or zeros) for t = N."""
        v = w[:, : self.n + self.m]
        body = jax.vmap(stage)(v[:-1], self.steps, *(array[:-1] for array in more))
        if terminal is None:
            last = jnp.zeros(body.shape[1:], body.dtype)
        else:
            last = terminal(v[-1], jnp.int32(self.horizon), *(array[-1] for array in more))
        return jnp.concatenate([body, last[None]])

    def losses(self, w: Array) -> Array:
        return self.over_steps(self.loss, self.terminal_loss, w)

    def row_values(self, w: Array) -> Array:
        return self.over_steps(self.stage_rows, self.terminal_rows, w)

    def residuals(self, w: Array) -> Array:
        """c(w)."""
        n, m = self.n, self.m
        defects = jax.vmap(self.transition)(w[:-1, : n + m], self.steps) - w[1:, :n]
        defects = jnp.pad(defects, ((0, 1), (0, 0)))
        if not self.k:
            return defects
        return jnp.concatenate([defects, self.row_values(w) - w[:, n + m :]], 1)

    def lagrangian(self, w: Array, y: Array) -> Array:
        """f + y·c."""
        return self.losses(w).sum() + (y * self.residuals(w)).sum()

    def gradient(self, w: Array) -> Array:
        slopes = self.over_steps(jax.grad(self.loss), jax.grad(self.terminal_loss), w)
        return jnp.pad(slopes, ((0, 0), (0, self.k)))

    def jacobian(self, w: Array) -> Jacobian:
        n, transition = self.n, self.blueprint.functions["transition"]
        count = self.horizon if transition.slope_reads else 1
        v, steps = w[:count, : n + self.m], self.steps[:count]

        def slope(argument: int) -> Array:
            function = functools.partial(self.call, "transition")
            return jax.vmap(jax.jacfwd(function, argument))(v[:, :n], v[:, n:], steps)

        dynamics = Dynamics(None if transition.keeps_state else slope(0), slope(1))
        if not self.k:
            return Jacobian(dynamics, None)
        rows = self.over_steps(jax.jacfwd(self.stage_rows), jax.jacfwd(self.terminal_rows), w)
        return Jacobian(dynamics, rows)

    def hessian(self, w: Array, y: Array, weight: Array | float = 1.0) -> Array | None:
        """Of weight·f + y·c in (x, u), by step. Affine functions are left out; None if all are."""
        curved = {name for name, f in self.blueprint.functions.items() if not f.is_affine}
        if not curved:
            return None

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

        stage, last = (jax.hessian(functools.partial(lagrangian, end)) for end in (False, True))
        return self.over_steps(stage, last, w, y)

    def expand(self, w: Array, y: Array, weight: Array | float = 1.0) -> Expansion:
        return Expansion(
            self.losses(w),
            self.residuals(w),
            self.gradient(w),
            self.jacobian(w),
            self.hessian(w, y, weight),
        )


def is_equality(name: str) -> bool:
    return name in ("equality", "terminal_equality")


def source_of(name: str) -> str:
    """The field of `Problem` that a kind of row comes from."""
    return "control_bounds" if name.startswith("control") else name


def stack_sides(low: Array, high: Array) -> Array:
    return jnp.stack(
        [jnp.where(low <= -INFINITE, -jnp.inf, low), jnp.where(high >= INFINITE, jnp.inf, high)]
    )

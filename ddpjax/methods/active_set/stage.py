"""One step's limits on the control, as rows that are affine in it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...flat.program import Point, Program
from ...numerics.dense.box_qp import box_qp
from ...numerics.dense.stage_qp import StageSolution, stage_qp
from ...numerics.shapes import (
    Control,
    Count,
    Stage,
    Trajectory,
)
from ...numerics.small import inverse_root, matvec, vecmat

_GENERAL = ("inequality", "equality")


class Reachable(NamedTuple):
    """Limits low ≤ directions · xₜ₊₁ ≤ high, outside which later constraints cannot be met."""

    directions: Float[Array, "r n"]
    low: Float[Array, "steps r"]
    high: Float[Array, "steps r"]


class Limits(NamedTuple):
    """low ≤ rows · Δp ≤ high."""

    rows: Float[Array, "rows m"]
    low: Float[Array, " rows"]
    high: Float[Array, " rows"]
    size: Float[Array, " rows"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stages:
    """The rows are the control itself, the general constraints, the next state, and its reach."""

    program: Program
    reachable: Reachable | None
    scale: Stage  # of (x, p)

    @property
    def limits_state(self) -> bool:
        return bool({"state_bounds", "terminal_state"} & set(self.program.stated))

    @property
    def is_box(self) -> bool:
        general = set(_GENERAL) & set(self.program.stated)
        return not (self.limits_state or general or self.reachable is not None)

    @property
    def is_free(self) -> bool:
        return self.is_box and not self.program.traits.bounded

    def excess(self, v: Stage, t: Count) -> Array:
        """(2, rows): each row's value less its low and its high limit."""
        program, n = self.program, self.program.n
        parts = [v[None, n:] - jnp.stack(program.control_bounds(v[:n], t))]
        for name in _GENERAL:
            if name in program.rows:
                bounds = program.bounds[:, t, n + program.m :][:, program.rows[name]]
                parts.append(program.row(name, v, t)[None] - bounds)
        if self.limits_state:
            parts.append(program.transition(v, t)[None] - program.bounds[:, t + 1, :n])
        if self.reachable is not None:
            directions, low, high = self.reachable
            parts.append(
                matvec(directions, program.transition(v, t))[None] - jnp.stack([low[t], high[t]])
            )
        return jnp.concatenate(parts, 1)

    def linearise(self, v: Stage, t: Count) -> tuple[Limits, Array]:
        """The limits on a change of control, and the Jacobian of `excess` in x."""
        n, excess, slopes = self.program.n, self.excess(v, t), jax.jacfwd(self.excess)(v, t)
        size = matvec(jnp.abs(slopes[1]), jnp.abs(v) + self.scale)
        return Limits(slopes[1, :, n:], -excess[0], -excess[1], size), slopes[..., :n]

    def minimise(
        self, hessian: Float[Array, "m m"], gradient: Control, limits: Limits
    ) -> StageSolution:
        if self.is_free:
            root = inverse_root(hessian)
            step = -vecmat(matvec(root, gradient), root)
            free = jnp.zeros(len(step), jnp.int32)
            return StageSolution(step, free, jnp.zeros_like(step), jnp.isfinite(step.sum()))
        if self.is_box:
            found = box_qp(hessian, gradient, limits.low, limits.high)
            return StageSolution(found.x, found.active, found.multipliers, found.success)
        return stage_qp(hessian, gradient, *limits)

    def point(
        self,
        v: Trajectory,
        costates: Float[Array, "steps n"],
        multipliers: Float[Array, "steps rows"],
    ) -> Point:
        """The program's point, from the plan (N+1, n+m), V' (N, n) and the rows' multipliers."""
        program, n, m = self.program, self.program.n, self.program.m
        on_controls, start = multipliers[:, :m], m
        on_rows = jnp.zeros((program.horizon, program.k), v.dtype)
        for name, rows in program.rows.items():
            if name in _GENERAL:
                values = multipliers[:, start : start + rows.stop - rows.start]
                start += rows.stop - rows.start
            else:
                values = jnp.maximum(on_controls if name == "control_high" else -on_controls, 0)
            on_rows = on_rows.at[:, rows].set(values)
        on_states = multipliers[:, start : start + n] if self.limits_state else 0 * costates
        last = ((0, 1), (0, 0))
        signed = jnp.concatenate(
            [
                jnp.pad(on_states, ((1, 0), (0, 0))),
                jnp.pad(on_controls, last),
                jnp.pad(on_rows, last),
            ],
            1,
        )
        z = jnp.maximum(jnp.stack([-signed, signed]), 0)
        return Point(
            jnp.clip(jnp.concatenate([v, program.row_values(v)], 1), *program.bounds),
            jnp.pad(jnp.concatenate([costates + on_states, on_rows], 1), last),
            jnp.where(
                jnp.isfinite(program.bounds) & ~(program.bounds[0] == program.bounds[1])[None], z, 0
            ),
        )

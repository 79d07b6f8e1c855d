"""A linear program as plain arrays, so that its iterations never call the user's functions."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.newton import Expansion
from ..numerics.small import at_step, matvec
from .program import Form, Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AffineProgram(Form):
    """The same program, evaluated from its expansion at w = 0."""

    at_zero: Expansion
    slopes: Array  # of each stage's loss, in its own state and control

    @classmethod
    def of(cls, program: Program) -> "AffineProgram":
        zero = jnp.zeros_like(program.bounds[0])
        at_zero = program.expand(zero, zero[:, program.m :])
        slopes = program.over_stages(jax.grad(program.loss), jax.grad(program.terminal_loss), zero)
        return cls(
            program.shapes, program.traits, program.topology, program.bounds, at_zero, slopes
        )

    def transition(self, v: Array, t: Array) -> Array:
        (a, b, _), x = self.at_zero.jacobian.dynamics, v[: self.n]
        carried = x if a is None else matvec(at_step(a, t), x)
        offset = at_step(self.at_zero.residuals, t)[: self.n]
        return carried + matvec(at_step(b, t), v[self.n :]) + offset

    def residuals(self, w: Array) -> Array:
        return self.at_zero.residuals + self.at_zero.jacobian.times(w)

    def expand(self, w: Array, y: Array, weight: Array | float = 1.0) -> Expansion:
        own = self.topology.by_stage(w, self.n, self.m)
        return self.at_zero._replace(
            losses=self.at_zero.losses + (self.slopes * own).sum(1), residuals=self.residuals(w)
        )

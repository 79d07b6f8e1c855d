"""A linear program as plain arrays, so that its iterations never call the user's functions."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from .numerics.newton import Expansion, Jacobian
from .numerics.small import at_step, matvec
from .program import Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AffineProgram(Program):
    """The same program, evaluated from its expansion at w = 0."""

    at_zero: Expansion

    @classmethod
    def of(cls, program: Program) -> "AffineProgram":
        zero = jnp.zeros_like(program.bounds[0])
        at_zero = program.expand(zero, zero[:, program.m :])
        return cls(program.blueprint, program.stated, {}, [], program.bounds, at_zero)

    def transition(self, v: Array, t: Array) -> Array:
        (a, b), x = self.at_zero.jacobian.dynamics, v[: self.n]
        carried = x if a is None else matvec(at_step(a, t), x)
        offset = at_step(self.at_zero.residuals, t)[: self.n]
        return carried + matvec(at_step(b, t), v[self.n :]) + offset

    def losses(self, w: Array) -> Array:
        return self.at_zero.losses + (self.at_zero.gradient * w).sum(1)

    def row_values(self, w: Array) -> Array:
        without_slacks = w.at[:, self.n + self.m :].set(0)
        return self.residuals(without_slacks)[:, self.n :]

    def residuals(self, w: Array) -> Array:
        return self.at_zero.residuals + self.at_zero.jacobian.times(w)

    def gradient(self, w: Array) -> Array:
        return self.at_zero.gradient

    def jacobian(self, w: Array) -> Jacobian:
        return self.at_zero.jacobian

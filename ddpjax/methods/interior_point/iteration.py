"""What every iteration does: measure the iterate, record it, and judge whether to stop."""

import abc
import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import Box
from ...numerics.reductions import largest
from ...numerics.riccati import Factor
from ...program import Point, Program
from ...solution import Residuals
from ...status import RUNNING, Status
from .. import optimality
from ..base import Result, Stopping, empty_history, first_true, record
from . import leap
from .direction import Local
from .restoration import Restoration
from .safeguarded import Safeguards
from .start import Start

# Iterations with no progress, near the limit of precision, after which to give up.
PATIENCE = 15


class State(NamedTuple):
    point: Point
    status: Array
    iteration: Array
    history: Array
    factor: tuple[Array, Array]  # its root and coupling, for the gains
    shift: Array  # the last one that was needed
    best_error: Array
    idle: Array  # iterations since the best error
    fled: Array  # whether the loss was seen to fall without limit
    restarted: Array
    leaps: leap.Leaps | None
    guards: Safeguards | None
    restoration: Restoration | None


@dataclasses.dataclass(frozen=True)
class Iteration(abc.ABC):
    program: Program
    box: Box
    first: Start
    stopping: Stopping
    smoothing: float
    until_feasible: Array | bool

    def init(self) -> State:
        program, zero = self.program, jnp.zeros((), self.program.dtype)
        stages, n, m = program.horizon + 1, program.n, program.m
        return State(
            point=self.first.point,
            status=jnp.int32(RUNNING),
            iteration=jnp.int32(0),
            history=empty_history(self.stopping.capacity, program.dtype),
            factor=(jnp.zeros((stages, m, m), zero.dtype), jnp.zeros((stages, m, n), zero.dtype)),
            shift=zero,
            best_error=zero + jnp.inf,
            idle=jnp.int32(0),
            fled=jnp.bool_(False),
            restarted=jnp.bool_(False),
            leaps=None,
            guards=None if program.is_linear else Safeguards.first(self.first.barrier),
            restoration=None if program.is_linear else Restoration.idle(zero),
        )

    def step(self, state: State) -> State:
        """Judge the iterate, factorise there, and move on unless it is the last."""
        local = self._examine(state)
        now = local.measure
        improved = now.error < 0.9 * state.best_error
        state = state._replace(
            history=record(state.history, state.iteration, now.objective, now.residuals),
            best_error=jnp.where(improved, now.error, state.best_error),
            idle=jnp.where(improved, 0, state.idle + 1),
        )
        bounds_a_step = jnp.maximum(self.box.total / len(local.point.w), 1)
        least = self.smoothing or 0.03 * self.stopping.tol * now.yardstick.loss / bounds_a_step
        move = functools.partial(self.move, state, local, jnp.asarray(least, self.program.dtype))
        if state.leaps is None:
            state = move()
        else:
            leaping = (state.leaps.left > 0) & ~(now.error <= self.stopping.tol)
            leaping &= state.iteration < self.stopping.max_iterations
            state = lax.cond(leaping, lambda: self._leap(state, local), move)
        return state._replace(iteration=state.iteration + (state.status == RUNNING))

    @abc.abstractmethod
    def move(self, state: State, local: Local, least_barrier: Array) -> State:
        """Set the status and the factor, and step if the solve goes on."""

    def finish(self, state: State) -> Result:
        objective, *residuals = state.history[state.iteration]
        w, y, z = state.point
        return Result(
            Point(w, y, z if len(z) else jnp.zeros_like(self.box.bounds)),
            objective,
            state.status,
            state.iteration,
            state.history,
            Residuals(*residuals),
            Factor(state.factor[0], *state.factor).gains(),
            self.first.scale,
            self.first.loss_unit,
        )

    def _examine(self, state: State) -> Local:
        point = state.point
        if state.restoration is None:
            expansion = self.program.expand(point.w, point.y)
            expansion = expansion._replace(gradient=jnp.where(state.fled, 0, expansion.gradient))
        else:
            weight = jnp.where(state.restoration.active, state.restoration.loss_weight, 1)
            expansion = self.program.expand(point.w, point.y, weight)
        now = optimality.measure(expansion, point, self.box, self.first.scale, self.first.loss_unit)
        distances = self.box.distances(point.w)
        if self.smoothing:
            off_centre = jnp.where(self.box.present, distances * point.z - self.smoothing, 0)
            error = largest(jnp.abs(off_centre)) / jnp.maximum(self.smoothing, now.yardstick.loss)
            now = now._replace(residuals=now.residuals._replace(complementarity=error))
        return Local(self.box, point, distances, self.box.central(1.0, distances), expansion, now)

    def status(
        self,
        state: State,
        local: Local,
        *,
        diverted: Array,
        infeasible: Array,
        unbounded: Array,
        stuck: Array | bool,
    ) -> Array:
        """While `diverted`, the multipliers are those of a search for feasibility."""
        now, tol, eps = local.measure, self.stopping.tol, float(jnp.finfo(self.program.dtype).eps)
        stuck |= (state.idle > PATIENCE) & (state.best_error < 1e3 * eps)
        stuck |= (state.idle > 4 * PATIENCE) & (now.error < eps**0.4)
        solved = (now.error <= tol) & ~diverted
        return first_true(
            (~optimality.is_finite(local.expansion), Status.NON_FINITE),
            (solved, Status.SMOOTHED if self.smoothing else Status.CONVERGED),
            (self.until_feasible & (now.residuals.primal <= tol), Status.CONVERGED),
            (infeasible & (now.residuals.primal > tol), Status.INFEASIBLE),
            (unbounded, Status.UNBOUNDED),
            (jnp.asarray(stuck), Status.STALLED),
            (state.iteration >= self.stopping.max_iterations, Status.MAX_ITERATIONS),
            otherwise=RUNNING,
        )

    def _leap(self, state: State, local: Local) -> State:
        assert state.leaps is not None
        point, leaps = leap.step(local, state.leaps, self.first.point, self.stopping.tol)
        return state._replace(point=point, leaps=leaps, best_error=state.best_error + jnp.inf)

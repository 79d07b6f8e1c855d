"""What every iteration does: measure the iterate, record it, and judge whether to stop."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...flat.program import Point, Traits
from ...numerics.box import Box
from ...numerics.newton import Expansion
from ...numerics.reductions import largest
from ...numerics.shapes import Count, Flag, Gains, Records, Scalar, Variables
from ...status import RUNNING, Status
from .. import drift, optimality
from ..base import Stopping, empty_history, first_true, record
from ..optimality import Allowances
from .direction import Linearisation
from .options import Options
from .start import Start


class ProgressSettings(NamedTuple):
    """When to give up at the limit of precision. `patience` is IPOPT's `acceptable_iter`.

    The rest is empirical: far from that limit, a solve may idle for long and still converge.
    """

    improvement: float = 0.9  # the factor on the best error that counts as progress
    patience: int = 15  # iterations with none, at the limit of precision, before giving up
    precision_ulps: float = 1e3
    long_patience: int = 60  # the same, near the optimum
    least_barrier: float = 0.03  # of what `tol` allows; IPOPT's is 1/11


PROGRESS = ProgressSettings()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setup:
    """What stays the same throughout a solve."""

    traits: Traits
    box: Box
    first: Start
    stopping: Stopping
    until_feasible: Flag | None
    options: Options = dataclasses.field(metadata={"static": True})
    warm: bool = dataclasses.field(metadata={"static": True})

    def find_step_sizes(self, size: Variables) -> Variables:
        """By which a step is damped, and judged too long."""
        return jnp.maximum(size, self.first.least_sizes[None])

    def least_barrier(self, local: Linearisation) -> Scalar:
        if self.options.smoothing:
            return jnp.asarray(self.options.smoothing, local.loss.dtype)
        bounds_a_step = jnp.maximum(self.box.total / len(local.point.w), 1)
        return PROGRESS.least_barrier * self.stopping.tol * local.loss / bounds_a_step


class Iterate(NamedTuple):
    point: Point
    status: Count
    running: Flag  # whether that is `RUNNING`
    iteration: Count
    history: Records
    gains: Gains
    shift: Scalar  # the last one that was needed
    allowances: Allowances  # by which it was found optimal, if it was
    best_error: Scalar
    idle: Count  # iterations since the best error
    no_interior: Flag  # see `no_interior.py`

    @classmethod
    def first(cls, setup: Setup, steps: int, n: int, m: int) -> "Iterate":
        point, zero = setup.first.point, jnp.zeros_like(setup.first.barrier)
        return cls(
            point=point,
            status=jnp.int32(RUNNING),
            running=jnp.bool_(True),
            iteration=jnp.int32(-1),
            history=empty_history(setup.stopping.capacity, zero.dtype),
            gains=jnp.zeros((steps, m, n), zero.dtype),
            shift=zero,
            allowances=Allowances.none(point.w, point.y),
            best_error=zero + jnp.inf,
            idle=jnp.int32(0),
            no_interior=jnp.bool_(False),
        )


def examine(setup: Setup, iterate: Iterate, expansion: Expansion) -> tuple[Iterate, Linearisation]:
    """Begin the next iteration."""
    box, point, iteration = setup.box, iterate.point, iterate.iteration + 1
    now = optimality.measure(expansion, point, box, setup.first.scale, setup.first.loss_unit)
    distances = box.distances(point.w)
    if smoothing := setup.options.smoothing:
        off_centre = jnp.where(box.present, distances * point.z - smoothing, 0)
        error = largest(jnp.abs(off_centre)) / jnp.maximum(smoothing, now.scales.loss)
        now = now._replace(residuals=now.residuals._replace(complementarity=error))
    improved = now.error < PROGRESS.improvement * iterate.best_error
    iterate = iterate._replace(
        iteration=iteration,
        history=record(iterate.history, iteration, now.objective, now.residuals),
        best_error=jnp.where(improved, now.error, iterate.best_error),
        idle=jnp.where(improved, 0, iterate.idle + 1),
    )
    return iterate, Linearisation(
        box, point, expansion, distances, box.central(1.0, distances), now
    )


def update_status(
    setup: Setup,
    iterate: Iterate,
    local: Linearisation,
    *,
    seeking_feasibility: Flag,
    infeasible: Flag,
    unbounded: Flag,
    stuck: Flag | bool,
) -> Iterate:
    """While `seeking_feasibility`, the multipliers say nothing about the loss."""
    now, tol, eps = local.optimality, setup.stopping.tol, float(jnp.finfo(local.loss.dtype).eps)
    stuck |= (iterate.idle > PROGRESS.patience) & (
        iterate.best_error < PROGRESS.precision_ulps * eps
    )
    stuck |= (iterate.idle > PROGRESS.long_patience) & optimality.is_near_optimum(now.residuals)
    feasible = now.residuals.primal <= tol
    enough = False if setup.until_feasible is None else setup.until_feasible
    optimal = (now.error <= tol) & ~seeking_feasibility
    drifts, unresolved, allowances = lax.cond(
        optimal,
        lambda: (
            *drift.judge(local.expansion, local.point.w, local.box, now.scales, tol),
            optimality.find_allowances(local.expansion, now.scales, tol),
        ),
        lambda: (jnp.bool_(False), jnp.bool_(False), iterate.allowances),
    )
    status = first_true(
        (~optimality.is_finite(local.expansion), Status.NON_FINITE),
        (unresolved & ~drifts, Status.STALLED),
        (
            optimal & ~drifts,
            Status.SMOOTHED if setup.options.smoothing else Status.CONVERGED,
        ),
        (enough & feasible, Status.CONVERGED),
        (infeasible & ~feasible, Status.INFEASIBLE),
        (unbounded, Status.UNBOUNDED),
        (jnp.asarray(stuck), Status.STALLED),
        (iterate.iteration >= setup.stopping.max_iterations, Status.MAX_ITERATIONS),
        otherwise=RUNNING,
    )
    return iterate._replace(status=status, running=status == RUNNING, allowances=allowances)

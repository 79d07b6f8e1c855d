"""The backtracking line search of Wächter and Biegler (2006), with second-order corrections."""

from typing import NamedTuple

import jax.numpy as jnp

from ....flat.program import Program
from ....numerics import staging
from ....numerics.box import fraction_to_boundary, net
from ....numerics.newton import System
from ....numerics.reductions import largest, total
from ....numerics.shapes import Constraints, Count, Flag, Scalar, Sides, Variables
from ....numerics.staging import select, staged
from ..direction import Direction, Local, direction
from ..iteration import Setup
from .filter import FILTER, Filter, Merit, sufficient_decrease
from .trial import Line, Trial, evaluate


class SearchSettings(NamedTuple):
    """Section 2.4 of the paper."""

    corrections: int = 2  # p_max; theirs is 4, but a rollout corrects the dynamics already
    correction_decrease: float = 0.99  # κ_soc
    shortest: float = 1e-7  # α_min, which they compute
    rounding_ulps: float = 10.0  # of φ, as in their section 3.10
    noise_ulps: float = 2.0  # ours: the same for θ
    # Ours. With y = 0 the Hessian lacks the constraints' curvature, and a step can be absurd. One
    # that moves a variable by more sizes than this is not tried, and the next is damped.
    longest: float = 10.0


SEARCH = SearchSettings()


class Rules(NamedTuple):
    """What a step should reach, and what it may do."""

    barrier: Scalar
    fraction: Scalar  # τ, of the way to the boundary
    left_open: Constraints
    filter: Filter
    funnel: Scalar
    rolls_out: Flag
    undamped: Flag


class Aim(NamedTuple):
    rules: Rules
    here: Merit
    rounding: Scalar  # of φ
    corrections: Count  # how many second-order corrections may be tried


class Attempt(NamedTuple):
    number: Count  # −1 has Mehrotra's term, 0 is the plain step, then corrections, then halvings
    going: Flag
    fresh: Flag  # whether it needs a new direction
    targets: Sides  # for that direction
    residuals: Constraints
    violation: Scalar
    kept: Direction  # the accepted direction, or else the plain one
    length: Scalar  # along it
    slope: Scalar  # of φ along it
    w: Variables
    accepted: Flag
    switching: Flag
    too_long: Flag
    walled_in: Flag  # it improved on the iterate, and only older entries of the filter refused it


def weights(setup: Setup, local: Local) -> Constraints:
    """They turn c into a violation."""
    (n, m), scale = local.expansion.jacobian.sizes, setup.first.scale
    return 1 / jnp.concatenate([scale[:n], scale[n + m :]])[None]


def _merit(setup: Setup, local: Local, trial: Trial, left_open: Constraints) -> Merit:
    noise = (
        SEARCH.noise_ulps * jnp.finfo(trial.w.dtype).eps * local.optimality.scales.constraint_size
    )
    violation = jnp.maximum(jnp.abs(trial.residuals - left_open) - noise, 0) * weights(setup, local)
    return Merit(
        total(violation), trial.objective, local.box.log_barrier(trial.w, local.probabilities)
    )


def begin(
    setup: Setup, local: Local, rules: Rules, corrector: Sides, corrected: Flag
) -> tuple[Aim, Attempt]:
    """If `corrected`, the first try has Mehrotra's `corrector`."""
    w, expansion, (barrier, _, left_open, *_) = local.point.w, local.expansion, rules
    here = _merit(
        setup, local, Trial(w, local.optimality.objective, expansion.residuals), left_open
    )
    terms = total(expansion.jacobian.topology.weighted(jnp.abs(expansion.losses) + local.loss))
    rounding = (
        SEARCH.rounding_ulps
        * jnp.finfo(w.dtype).eps
        * (terms + barrier * jnp.abs(here.log_barrier))
    )
    exact = setup.traits.linear_rows & (rules.rolls_out | setup.traits.linear_dynamics)
    zero, yes, no = jnp.zeros((), w.dtype), jnp.bool_(True), jnp.bool_(False)
    first = Attempt(
        number=-corrected.astype(jnp.int32),
        going=yes,
        fresh=yes,
        targets=barrier - jnp.where(corrected, corrector, 0),
        residuals=expansion.residuals - left_open,
        violation=zero,
        kept=Direction.zero(local.point),
        length=zero + 1,
        slope=zero,
        w=w,
        accepted=no,
        switching=no,
        too_long=no,
        walled_in=no,
    )
    return Aim(rules, here, rounding, jnp.where(exact, 0, jnp.int32(SEARCH.corrections))), first


def search(
    program: Program, setup: Setup, local: Local, system: System, aim: Aim, first: Attempt
) -> Attempt:
    """Try the full step, then correct it for curvature, then shorten it."""

    def attempt(last: Attempt) -> Attempt:
        found = staging.cond(
            last.fresh,
            lambda: direction(local, system, last.targets, last.residuals),
            lambda: last.kept,
        )
        length, line = _on_line(setup, local, aim, last, found)
        trial = evaluate(program, local.box, system.factor, line)
        return _judged(setup, local, aim, last, found, length, trial)

    return staging.while_loop(lambda last: last.going, attempt, first)


@staged
def _on_line(
    setup: Setup, local: Local, aim: Aim, last: Attempt, found: Direction
) -> tuple[Scalar, Line]:
    longest = fraction_to_boundary(found.primal_shrinkage, aim.rules.fraction)
    length, c = jnp.where(last.fresh, longest, last.length / 2), local.expansion.residuals
    # A rollout is sequential, and with no bounds in the way the plain step usually serves.
    roll_out = aim.rules.rolls_out & ((last.number > 0) | setup.traits.bounded)
    w = local.box.clip(local.point.w + length * found.step.w)
    return length, Line(w, c - length * (c - aim.rules.left_open), roll_out)


@staged
def _judged(
    setup: Setup,
    local: Local,
    aim: Aim,
    last: Attempt,
    found: Direction,
    length: Scalar,
    trial: Trial,
) -> Attempt:
    number, here, corrections = last.number, aim.here, aim.corrections
    gradient = local.expansion.gradient - aim.rules.barrier * net(local.inverse_distances)
    slope = jnp.where(number > 0, last.slope, total(local.probabilities * gradient * found.step.w))
    correcting = last.fresh & (number > 0)
    there = _merit(setup, local, trial, aim.rules.left_open)
    there = there._replace(objective=there.objective - aim.rounding)
    predicted = slope * jnp.where(correcting, last.length, length)
    improved, switching = sufficient_decrease(here, there, aim.rules.barrier, predicted, local.loss)
    # Ours: a mean violation beyond the variables' own scale is never traded for objective.
    ceiling = jnp.maximum(here.violation, jnp.minimum(aim.rules.funnel, len(trial.w)))
    too_long = jnp.bool_(False)
    if not setup.traits.linear_constraints:
        reach = length * largest(jnp.abs(found.step.w) / local.optimality.scales.size)
        too_long = aim.rules.undamped & (number <= 0) & (reach > SEARCH.longest)
        # A long step that stays feasible and lowers the objective is how divergence shows.
        too_long &= ~(switching & improved & (there.violation <= FILTER.small_violation))
    improved &= (there.violation <= ceiling) & ~too_long
    accepted = improved & aim.rules.filter.admits(there, aim.rules.barrier)
    too_long &= number == 0

    helps = jnp.where(
        number > 0,
        there.violation < SEARCH.correction_decrease * last.violation,
        (there.violation >= here.violation) & (there.violation > 0),
    )
    following = jnp.where(
        (number < 0) | helps | accepted, number + 1, jnp.maximum(number, corrections) + 1
    )
    residuals = jnp.where(
        number < 0, last.residuals, length * last.residuals + trial.residuals - aim.rules.left_open
    )
    kept, length = select(accepted | ~correcting, (found, length), (last.kept, last.length))
    return Attempt(
        number=following,
        going=~accepted & ~too_long & ((length > SEARCH.shortest) | (following <= 0)),
        fresh=following <= corrections,
        targets=jnp.zeros_like(last.targets) + aim.rules.barrier,
        residuals=residuals,
        violation=there.violation,
        kept=kept,
        length=length,
        slope=slope,
        w=trial.w,
        accepted=accepted,
        switching=switching,
        too_long=too_long,
        walled_in=~accepted & (improved | last.walled_in),
    )


def outcome(aim: Aim, last: Attempt) -> tuple[Filter, Flag]:
    """The filter after the search, and whether a step was accepted unshortened.

    A filter that alone made the search fail is emptied, as by IPOPT's `filter_reset_trigger`.
    """
    augment = ~last.too_long & ~(last.accepted & last.switching) & (aim.here.violation > 0)
    unshortened = last.accepted & (last.number <= aim.corrections + 1)
    kept = aim.rules.filter.renewed(aim.rules.barrier, last.walled_in)
    return kept.added(aim.here, augment), unshortened

"""The linear iteration on the normal equations, for large programs, while they stay accurate.

It never ends a solve. At the first iterate that may be the last, or whose step is inaccurate or
gains little, it hands over to `linear`, whose Riccati sweeps are safer, and give the gains.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ...execution import control_flow, slots
from ...execution.compilation import compiled
from ...execution.control_flow import select
from ...flat.affine import AffineProgram
from ...numerics import schur
from ...numerics.reductions import largest
from ..base import print_iteration
from . import linear
from .direction import build_diagonal
from .iteration import Iterate, Setup, examine
from .no_interior import multipliers_diverge


class NormalEquationSettings(NamedTuple):
    """Empirical: they hand over to the sweeps before a poor step can cost iterations."""

    # The share of its own error that a step may add to the residuals, as in inexact Newton methods.
    forcing: float = 1e-2
    most_error: float = 1e-5
    proximal: float = 1e-4  # in μ: the weight of a variable with no bound, which must have one
    patience: int = 5  # iterations with no progress, which may mean that there is no optimum
    # From these sizes on they save a fifth or more, which repays compiling a second loop.
    least_work: float = 5e4  # in steps · (n + m)³
    least_width: int = 8  # n + m


NORMAL_EQUATIONS = NormalEquationSettings()


def are_faster(program: AffineProgram) -> bool:
    """Whether they apply, and are likely to be faster. This depends on the problem alone."""
    width = program.n + program.m
    return (
        program.traits.bounded
        and program.topology.branches is None
        and not program.at_zero.jacobian.separable
        and max(program.n, program.k) <= program.m
        and width >= NORMAL_EQUATIONS.least_width
        and program.horizon * width**3 >= NORMAL_EQUATIONS.least_work
    )


def run(program: AffineProgram, setup: Setup, first: Iterate, verbose: bool) -> Iterate:
    def body(fixed: tuple[AffineProgram, Setup], iterate: Iterate) -> Iterate:
        iterate = _iterate(*fixed, iterate)
        if verbose:
            line = functools.partial(print_iteration, iterate.history, iterate.iteration)
            control_flow.cond(iterate.running, line, lambda: None)
        return iterate

    no_gains: Any = None
    start, width = first._replace(gains=no_gains), program.n + program.m
    last = slots.iterate(lambda iterate: iterate.running, body, (program, setup), start, width)
    return last._replace(running=first.running, gains=first.gains)


@compiled
def _iterate(program: AffineProgram, setup: Setup, before: Iterate) -> Iterate:
    iterate, local = examine(setup, before, program.expand(before.point.w, before.point.y))
    now, stopping = local.optimality, setup.stopping
    # Whoever goes on examines this iterate again.
    handed_over = before._replace(running=jnp.bool_(False), history=iterate.history)

    def attempt() -> Iterate:
        shift = NORMAL_EQUATIONS.proximal * local.duality_measure
        system = schur.factorise(local.expansion.jacobian, *build_diagonal(local, shift))
        no_interior = iterate.no_interior | multipliers_diverge(setup, local)
        point, error = linear.take_step(
            setup, local, system, iterate._replace(no_interior=no_interior)
        )
        error = largest(jnp.abs(error / now.scales.constraint_size))
        accurate = error <= jnp.minimum(
            NORMAL_EQUATIONS.forcing * now.error, NORMAL_EQUATIONS.most_error
        )
        return select(accurate, iterate._replace(point=point, no_interior=no_interior), handed_over)

    goes_on = (now.error > stopping.tol) & (iterate.idle <= NORMAL_EQUATIONS.patience)
    goes_on &= iterate.iteration < stopping.max_iterations
    return lax.cond(goes_on, attempt, lambda: handed_over)

"""One solve: the start, and then the iteration that suits the program."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp

from ...flat.affine import AffineProgram
from ...flat.program import Form, Point
from ...numerics import riccati, staging
from ...numerics.one_kernel import fused
from ...numerics.shapes import Flag
from ...numerics.staging import staged_once
from ...numerics.topology import Topology
from ...solution import Residuals
from ...tracing.blueprint import Shapes
from ..base import Guess, Result, Stopping, show
from . import linear, normal_equations, warm_start
from .iteration import Iterate, Setup
from .nonlinear import iteration as nonlinear
from .start import start


def run(
    program: Form,
    guess: Guess,
    stopping: Stopping,
    smoothing: float = 0.0,
    until_feasible: Flag | None = None,
    verbose: bool = False,
) -> Result:
    # Only an `AffineProgram` keeps the user's code out of a piece, as one kernel requires.
    is_affine = isinstance(program, AffineProgram)
    box, first, steps = (_begin_at_once if is_affine else _begin)(program, guess, stopping)
    setup = Setup(program.traits, box, first, stopping, until_feasible, smoothing)
    state = _first_state(program.shapes, setup)
    singly = setup.traits.linear or verbose or staging.in_python()
    iteration: Any = _kind(setup).iteration if singly else nonlinear.iterations
    if steps is not None and not smoothing:
        state = nonlinear.from_warm_start(state, steps)

    def body(state: Any) -> Any:
        state = iteration(program, setup, state)
        if verbose:
            show(state.iterate.history, state.iterate.iteration)
        return state

    if isinstance(program, AffineProgram) and normal_equations.suit(program):
        state = state._replace(iterate=normal_equations.run(program, setup, state.iterate, verbose))
    last = staging.while_loop(lambda state: state.iterate.running, body, state)
    return _result(setup, program.topology, last.iterate)


def _kind(setup: Setup) -> ModuleType:
    return linear if setup.traits.linear else nonlinear


def _begin(program: Form, guess: Guess, stopping: Stopping) -> Any:
    box, plan, first = start(program, guess)
    if guess.warm is None:
        return box, first, None
    return box, *warm_start.start(program, box, guess.warm._replace(w=plan), first, stopping.tol)


@staged_once
def _begin_at_once(program: Form, guess: Guess, stopping: Stopping) -> Any:
    return fused(lambda: _begin(program, guess, stopping))


@staged_once
def _first_state(shapes: Shapes, setup: Setup) -> Any:
    n = shapes.state.size + shapes.free.size
    return _kind(setup).first(setup, Iterate.first(setup, n, shapes.control.size))


@staged_once
def _result(setup: Setup, topology: Topology, last: Iterate) -> Result:
    objective, *residuals = last.history[last.iteration]
    w, y, z = last.point
    return Result(
        Point(w, y, z if len(z) else jnp.zeros_like(setup.box.bounds)),
        objective,
        last.status,
        last.iteration,
        last.history,
        Residuals(*residuals),
        riccati.gains(*last.factor, topology.ends),
        setup.first.scale,
        setup.first.loss_unit,
    )

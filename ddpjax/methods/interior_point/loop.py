"""One solve: the start, and then the iteration that suits the program."""

import jax.numpy as jnp
from jax import Array, lax

from ...affine import AffineProgram
from ...numerics.box import Box
from ...numerics.one_kernel import fused
from ...program import Program
from ...status import RUNNING
from ..base import Guess, Result, Stopping, select
from . import leap
from .linear import LinearIteration
from .nonlinear import NonlinearIteration
from .start import start


def run(
    program: Program,
    guess: Guess,
    stopping: Stopping,
    smoothing: float = 0.0,
    until_feasible: Array | bool = False,
) -> Result:
    box = Box.of(program.bounds, program.bounded)
    # Only an `AffineProgram` keeps the user's code out of the loop, as a kernel requires.
    compact = fused if isinstance(program, AffineProgram) else lambda function: function()
    first = compact(lambda: start(program, guess, box, stopping.tol))
    kind = LinearIteration if program.is_linear else NonlinearIteration
    loop = kind(program, box, first, stopping, smoothing, until_feasible)
    state = loop.init()
    if not smoothing and first.leap is not None and first.leaps is not None:
        leaps = leap.Leaps(first.leaps, jnp.int32(first.point.z.size))
        state = state._replace(point=select(first.leaps > 0, first.leap, first.point), leaps=leaps)
    last = compact(lambda: lax.while_loop(lambda state: state.status == RUNNING, loop.step, state))
    return loop.finish(last)

"""The forward pass: from a point on the Newton line to one that follows the true dynamics."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ....execution import control_flow
from ....execution.compilation import compiled
from ....flat.program import Program
from ....numerics.box import Box
from ....numerics.newton import Feedback
from ....numerics.shapes import Constraints, Flag, Scalar, State, Variables
from ....numerics.small import matvec

# The share of the distance to a bound that a rollout's correction may use up. Empirical: with
# more, the iterates stick to the bounds.
_ROOM_FOR_CORRECTION = 0.7


class NewtonPoint(NamedTuple):
    """A point on the Newton line."""

    w: Variables
    residuals: Constraints  # that the step predicts there
    roll_out: Flag


class Trial(NamedTuple):
    w: Variables
    objective: Scalar
    residuals: Constraints


@compiled
def evaluate(program: Program, box: Box, feedback: Feedback, line: NewtonPoint) -> Trial:
    """The one compiled piece of a line search that holds the user's functions."""
    w = line.w
    if not program.traits.linear_dynamics:
        w = control_flow.when(line.roll_out, lambda _: _roll_out(program, box, feedback, line), w)
    w = program.copy_free_params(w)
    w, c = _reset_slacks(program, box, w, program.residuals(w), line.residuals)
    return Trial(w, program.objective(w), c)


def _roll_out(program: Program, box: Box, feedback: Feedback, line: NewtonPoint) -> Variables:
    """Simulate with feedback around the line, leaving only the defects that the step predicts.

    A correction may use up part of the distance to a bound; what does not fit stays a defect.
    """
    n, m, horizon, topology, w = program.n, program.m, program.horizon, program.topology, line.w

    def advance(x: State, inputs: tuple[Any, ...]) -> tuple[State, Any]:
        t, planned, gain, defect, controls, states = inputs
        change = matvec(gain, x - planned[:n])
        u = jnp.clip(planned[n:] + change[:m], controls[0], controls[1])
        if len(change) > m:  # In restoration the defects are controls too.
            defect = defect - change[m:]
        x = jnp.clip(program.call("transition", x, u, t) - defect, states[0], states[1])
        return x, (x, u)

    limits = (w[None] + _ROOM_FOR_CORRECTION * (box.bounds - w[None])).swapaxes(0, 1)
    inputs = (
        program.steps,
        topology.by_stage(w, n, m)[:horizon],
        feedback.gains(topology.ends),
        line.residuals[:horizon, :n],
        limits[:horizon, :, n : n + m],
        topology.reached(limits)[:, :, :n],
    )
    states, controls = topology.forward(advance, w[0, :n], inputs)
    return w.at[1 : horizon + 1, :n].set(states).at[:horizon, n : n + m].set(controls)


def _reset_slacks(
    program: Program, box: Box, w: Variables, c: Constraints, predicted: Constraints
) -> tuple[Variables, Constraints]:
    """Where an inequality has more room than the step predicted, its slack takes it up."""
    if not program.k:
        return w, c
    n, first = program.n, program.n + program.m
    spare = jnp.minimum(c - jnp.minimum(predicted, 0), 0)[:, n:]
    spare = jnp.where(box.fixed[:, first:], 0, spare)
    return w.at[:, first:].add(spare), c.at[:, n:].add(-spare)

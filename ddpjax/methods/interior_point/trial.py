"""The forward pass: from a point on the Newton line to one that follows the true dynamics."""

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import Box
from ...numerics.riccati import Factor
from ...numerics.small import matvec
from ...program import Program


def rolled_out(program: Program, box: Box, line: Array, factor: Factor, defects: Array) -> Array:
    """Simulate with feedback around `line`, leaving only the `defects` that the step predicts.

    A correction may use up part of the distance to a bound; what does not fit stays a defect.
    """
    if program.blueprint.functions["transition"].is_affine:
        return line
    n, m, gains = program.n, program.m, factor.gains()
    low, high = line[None] + 0.7 * (box.bounds - line[None])

    def advance(x: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        t, planned, gain, defect, controls, states = inputs
        feedback = matvec(gain, x - planned[:n])
        u = jnp.clip(planned[n:] + feedback[:m], controls[0], controls[1])
        if len(feedback) > m:  # In restoration the defects are controls too.
            defect = defect - feedback[m:]
        x = jnp.clip(program.call("transition", x, u, t) - defect, states[0], states[1])
        return x, (x, u)

    limits = jnp.stack([low, high], 1)
    inputs = (
        line[:-1, : n + m],
        gains,
        defects[:-1, :n],
        limits[:-1, :, n : n + m],
        limits[1:, :, :n],
    )
    states, controls = lax.scan(advance, line[0, :n], (program.steps, *inputs))[1]
    return line.at[1:, :n].set(states).at[:-1, n : n + m].set(controls)


def with_room_taken(
    program: Program, box: Box, w: Array, c: Array, predicted: Array
) -> tuple[Array, Array]:
    """Where an inequality has more room than the step predicted, its slack takes it up."""
    if not program.k:
        return w, c
    n, first = program.n, program.n + program.m
    spare = jnp.minimum(c - jnp.minimum(predicted, 0), 0)[:, n:]
    spare = jnp.where(box.fixed[:, first:], 0, spare)
    return w.at[:, first:].add(spare), c.at[:, n:].add(-spare)

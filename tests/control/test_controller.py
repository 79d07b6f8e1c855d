"""The controller for real time."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ddpjax


def test_few_iterations_converge_over_the_steps_and_a_failure_keeps_the_plan(caplog):
    problem = ddpjax.Problem(
        lambda x, p, t, goal: jnp.sum((x - goal) ** 2 + 0.1 * p**2),
        lambda x, p, t, goal: x + 0.2 * p,
        [0.0],
        12,
        control_bounds=(-1, 1),
        params=1.0,
    )
    controller = ddpjax.Controller(problem, np.zeros((12, 1)), max_iterations=2)
    x, plan, commands = np.zeros(1), controller.start(), []
    for step in range(25):
        with jax.log_compiles(step > 0):
            command, plan = controller.step(plan, x, 2.0)
        x, commands = x + 0.2 * np.asarray(command.control), [*commands, jax.device_get(command)]
    assert "Compiling" not in caplog.text
    assert commands[0].status == ddpjax.Status.MAX_ITERATIONS
    assert all(one.iterations <= 2 and abs(one.control[0]) <= 1 for one in commands)
    assert_allclose(x, 2, atol=1e-3)

    command, _ = controller.step(plan, x, np.nan)
    assert command.status == ddpjax.Status.NON_FINITE
    assert_allclose(command.control, plan.controls[0])

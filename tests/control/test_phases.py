"""Phases with other helpers, against the whole problem written out for IPOPT."""

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ddpjax

PUSH = ddpjax.Problem(
    lambda x, p, t: p**2 + 0.1 * t * x["a"],
    lambda x, p, t: {"a": x["a"] + p, "b": x["b"] + x["a"]},
    {"a": 0.0, "b": 0.0},
    3,
    control_bounds=lambda x, t: (-1, 0.4 + x["a"]),
    terminal_loss=lambda x: x["a"] ** 2,
    terminal_equality=lambda x: x["b"] - 1,
)
# Its logarithm is NaN for the states of the first phase.
GLIDE = ddpjax.Problem(
    lambda x, p, t, q: p @ p - 0.1 * jnp.log(x["a"] - 2),
    lambda x, p, t, q: {"a": x["a"] + p.sum()},
    {"a": 3.0},
    2,
    state_bounds=lambda q: ({"a": 2.1}, {"a": q["goal"]}),
    terminal_state=lambda q: {"a": q["goal"] - 0.1},
    params={"goal": 6.0, "kick": 3.0},
)


def build(reset=lambda x, q: {"a": x["a"] + q["kick"]}, states=None):
    glide = ddpjax.with_control_change(GLIDE, [0.0, 0.2], bounds=(-0.3, 0.3))
    glide = ddpjax.with_soft_constraints(glide, np.zeros((2, 2)), control_change=5.0)
    return ddpjax.Phases([ddpjax.Phase(PUSH, np.zeros(3)), ddpjax.Phase(*glide, reset, states)])


def by_ipopt(goal):
    opti = ca.Opti()
    p, u, missed = opti.variable(3), opti.variable(2, 2), opti.variable(2, 2)
    a, change = ca.vertcat(0, ca.cumsum(p)), ca.diff(ca.vertcat(ca.DM([[0, 0.2]]), u), 1, 0)
    later = a[-1] + 3 + ca.vertcat(0, ca.cumsum(ca.sum2(u)))
    opti.subject_to([p >= -1, p <= 0.4 + a[:3], ca.sum1(a[:3]) == 1, later[-1] == goal - 0.1])
    opti.subject_to(
        [ca.vec(one) >= 0 for one in (missed, missed + 0.3 - change, missed + 0.3 + change)]
    )
    first = ca.sumsqr(p) + 0.1 * (a[1] + 2 * a[2]) + a[-1] ** 2
    second = ca.sumsqr(u) - 0.1 * ca.sum1(ca.log(later[:2] - 2)) + 5 * ca.sum1(ca.vec(missed))
    opti.minimize(first + second)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    return map(opti.solve().value, (first, second, later, u))


@pytest.mark.slow
def test_phases_of_other_shapes_with_helpers_and_a_goal_that_moves():
    phases = build(states={"a": np.linspace(3, 6, 3)})
    solver = ddpjax.CompiledSolver(phases.problem, phases.guess, states=phases.states)
    for goal, found in ((6, phases.solve()), (5, phases.split(solver(params={"goal": 5.0})))):
        *objectives, states, controls = by_ipopt(goal)
        assert found.success
        assert_allclose([one.objective for one in found.phases], objectives, atol=1e-5)
        assert_allclose(found.phases[1].states["a"], states, atol=1e-5)
        assert_allclose(found.phases[1].controls.control, controls, atol=1e-5)
        assert found.phases[0].states["b"].shape == (4,)


def test_mistakes_name_the_phase():
    with pytest.raises(ValueError, match="Phase 1 has a state of shape .* `reset`"):
        build(reset=None).solve()
    with pytest.raises(ValueError, match=r"params\['goal'\] differs"):
        other = GLIDE.replace(params={"goal": 1.0})
        ddpjax.Phases([ddpjax.Phase(one, np.zeros((2, 2))) for one in (GLIDE, other)])

"""Helpers that turn a problem into another, against the problem written out."""

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ddpjax

GUESS = np.zeros((6, 1))
WANTED = np.array([0, 3, 3, -2, 0, 1.0])
BASE = ddpjax.Problem(
    lambda x, p, t: (p[0] - jnp.asarray(WANTED)[t]) ** 2,
    lambda x, p, t: x + p,
    [0.0],
    6,
    state_bounds=(-np.inf, 2.5),
    terminal_state=[1.0],
    inequality=lambda x, p, t: -p - 1,
)


def by_ipopt(extend):
    opti = ca.Opti()
    p = opti.variable(6)
    opti.minimize(ca.sumsqr(p - WANTED) + extend(opti, p, ca.cumsum(p)))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    return opti.solve().value(p)


def test_a_cost_and_a_limit_on_the_change():
    def extend(opti, p, x):
        change = ca.diff(ca.vertcat(0.5, p))
        opti.subject_to([x <= 2.5, x[-1] == 1, p >= -1, opti.bounded(-1.2, change, 0.8)])
        return 0.3 * ca.sumsqr(change)

    problem = ddpjax.with_control_change(
        BASE, [0.5], cost=lambda change: 0.3 * change @ change, bounds=(-1.2, 0.8)
    )
    solution = ddpjax.solve(problem, GUESS)
    assert_allclose(solution.controls[:, 0], by_ipopt(extend), atol=1e-6)
    assert_allclose(solution.states.previous[1:], solution.controls, atol=1e-8)


@pytest.mark.parametrize("penalty", [0.7, 100.0])
def test_soft_constraints_are_exact_above_their_multipliers(penalty):
    def soft(opti, p, x):
        missed = opti.variable(13)
        opti.subject_to(
            [
                missed >= 0,
                x - 2.5 <= missed[:6],
                -p - 1 <= missed[6:12],
                x[-1] - 1 <= missed[12],
                1 - x[-1] <= missed[12],
            ]
        )
        return penalty * ca.sum1(missed)

    penalties = dict.fromkeys(("state_bounds", "inequality", "terminal_state"), np.array([penalty]))
    controls = ddpjax.solve(*ddpjax.with_soft_constraints(BASE, GUESS, **penalties)).controls
    assert_allclose(controls.control[:, 0], by_ipopt(soft), atol=1e-5)
    assert (max(missed.max() for missed in controls.violation.values()) < 1e-6) == (penalty > 10)


def test_a_running_cost_is_integrated_to_the_same_order():
    problem = BASE.replace(
        loss=lambda x, p, t: 0.0, transition=ddpjax.runge_kutta(lambda x, p, time: p - x, 0.1)
    )
    problem = ddpjax.with_running_cost(problem, lambda x, p, time: x[0] * time)
    exact = 0.18 - 1 + 1.6 * np.exp(-0.6)  # ∫ τ (1 − exp(−τ)) from 0 to 0.6
    assert_allclose(ddpjax.simulate(problem, GUESS + 1).objective, exact, rtol=2e-5)


def test_mistakes_show_the_fix():
    with pytest.raises(TypeError, match="runge_kutta or ddpjax.radau"):
        ddpjax.with_running_cost(BASE, lambda x, p, time: 0.0)
    with pytest.raises(TypeError, match="this problem's constraints"):
        ddpjax.with_soft_constraints(BASE, GUESS, equality=1.0)
    with pytest.raises(ValueError, match="previous has shape"):
        ddpjax.solve(ddpjax.with_control_change(BASE, [0.0, 0.0], cost=jnp.sum), GUESS)

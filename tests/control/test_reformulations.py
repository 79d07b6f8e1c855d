"""Helpers that turn a problem into another, against the problem written out."""

import itertools

import casadi as ca
import jax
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
    assert_allclose(solution.states[1:], np.cumsum(solution.controls, 0), atol=1e-8)
    assert set(solution.multipliers) >= {"inequality", "control_change", "terminal_state"}
    assert ddpjax.solve(problem, solution).iterations <= 3
    from_states = ddpjax.solve(problem, GUESS, states=np.ones((7, 1)))
    assert_allclose(from_states.objective, solution.objective, rtol=1e-7)
    run = ddpjax.simulate(problem, ddpjax.feedback_policy(problem, solution))
    assert_allclose(run.states, solution.states, atol=1e-7)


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


@pytest.mark.slow
def test_all_helpers_compose_in_any_order():
    """Against IPOPT. With dx/dτ = p over a unit step, ∫ x² is x² + x p + p² / 3."""
    hard_or_curved = ddpjax.Penalty(0.2, 0.5)
    helpers = [
        lambda q, g: (ddpjax.with_control_change(q, [0.5], bounds=(-1.2, 0.8)), g),
        lambda q, g: ddpjax.with_soft_constraints(
            q,
            g,
            state_bounds=ddpjax.Penalty(quadratic=3),
            inequality=hard_or_curved,
            terminal_state=np.inf,
        ),
        lambda q, g: (ddpjax.with_running_cost(q, lambda x, p, time: 0.1 * x @ x), g),
        lambda q, g: ddpjax.with_absolute_cost(q, g, lambda x, p, t: p - 0.2, 0.7),
        lambda q, g: ddpjax.with_piecewise_linear_cost(
            q, g, lambda x, p, t: x, [0, 1, 2], [0, 0, 0.6]
        ),
    ]

    def extend(opti, p, x):
        over, under, size, tax = (opti.variable(6) for _ in range(4))
        before, change = x - p, ca.diff(ca.vertcat(0.5, p))
        opti.subject_to([x[-1] == 1, opti.bounded(-1.2, change, 0.8), x - 1.5 <= over])
        opti.subject_to([-p - 0.3 <= under, under >= 0, p - 0.2 <= size, 0.2 - p <= size])
        opti.subject_to([tax >= 0, tax >= 0.6 * (before - 1)])
        running = 0.1 * (before**2 + before * p + p**2 / 3)
        return ca.sum1(running + 3 * over**2 + 0.2 * under + 0.5 * under**2 + 0.7 * size + tax)

    right = by_ipopt(extend)
    base = BASE.replace(
        transition=ddpjax.runge_kutta(lambda x, p, time: p, 1.0),
        state_bounds=(-np.inf, 1.5),
        inequality=lambda x, p, t: -p - 0.3,
    )
    for order in itertools.islice(itertools.permutations(helpers), 0, None, 17):
        both = base, GUESS
        for helper in order:
            both = helper(*both)
        solution = ddpjax.solve(*both)
        assert_allclose(solution.controls.control[:, 0], right, atol=1e-5)
        assert solution.states.shape == (7, 1)


def test_a_limit_on_the_change_can_be_soft():
    def extend(opti, p, x):
        missed, change = opti.variable(6), ca.diff(ca.vertcat(0.5, p))
        opti.subject_to([x <= 2.5, x[-1] == 1, p >= -1, missed >= 0])
        opti.subject_to([change - 0.3 <= missed, -0.3 - change <= missed])
        return 0.4 * ca.sum1(missed)

    limited = ddpjax.with_control_change(BASE, [0.5], bounds=(-0.3, 0.3))
    solution = ddpjax.solve(*ddpjax.with_soft_constraints(limited, GUESS, control_change=0.4))
    assert_allclose(solution.controls.control[:, 0], by_ipopt(extend), atol=1e-5)


@pytest.mark.slow
def test_a_controller_remembers_its_command_and_keeps_its_rate_before_a_wall(tmp_path):
    cart = ddpjax.Problem(
        lambda x, p, t: x @ x + 0.1 * p @ p,
        lambda x, p, t: x + 0.2 * jnp.array([x[1], p[0]]),
        [1.0, 2.0],
        12,
        control_bounds=(-1, 1),
        state_bounds=(-np.inf, [2, np.inf]),
    )
    limited, guess = ddpjax.with_control_change(cart, [0.0], bounds=(-0.3, 0.3)), np.zeros((12, 1))
    run = ddpjax.receding_horizon(limited, guess, 4)
    assert (run.status == ddpjax.Status.RELAXED).all() and run.states.shape == (5, 2)
    assert_allclose(run.controls[:, 0], [-0.3, -0.6, -0.9, -1], atol=2e-2)
    assert np.abs(np.diff(run.controls[:, 0], prepend=0)).max() < 0.3 + 1e-6
    ddpjax.Controller(limited, guess).save(tmp_path / "saved")
    controller = ddpjax.Controller.load(tmp_path / "saved")
    plan = controller.start()
    for state, control in zip(run.states[:2], run.controls, strict=False):
        command, plan = controller.step(plan, state)
        assert_allclose(command.control, control, atol=1e-5)


WALK = ddpjax.Problem(
    lambda x, p, t, q: p @ p,
    lambda x, p, t, q: x + p,
    [0.0],
    4,
    terminal_state=lambda q: q["goal"],
    state_bounds=lambda q: (None, q["top"] + jnp.array([[0], [0], [9], [9]])),
    params={"goal": 1.0, "top": 9.0},
)


def test_limits_follow_params_with_their_derivatives():
    """Two steps of top / 2, and two of (goal − top) / 2."""
    solver = ddpjax.CompiledSolver(WALK, np.zeros((4, 1)))
    assert_allclose(solver(params={"goal": 6.0, "top": 1.0}).controls[:, 0], [0.5, 0.5, 2.5, 2.5])
    slopes = jax.grad(lambda q: ddpjax.solve(WALK.replace(params=q), np.zeros((4, 1))).objective)(
        {"goal": 6.0, "top": 1.0}
    )
    assert_allclose([slopes["goal"], slopes["top"]], [5, 1 - 5], rtol=1e-6)


def test_limits_may_read_free_params():
    """The least of top² / 2 + (goal − top)² / 2 + 2 top − 4 goal."""
    problem = WALK.replace(
        terminal_loss=lambda x, q: 2 * q["top"] - 4 * q["goal"],
        free_params={"goal": None, "top": None},
    )
    solution = ddpjax.solve(problem, np.zeros((4, 1)))
    assert_allclose([solution.params["top"], solution.params["goal"]], [2, 6], rtol=1e-6)
    assert_allclose(solution.multipliers.state_bounds[1][1], [2], rtol=1e-6)


def test_mistakes_show_the_fix():
    with pytest.raises(ValueError, match="not convex: at 1 its slope falls from 2 to 1"):
        ddpjax.with_piecewise_linear_cost(BASE, GUESS, lambda x, p, t: p, [0, 1, 2], [0, 2, 3])
    with pytest.raises(ValueError, match="one for each entry"):
        ddpjax.with_soft_constraints(BASE, GUESS, state_bounds=[1.0, 2.0])
    with pytest.raises(TypeError, match="state_bounds is a function of params"):
        ddpjax.solve(BASE.replace(state_bounds=lambda q: (0, 1)), GUESS)
    with pytest.raises(TypeError, match="runge_kutta or ddpjax.radau"):
        ddpjax.with_running_cost(BASE, lambda x, p, time: 0.0)
    with pytest.raises(TypeError, match="this problem's constraints"):
        ddpjax.with_soft_constraints(BASE, GUESS, equality=1.0)
    with pytest.raises(ValueError, match="previous has shape"):
        ddpjax.solve(ddpjax.with_control_change(BASE, [0.0, 0.0], cost=jnp.sum), GUESS)

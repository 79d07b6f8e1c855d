"""Parameters that the solver chooses, against IPOPT and differences."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ddpjax
from benchmarks import unseen
from benchmarks.literature import CLASSICS
from benchmarks.peers import Transcription

STEPS = 40


def with_free_duration(classic):
    low, likely, high = classic.duration
    return ddpjax.Problem(
        loss=lambda x, p, t, params: 0.0,
        transition=ddpjax.runge_kutta(
            lambda x, p, time, params: jnp.stack(classic.rates(jnp, x, p)),
            lambda params: params["duration"] / STEPS,
        ),
        initial_state=np.array(classic.start, float),
        horizon=STEPS,
        terminal_loss=lambda x, params: classic.prize(jnp, x, params["duration"]),
        control_bounds=classic.controls,
        state_bounds=classic.state_bounds(STEPS),
        params={"duration": likely},
        free_params={"duration": (low, high)},
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["robot arm", "Goddard rocket", "brachistochrone", "particle steering"]
)
def test_free_end_times_match_ipopt(name):
    classic = CLASSICS[name]
    kinds, problem = ("zero", "constant"), with_free_duration(classic)
    forms = [Transcription(classic.case(name, STEPS, kind)) for kind in kinds]
    best = min(form.polished(answer) for form in forms if (answer := form.ipopt()()).solved)
    for kind in kinds:
        solution = ddpjax.solve(problem, classic.guess(STEPS, kind))
        assert solution.success
        assert_allclose(solution.objective, best, rtol=1e-6)
    assert ddpjax.solve(problem, solution).iterations < solution.iterations / 2


def ipopt(opti):
    opti.solver(
        "ipopt",
        {"print_time": False},
        {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0},
    )
    return opti.solve()


@pytest.mark.slow
def test_a_moving_horizon_estimate_matches_ipopt():
    def moved(xp, x, drag):
        return [x[0] + 0.1 * x[1], x[1] - 0.1 * (xp.sin(x[0]) + drag * x[1])]

    path = [[1.0, 0.0]]
    for _ in range(29):
        path.append(moved(np, path[-1], 0.4))
    seen = np.array(path)[:, 0] + np.random.default_rng(0).normal(0, 0.01, 30)
    problem = ddpjax.Problem(
        lambda x, w, t, q: (x[0] - q["seen"][t]) ** 2 + 10 * w @ w,
        lambda x, w, t, q: jnp.stack(moved(jnp, x, q["model"]["drag"])) + w,
        lambda q: q["start"],
        30,
        params={"seen": seen, "start": np.zeros(2), "model": {"drag": 1.0}},
        free_params={"start": (-np.inf, np.inf), "model": {"drag": (0, 5)}},
    )
    solution = ddpjax.solve(problem, np.zeros((30, 2)), states=np.c_[np.r_[seen, 0], np.zeros(31)])

    opti = ca.Opti()
    x, w, drag = opti.variable(2, 31), opti.variable(2, 30), opti.variable()
    opti.minimize(ca.sumsqr(x[0, :30].T - seen) + 10 * ca.sumsqr(w))
    opti.subject_to([x[:, t + 1] == ca.vcat(moved(ca, x[:, t], drag)) + w[:, t] for t in range(30)])
    opti.subject_to(opti.bounded(0, drag, 5))
    peer = ipopt(opti)
    assert_allclose(solution.params["model"]["drag"], peer.value(drag), rtol=1e-6)
    assert_allclose(solution.params["start"], peer.value(x[:, 0]), atol=1e-6)
    assert_allclose(solution.states, peer.value(x).T, atol=1e-6)
    assert_allclose(ddpjax.simulate(problem, solution).objective, solution.objective, rtol=1e-6)


@pytest.mark.core
def test_a_periodic_plan_matches_ipopt():
    price = 2 + np.sin(np.arange(12) * np.pi / 6)
    problem = ddpjax.Problem(
        lambda x, p, t, q: -q["price"][t] * jnp.log(p[0]),
        lambda x, p, t, q: x + 0.5 * x * (1 - x) - p,
        lambda q: q["start"],
        12,
        control_bounds=(1e-3, 1),
        state_bounds=(0.1, 1),
        terminal_equality=lambda x, q: x - q["start"],
        params={"price": price, "start": np.array([0.9])},
        free_params={"start": (0, 1)},
    )
    solution = ddpjax.solve(problem, np.full((12, 1), 0.05))

    opti = ca.Opti()
    x, p = opti.variable(12), opti.variable(12)
    opti.minimize(-ca.dot(price, ca.log(p)))
    opti.subject_to(
        [
            ca.vertcat(x[1:], x[0]) == x + 0.5 * x * (1 - x) - p,
            opti.bounded(0.1, x, 1),
            opti.bounded(1e-3, p, 1),
        ]
    )
    opti.set_initial(p, 0.05)
    assert_allclose(solution.states[:-1, 0], ipopt(opti).value(x), rtol=1e-6)


@pytest.mark.slow
def test_the_derivative_of_an_optimal_duration():
    problem = ddpjax.Problem(
        lambda x, p, t, q: q["duration"] / 10 * (1 + p @ p),
        lambda x, p, t, q: x + q["duration"] / 10 * (p / q["mass"] - 0.2 * x),
        [0.0],
        10,
        control_bounds=(-3, 3),
        terminal_state=[1.0],
        params={"duration": 1.0, "mass": 2.0},
        free_params={"duration": (0.1, 50)},
    )

    def duration(mass):
        changed = problem.replace(params={"duration": 1.0, "mass": mass})
        return ddpjax.solve(changed, np.ones((10, 1)), tol=1e-11).params["duration"]

    def both(mass):
        value, forward = jax.linearize(duration, mass)
        return value, forward(1.0), jax.linear_transpose(forward, mass)(1.0)[0]

    values, forward, reverse = jax.jit(jax.vmap(both))(jnp.array([2 - 1e-4, 2, 2 + 1e-4]))
    assert_allclose([forward[1], reverse[1]], (values[2] - values[0]) / 2e-4, rtol=1e-5)


def test_mistakes_name_the_entry():
    problem = with_free_duration(CLASSICS["brachistochrone"])
    with pytest.raises(ValueError, match="free_params names 'time'.*'duration'"):
        ddpjax.solve(problem.replace(free_params={"time": (0, 1)}), np.zeros((STEPS, 1)))
    with pytest.raises(ValueError, match="a row for the start"):
        ddpjax.solve(problem, np.zeros((STEPS, 1)), states=np.zeros((STEPS, 3)))


@pytest.mark.slow
def test_an_unfinished_solve_has_one_value_of_a_free_parameter():
    """Restoration once let each step have its own end time."""
    problem = unseen.state_problem(unseen.earth_to_mars())
    problem = problem.replace(control_bounds=(-0.1, 0.1))
    for limit in (5, 20, 40, 80):
        with pytest.warns(ddpjax.SolveWarning):
            found = ddpjax.solve(problem, np.zeros((80, 1)), max_iterations=limit)
        assert found.objective == found.params["T"]


@pytest.mark.slow
def test_a_control_in_large_units_is_solved_as_fast_as_in_small_ones():
    """A free start and a guess of 0 say nothing of how large the force must be."""

    def count_iterations(unit):
        def rates(x, force, time, q):
            return jnp.array([x[2] * jnp.sin(x[1]), force / (unit * x[2]) - jnp.cos(time), 0])

        problem = ddpjax.Problem(
            lambda x, force, t, q: 1 + x[0] / 20,
            ddpjax.runge_kutta(rates, 0.1),
            lambda q: jnp.array([q["side"], 0, 20]),
            100,
            state_bounds=([-5, -0.8, 1], [5, 0.8, 99]),
            inequality=lambda x, force, t, q: (force / unit) ** 2 - 25**2,
            terminal_equality=lambda x, q: x[0] - q["side"],
            params={"side": 0.0},
            free_params={"side": (-5, 5)},
        )
        found = ddpjax.solve(problem, np.zeros(100), states=np.tile([0.0, 0, 20], (101, 1)))
        assert found.success
        return found.iterations

    assert count_iterations(1e3) <= 2 * count_iterations(1.0)

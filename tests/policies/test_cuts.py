"""Policies that need cuts: published optima, limits, priorities and risk."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddpjax
from ddpjax.policies.risk import Risk


def train(*arguments, **options):
    seen = []
    policy = ddpjax.train_policy(*arguments, callback=seen.append, **options)
    assert seen[-1].solves and not seen[-1].failures
    return policy


@pytest.mark.core
def test_the_endless_hydrothermal_problem_of_sddp_jl_in_the_default_precision():
    """The controls are hydropower, spill and thermal power; the noise is inflow and demand."""
    problem = ddpjax.Problem(
        lambda x, p, t, q: 10 * p[1] + p[2],
        lambda x, p, t, q: x + q["noise"][0] - p[0] - p[1],
        np.array([10.0]),
        1,
        control_bounds=(0.0, np.inf),
        state_bounds=(5.0, 15.0),
        equality=lambda x, p, t, q: p[0] + p[2] - q["noise"][1],
    )
    noise = np.array([[0, 7.5], [5, 5], [10, 2.5]])
    with jax.enable_x64(False):
        policy = train(
            problem, np.zeros((1, 3)), noise[None], sees_noise=True, discount=0.9, periodic=True
        )
        assert policy.bound == pytest.approx(119.167, abs=5e-4)
        np.testing.assert_allclose(policy(np.array([7.0]), 3, noise[0]), [2, 0, 5.5], atol=1e-4)
        thermal = jax.grad(lambda x, policy: policy(x, 0, noise[0])[2])
        slopes = jax.jit(jax.vmap(thermal, (0, None)))(np.array([[7.0], [14.0]]), policy)
    np.testing.assert_allclose(slopes, [[-1], [0]], atol=1e-5)


@pytest.mark.slow
def test_the_hydro_valley_of_sddp_jl():
    flows, power, price = np.array([50.0, 60, 70]), np.array([55.0, 65, 70]), jnp.arange(1.0, 4)

    def transition(x, p, t, q):
        leaving = p["dispatch"] @ flows + p["spill"]
        return x + p["inflow"] - leaving + jnp.array([0, leaving[0]])

    problem = ddpjax.Problem(
        lambda x, p, t, q: 1000 * p["spill"].sum() - price[t] * (p["dispatch"] @ power).sum(),
        transition,
        np.full(2, 200.0),
        3,
        control_bounds=(0.0, np.inf),
        state_bounds=(0.0, 200.0),
        inequality=lambda x, p, t, q: (p["dispatch"].sum(1) - 1, p["inflow"] - q["noise"]),
    )
    rain = np.array([[0, 0], [20, 0], [50, 20.0]])
    guess = {"dispatch": np.zeros((3, 2, 3)), "spill": np.zeros((3, 2)), "inflow": np.zeros((3, 2))}
    policy = train(problem, guess, np.stack([0 * rain, rain, rain]), sees_noise=True)
    assert policy.bound == pytest.approx(-838.33, abs=0.005)
    decide, total = jax.jit(policy), 0
    for path in itertools.product(rain, repeat=2):
        x = problem.initial_state
        for t, noise in enumerate([0 * rain[0], *path]):
            p = decide(x, t, noise)
            x, total = transition(x, p, t, None), total + problem.loss(x, p, t, None) / 9
    assert total == pytest.approx(-838.33, abs=0.005)


def store(steps, worth, **changes):
    """Sell from a store, or let it overflow."""
    problem = ddpjax.Problem(
        lambda x, p, t, q: -worth(x[0], p[0]),
        lambda x, p, t, q: x + q["noise"] - p.sum(),
        np.array([6.0]),
        steps,
        control_bounds=(0.0, np.array([3.0, np.inf])),
        state_bounds=(0.0, 30.0),
    )
    return problem.replace(**changes), np.zeros((steps, 2))


def follow(policy, path, sees_noise=False):
    states, sold, decide = [np.array([6.0])], [], jax.jit(policy)
    for t, noise in enumerate(path):
        sold.append(float(decide(states[-1], t, noise if sees_noise else None)[0]))
        states.append(np.minimum(states[-1] + noise - sold[-1], 30))
    return np.ravel(states), np.array(sold)


@pytest.mark.slow
@pytest.mark.parametrize("worth", [lambda x, p: p, lambda x, p: p * (1 + x / 30)])
def test_a_terminal_limit_is_kept_on_a_path_too_rare_for_a_float(worth):
    noise = np.r_[0.2, np.full(19, 2.0)][None]
    stated = store(14, worth, terminal_inequality=lambda x, q: 8 - x[0])
    policy = train(*stated, noise, recourse=np.array([False, True]), effort=256)
    assert policy.keeps_limits and (policy.bound is None) == (worth(30, 1) > 1)
    # Of 6 + 14 × 0.2, all but 8 is sold.
    states, sold = follow(policy, [0.2] * 14)
    assert states[-1] == pytest.approx(8, abs=1e-5) and sold.sum() == pytest.approx(0.8, abs=1e-5)
    assert follow(policy, [2.0] * 14)[1].sum() > 20


@pytest.mark.slow
def test_a_limit_that_cannot_be_kept_is_broken_least_with_a_warning():
    stated = store(3, lambda x, p: p, terminal_state=np.array([9.0]))
    with pytest.warns(ddpjax.SolveWarning, match="breaks them least"):
        policy = train(*stated, np.array([[0.5, 4]]), sees_noise=True)
    assert not policy.keeps_limits and policy.bound is None
    assert not follow(policy, [0.5] * 3, True)[1].any()
    assert policy.decide(np.array([7.0]), 2, 0.5).violation == pytest.approx(1.5)
    assert policy.decide(np.array([7.0]), 2, 4.0).violation == 0


@pytest.mark.slow
@pytest.mark.parametrize("curve", [0, 1e-4])
def test_nested_cvar_is_that_of_a_grid(curve):
    """A slight cube makes it a problem for the fit, whose values are rougher."""
    noise, risk = np.array([0.0, 1, 2, 4]), Risk(0.7, 0.3)

    def worth(x, p):
        return 4 * p - p**2 / 2 + (curve * p**3 if curve else 0)

    stated = store(4, worth)
    with warnings.catch_warnings(action="error"):
        policy = train(
            *stated, noise[None], recourse=np.array([False, True]), risk_aversion=0.7, tail=0.3
        )
    grid, sold = np.linspace(0, 30, 1501), np.linspace(0, 3, 151)
    value = 0 * grid
    for _ in range(4):
        left = (grid[:, None] - sold[None])[..., None] + noise[None, None]
        later = np.where(left < -1e-9, 1e9, np.interp(left, grid, value))
        # The worst 30% are the driest outcome and a fifth of the next.
        measure = 0.3 * later.mean(2) + 0.7 * (5 * later[..., 0] + later[..., 1]) / 6
        np.testing.assert_allclose((risk.reweigh(later, 0.25) * later).sum(2), measure, atol=1e-6)
        totals = measure - worth(0, sold)[None]
        value = totals.min(1)
    assert policy.value(np.array([6.0]), 0) == pytest.approx(value[300], 1e-2 if curve else 2e-4)
    assert policy(np.array([6.0]), 0)[0] == pytest.approx(sold[totals[300].argmin()], abs=0.05)
    assert (policy.bound is None) if curve else policy.bound < value[300]


@pytest.mark.slow
def test_priorities_of_any_problem_come_before_its_loss():
    problem, guess = store(3, lambda x, p: 1e6 * p)
    problem = problem.replace(control_bounds=(0.0, np.array([9.0, 2.5])))
    policy = train(
        problem,
        guess,
        np.array([[1.0, 3]]),
        sees_noise=True,
        priorities=lambda x, p, t, q: 2.5 - p[1],
    )
    # Of 6 + 3 × 1 on the driest path, the priority needs 7.5.
    x, total = np.array([6.0]), np.zeros(2)
    for t in range(3):
        p = policy(x, t, 1.0)
        x, total = x + 1 - p.sum(), total + p
    np.testing.assert_allclose(total, [1.5, 7.5], 1e-6)

"""Trained policies against closed forms and exact trees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import ddpjax
from benchmarks.case import Case
from benchmarks.peers import Transcription
from ddpjax.policies.noise import draw_balanced, reduce_noise
from ddpjax.policies.value import fit_value

A, B = np.array([[1.0, 0.3], [0.0, 1.05]]), np.array([[0.0], [0.5]])
Q, R = np.diag([1.0, 0.2]), np.array([[0.3]])
NOISE = np.array([[0.3, 0.1], [-0.3, -0.1], [0.1, -0.4], [-0.1, 0.4]])
COVARIANCE = NOISE.T @ NOISE / len(NOISE)


def regulator(steps):
    return ddpjax.Problem(
        lambda x, p, t, params: x @ Q @ x + p @ R @ p,
        lambda x, p, t, params: A @ x + B @ p + params["noise"],
        np.array([1.0, -0.5]),
        steps,
        terminal_loss=lambda x, params: 2 * x @ x,
    )


def gain(curvature, discount):
    return -np.linalg.solve(R / discount + B.T @ curvature @ B, B.T @ curvature @ A)


@pytest.mark.slow
def test_a_regulator_matches_the_riccati_recursion_also_under_jit_vmap_and_grad():
    policy = ddpjax.train_policy(regulator(5), np.zeros((5, 1)), NOISE[None], effort=256)
    curvature, constant, x = 2 * np.eye(2), 0.0, np.array([0.7, -1.2])
    for t in reversed(range(5)):
        feedback, constant = gain(curvature, 1), constant + np.trace(curvature @ COVARIANCE)
        curvature = Q + A.T @ curvature @ (A + B @ feedback)
        assert policy.value(x, t) == pytest.approx(x @ curvature @ x + constant, 1e-6)
    slopes = jax.jit(jax.vmap(jax.jacobian(lambda x, policy: policy(x, 0)), (0, None)))
    np.testing.assert_allclose(slopes(np.stack([x, -2 * x]), policy), [feedback] * 2, 1e-5)
    with pytest.raises(TypeError, match="before the noise"):
        policy(x, 0, NOISE[0])


@pytest.mark.slow
def test_an_endless_regulator_matches_the_algebraic_riccati_equation():
    policy = ddpjax.train_policy(
        regulator(1), np.zeros((1, 1)), NOISE[None], discount=0.9, periodic=True, effort=256
    )
    curvature = linalg.solve_discrete_are(0.9**0.5 * A, 0.9**0.5 * B, Q, R)
    x, constant = np.array([0.7, -1.2]), 9 * np.trace(curvature @ COVARIANCE)
    assert policy.value(x, 7) == pytest.approx(x @ curvature @ x + constant, 1e-4)
    np.testing.assert_allclose(policy(x, 7), gain(curvature, 0.9) @ x, 1e-4)


@pytest.mark.slow
def test_on_a_small_tree_a_policy_and_its_bound_are_the_optimum():
    price, inflows = np.array([1.0, 3.0, 1.5, 4.0]), np.array([0.5, 2.0, 6.0])
    tree, bounds = ddpjax.Tree.branching(3, 3, 3, 3), (np.zeros(2), np.array([4.0, np.inf]))
    exact = Case(
        "tree",
        lambda xp, x, p, d: -xp.sum(d["price"] * p[0]),
        lambda xp, x, p, d: x + d["inflow"] - p[0] - p[1],
        np.array([3.0]),
        np.zeros((len(tree), 2)),
        {"price": price[tree.step], "inflow": inflows[np.arange(len(tree)) % 3]},
        control_bounds=bounds,
        state_bounds=(np.zeros(1), np.full(1, 6.0)),
        terminal_loss=lambda xp, x: -2 * xp.sum(x),
        tree=tree,
    )
    problem = ddpjax.Problem(
        lambda x, p, t, params: -jnp.asarray(price)[t] * p[0],
        lambda x, p, t, params: x + params["noise"] - p.sum(),
        exact.initial_state,
        4,
        terminal_loss=lambda x, params: -2 * x[0],
        control_bounds=bounds,
        state_bounds=exact.state_bounds,
    )
    policy = ddpjax.train_policy(problem, np.zeros((4, 2)), inflows[None], sees_noise=True)
    storage, loss = [3.0], 0.0
    for node, (parent, t) in enumerate(zip(tree.parent, tree.step, strict=True)):
        control = np.asarray(policy(np.array([storage[parent + 1]]), t, inflows[node % 3]))
        storage.append(storage[parent + 1] + inflows[node % 3] - control.sum())
        loss -= tree.probability[node] * (price[t] * control[0] + 2 * storage[-1] * (t == 3))
    assert min(storage) > -1e-7 and max(storage) < 6 + 1e-7
    best = Transcription(exact).highs()().objective
    assert loss == pytest.approx(best, 1e-8) and policy.bound == pytest.approx(best, 1e-8)


def test_a_fit_follows_a_value_that_is_neither_convex_nor_smooth():
    random, x = np.random.default_rng(0), np.linspace(0, 600, 200)
    points = np.c_[x, np.full(200, 5.0)]
    values, slopes = 50 * np.abs(x - 100) - 0.1 * x**2, 50 * np.sign(x - 100) - 0.2 * x
    fitted = fit_value(points, values, np.c_[slopes, random.normal(size=200)], random)
    found, gradients = fitted.evaluate(points)
    assert np.abs(found - values).max() < 0.02 * np.ptp(values) and not gradients[:, 1].any()
    np.testing.assert_allclose(jax.grad(fitted)(points[50]), gradients[50], 1e-9)


def test_few_outcomes_keep_the_mean_and_the_flood():
    samples = np.r_[np.random.default_rng(0).lognormal(size=500), 200.0]
    outcomes, chances = reduce_noise(
        np.stack([samples, 0 * samples]), np.full((2, 501), 1 / 501), 12
    )
    assert outcomes[0] @ chances[0] == pytest.approx(samples.mean())
    assert outcomes.max() == 200 and outcomes[0].min() == samples.min()
    assert (chances > 0).all()
    drawn = draw_balanced(samples, np.full(501, 1 / 501), 3, 501, np.random.default_rng(0))
    np.testing.assert_array_equal(np.sort(drawn), [np.sort(samples)] * 3)


@pytest.mark.parametrize(
    ("changes", "noise", "words"),
    [
        ({}, NOISE, r"needs \(5, samples"),
        ({}, np.nan * NOISE[None], "not finite"),
        ({"params": np.ones(2)}, NOISE[None], "must be a dict"),
    ],
)
def test_a_mistake_is_named(changes, noise, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ddpjax.train_policy(regulator(5).replace(**changes), np.zeros((5, 1)), noise)

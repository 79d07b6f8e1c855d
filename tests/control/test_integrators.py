"""Integrators, our own and diffrax's, and a network as the dynamics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import ddpjax


def growth(x, p, time):
    return p * x * jnp.cos(time)


@pytest.mark.parametrize(
    ("integrator", "options", "order"),
    [(ddpjax.runge_kutta, {}, 4), (ddpjax.radau, {}, 5), (ddpjax.radau, {"stages": 2}, 3)],
)
def test_order(integrator, options, order):
    exact = np.exp(2 * (np.sin(1) - np.sin(0.5)))
    coarse, fine = (
        abs(jax.jit(integrator(growth, 0.5, count, **options))(1.0, 2.0, 1) - exact)
        for count in (6, 12)
    )
    assert abs(np.log2(coarse / fine) - order) < 0.25


@pytest.mark.core
def test_radau_has_exact_second_derivatives():
    """One stage is the implicit Euler step, which for dx/dτ = −p x² has a closed form."""
    step = ddpjax.radau(lambda x, p, time: -p * x**2, 2.0, stages=1)
    ours, exact = (
        jax.jit(jax.hessian(function))(jnp.array([1.5, 3.0]))
        for function in (
            lambda v: step(v[0], v[1], 0),
            lambda v: (jnp.sqrt(1 + 8 * v[0] * v[1]) - 1) / (4 * v[1]),
        )
    )
    assert_allclose(ours, exact, rtol=1e-11)


def test_radau_gives_nan_where_no_step_exists():
    assert jnp.isnan(jax.jit(ddpjax.radau(lambda x, p, time: 1 + x**2, 5.0, stages=1))(1.0, 0.0, 0))


@pytest.mark.slow
def test_a_stiff_reactor_solves_where_runge_kutta_overflows():
    def robertson(x, p, time):
        slow, back, fast = 0.04 * p[0] * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return jnp.stack([back - slow, slow - back - fast, fast])

    start, guess = np.array([1.0, 0, 0]), np.ones((20, 1))
    problem = ddpjax.Problem(
        lambda x, p, t: 0.002 * p @ p,
        ddpjax.radau(robertson, 0.5),
        start,
        20,
        terminal_loss=lambda x: -x[2],
        control_bounds=(0.2, 5),
    )
    assert not np.isfinite(
        ddpjax.simulate(
            problem.replace(transition=ddpjax.runge_kutta(robertson, 0.5)), guess
        ).objective
    )
    solution, x, rates = ddpjax.solve(problem, guess), start, jax.jit(robertson)
    for p in solution.controls:
        x = solve_ivp(
            lambda time, x, p=p: rates(x, p, time), (0, 0.5), x, "BDF", rtol=1e-8, atol=1e-12
        ).y[:, -1]
    assert solution.success and solution.objective < ddpjax.simulate(problem, guess).objective
    assert_allclose(solution.states[-1], x, rtol=1e-3)


@pytest.mark.slow
def test_diffrax_needs_its_direct_adjoint():
    import diffrax

    def problem(**options):
        def transition(x, p, t):
            term = diffrax.ODETerm(lambda time, x, p: p - x)
            return diffrax.diffeqsolve(
                term, diffrax.Euler(), 0, 0.5, 0.25, x, p, max_steps=2, **options
            ).ys[0]

        return ddpjax.Problem(lambda x, p, t: p @ p, transition, [0.0], 2, terminal_state=[1.0])

    with pytest.raises(TypeError, match="^transition cannot be.*DirectAdjoint"):
        ddpjax.solve(problem(), np.zeros((2, 1)))
    solution = ddpjax.solve(problem(adjoint=diffrax.DirectAdjoint()), np.zeros((2, 1)))
    effects = (1 - 0.75**2) * np.array([0.75**2, 1])
    assert_allclose(solution.controls[:, 0], effects / (effects @ effects), rtol=1e-7)


def test_algebraic_and_implicit_equations_match_a_closed_form():
    """A tank with the outflow √level drains as (2 − τ / 2)²."""
    algebraic = ddpjax.radau(
        lambda level, flow, p, time: p - flow,
        1.0,
        substeps=2,
        algebraic=lambda level, flow, p, time: flow**2 - level,
        algebraic_guess=1.0,
    )
    implicit = ddpjax.radau(
        lambda rate, level, flow, p, time: (jnp.sinh(rate + flow - p), flow**2 - level),
        1.0,
        algebraic_guess=lambda level, p, time: level,
        implicit=True,
    )
    for step in (algebraic, implicit):
        np.testing.assert_allclose(jax.value_and_grad(step)(4.0, 0.0, 0), (2.25, 0.75), rtol=1e-9)
        np.testing.assert_allclose(jax.grad(step.solve_algebraic)(4.0, 0.0, 0), 0.25)
    problem = ddpjax.Problem(lambda x, p, t: 0.0, algebraic, 4.0, 2)
    drained = ddpjax.with_running_cost(problem, lambda level, flow, p, time: flow)
    np.testing.assert_allclose(ddpjax.simulate(drained, np.zeros(2)).objective, 3)


@pytest.mark.parametrize(
    "equations, cause",
    [
        (lambda x, z, p, time: x - 1, "index is above 1"),
        (lambda x, z, p, time: (z, x), "2 implicit"),
    ],
)
def test_algebraic_equations_that_cannot_determine_their_unknowns(equations, cause):
    step = ddpjax.radau(lambda x, z, p, time: z, 1.0, algebraic=equations, algebraic_guess=0.0)
    with pytest.raises(ValueError, match=cause):
        step(1.0, 0.0, 0)

"""Whole solves with `fused=True`."""

import functools

import jax
import jax.numpy as jnp
import jaxlib
import pytest
from numpy.testing import assert_allclose

import ddpjax
from benchmarks.reference import CASES, paper
from ddpjax.fusion import rewriting, rules
from ddpjax.fusion.graph import all_nodes
from tests import modes

solve_fused = functools.partial(ddpjax.solve, fused=True)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "kind",
    [
        "linear",
        pytest.param("nonlinear", marks=pytest.mark.slow),
        pytest.param("tree", marks=pytest.mark.core),
    ],
)
def test_the_optimum(kind):
    modes.check_optimum(kind, fused=True)


@pytest.mark.optimised
def test_the_derivatives():
    modes.check_derivatives(fused=True)


@pytest.mark.slow
def test_params_of_any_kind_pass_through_a_solve_and_its_derivative():
    modes.check_params_of_any_kind(fused=True)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("four-reservoir-2", marks=pytest.mark.core),
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("HYDROELS", "hydrothermal", "cart-pole")
        ),
    ],
)
def test_the_solver_itself_needs_no_operation_without_a_rule(name, monkeypatch):
    """One would split the kernels, and change no result. Restoration may call LAPACK."""
    flatten, found = rewriting.flatten, []
    monkeypatch.setattr(
        rewriting, "flatten", lambda *given: found.append(flatten(*given)) or found[-1]
    )
    case = CASES[name]()
    # A tolerance of its own dtype makes this a trace that no other test has cached.
    jax.jit(solve_fused).trace(case.problem(), case.guess, tol=jnp.float32(1e-8))
    left = {node.name for graph, _ in found for node in all_nodes(graph.nodes) if not node.has_rule}
    assert found and left <= {"cholesky", "triangular_solve"}


def linear_problem(horizon):
    """Its plan is p = 1, with the objective −horizon · cos 1."""
    problem = ddpjax.Problem(
        lambda x, p, t, angle: -jnp.cos(angle) * p[0],
        lambda x, p, t, angle: x + p,
        [0.0],
        horizon,
        control_bounds=(0.0, 1.0),
        params=1.0,
    )
    return problem, jnp.zeros((horizon, 1))


def test_a_wrong_rule_cannot_pass_for_convergence(monkeypatch):
    monkeypatch.setitem(rules.RULES, "cos", lambda _, __, angle: angle.with_data(-angle.data))
    with pytest.warns(ddpjax.SolveWarning, match="fused=False"):
        found = solve_fused(*linear_problem(2))
    assert found.status == ddpjax.Status.STALLED and found.fault.source == "fused"


@pytest.mark.slow
def test_a_rule_that_raises_leaves_the_solve_as_written(monkeypatch):
    monkeypatch.delitem(rules.RULES, "cos")
    with pytest.warns(RuntimeWarning, match="runs unfused"):
        found = solve_fused(*linear_problem(3))
    assert_allclose(found.objective, -3 * jnp.cos(1.0), rtol=1e-7)


def test_an_untested_jaxlib_runs_unfused(monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "0.99.0")
    monkeypatch.delattr(rewriting, "flatten")
    with pytest.warns(RuntimeWarning, match="not been tested on jaxlib 0.99.0"):
        found = solve_fused(*linear_problem(4))
    assert_allclose(found.objective, -4 * jnp.cos(1.0), rtol=1e-7)


@pytest.mark.slow
def test_a_controller_an_ensemble_and_a_smoothed_solve():
    problem, guess = linear_problem(5)
    controller = ddpjax.Controller(problem, guess, fused=True)
    command, _ = controller.step(controller.start(), jnp.ones(1))
    assert command.status == ddpjax.Status.CONVERGED
    assert_allclose(command.control, 1, rtol=1e-7)
    found = ddpjax.solve_ensemble(problem, guess, jnp.array([0.5, 1.0]), fused=True)
    assert_allclose(found.objective, -5 * jnp.cos(jnp.array([0.5, 1.0])), rtol=1e-7)
    smoothed = solve_fused(problem, guess, method=ddpjax.InteriorPoint(barrier=0.1))
    assert smoothed.status == ddpjax.Status.SMOOTHED


@pytest.mark.slow
def test_two_fused_solves_in_one_program_match_plain_ones():
    case = paper("four-reservoir-2", years=3)
    problem = case.problem()
    wetter = problem.replace(params={**problem.params, "inflow": 1.1 * problem.params["inflow"]})

    def optima(solve, *problems):
        return [solve(one, case.guess).objective for one in problems]

    fused = jax.jit(functools.partial(optima, solve_fused))(problem, wetter)
    assert_allclose(fused, optima(ddpjax.solve, problem, wetter), rtol=1e-9)

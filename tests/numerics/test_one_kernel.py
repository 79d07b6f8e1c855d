import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import ddpjax
from benchmarks.reference import CASES, paper
from ddpjax.numerics import kernels, one_kernel


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="XLA makes such kernels unasked")
def test_a_small_linear_solve_holds_only_what_a_kernel_takes(monkeypatch):
    """One new kind of operation would double its time, and change no result."""
    fits, found = vars(one_kernel)["_fits"], []
    monkeypatch.setattr(one_kernel, "_fits", lambda jaxpr: found.append(fits(jaxpr)) or found[-1])
    case = paper("four-reservoir-2", years=3)
    jax.clear_caches()
    case.solve()
    assert len(found) >= 2 and all(found)  # the start, and the iteration


@pytest.mark.parametrize("name", ["four-reservoir-2", "HYDROELS", "hydrothermal", "cart-pole"])
def test_a_small_solve_under_jit_is_restated(name, monkeypatch):
    """One operation without a rule would slow it by half, and change no result."""
    restated, found = kernels.restated, []
    monkeypatch.setattr(kernels, "restated", lambda *given: found.append(restated(*given)))
    case = CASES[name]()
    jax.clear_caches()
    jax.jit(ddpjax.solve).trace(case.problem(), case.guess)
    jax.clear_caches()
    assert found and all(found)


def test_params_of_any_kind_pass_through_a_solve_and_its_derivative():
    """The least of Σ (p − target)² + (size − 2)², where the steps must add up to `size`."""

    def solved(target):
        params = {"target": target, "size": 1.0, "steps": 3, "on": True, "name": "a"}
        params["key"] = jax.random.key(0)
        problem = ddpjax.Problem(
            loss=lambda x, p, t, given: given["on"] * jnp.sum((p - given["target"]) ** 2),
            transition=lambda x, p, t, given: x + p,
            initial_state=[0.0],
            horizon=3,
            terminal_loss=lambda x, given: (given["size"] - 2) ** 2,
            terminal_equality=lambda x, given: x - given["size"],
            params=params,
            free_params={"size": None},
        )
        found = ddpjax.solve(problem, jnp.zeros((3, 1))).params
        return found["size"], found["steps"]

    (size, steps), slope = jax.jit(jax.value_and_grad(solved, has_aux=True))(1.0)
    assert_allclose([size, steps, slope], [2.25, 3, 0.75], rtol=1e-7)
    assert_allclose(solved(1.0), [2.25, 3], rtol=1e-7)


def test_two_restated_solves_in_one_program_match_plain_ones():
    case = paper("four-reservoir-2", years=3)
    problem = case.problem()
    wetter = problem.replace(params={**problem.params, "inflow": 1.1 * problem.params["inflow"]})

    def optima(*problems):
        return [ddpjax.solve(one, case.guess).objective for one in problems]

    assert_allclose(jax.jit(optima)(problem, wetter), optima(problem, wetter), rtol=1e-9)

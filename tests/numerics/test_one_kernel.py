import jax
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


def test_two_restated_solves_in_one_program_match_plain_ones():
    case = paper("four-reservoir-2", years=3)
    problem = case.problem()
    wetter = problem.replace(params={**problem.params, "inflow": 1.1 * problem.params["inflow"]})

    def optima(*problems):
        return [ddpjax.solve(one, case.guess).objective for one in problems]

    assert_allclose(jax.jit(optima)(problem, wetter), optima(problem, wetter), rtol=1e-9)

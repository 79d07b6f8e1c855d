import jax
import pytest

import ddpjax
from benchmarks.reference import paper
from ddpjax.numerics import one_kernel


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="XLA makes such kernels unasked")
def test_a_small_linear_solve_holds_only_what_a_kernel_takes(monkeypatch):
    """One new kind of operation would double its time, and change no result."""
    fits, found = vars(one_kernel)["_fits"], []
    monkeypatch.setattr(one_kernel, "_fits", lambda jaxpr: found.append(fits(jaxpr)) or found[-1])
    case = paper("four-reservoir-2", years=3)
    jax.jit(ddpjax.solve).trace(case.problem(), case.guess)
    assert found and all(found)

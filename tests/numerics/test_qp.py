"""Both QP solvers against CasADi's qpOASES, on seeded problems."""

import casadi as ca
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ddpjax
from ddpjax.numerics.dense.stage_qp import stage_qp

pytestmark = pytest.mark.core


def random_qp(seed, m, rows):
    """Feasible, with infinite, equal and degenerate limits."""
    random = np.random.default_rng(seed)
    root, centre = random.normal(size=(m, m)), random.normal(size=m)
    h = root @ root.T + 0.1 * np.eye(m)
    a = np.eye(m) if rows is None else random.integers(-1, 2, (rows, m)).astype(float)
    if rows:
        a[-1], a[-2] = a[0] + a[1], -2 * a[2]
    margins = random.choice([0, 0.3, 1, np.inf], (2, len(a)))
    # One problem in four has its free minimum on the limits, with zero multipliers.
    g = -h @ centre + (seed % 4 > 0) * 5 * random.normal(size=m)
    return h, g, a, a @ centre - margins[0], a @ centre + margins[1]


def reference(h, g, a, low, high):
    shapes = {"h": ca.Sparsity.dense(*h.shape), "a": ca.Sparsity.dense(*a.shape)}
    solver = ca.conic("peer", "qpoases", shapes, {"printLevel": "none"})
    return solver(h=h, g=g, a=a, lba=low - 1e-11, uba=high + 1e-11)["x"].full().ravel()


@pytest.mark.parametrize("m", [1, 6, 20])
def test_box_qp(m):
    problems = [random_qp(seed, m, None) for seed in range(40)]
    h, g, _, low, high = (np.stack(part) for part in zip(*problems, strict=True))
    batch = jax.jit(jax.vmap(ddpjax.box_qp))
    found = batch(h, g, low, high, 0 * g)
    assert found.success.all()
    assert_allclose(found.x, [reference(*problem) for problem in problems], atol=1e-7)
    assert (
        np.where(found.active < 0, low, np.where(found.active > 0, high, found.x)) == found.x
    ).all()
    assert (batch(h, g, low, high, found.x).iterations == 1).all()


def test_box_qp_reports_failure():
    assert not ddpjax.box_qp(-np.eye(2), np.ones(2), -1, 1).success
    assert not ddpjax.box_qp(np.eye(2), np.ones(2), 1, -1).success


@pytest.mark.parametrize(("m", "rows"), [(2, 6), (6, 20)])
def test_stage_qp(m, rows):
    solve = jax.jit(stage_qp)
    for seed in range(100):
        h, g, a, low, high = problem = random_qp(seed, m, rows)
        found = solve(*problem, np.full(rows, 10.0))
        assert found.success
        assert_allclose(found.x, reference(*problem), atol=1e-7)
        assert_allclose(h @ found.x + g + a.T @ found.multipliers, 0, atol=1e-8)
    low[2], high[2], low[-2], high[-2] = 1, 2, 1, 2
    assert not solve(h, g, a, low, high, np.full(rows, 10.0)).success

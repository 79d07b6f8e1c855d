"""The short cuts in the sweeps, against dense algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddpjax.numerics import narrow, riccati, schur
from ddpjax.numerics.riccati import Dynamics
from ddpjax.numerics.small import inverse_root
from ddpjax.numerics.topology import Topology

pytestmark = pytest.mark.core


def positive_definite(size, *leading):
    root = np.random.default_rng(size).normal(size=(*leading, size, size))
    return root @ root.swapaxes(-1, -2) + np.eye(size)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 7, 11])
def test_inverses_match_numpy(size):
    a = positive_definite(size)
    assert_allclose(jax.jit(schur.invert)(a), np.linalg.inv(a), atol=1e-13)
    root = jax.jit(inverse_root)
    assert_allclose(root(a), np.linalg.inv(np.linalg.cholesky(a)), atol=1e-13)
    barely_indefinite = a - 1.001 * np.linalg.eigvalsh(a)[0] * np.eye(size)
    assert not np.isfinite(root(barely_indefinite)).all()


@pytest.mark.parametrize(
    ("n", "m", "free", "steps", "a_steps", "b_steps"),
    [(1, 1, 0, 1, 0, 1), (1, 3, 1, 6, 6, 1), (2, 1, 1, 9, 1, 9), (2, 3, 0, 7, 7, 7)],
)
def test_a_narrow_chain_solves_its_optimality_conditions(n, m, free, steps, a_steps, b_steps):
    draw = np.random.default_rng(0).normal
    a, b = draw(size=(a_steps, n, n)) if a_steps else None, draw(size=(b_steps, n, m))
    hessian = positive_definite(n + m, steps + 1)
    gradient, offsets = draw(size=(steps + 1, n + m)), draw(size=(steps + 1, n))

    @jax.jit
    def solved(dynamics):
        factor, _ = riccati.factorise(dynamics, hessian, np.zeros_like(gradient))
        return narrow.solve(dynamics, factor, gradient, offsets)

    w, y = map(np.asarray, solved(Dynamics(a, b, Topology(free=free))))
    blocks = np.eye(n) if a is None else a, b
    slopes = np.concatenate([np.broadcast_to(one, (steps, n, one.shape[-1])) for one in blocks], 2)
    assert_allclose(w[1:, :n], np.einsum("tij,tj->ti", slopes, w[:-1]) + offsets[:-1], atol=1e-10)
    slope = np.einsum("tij,tj->ti", hessian, w) + gradient
    slope[:-1] += np.einsum("tij,ti->tj", slopes, y[:-1])
    slope[1:, :n] -= y[:-1]
    slope[0, : n - free] = w[0, : n - free]  # A fixed entry is 0, and may have any slope.
    assert_allclose(slope, 0, atol=1e-10)

"""The dual simplex method against HiGHS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from ddpjax.numerics.dense import dual_simplex
from ddpjax.numerics.dense.dual_simplex import Cut

COUNT, ROWS = 9, 4


@jax.jit
def solve_each(jacobian, cost, planes, low, high, offsets):
    """Each offset of the outputs starts from the basis of the one before."""

    def find_cut(outputs):
        worst = planes[(planes @ jnp.append(outputs, -1)).argmax()]
        return Cut(worst[:-1], worst[-1])

    def solve_next(basis, offset):
        z = basis.values[:COUNT]
        values = dual_simplex.follow(basis, jnp.append(z, jacobian @ z + offset), low, high)
        basis, solved = dual_simplex.minimise(basis._replace(values=values), low, high, find_cut)
        slopes = dual_simplex.differentiate(basis)[COUNT:]
        return basis, (cost @ basis.values[:COUNT], slopes, solved)

    first = dual_simplex.start(0 * low, jacobian, cost, cost > 9, COUNT, ROWS)
    return jax.lax.scan(solve_next, first, offsets)[1]


def test_random_degenerate_programs_have_the_optimum_and_slopes_of_highs():
    random, statuses = np.random.default_rng(0), set()
    for _ in range(40):
        jacobian = random.integers(-1, 2, (ROWS, COUNT)).astype(float)
        cost = random.integers(-2, 3, COUNT) * 10.0 ** random.integers(0, 4, COUNT)
        planes = np.c_[random.normal(size=(20, ROWS)), random.uniform(0.5, 2, 20)]
        high = np.r_[random.integers(0, 3, COUNT), np.full(ROWS, 0.5)]
        low, offsets = np.r_[np.zeros(COUNT), -high[COUNT:]], random.normal(size=(4, ROWS))
        found = jax.device_get(solve_each(jacobian, cost, planes, low, high, offsets))
        for offset, value, slopes, solved in zip(offsets, *found, strict=True):
            best = linprog(
                np.pad(cost, (0, ROWS)),
                np.pad(planes[:, :-1], ((0, 0), (COUNT, 0))),
                planes[:, -1],
                np.c_[-jacobian, np.eye(ROWS)],
                offset,
                np.c_[low, high],
            )
            statuses.add(best.status)
            assert solved == best.success
            if solved:
                assert value == pytest.approx(best.fun, abs=1e-6)
                np.testing.assert_allclose(slopes, best.eqlin.marginals, 1e-6, 1e-6)
    assert statuses == {0, 2}

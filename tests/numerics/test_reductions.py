"""The one-pass reductions agree with NumPy's."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ddpjax.numerics.reductions import all_finite, largest, total

pytestmark = [pytest.mark.core, pytest.mark.parametrize("dtype", [np.float32, np.float64])]


@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (5000, 7)])
def test_sums_and_maxima(shape, dtype):
    values = np.random.default_rng(0).normal(size=shape).astype(dtype)
    for axis in (None, 0, 1):
        assert_array_equal(largest(jnp.asarray(values), axis), values.max(axis, initial=0))
    assert_allclose(total(jnp.abs(values)), np.abs(values).sum(dtype=float), rtol=1e-4)


@pytest.mark.parametrize("flaw", [np.nan, -np.nan, np.inf, -np.inf])
def test_no_flaw_is_missed(flaw, dtype):
    sound = jnp.ones(40, dtype)
    flawed = sound.at[17].set(flaw)
    assert all_finite(sound, sound) and not all_finite(sound, flawed)
    assert not jnp.isfinite(largest(jnp.abs(flawed)))


def test_the_largest_numbers_are_finite(dtype):
    huge = jnp.full(1000, np.finfo(dtype).max, dtype)
    assert all_finite(huge, huge, huge[:1], huge[:0])

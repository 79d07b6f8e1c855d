"""Lookup tables, against SciPy's interpolant and against what they promise."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import PchipInterpolator

import ddpjax

X, Y = np.array([0, 1, 1.5, 4, 5]), np.array([-2.0, 0, 1, 3])
VALUES = np.sin(X)[:, None] + np.outer(X, Y**2) / 9


def test_a_surface_follows_the_shape_preserving_interpolant():
    x, y = np.linspace(0, 5, 23), np.linspace(-2, 3, 17)
    right = PchipInterpolator(Y, PchipInterpolator(X, VALUES)(x), axis=1)(y)
    assert_allclose(ddpjax.lookup_table((X, Y), VALUES)(x[:, None], y[None]), right, atol=1e-3)
    assert_allclose(ddpjax.lookup_table(X, VALUES[:, 0])(X), VALUES[:, 0], atol=1e-4)


def test_a_surface_has_continuous_curvature_and_goes_on_straight_or_level():
    table = ddpjax.lookup_table((X, Y), VALUES)
    curvature = jax.jit(jax.hessian(lambda at: table(*at)))
    edge = np.array([100 * 5 / 256, 0.5])
    assert_allclose(curvature(edge - 1e-9), curvature(edge + 1e-9), atol=1e-5)
    assert curvature(np.array([1e6, 0.5]))[0, 0] == 0
    level = ddpjax.lookup_table((X, Y), VALUES, flat_ends=True)
    assert_allclose(level(99.0, -99.0), VALUES[-1, 0])


def test_a_table_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="a row for each x"):
        ddpjax.lookup_table((Y, X), VALUES)
    with pytest.raises(ValueError, match="increase strictly"):
        ddpjax.lookup_table((X[::-1], Y), VALUES)

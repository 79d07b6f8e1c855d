import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from ddpjax.reservoirs.physics import monotone_curve


@pytest.mark.parametrize("rows", [2, 3, 4, 9])
def test_a_curve_has_the_control_points_of_scipys_pchip(rows):
    random = np.random.default_rng(rows)
    for _ in range(50):
        x, y = np.cumsum(random.uniform(0.01, 3, rows)), random.integers(-3, 4, rows) ** 3
        points = PchipInterpolator(x, y)(np.linspace(x[0], x[-1], 1025))
        at_knots = np.convolve(points, [1 / 6, 4 / 6, 1 / 6], "valid")
        np.testing.assert_allclose(monotone_curve(x, y).coefficients[3:-2, 0], at_knots, atol=1e-11)


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        ([1], [1], "at least 2"),
        ([1, 2], [1, 2, 3], "same length"),
        ([1, 1], [1, 2], "increase"),
        ([1, 2], [1, np.nan], "finite"),
    ],
)
def test_a_bad_table_is_refused(x, y, cause):
    with pytest.raises(ValueError, match=cause):
        monotone_curve(x, y)

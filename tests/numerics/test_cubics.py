"""The interpolation of tables is scipy's shape-preserving one."""

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from hoqst_hpc.numerics.cubics import MonotoneCubics


@pytest.mark.parametrize("count", [2, 3, 4, 50])
def test_the_curve_is_that_of_scipy(count):
    rng = np.random.default_rng(count)
    for digits in [0, 1, 9] * 20:  # rounding leaves flat stretches
        rows, values = np.sort(rng.random(count)), rng.normal(size=count).round(digits)
        points = np.append(rows, rng.uniform(rows[0], rows[-1], 200))
        exact = PchipInterpolator(rows, values)(points)
        np.testing.assert_allclose(MonotoneCubics(rows, values)(points), exact, atol=1e-13, rtol=0)


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_the_result_has_the_shape_of_the_points(shape):
    line = MonotoneCubics(np.arange(3.0), np.arange(3.0))
    np.testing.assert_array_equal(line(np.full(shape, 0.5)), np.full(shape, 0.5), strict=True)


def test_a_table_that_falls_to_zero_is_never_negative():
    rows, near_the_end = np.linspace(0, 1, 14), 1 - np.append(10.0 ** -np.arange(6, 16), 0)
    for height in range(1, 40):
        falling = (height * (1 - rows) ** 1.7).round(3)
        assert MonotoneCubics(rows, falling)(near_the_end).min() >= 0

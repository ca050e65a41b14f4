"""Products that leave out small elements, against numpy's."""

import numpy as np
import pytest

from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.thinning import Factor, Rotation, squares, that_matter


def graded(random, *shape):
    """Elements that fall off away from the first rows and columns, as a state's do."""
    rows, columns = np.indices(shape[-2:])
    return (random.normal(size=(*shape, 2)) @ [1, 1j]) * 0.3 ** (rows + columns)


def nearly_diagonal(random, count, size):
    distances = np.abs(np.subtract.outer(range(size), range(size)))
    return np.linalg.qr((random.normal(size=(count, size, size, 2)) @ [1, 1j]) * 0.02**distances)[0]


def test_what_is_left_out_has_nearly_the_allowed_norm_and_is_never_nan():
    squared = squares(graded(np.random.default_rng(0), 2, 3, 30, 25))
    kept = that_matter(squared, 1e-6)
    assert 1e-7 < np.sqrt(squared[~kept].sum()) < 1e-6
    squared[-1, -1] = np.nan
    assert that_matter(squared, 1e-6)[-1, -1]


@pytest.mark.parametrize("part", [np.real, np.asarray])
@pytest.mark.parametrize("width", [5, 16, 43])
def test_a_product_is_right_to_what_is_negligible(part, width):
    random = np.random.default_rng(width)
    left, right = part(nearly_diagonal(random, 3, 43)), graded(random, 2, 3, 43, width)
    error = np.linalg.norm(Factor(left).times(right, 1e-6) - left @ right)
    assert 1e-9 * (width >= 16) <= error < 2e-6
    banded = np.triu(np.tril(left, 1))
    np.testing.assert_allclose(Factor(banded).times(right), banded @ right, rtol=0, atol=1e-14)


@pytest.mark.parametrize("size", [16, 21, 40])
@pytest.mark.parametrize("negligible", [0, 1e-5])
def test_a_rotation_is_right_to_what_is_negligible(size, negligible):
    random = np.random.default_rng(size)
    unitaries, halves = nearly_diagonal(random, 3, size), graded(random, 2, 3, size, size)
    rotation = Rotation(unitaries, dagger(unitaries), squares(unitaries) / 3)
    plan = rotation.plan(halves, negligible)
    turned, squared = rotation(halves, 0.5, plan)
    expected = unitaries @ (halves + dagger(halves)) @ dagger(unitaries) / 2
    assert np.linalg.norm(turned - expected) < negligible + 1e-14
    assert plan.is_thin or not negligible
    np.testing.assert_array_equal(turned, dagger(turned))
    np.testing.assert_allclose(squared, (np.abs(turned) ** 2).sum(axis=(0, 1)))

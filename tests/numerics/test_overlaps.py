import numpy as np
import pytest

from hoqst_hpc.numerics.overlaps import gram, overlaps


@pytest.mark.parametrize("rows", [5, 2048, 9001])
@pytest.mark.parametrize("counts", [(0, 3), (1, 1), (4, 8), (7, 2), (10, 13)])
@pytest.mark.parametrize(("order", "factor"), [("F", 1), ("C", 1), ("F", 1j)])
def test_overlaps_are_the_plain_products(rows, counts, order, factor):
    random = np.random.default_rng(0)
    parts = [random.normal(size=(2, rows, count)) for count in counts]
    left, right = (np.asarray(first + factor * second, order=order) for first, second in parts)
    adjoint, weighted = left.conj().T, left * random.normal(size=(rows, 1))
    np.testing.assert_allclose(overlaps(left, right), adjoint @ right, atol=1e-9)
    np.testing.assert_allclose(gram(left), adjoint @ left, atol=1e-9)
    np.testing.assert_allclose(overlaps(left, weighted, True), adjoint @ weighted, atol=1e-9)


def test_vectors_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="4096 and 2048"):
        overlaps(np.ones((4096, 1)), np.ones((2048, 1)))

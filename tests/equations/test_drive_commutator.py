import numpy as np
import pytest
from scipy import sparse

from hoqst_hpc.equations.validity.drive import _commutator


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array, np.asarray])
def test_a_diagonal_factor_gives_the_plain_commutator(form):
    random = np.random.default_rng(0)
    first = sparse.random_array((30, 30), density=0.2, dtype=complex, rng=random).toarray()
    second = np.diag(random.normal(size=30) + 1j * random.normal(size=30))
    right = np.abs(first @ second - second @ first).sum(axis=1).max()
    assert _commutator(form(first), form(second)) == pytest.approx(right)

import numpy as np
import pytest
import xarray as xr

import hoqst_hpc as hq

BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)


def random_density(size, seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(size, size)) + 1j * random.normal(size=(size, size))
    return root @ root.conj().T / np.linalg.norm(root) ** 2


def test_the_partial_trace_of_a_product_keeps_the_order_asked_for():
    a, b, c = random_density(2, 0), random_density(3, 1), random_density(2, 2)
    whole = np.kron(np.kron(a, b), c)
    np.testing.assert_allclose(
        hq.partial_trace(whole, [2, 1], [2, 3, 2]), np.kron(c, b), atol=1e-15
    )


@pytest.mark.parametrize("weight", [0.2, 0.5, 1.0])
def test_a_werner_state(weight):
    rho = weight * np.outer(BELL, BELL) + (1 - weight) * np.eye(4) / 4
    assert hq.negativity(rho) == pytest.approx(max(3 * weight - 1, 0) / 4, abs=1e-14)
    assert hq.purity(rho) == pytest.approx((1 + 3 * weight**2) / 4)
    assert hq.fidelity(rho, BELL) == pytest.approx((1 + 3 * weight) / 4)
    assert hq.fidelity(rho, "01") == pytest.approx((1 - weight) / 4, abs=1e-14)


def test_the_fidelity_of_two_mixed_qubits():
    a, b = random_density(2, 3), random_density(2, 4)
    expected = np.trace(a @ b) + 2 * np.sqrt(np.linalg.det(a) * np.linalg.det(b))
    assert hq.fidelity(a, b) == pytest.approx(expected.real)


def test_a_dataset_keeps_its_dimensions_and_its_gaps():
    rho = xr.DataArray([np.outer(BELL, BELL), np.full((4, 4), np.nan)], dims=("g", "row", "column"))
    found = hq.negativity(xr.Dataset({"rho": rho}))
    assert (found.name, found.dims) == ("negativity", ("g",))
    np.testing.assert_allclose(found, [0.5, np.nan])


def test_subsystems_that_do_not_fit_are_refused():
    with pytest.raises(hq.InputError, match="does not multiply to 3"):
        hq.partial_trace(np.eye(3) / 3, 0)
    with pytest.raises(hq.InputError, match="from 0 to 1"):
        hq.negativity(BELL, 2)

"""Rounding of a huge energy must not split the frequencies that a symmetry makes equal."""

import numpy as np
import pytest

import hoqst_hpc as hq


@pytest.mark.filterwarnings("ignore::hoqst_hpc.HoqstWarning")
def test_a_huge_offset_leaves_collective_decay_as_it_is():
    def solved(offset):
        noise = hq.Noise("Z0 + Z1", hq.Ohmic(7e-3, 6, 20), lamb_shift=False)
        hamiltonian = f"-(1 - s)*(X0 + X1) + s*(Z0 + Z1) + {offset}*I0"
        model = hq.Model(hamiltonian, "0+", 5, noise, energy_unit="rad/ns")
        return hq.solve(model, "ame", tolerance=1e-3).rho

    np.testing.assert_allclose(solved(2e8), solved(0), atol=1e-3, rtol=0)

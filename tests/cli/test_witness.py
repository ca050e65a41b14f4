import numpy as np
import pytest
import xarray as xr

from hoqst_hpc.cli.main import main

# The slope of P_111 at tau_2 = 0, in 1/µs, from an independent dense solver on the paper's table.
FIELDS = [0.9, 1.0, 1.05, 1.2, 1.5, 2.0, 2.75, 3.0]
RATES = {
    "witness_ame": [0.00594, 0.0984, 0.265, 0.00682, 0.00128, 0.00048, 0.119, 0.00116],
    "witness_ptre": [0.01275, 0.0230, 0.0259, 0.01817, 0.00183, 0.00051, 0.00893, 0.00296],
}


@pytest.mark.parametrize("name", RATES)
def test_the_shipped_witness_gives_the_tunnelling_rates(tmp_path, name):
    store = str(tmp_path / "w.zarr")
    assert main(["run", name, "--out", store, "--profile=serial", f"--set=h_P={FIELDS}"]) == 0
    result = xr.open_zarr(store)
    np.testing.assert_allclose(1e3 * result.Gamma, RATES[name], rtol=0.05)
    assert not result.Gamma_poor_fit.any()

"""A process imports no large library that its work does not need."""

import subprocess
import sys

LARGE = [
    *("scipy.integrate", "scipy.optimize", "scipy.special", "scipy.interpolate", "numpy.f2py"),
    *("dask.array", "xarray", "zarr", "matplotlib"),
]


def imported_by(program):
    program += f"\nimport sys; print(*(name for name in {LARGE} if name in sys.modules))"
    return subprocess.check_output([sys.executable, "-c", program], text=True).split()


def test_first_solves():
    program = """
import hoqst_hpc as hq
ohmic = hq.Noise("Z", hq.Ohmic(1.2e-4, 4, 12))
for equation, noise in [
    ("schrodinger", ()),
    ("lindblad", hq.Noise("Z", hq.Lindblad(1e-3))),
    *((equation, ohmic) for equation in ("ame", "redfield", "pauli")),
]:
    model = hq.Model("-a(s)*(X0 + X1) - b(s)*Z0*Z1", "++", 10, noise, schedule="dwave-two")
    hq.solve(model, equation)
"""
    assert imported_by(program) == ["xarray"]


def test_a_worker_and_a_driver_before_its_first_task():
    program = """
import hoqst_hpc.sweeps.remote, hoqst_hpc.sweeps.sweep, hoqst_hpc.workflow.recipe, hoqst_hpc.cli.run
hoqst_hpc.cli.run.load_workflow("witness_ptre", [])
"""
    assert imported_by(program) == []


def test_a_store_needs_dask_arrays_only_once_there_are_some():
    program = """
import sys, xarray, hoqst_hpc.store.reading
from xarray.namedarray.pycompat import array_type
values = xarray.DataArray([1.0, 2.0]) * 2
assert values.sum() == 6 and "dask.array" not in sys.modules
lazy = values.chunk(1)
assert isinstance(lazy.data, array_type("dask")) and "chunksize" in repr(lazy) and lazy.sum() == 6
"""
    assert "dask.array" in imported_by(program)


def test_a_store_can_be_read_where_xarray_has_no_table_of_array_types():
    program = """
from xarray.namedarray import pycompat
table = vars(pycompat).pop("_cached_duck_array_modules")
import hoqst_hpc.store.reading
assert "dask" not in table
"""
    assert "zarr" in imported_by(program)

"""Parts of scipy are loaded alone, and are scipy's own wherever it keeps them."""

import subprocess
import sys

import pytest
import scipy.integrate

from hoqst_hpc.numerics.scipy_parts import with_part


def test_parts_come_alone_and_are_what_scipy_uses_later():
    program = """
import sys
from hoqst_hpc.numerics.scipy_parts import integrate, lapack, optimize
parts = integrate.OdeSolver, optimize.linear_sum_assignment, lapack.dgetrf
assert not {"scipy.integrate", "scipy.optimize", "scipy.linalg", "numpy.f2py"} & set(sys.modules)
import numpy, scipy
assert numpy.testing is sys.modules["numpy.testing"]
assert parts[0] is scipy.integrate.OdeSolver and issubclass(integrate.RK45, parts[0])
assert parts[1:] == (scipy.optimize.linear_sum_assignment, scipy.linalg.lapack.dgetrf)
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)


@pytest.mark.parametrize("part", ["scipy.integrate._moved.base", "scipy.integrate._ivp.common"])
def test_what_scipy_has_moved_comes_from_the_public_module(part):
    assert with_part("scipy.integrate", part).OdeSolver is scipy.integrate.OdeSolver


def test_a_part_that_has_come_to_import_its_neighbours_is_not_there_twice():
    program = """
from hoqst_hpc.numerics.scipy_parts import with_part
found = with_part("scipy.integrate", "scipy.integrate._ivp.rk").RK45
import scipy.integrate
assert found is scipy.integrate.RK45
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)

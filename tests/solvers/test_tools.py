"""Spectra, gaps, propagators and the adiabatic frame."""

import numpy as np
import pytest
from scipy import linalg
from support.local_reference import RandomSystem, chain, word

import hoqst_hpc as hq


def test_the_spectrum_and_the_gap_of_a_landau_zener_sweep():
    model = hq.Model("(s - 0.3141)*Z0 + 1e-5*X0", "0", 10)
    found = hq.spectrum(model, samples=5)
    np.testing.assert_allclose(found.energy.sel(level=1), np.hypot(found.s - 0.3141, 1e-5))
    assert hq.minimum_gap(model) == pytest.approx((2e-5, 3.141, 0.3141), rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "collocation"])
def test_the_propagator_of_a_rotating_field_and_a_pulse(method):
    stages = [hq.Stage(3), hq.Stage(0, pulse="Y0")]
    noise = hq.Noise("Z0", hq.Ohmic(0.1, 4, 16))
    model = hq.Model(
        "0.2 + Z0 + cos(3*t)*X0 + sin(3*t)*Y0", "0", stages, noise, energy_unit="rad/ns"
    )
    x, y, z = map(word, "XYZ")

    def exact(t):
        return np.exp(-0.2j * t) * linalg.expm(-1.5j * t * z) @ linalg.expm(-1j * t * (x - z / 2))

    found = hq.propagator(model, times=[1, 3], method=method)
    np.testing.assert_allclose(found, [exact(1), y @ exact(3)], atol=1e-8)


def test_the_geometric_term_of_a_turning_field():
    frame = hq.adiabatic_frame(hq.Model("cos(t/5)*Z0 + sin(t/5)*X0", "0", 10, energy_unit="rad/ns"))
    matrix = frame.segments[0].hamiltonian(4.0)
    np.testing.assert_allclose(matrix.diagonal(), [-1, 1], atol=1e-9)
    np.testing.assert_allclose([matrix[0, 1].real, abs(matrix[0, 1])], [0, 0.1], atol=1e-8)


STAGES = [hq.Stage(3), hq.Stage(2, pulse="X0")]
MODELS = {
    "complex": (RandomSystem("complex", 0, 10).model("ame"), "ame"),
    "one-sided": (RandomSystem("complex", 1, 10).model("ame"), "one_sided_ame"),
    "memory": (RandomSystem("complex", 2, 5, size=2).model("ame"), "redfield"),
    "degenerate": (RandomSystem("degenerate", 0, 10).model("lindblad"), "lindblad"),
    "exact crossing": (hq.Model("(s - 0.4)*Z0 + 0.3*X1 + s*Z1", "++", STAGES), "schrodinger"),
    "chain": (chain(3, 20), "ame"),
}


@pytest.mark.filterwarnings("ignore::hoqst_hpc.HoqstWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_adiabatic_frame_gives_the_same_state(name):
    model, equation = MODELS[name]
    frame = hq.adiabatic_frame(model)
    basis, rho = frame.basis(model.duration), hq.solve(frame, equation).rho.values
    np.testing.assert_allclose(
        basis @ rho @ basis.conj().T, hq.solve(model, equation).rho, atol=2e-6
    )


@pytest.mark.parametrize("tool", [hq.spectrum, hq.minimum_gap, hq.propagator, hq.adiabatic_frame])
def test_a_tool_asks_for_a_model(tool):
    with pytest.raises(hq.InputError, match="expected a Model"):
        tool("Z0")

"""The equations with memory against direct quadrature of the paper's formulas."""

import numpy as np
import pytest
from scipy.linalg import expm
from support import plain_memory as plain

from hoqst_hpc import CorrelatedBath, CustomBath, Lindblad, Model, Noise, Stage, solve

pytestmark = pytest.mark.filterwarnings("ignore::hoqst_hpc.HoqstWarning")

PULSE_TIME, DURATION = 1.7, 4.0
TIMES = [0.3, 1.7, 2.9, 4.0]
STRENGTH, CENTRE, SPREAD = 0.05, 0.8, 1.5


def spectrum(omega):
    return STRENGTH * np.exp(-((omega - CENTRE) ** 2) / (2 * SPREAD**2))


def gaussian_transform(t, height, spread):
    return height * spread / np.sqrt(2 * np.pi) * np.exp(-1j * CENTRE * t - (spread * t) ** 2 / 2)


def correlation(t):
    return gaussian_transform(t, STRENGTH, SPREAD)


def jump_correlator(t):
    return gaussian_transform(t, np.sqrt(STRENGTH), np.sqrt(2) * SPREAD)


def hermitian(seed):
    values = np.random.default_rng(seed).normal(size=(3, 3, 2)) @ [1, 1j]
    return (values + values.conj().T) / 4


# Three levels, a complex driven Hamiltonian, a pulse, and two couplings, of which one varies.
H0, H1, A0, A1, A2, KICK = map(hermitian, range(6))
PULSE = expm(3j * KICK)
KET = np.array([0.6, 0.64j, 0.48])
RHO = np.outer(KET, KET.conj())
BATH = CustomBath.from_spectrum(spectrum)
COUPLINGS = [A0, [A1, ("0.3*t", A2)]]


@pytest.fixture(scope="module")
def system():
    return plain.PlainSystem(
        lambda t: 2 * H0 + np.cos(1.3 * t) * H1,
        lambda t: [A0, A1 + 0.3 * t * A2],
        DURATION,
        PULSE_TIME,
        PULSE,
    )


def states(equation, *noise, **options):
    stages = [Stage(PULSE_TIME), Stage(DURATION - PULSE_TIME, pulse=PULSE)]
    model = Model([2 * H0, ("cos(1.3*t)", H1)], KET, stages, noise, energy_unit="rad/ns")
    return solve(model, equation, times=TIMES, tolerance=1e-8, **options).rho.values


def independent(t):
    return np.multiply.outer(correlation(t), np.eye(2))


@pytest.mark.parametrize("window", [None, 0.6])
def test_redfield(system, window):
    breaks = [window, PULSE_TIME + window] if window else []
    dissipator = plain.redfield(system, independent, window or np.inf)
    expected = system.evolve(dissipator, RHO, TIMES, breaks)
    found = states("redfield", Noise(COUPLINGS, BATH), memory_time=window)
    np.testing.assert_allclose(found, expected, atol=3e-8, rtol=0)


def test_redfield_with_a_complex_correlation_matrix(system):
    matrix = np.array([[1, 0.3 + 0.6j], [0.3 - 0.6j, 0.8]])
    dissipator = plain.redfield(system, lambda t: np.multiply.outer(correlation(t), matrix))
    found = states("redfield", Noise(COUPLINGS, CorrelatedBath(BATH, matrix)))
    np.testing.assert_allclose(found, system.evolve(dissipator, RHO, TIMES), atol=3e-8, rtol=0)


def test_lindblad_terms_beside_redfield(system):
    jump = np.diag([1.0, 1j], 1)
    bath = plain.redfield(system, independent)

    def dissipator(t, rho):
        u = system.propagators[int(t >= PULSE_TIME)](t)
        here = np.sqrt(0.05 * t) * u.conj().T @ jump @ u
        decay = here.conj().T @ here
        return bath(t, rho) + here @ rho @ here.conj().T - (decay @ rho + rho @ decay) / 2

    found = states("redfield", Noise(COUPLINGS, BATH), Noise([jump], Lindblad("0.05*t")))
    np.testing.assert_allclose(found, system.evolve(dissipator, RHO, TIMES), atol=3e-8, rtol=0)


@pytest.mark.parametrize(("window", "lamb_shift"), [(1.0, True), (1.0, False), (5.0, True)])
def test_cgme(system, window, lamb_shift):
    breaks = [edge + side * window / 2 for edge in system.edges for side in (-1, 1)]
    expected = system.evolve(
        plain.cgme(system, correlation, window, lamb_shift), RHO, TIMES, breaks
    )
    found = states("cgme", Noise(COUPLINGS, BATH, lamb_shift), coarse_graining_time=window)
    np.testing.assert_allclose(found, expected, atol=3e-8, rtol=0)


@pytest.mark.parametrize(("window", "lamb_shift"), [(None, True), (None, False), (0.7, True)])
def test_ule(system, window, lamb_shift):
    breaks = [edge + side * window for edge in system.edges for side in (-1, 1)] if window else []
    dissipator = plain.ule(system, jump_correlator, lamb_shift, window or np.inf)
    found = states("ule", Noise(COUPLINGS, BATH, lamb_shift), memory_time=window)
    expected = system.evolve(dissipator, RHO, TIMES, breaks)
    np.testing.assert_allclose(found, expected, atol=3e-8, rtol=0)


@pytest.mark.parametrize(
    ("equation", "method"), [("redfield", "DOP853"), ("cgme", "RK45"), ("ule", "LSODA")]
)
def test_scipy_steppers_agree(equation, method):
    noise = Noise(COUPLINGS, BATH)
    found = states(equation, noise, method=method)
    np.testing.assert_allclose(found, states(equation, noise), atol=2e-8, rtol=0)

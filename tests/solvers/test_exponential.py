"""Constant stages, against closed forms and a plain exponential of the whole superoperator."""

import numpy as np
import pytest
from scipy.linalg import expm

import hoqst_hpc as hq
from hoqst_hpc.solvers.local import advance
from hoqst_hpc.solvers.local.steppers.table import STEPPERS

pytestmark = pytest.mark.filterwarnings("ignore::hoqst_hpc.HoqstWarning")


@pytest.fixture(autouse=True)
def no_other_stepper(monkeypatch):
    monkeypatch.setattr(advance, "PREDICTABLE", [STEPPERS["exponential"]])
    monkeypatch.setattr(advance, "_LARGEST_RISK", 0)
    monkeypatch.setattr(advance, "COLLOCATION", None)


def random_matrix(random, size):
    return (random.normal(size=(size, size)) + 1j * random.normal(size=(size, size))) / size


def plain(hamiltonian, jumps, ket, times):
    one = np.eye(len(ket))
    drift = -1j * hamiltonian - sum(jump.conj().T @ jump for jump in jumps) / 2
    whole = np.kron(drift, one) + np.kron(one, drift.conj())
    whole += sum(np.kron(jump, jump.conj()) for jump in jumps)
    start = np.outer(ket, ket.conj())
    return np.array([(expm(time * whole) @ start.ravel()).reshape(start.shape) for time in times])


@pytest.mark.parametrize("times", [np.linspace(0, 30, 7), np.geomspace(1e-6, 30, 7)])
@pytest.mark.parametrize("size, has_blocks", [(2, False), (5, False), (10, False), (10, True)])
def test_a_lindblad_stage_at_even_and_uneven_times(size, has_blocks, times):
    random = np.random.default_rng(size)
    half, jumps = random_matrix(random, size), [random_matrix(random, size) / 3 for _ in range(2)]
    ket = random_matrix(random, size)[0]
    if has_blocks:  # of which the state leaves some empty
        half, jumps = np.diag(half[0]), [np.diag(jump[0, 1:], 1) for jump in jumps]
        ket[4:] = 0
    hamiltonian, ket = half + half.conj().T, ket / np.linalg.norm(ket)
    noise = [hq.Noise(jump, hq.Lindblad(1)) for jump in jumps]
    model = hq.Model(hamiltonian, ket, 30, noise, energy_unit="rad/ns")
    found = hq.solve(model, "lindblad", times=times).rho
    np.testing.assert_allclose(found, plain(hamiltonian, jumps, ket, times), atol=1e-12, rtol=0)


@pytest.mark.parametrize("fast", [2.4e7, 3e10])
@pytest.mark.parametrize("qubits", [2, 4])
def test_a_slow_qubit_outlasts_a_very_fast_neighbour(fast, qubits):
    """The exchange J adds a rate of order J²/fast, which is below the tolerance."""
    rates = {"Sp0": 0.04, "Sm0": 0.065, "Sp1": 0.05, "Sm1": fast}
    noise = [hq.Noise(operator, hq.Lindblad(rate)) for operator, rate in rates.items()]
    hamiltonian = "(Z0 + Z1)/2 + 0.025*(Sp0*Sm1 + Sm0*Sp1)"
    model = hq.Model(hamiltonian, "0" * qubits, 100, noise, energy_unit="rad/ns")
    found = hq.solve(model, "lindblad", {"z": "Z0"}, samples=4, tolerance=1e-8)
    steady = -0.025 / 0.105
    exact = steady + (1 - steady) * np.exp(-0.105 * found.t)
    np.testing.assert_allclose(found.z, exact, atol=1e-8, rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_fast_flips_that_never_stop_leave_a_slow_qubit_alone(seed):
    """Here every state has large rates in and out, which plain rounding would leave unbalanced."""
    random = np.random.default_rng(seed)
    fast = [np.kron(np.eye(2), random_matrix(random, 3)) for _ in range(2)]
    half, slow = random_matrix(random, 2), random_matrix(random, 2) / 30
    noise = [hq.Noise(jump, hq.Lindblad(1e9)) for jump in fast]
    noise.append(hq.Noise(np.kron(slow, np.eye(3)), hq.Lindblad(1)))
    hamiltonian, times = half + half.conj().T, np.array([0.3, 70, 1000])
    model = hq.Model(
        np.kron(hamiltonian, np.eye(3)), np.eye(6)[0], 1000, noise, energy_unit="rad/ns"
    )
    found = hq.solve(model, "lindblad", times=times, tolerance=1e-7).rho.values
    reduced = np.einsum("tajbj->tab", found.reshape(3, 2, 3, 2, 3))
    exact = plain(hamiltonian, [slow], np.eye(2)[0], times)
    np.testing.assert_allclose(reduced, exact, atol=1e-8, rtol=0)


def test_a_long_stage_of_an_oscillator_of_many_levels_relaxes_at_its_rate():
    size, bath = 70, hq.Ohmic(1e-6, 4, 30)
    lower = np.diag(np.sqrt(np.arange(1, size)), 1)
    noise = hq.Noise(lower + lower.T, bath, lamb_shift=False)
    model = hq.Model(lower.T @ lower, np.eye(size)[5], 5e4, noise)
    found = hq.solve(model, "ame", {"n": lower.T @ lower}, samples=3)
    down, up = bath.spectrum(np.array([2 * np.pi, -2 * np.pi]))
    steady = up / (down - up)
    exact = steady + (5 - steady) * np.exp(-(down - up) * found.t)
    np.testing.assert_allclose(found.n, exact, atol=1e-8, rtol=0)

"""The physics of the Lindblad equation and the two AMEs."""

import numpy as np
import pytest
from scipy.stats import unitary_group
from support.local_reference import RandomSystem, chain, reference, word

import hoqst_hpc as hq

pytestmark = pytest.mark.filterwarnings("ignore::hoqst_hpc.HoqstWarning")
BATH = hq.Ohmic(2e-3, 4, 20)
ANNEAL = "-(1 - s)*X0/2 - s*Z0/2"


def test_the_long_anneal_of_the_hoqst_tutorial():
    model = hq.Model(ANNEAL, "+", 5000, hq.Noise("Z0", hq.Ohmic(1e-4, 4, 16)), energy_unit="rad/ns")
    assert hq.solve(model, "ame", {"P": hq.Level(0)}).P.item() == pytest.approx(0.58827, abs=5e-6)


@pytest.mark.parametrize(("qubits", "by_qutip"), [(3, 0.9998936), (4, 0.9997193)])
def test_the_chain_agrees_with_brmesolve(qubits, by_qutip):
    """QuTiP 5.3.1 ran on the schedule's table, which the built-in fit follows to 1e-4."""
    aligned = hq.Probability(["0" * qubits, "1" * qubits])
    assert hq.solve(chain(qubits), "ame", {"P": aligned}).P.item() == pytest.approx(
        by_qutip, abs=2e-6
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_gibbs_state_is_the_fixed_point_of_the_ame(seed):
    system = RandomSystem("complex", seed, 1)
    noise = hq.Noise(system.couplings, BATH)
    model = hq.Model(system.first, system.ket, "100 us", noise, energy_unit="rad/ns")
    energies, vectors = np.linalg.eigh(system.first)
    weights = np.exp(-energies / (2 * np.pi * 0.020836619123 * 20))
    thermal = (vectors * weights / weights.sum()) @ vectors.conj().T
    np.testing.assert_allclose(hq.solve(model, "ame").rho, thermal, atol=1e-8)
    np.testing.assert_allclose(hq.gibbs_state(model, 20), thermal, atol=1e-12)
    at_rest = hq.Model(system.first, "gibbs", 10, noise, energy_unit="rad/ns")
    np.testing.assert_allclose(hq.solve(at_rest, "ame").rho, thermal, atol=1e-10)


@pytest.mark.parametrize("equation", ["ame", "one_sided_ame"])
@pytest.mark.parametrize("kind", ["complex", "degenerate"])
def test_the_result_does_not_depend_on_the_basis(kind, equation):
    system = RandomSystem(kind, 4, 200)
    plain = hq.solve(system.model(equation), equation).rho.values
    turn = unitary_group.rvs(4, random_state=1)
    system.first, system.last, *system.couplings = (
        turn @ matrix @ turn.conj().T for matrix in (system.first, system.last, *system.couplings)
    )
    system.ket = turn @ system.ket
    turned = hq.solve(system.model(equation), equation).rho.values
    np.testing.assert_allclose(turned, turn @ plain @ turn.conj().T, atol=1e-6)


@pytest.mark.parametrize("ramp", ["1", "(1 + s)"])
def test_a_qubit_without_a_bath_keeps_its_coherence_among_equal_gaps(ramp):
    others = [f"X{i}" for i in range(1, 5)]
    hamiltonian = f"0.5*{ramp}*(Z0 + Z1 + Z2 + Z3 + Z4)"
    model = hq.Model(hamiltonian, "+0000", 20.3, hq.Noise(others, BATH))
    result = hq.solve(model, "ame", {"X": "X0", "Z": "Z1"})
    turns = 20.3 * (1 if ramp == "1" else 1.5)
    assert result.X.item() == pytest.approx(np.cos(2 * np.pi * turns), abs=1e-6)
    assert result.Z.item() < 0


def test_a_bath_on_a_wholly_degenerate_system_is_plain_dephasing():
    """Every transition is then in one group, the largest that there can be."""
    coupling = RandomSystem("complex", 0, 1, size=12).couplings[0]
    ket = np.eye(12)[0]
    model = hq.Model([("s", np.eye(12))], ket, 50, hq.Noise([coupling], BATH, lamb_shift=False))
    jump = np.sqrt(BATH.spectrum(0.0)) * coupling
    expected = reference("lindblad", lambda t: np.eye(12), np.outer(ket, ket), [50], jumps=[jump])
    np.testing.assert_allclose(hq.solve(model, "ame").rho, expected[0], atol=1e-6)


@pytest.mark.parametrize("equation", ["ame", "one_sided_ame"])
def test_a_fully_correlated_bath_is_one_collective_coupling(equation):
    def solved(noise):
        return hq.solve(hq.Model("X0 + 0.9*X1 + s*Z0*Z1", "0+", 20, noise), equation).rho

    together = solved(hq.Noise(["Z0", "Y1"], hq.CorrelatedBath(BATH, np.ones((2, 2)))))
    np.testing.assert_allclose(together, solved(hq.Noise("Z0 + Y1", BATH)), atol=1e-6)
    assert abs(together - solved(hq.Noise(["Z0", "Y1"], BATH))).max() > 1e-3


@pytest.mark.parametrize("equation", ["ame", "one_sided_ame"])
def test_lindblad_terms_add_to_a_bath(equation):
    system = RandomSystem("complex", 6, 10, eta=5e-3)
    noise = [hq.Noise(system.couplings, system.bath), hq.Noise([system.jump], hq.Lindblad("s"))]
    model = hq.Model(
        system.model(equation).hamiltonian, system.ket, 10, noise, energy_unit="rad/ns"
    )
    rho, jumps = np.outer(system.ket, system.ket.conj()), [lambda t: np.sqrt(t / 10) * system.jump]
    expected = reference(
        equation, system.hamiltonian, rho, [10], system.couplings, system.bath, jumps
    )
    np.testing.assert_allclose(hq.solve(model, equation).rho, expected[0], atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "collocation", "DOP853"])
def test_a_varying_lindblad_operator_keeps_its_cross_terms(method):
    noise = hq.Noise("cos(t)*Sp0 + 1j*s*Z0", hq.Lindblad(lambda t: 0.1 + 0.02 * t))
    model = hq.Model("X0", "1", 5, noise, energy_unit="rad/ns")

    def jump(t):
        return np.sqrt(0.1 + 0.02 * t) * (np.cos(t) * np.eye(2, k=1) + 0.2j * t * word("Z"))

    expected = reference("lindblad", lambda t: word("X"), np.diag([0, 1]), [5], jumps=[jump])
    np.testing.assert_allclose(
        hq.solve(model, "lindblad", method=method).rho, expected[0], atol=1e-6
    )


def test_a_varying_coupling_scales_the_rate():
    model = hq.Model("Z0", "+", 30, hq.Noise("s*Z0", BATH))
    coherence = abs(hq.solve(model, "ame").rho[0, 1])
    assert coherence == pytest.approx(np.exp(-2 * BATH.spectrum(0.0) * 30 / 3) / 2, abs=1e-6)


@pytest.mark.parametrize("equation", ["ame", "one_sided_ame"])
def test_a_polaron_qubit_tunnels_at_the_golden_rule_rate(equation):
    bath = hq.HybridOhmic(0.01, 4, 12.5, 3)
    model = hq.Model("0.1*Z0 + 0.001*X0", "0", 2e4, hq.Noise("Z0", bath, polaron=True))
    frame = bath.polaron()
    down, up = 2 * (2e-3 * np.pi) ** 2 * frame.x.spectrum(np.array([1, -1]) * 0.4 * np.pi)
    expected = (up + down * np.exp(-(up + down) * 2e4)) / (up + down)
    assert hq.solve(model, equation, {"P": hq.Population("0")}).P.item() == pytest.approx(
        expected, abs=1e-7
    )


@pytest.mark.filterwarnings("ignore:.*(matplotlib|cython)")
def test_a_driven_lindblad_equation_agrees_with_qutip():
    import qutip

    lower, x, z = qutip.destroy(5), qutip.position(5), qutip.num(5)
    times = np.linspace(0, 10, 5)
    hamiltonian = [z, [x, lambda t: 0.3 * np.cos(t)]]
    options = {"atol": 1e-11, "rtol": 1e-11}
    theirs = qutip.mesolve(
        hamiltonian, qutip.basis(5, 1), times, [0.2 * lower], e_ops=[z], options=options
    )
    noise = hq.Noise(lower, hq.Lindblad(0.04))
    model = hq.Model([z, ("0.3*cos(t)", x)], qutip.basis(5, 1), 10, noise, energy_unit="rad/ns")
    ours = hq.solve(model, "lindblad", {"n": z}, times=times)
    np.testing.assert_allclose(ours.n, theirs.expect[0], atol=1e-7)

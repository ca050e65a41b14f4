"""The equations with memory against closed forms, published numbers and each other."""

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import quad
from scipy.special import loggamma

from hoqst_hpc import (
    CorrelatedBath,
    CustomBath,
    HybridOhmic,
    Level,
    Model,
    Noise,
    Ohmic,
    Population,
    Stage,
    SuperOhmic,
    solve,
)
from hoqst_hpc.units import RAD_PER_NS_PER_MK, TWO_PI

MEMORY = ("redfield", "cgme", "ule")
X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
BATH = Ohmic(1e-4, 4, 16)


def dephasing_exponent(bath, t):
    """Return -ln of the coherence of a qubit in an Ohmic bath, exactly."""
    energy, cutoff = bath.temperature * RAD_PER_NS_PER_MK, TWO_PI * bath.cutoff
    start = 1 + energy / cutoff
    thermal = loggamma(start) - loggamma(start + 1j * energy * t).real
    return bath.eta * (2 * np.log1p((cutoff * t) ** 2) + 8 * thermal)


def tutorial_anneal(lamb_shift=True):
    noise = Noise("Z0", BATH, lamb_shift)
    return Model("-(1 - s)*X0/2 - s*Z0/2", "+", 60, noise, energy_unit="rad/ns")


@pytest.mark.parametrize(
    ("eta", "temperature", "duration"), [(1e-3, 16, 50), (1e-6, 16, 5e4), (5e-3, 0, 1e3)]
)
def test_redfield_gives_exact_pure_dephasing(eta, temperature, duration):
    bath = Ohmic(eta, 4, temperature)
    times = duration * np.array([1e-4, 1e-3, 0.1, 1])
    model = Model("0.003*Z0", "+", duration, Noise("Z0", bath), energy_unit="rad/ns")
    result = solve(model, "redfield", {"X": "X0"}, times=times, tolerance=1e-9)
    expected = np.cos(0.006 * times) * np.exp(-dephasing_exponent(bath, times))
    np.testing.assert_allclose(result.X, expected, atol=2e-9, rtol=0)


def test_redfield_gives_the_exact_decay_of_a_pulse_train():
    bath, flips = Ohmic(2e-3, 0.5, 16), np.array([0, 0.4, 1.3, 1.5, 3.0, 7.0])
    stages = [Stage(d, pulse="X0" if k else None) for k, d in enumerate(np.diff(flips))]
    result = solve(
        Model("0*Z0", "+", stages, Noise("Z0", bath)), "redfield", {"X": "X0"}, tolerance=1e-9
    )
    steps = np.diff([0, 1, -1, 1, -1, 1, 0])
    exponent = -steps @ dephasing_exponent(bath, np.abs(flips[:, None] - flips)) @ steps / 2
    assert float(result.X) == pytest.approx(np.exp(-exponent), abs=2e-9)


def test_published_anneal_of_one_qubit():
    """The numbers are those of the HOQST tutorials, which have about five digits."""
    ground = {"P": Level(0)}
    assert float(solve(tutorial_anneal(), "redfield", ground).P) == pytest.approx(
        0.969593, abs=1e-5
    )
    coarse = solve(tutorial_anneal(lamb_shift=False), "cgme", ground)
    assert float(coarse.P) == pytest.approx(0.967631, abs=1e-5)


@pytest.mark.parametrize("equation", ["redfield", "ule"])
def test_long_evolution_reaches_thermal_equilibrium(equation):
    model = Model("0.2*X0", "+", 1500, Noise("Z0", Ohmic(4e-4, 4, 16)))
    expected = -np.tanh(TWO_PI * 0.2 / (16 * RAD_PER_NS_PER_MK))
    assert float(solve(model, equation, {"X": "X0"}).X) == pytest.approx(expected, abs=2e-3)


def test_all_equations_agree_as_the_coupling_goes_to_zero():
    """At a fixed η t_f the state changes as much, and the equations differ less and less."""

    def differences(eta):
        noise = Noise(["Z0", "X0"], Ohmic(eta, 1, 16))
        model = Model("0.8*X0 + 0.5*Z0 + 0.3*Y0", "0", 0.02 / eta, noise, energy_unit="rad/ns")
        davies = solve(model, "ame").rho.values
        assert np.linalg.eigvalsh(davies)[0] > 0.1
        others = ("one_sided_ame", *MEMORY)
        return np.array([np.abs(solve(model, e).rho.values - davies).max() for e in others])

    strong, weak = differences(1e-3), differences(2e-5)
    assert (weak < strong / 4).all()
    assert (weak < [1e-3, 1e-3, 1e-2, 1e-3]).all()


@pytest.mark.parametrize("equation", ["ame", "one_sided_ame", *MEMORY])
def test_a_fully_correlated_bath_is_one_collective_coupling(equation):
    def final(noise):
        model = Model(
            "-(1 - s)*(X0 + 0.7*X1) + s*(Z0*Z1 + 0.3*Y0)", "+0", 3, noise, energy_unit="rad/ns"
        )
        options = {"coarse_graining_time": 0.5} if equation == "cgme" else {}
        return solve(model, equation, tolerance=1e-7, positivity="ignore", **options).rho.values

    bath = Ohmic(1e-3, 1, 16)
    correlated = final(Noise(["Z0", "Z1"], CorrelatedBath(bath, [[1, -0.5], [-0.5, 0.25]])))
    np.testing.assert_allclose(correlated, final(Noise("Z0 - 0.5*Z1", bath)), atol=2e-7, rtol=0)
    assert np.abs(correlated - final(Noise(["Z0", "0.5*Z1"], bath))).max() > 1e-3


@pytest.mark.parametrize("equation", ["redfield", "cgme"])
def test_a_spectrum_matrix_equals_the_independent_baths_it_is_made_of(equation):
    slow, fast = Ohmic(1e-3, 0.5, 16), Ohmic(5e-4, 2, 40)
    mixed = CustomBath.from_spectrum(
        lambda omega: (
            np.multiply.outer(slow.spectrum(omega), [[1, 1], [1, 1]])
            + np.multiply.outer(fast.spectrum(omega), [[1, -2], [-2, 4]])
        )
    )

    def final(*noise):
        model = Model("Y0 + s*Z0", "0", 4, noise, energy_unit="rad/ns")
        options = {"coarse_graining_time": 1.0} if equation == "cgme" else {}
        return solve(model, equation, tolerance=1e-8, positivity="ignore", **options).rho.values

    expected = final(Noise("Z0 + X0", slow), Noise("Z0 - 2*X0", fast))
    np.testing.assert_allclose(final(Noise(["Z0", "X0"], mixed)), expected, atol=2e-8, rtol=0)


@pytest.mark.parametrize("equation", MEMORY)
def test_the_form_of_the_hamiltonian_does_not_matter(equation):
    matrix = 0.3 * X + 0.1 * Z
    forms = ["0.3*X0 + 0.1*Z0", matrix, sparse.csr_array(matrix), lambda t: matrix]
    first, *others = (solve(Model(h, "0", 4, Noise("Z0", BATH)), equation).rho for h in forms)
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-6, rtol=0)


@pytest.mark.parametrize("bath", [Ohmic(0.5, 4, 12), HybridOhmic(0.0127, 4, 12.5, 3)])
def test_time_form_ptre_relaxes_at_the_golden_rule_rate(bath):
    bias, tunnelling = TWO_PI * 0.1, TWO_PI * 0.005
    model = Model("0.1*Z0 + 0.005*X0", "0", 100, Noise("Z0", bath, polaron=True))
    result = solve(model, "redfield", {"P": Population("0")}, times=[50, 100], tolerance=1e-9)
    down, up = 2 * tunnelling**2 * bath.polaron().x.spectrum([2 * bias, -2 * bias])
    early, late = result.P.values - up / (down + up)
    assert np.log(early / late) / 50 == pytest.approx(down + up, rel=1e-4)


def test_time_form_ptre_follows_a_changing_tunnelling_term():
    """With no bias the equation is d⟨Z⟩/dt = -4 a(t) ∫ a(s) Re K(t - s) ds ⟨Z⟩."""
    bath = Ohmic(0.3, 0.5, 12)
    model = Model("0.1*t*X0", "0", 3, Noise("Z0", bath, polaron=True), energy_unit="rad/ns")

    def integrand(lag):
        k = np.exp(-dephasing_exponent(bath, lag) - 4j * bath.eta * np.arctan(np.pi * lag))
        return 0.01 * (9 - 4.5 * lag + lag**3 / 6) * k.real

    result = solve(model, "redfield", {"Z": "Z0"}, tolerance=1e-9)
    assert float(result.Z) == pytest.approx(np.exp(-4 * quad(integrand, 0, 3)[0]), abs=1e-8)


def test_super_ohmic_polaron_frame_meets_the_plain_one_at_weak_coupling():
    """Here κ is near 1, and each frame must find the same relaxation and the same frequency."""
    bath = SuperOhmic(2e-3, 0.5, 12)

    def polarisation(noise):
        model = Model("0.8*X0 + 0.5*Z0", "0", 60, noise, energy_unit="rad/ns")
        return solve(model, "redfield", {"Z": "Z0"}, samples=30, positivity="ignore").Z.values

    plain = polarisation(Noise("Z0", bath))
    assert np.abs(polarisation(Noise("Z0", bath, polaron=True)) - plain).max() < 0.01
    assert np.abs(polarisation(()) - plain).max() > 0.2


def test_polaron_and_ordinary_noise_mix():
    strong, weak = Noise("Z0", Ohmic(0.5, 4, 12), polaron=True), Ohmic(1e-3, 4, 12)
    both = Model("0.3*Z0 + 0.05*X0 + 0.2*X1", "00", 5, [strong, Noise("Z1", weak)])
    first = solve(Model("0.3*Z0 + 0.05*X0", "0", 5, strong), "redfield").rho.values
    second = solve(Model("0.2*X0", "0", 5, Noise("Z0", weak)), "redfield").rho.values
    np.testing.assert_allclose(
        solve(both, "redfield").rho, np.kron(first, second), atol=2e-6, rtol=0
    )


def test_redfield_without_its_lamb_shift_keeps_the_bare_frequency():
    bath = Ohmic(1e-3, 4, 16)

    def frequency(lamb_shift):
        model = Model("Z0", "+", 20, Noise("X0", bath, lamb_shift), energy_unit="rad/ns")
        rho = solve(model, "redfield", times=[20 - 5 * np.pi, 20], positivity="ignore").rho.values
        return 2 - np.angle(rho[1, 0, 1] / rho[0, 0, 1]) / (5 * np.pi)

    shift = bath.lamb_shift(2.0) - bath.lamb_shift(-2.0)
    assert frequency(True) == pytest.approx(2 + shift, abs=abs(shift) / 20)
    assert frequency(False) == pytest.approx(2, abs=abs(shift) / 20)

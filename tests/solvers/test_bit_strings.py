"""The rate equation on bit strings, against plain rate equations and the dense AME."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hoqst_hpc as hq
from hoqst_hpc.solvers.solve import make_problem

pytestmark = pytest.mark.filterwarnings("ignore::hoqst_hpc.errors.HoqstWarning")

TWO_PI = 2 * np.pi
BATH = hq.HybridOhmic(2.5e-3, 4, 25, 8)
BETA = 1 / (25 * 0.020836619123 * TWO_PI)
POLARON = hq.Noise("Z", BATH, polaron=True)
ALL = {"p": hq.Distribution()}
RING = "-0.2*(1 + s)*(Z0*Z1 + Z1*Z2 + Z0*Z2) - 0.03*(2 - s)*(X0 + X1 + X2)"


def spin_glass(qubits, seed):
    """Return an expression, and its energies in rad/ns."""
    random = np.random.default_rng(seed)
    spins = np.array(list(itertools.product([1, -1], repeat=qubits)))
    words = [(q,) for q in range(qubits)] + list(itertools.combinations(range(qubits), 2))
    weights = random.normal(0, 0.2, len(words)).round(6)
    terms = list(zip(weights, words, strict=True))
    text = " + ".join(f"{w}*" + "*".join(f"Z{q}" for q in word) for w, word in terms)
    return text, TWO_PI * sum(w * spins[:, word].prod(axis=1) for w, word in terms)


def sum_x(qubits):
    return " + ".join(f"X{q}" for q in range(qubits))


def rate_matrix(energies, tunnelling):
    """Each qubit flips at (2π a)² γ_P(E − E′), and each quadrature has half of γ_P."""
    states = np.arange(len(energies))
    neighbours = np.bitwise_count(states[:, None] ^ states) == 1
    spectrum = 2 * BATH.polaron().x.spectrum(energies - energies[:, None])
    rates = neighbours * (TWO_PI * tunnelling) ** 2 * spectrum
    return rates - np.diag(rates.sum(axis=0))


def two_states(down, up, duration):
    """Return the final population of |0⟩, from 1, given the rates in the middle of equal parts."""
    part = duration / len(down)
    total = (down + up) * part
    return np.exp(-total.sum()) + np.sum(up * part * np.exp(total / 2 - total[::-1].cumsum()[::-1]))


def middles(count):
    return (np.arange(count) + 0.5) / count


def on_bit_strings(model, equation="ame", observables=ALL, **options):
    return make_problem(model, equation, observables, **options).on_bit_strings


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_a_stiff_anneal_follows_the_plain_rate_equation_at_every_time(tolerance):
    text, energies = spin_glass(4, seed=1)
    model = hq.Model(f"(0.3 + 2*s)*({text}) - exp(-8*s)*({sum_x(4)})", "0110", 500, POLARON)
    times = np.append(np.geomspace(1e-3, 10, 12), np.linspace(20, 500, 25))

    def matrix(t, _=None):
        return rate_matrix((0.3 + 2 * t / 500) * energies, np.exp(-8 * t / 500))

    accuracy = {"rtol": tolerance / 100, "atol": tolerance / 1000}
    exact = solve_ivp(
        lambda t, p: matrix(t) @ p, (0, 500), np.eye(16)[6], "LSODA", times, jac=matrix, **accuracy
    )
    found = hq.solve(model, "pauli", ALL, times=times, tolerance=tolerance).p.values
    assert np.abs(found - exact.y.T).sum(axis=1).max() < tolerance


@pytest.mark.parametrize("equation", ["pauli", "ame"])
def test_sparse_matrices_and_a_long_pause_give_the_exponential(equation):
    text, energies = spin_glass(8, seed=2)
    model = hq.Model(f"{text} - 0.3*({sum_x(8)})", "0" * 8, 1e4, POLARON)
    found = hq.solve(model, equation, ALL, times=[3, 1e4]).p.values
    exact = [expm(t * rate_matrix(energies, 0.3))[:, 0] for t in (3, 1e4)]
    assert np.abs(found - exact).sum(axis=1).max() < 1e-6


def test_rates_that_depend_on_a_neighbour_and_add_to_a_decay_fill_several_blocks():
    text, energies = spin_glass(9, seed=3)
    noise = [POLARON, hq.Noise(["Sm0", "Sm8"], hq.Lindblad(0.3))]
    model = hq.Model(f"{text} - 0.1*({sum_x(9)} + X1*Z8)", "01*", 2, noise)
    states = np.arange(512)
    flipped = states[:, None] ^ states
    rates = rate_matrix(energies, 0.1 + 0.1 * (flipped == 128) * (1 - 2 * (states & 1)))
    decay = 0.3 * (np.isin(flipped, [1, 256]) & (states[:, None] > states))
    exact = expm(2 * (rates + decay - np.diag(decay.sum(axis=0))))[:, 255]
    assert np.abs(hq.solve(model, "pauli", ALL).p.values - exact).sum() < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_gibbs_state_is_the_fixed_point_and_flows_balance_in_detail(seed):
    text, energies = spin_glass(3, seed)
    gibbs = np.exp(-BETA * energies) / np.exp(-BETA * energies).sum()

    def final(initial, duration):
        model = hq.Model(f"{text} + 0.1*X0 + 0.2*Y1 + 0.1*X2*(2 + Z0)", initial, duration, POLARON)
        return hq.solve(model, "pauli", ALL, tolerance=1e-8).p.values

    assert final("gibbs", 100) == pytest.approx(gibbs, abs=1e-8)
    assert final("101", 1e6) == pytest.approx(gibbs, abs=1e-8)
    forth, back = final("001", 2)[0b110], final("110", 2)[0b001]
    assert forth > 1e-5
    assert forth * gibbs[0b001] == pytest.approx(back * gibbs[0b110], abs=1e-8)


WEAK = hq.Noise(["Z0 + Z1", "Z1*Z2"], hq.Ohmic(1e-3, 4, 10))
DECAY = hq.Noise(["Sm0", "(1 + 1j*s)*Sp1*Z2 + X1", "Z2"], hq.Lindblad("0.01*(1 + s)"))
TWO_BATHS = [
    hq.Noise(["Z0", "Z2"], BATH, polaron=True),
    hq.Noise("Z1", hq.Ohmic(0.3, 4, 12), polaron=True),
]
PULSED = [hq.Stage(10), hq.Stage(0, pulse="X3"), hq.Stage(10, pulse="Z0"), hq.Stage(0, pulse="Y3")]
THREE = hq.Noise(["Z0", "Z1", "Z2"], BATH, polaron=True)
EXACT = {
    "equal frequencies": (RING, "001", 20, POLARON),
    "all levels equal": ("0.03*s*(X0 + X1 + X2)", "001", 20, POLARON),
    "degenerate ground level": (RING, "ground", 20, POLARON),
    "gibbs": (RING, "gibbs", 20, POLARON),
    "mixed start": (RING, np.diag(np.arange(8) / 28), 20, POLARON),
    "other noise": (RING, "001", 20, [POLARON, WEAK, DECAY]),
    "two baths": (RING + " + 0.3*s**2*Z1", "001", 20, TWO_BATHS),
    "tunnelling of several terms": (RING + " + 0.05*s*Y0*Z1 + 0.04*X1*Z2", "001", 20, POLARON),
    "pulses on a bystander": (RING + " + 0.3*Z3*Z0", "0010", PULSED, THREE),
}


@pytest.mark.parametrize("name", EXACT)
def test_it_is_the_dense_ame(name):
    model = hq.Model(*EXACT[name])
    observables = ALL | {
        "level": hq.Level(1),
        "operator": "s*Z0*Z1 + X0 + Z2",
        "ket": hq.Population("+" + "0" * (model.qubits - 1)),
        "two": hq.Probability(["0" * model.qubits, "1" * model.qubits]),
    }
    outputs = {"samples": 5, "states": True}
    assert on_bit_strings(model, "ame", observables, **outputs)
    assert not on_bit_strings(model, method="collocation")
    found = hq.solve(model, "ame", observables, **outputs)
    dense = hq.solve(model, "ame", observables, method="collocation", **outputs)
    assert np.abs(dense.p[-1] - dense.p[0]).max() > 1e-3
    for variable in [*observables, "rho"]:
        assert np.abs(found[variable] - dense[variable]).max() < 2e-6, variable


def test_coherences_of_the_start_do_not_reach_the_populations():
    model = hq.Model(RING, "+-0", 20, [POLARON, WEAK])
    observables = ALL | {"level": hq.Level(0), "Z": "Z2"}
    assert on_bit_strings(model, "ame", observables)
    found = hq.solve(model, "ame", observables)
    dense = hq.solve(model, "ame", observables, method="collocation")
    assert all(np.abs(found[name] - dense[name]).max() < 2e-6 for name in observables)


SUPER_OHMIC = hq.Noise("Z", hq.SuperOhmic(0.05, 4, 12), polaron=True)
PAIR = hq.Noise(["Z0", "Z1"], BATH, polaron=True)
INEXACT = {
    "a coherence is read": (RING, "+00", 5, POLARON, {"observables": {"X": "X0"}}),
    "a ket is read": (RING, "+00", 5, POLARON, {"observables": {"P": hq.Population("+00")}}),
    "the states are kept": (RING, "+00", 5, POLARON, {"states": True}),
    "a qubit still tunnels": (RING, "000", 5, PAIR, {}),
    "kappa is not 0": (RING, "000", 5, SUPER_OHMIC, {}),
    "a collective jump": (RING, "000", 5, [POLARON, hq.Noise("Sm0 + Sm1", hq.Lindblad(0.1))], {}),
    "a tilted jump": (RING, "000", 5, [POLARON, hq.Noise("X0 + Z0", hq.Lindblad(0.1))], {}),
    "a jump that tilts": (RING, "000", 5, [POLARON, hq.Noise("X0 + s*Z0", hq.Lindblad(0.1))], {}),
    "a collective bath": (
        RING, "00000", 5, [THREE, hq.Noise("X3 + X4", hq.Ohmic(1e-3, 4, 10))], {}
    ),
    "a Hadamard pulse": (RING, "0000", [hq.Stage(5, pulse="(X3 + Z3)/sqrt(2)")], THREE, {}),
    "grouped frequencies": (RING, "000", 5, POLARON, {"secular_tolerance": 0.5}),
    "truncation": (RING, "000", 5, POLARON, {"levels": 4}),
    "trajectories": (RING, "000", 5, POLARON, {"trajectories": 10, "seed": 1}),
    "another equation": (RING, "000", 5, POLARON, {"equation": "one_sided_ame"}),
}  # fmt: skip


@pytest.mark.parametrize("name", INEXACT)
def test_the_ame_stays_dense_where_bit_strings_are_not_exact(name):
    *arguments, options = INEXACT[name]
    assert not on_bit_strings(hq.Model(*arguments), **options)


def test_the_pauli_equation_warns_of_the_coherence_that_the_ame_keeps():
    model = hq.Model("0.001*s*X0", "+", 1, POLARON)
    assert hq.solve(model, "ame", {"X": "X0"}).X > 0.99
    with pytest.warns(hq.HoqstWarning, match="drops the coherences"):
        assert hq.solve(model, "pauli", {"X": "X0"}).X == 0


def test_the_ame_takes_twelve_qubits_and_says_what_stops_it():
    hamiltonian = " + ".join(f"{0.05 * q}*Z{q} + 0.02*X{q}" for q in range(12))
    observables = {f"Z{q}": f"Z{q}" for q in range(12)}
    result = hq.solve(hq.Model(hamiltonian, "0" * 12, 30, POLARON), "ame", observables)
    for q in range(12):
        alone = expm(30 * rate_matrix(TWO_PI * 0.05 * q * np.array([1, -1]), 0.02))[:, 0]
        assert result[f"Z{q}"] == pytest.approx(alone[0] - alone[1], abs=1e-6)
    with pytest.raises(hq.InputError, match="depends on the coherences of the initial state"):
        hq.solve(hq.Model(hamiltonian, "+" * 12, 30, POLARON), "ame", {"X": "X0"})


@pytest.mark.parametrize(
    ("field", "bath", "tunnelling"),
    [
        ("-3 + 7*s", hq.HybridOhmic(1e-5, 4, 12.5, 1), 3e-4),
        ("-30 + 71*s", hq.HybridOhmic(0, 4, 12.5, 0.2), 1e-3),
        ("0.002 + 300*(s - 0.37)**2", hq.HybridOhmic(0, 4, 12.5, 0.2), 3e-4),  # it only grazes
    ],
)
def test_a_frequency_swept_through_a_narrow_line_is_not_missed(field, bath, tunnelling):
    omega = 2 * TWO_PI * eval(field, {"s": middles(400_000)})
    down, up = (
        2 * (TWO_PI * tunnelling) ** 2 * bath.polaron().x.spectrum(w) for w in (omega, -omega)
    )
    exact = two_states(down, up, 2e4)
    model = hq.Model(
        f"({field})*Z0 + {tunnelling}*X0", "0", 2e4, hq.Noise("Z0", bath, polaron=True)
    )
    assert exact < 0.999
    assert hq.solve(model, "pauli", ALL).p[0] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("flaw", ["noise in a", "noise in b", "one row of a"])
def test_every_row_of_a_rough_table_counts(flaw):
    rows, random = np.linspace(0, 1, 301), np.random.default_rng(0)
    a, b = 0.003 * (1 + rows), 0.1 + 0.2 * rows
    if flaw == "one row of a":
        a[:], a[173] = 0.0, 0.002
    else:
        (a if flaw == "noise in a" else b)[:] *= 1 + 0.02 * random.uniform(-1, 1, 301)
    # Nothing flips this far from resonance, and beside these rows no flaw is given a knot.
    a[:3], b[:6] = 30, 500
    schedule = hq.Schedule.from_table(rows, a, b)
    s = middles(300_000)
    omega, strength = 2 * TWO_PI * schedule.b(s), 2 * (TWO_PI * schedule.a(s)) ** 2
    spectrum = BATH.polaron().x.spectrum
    exact = two_states(strength * spectrum(omega), strength * spectrum(-omega), 1000)
    model = hq.Model("a(s)*X0 + b(s)*Z0", "0", 1000, POLARON, schedule=schedule)
    assert exact < 1 - 1e-4
    assert hq.solve(model, "pauli", ALL, tolerance=1e-5).p[0] == pytest.approx(exact, abs=1e-5)


def test_a_brief_pulse_of_tunnelling_is_not_missed():
    model = hq.Model("0.2*Z0 + 0.2*exp(-((t - 3141)/0.5)**2)*X0", "0", 1e4, POLARON)
    area = 0.5 * np.sqrt(np.pi / 2)
    exact = expm(area * rate_matrix(TWO_PI * np.array([0.2, -0.2]), 0.2))[:, 0]
    assert hq.solve(model, "pauli", ALL).p.values == pytest.approx(exact, abs=1e-6)


def test_output_times_do_not_change_the_result():
    model = hq.Model(RING, "001", 20, POLARON)
    alone, among = (hq.solve(model, "pauli", ALL, samples=n).p[-1] for n in (2, 1000))
    assert np.abs(alone.values - among.values).max() < 1e-15

"""The Pauli equation against plain rate equations, closed forms and the AME."""

import itertools
import re
import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm
from scipy.stats import unitary_group
from support.local_reference import random_hermitian, word
from support.plain_rates import in_levels, plain_populations, rate_matrix

import hoqst_hpc as hq
from hoqst_hpc.solvers.populations import step

BATH = hq.Ohmic(1.2e-4, 4, 20)
DECAY = hq.Noise("Sm", hq.Lindblad(0.003))
X, Z = map(word, "XZ")


def model(*arguments, **keywords):
    return hq.Model(*arguments, energy_unit="rad/ns", **keywords)


def quietly(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hq.HoqstWarning)
        return hq.solve(*arguments, **keywords)


def anneal(seed, qubits, duration, bath=BATH, initial="ground"):
    random = np.random.default_rng(seed)
    pairs = itertools.combinations(range(qubits), 2)
    problem = hq.Ising(random.uniform(-0.4, 0.4, qubits), {p: random.uniform(-1, 1) for p in pairs})
    noise = hq.Noise("Z", bath, lamb_shift=False)
    return hq.Model(problem.hamiltonian, initial, duration, noise, schedule="dwave-two")


def turning(omega):
    """Two correlated couplings, whose phase turns with the frequency."""
    phase = 0.8 * np.exp(0.3j * omega)
    return float(BATH.spectrum(omega)) * np.array([[1, phase], [np.conj(phase), 1]])


BATHS = {
    "independent": lambda: BATH,
    "cold": lambda: hq.Ohmic(1e-4, 4, 0),
    "sum": lambda: BATH + hq.Ohmic(1e-4, 1, 60),
    "correlated": lambda: hq.CorrelatedBath(BATH, [[1, 0.6j], [-0.6j, 0.5]]),
    "turning": lambda: hq.CustomBath.from_spectrum(turning),
}


@pytest.mark.parametrize(
    "bath, tolerance", [*((name, 1e-6) for name in BATHS), ("independent", 1e-3), ("cold", 1e-9)]
)
def test_it_is_the_plain_rate_equation(bath, tolerance):
    random, bath = np.random.default_rng(11), BATHS[bath]()
    first, last, one, other = (random_hermitian(random, 4) for _ in range(4))
    jump = np.diag([1.0, 0.5, 0.2], 1)
    hamiltonian = [("3*(1 - s)", first), ("3*s**2", last)]
    noise = [hq.Noise([("1 + s", one), other], bath), hq.Noise([jump], hq.Lindblad(1e-4))]
    stages = [hq.Stage(3000, {"s": (0, 0.7)}), hq.Stage(500), hq.Stage(1500, {"s": (0.7, 0.2)})]
    times = [0, 1234.5, 3000, 3500, 5000]

    def operators(time):
        s = np.interp(time, [0, 3000, 3500, 5000], [0, 0.7, 0.7, 0.2])
        return 3 * (1 - s) * first + 3 * s**2 * last, [(1 + s) * one, other]

    start = [0.1, 0.0, 0.2, 0.7]
    exact = plain_populations(
        lambda t: rate_matrix(*operators(t), bath, [1e-2 * jump]), start, times, tolerance / 1000
    )
    exact = [in_levels(operators(t)[0], p) for t, p in zip(times, exact, strict=True)]
    found = hq.solve(
        model(hamiltonian, exact[0], stages, noise), "pauli", times=times, tolerance=tolerance
    )
    assert abs(found.rho - np.array(exact)).max() < tolerance
    assert 0 < found.grid_error < tolerance and found.levels_used == 4


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_the_ame_on_slow_anneals(seed):
    slow = anneal(seed, 3, 2000)
    observables = {"P": hq.Distribution()}
    found = hq.solve(slow, "pauli", observables, tolerance=1e-5)
    exact = quietly(slow, "ame", observables, tolerance=1e-5)
    assert abs(found.P - exact.P).max() < 2e-5 + 2 * found.coherence_error < 2e-3


FAST = {
    "anneal": lambda: anneal(0, 3, 2),
    "resonant drive": lambda: model("Z0 + 0.005*sin(2*t)*X0", "0", 100),
    "two crossings": lambda: model("200*((s - 0.5)**2 - 0.04)*Z0 + 0.3*X0", "ground", 300),
    "smooth turn": lambda: model(
        "cos(1.5*(1 - cos(pi*s)))*Z0 + sin(1.5*(1 - cos(pi*s)))*X0", "ground", 1
    ),
    "echo of pulses": lambda: model(
        "Z0", "0", [hq.Stage(d, pulse="(X0 + Z0)/sqrt(2)") for d in (np.pi, 1)]
    ),
    "initial coherence": lambda: model("X0", "0", 3, hq.Noise("Z", BATH)),
    "idle qubit": lambda: model(
        "Z0 + X1", "00", 1000 * np.pi, hq.Noise("X0", hq.Ohmic(2e-3, 4, 40))
    ),
    "decay across a small gap": lambda: model("0.01*X0", "ground", 500, DECAY),
    "decay of a cat state": lambda: hq.Model(
        hq.Ising([0, 0], {(0, 1): 1}).hamiltonian, "ground", 200, DECAY, schedule="dwave-two"
    ),
    "half a dark state": lambda: model(
        "Z0 + Z1", "01", 1000, hq.Noise("X", hq.CorrelatedBath(BATH, [[1, 0.9], [0.9, 0.81]]))
    ),
}


@pytest.mark.parametrize("name", FAST)
def test_it_names_the_ame_where_that_differs(name):
    fast, observables = FAST[name](), {"P": hq.Distribution()}
    with pytest.warns(hq.HoqstWarning, match="leaves out.*'ame'"):
        found = hq.solve(fast, "pauli", observables, tolerance=1e-3)
    difference = abs(found.P - quietly(fast, "ame", observables, tolerance=1e-4).P).max()
    assert 0.005 < difference < 3 * found.coherence_error


def test_coherences_that_fade_or_are_not_observed_give_no_warning():
    noise = hq.Noise("Z", BATH)
    assert hq.solve(model("X0", "0", 50_000, noise), "pauli").coherence_error < 1e-6
    assert hq.solve(model("X0", "0", 3, noise), "pauli", {"X": "X0"}).coherence_error < 1e-6


def test_decay_across_a_wide_gap_builds_little_coherence():
    wide = model("10*(X0 + Z0)", "ground", 2000, DECAY)
    found, exact = hq.solve(wide, "pauli"), hq.solve(wide, "lindblad")
    assert abs(found.rho - exact.rho).max() < 2 * found.coherence_error < 1e-3


def test_coherence_from_decay_counts_in_the_populations_of_levels_too():
    close, lowest = model("1e-4*(X0 + Z0)", "ground", 2000, DECAY), {"P": hq.Level(0)}
    with pytest.warns(hq.HoqstWarning, match="leaves out"):
        found = hq.solve(close, "pauli", lowest)
    assert 0.05 < abs(found.P - hq.solve(close, "lindblad", lowest).P) < found.coherence_error


def test_a_collective_spin_gives_the_same_among_all_states_of_its_qubits():
    spin, steps = np.arange(4, -5, -2.0), np.diag(np.sqrt([4, 6, 6, 4]), 1)
    terms = [("-a(s)", steps + steps.T), ("-b(s)", np.diag(spin**3 / 16))]
    small = hq.Model(terms, "ground", 2000, hq.Noise([np.diag(spin)], BATH), schedule="dwave-two")
    total = "(Z0 + Z1 + Z2 + Z3)"
    hamiltonian = f"-a(s)*(X0 + X1 + X2 + X3) - b(s)*{total}**3/16"
    whole = hq.Model(hamiltonian, "ground", 2000, hq.Noise(total, BATH), schedule="dwave-two")
    exact = hq.solve(small, "pauli", {"Z": np.diag(spin)}).Z
    assert exact < 3.99 and abs(hq.solve(whole, "pauli", {"Z": total}).Z - exact) < 1e-5


def test_it_advises_only_what_takes_the_model():
    fields = " + ".join(f"{1 + 0.1 * i}*Z{i}" for i in range(10))
    large = model(fields, "+" + "1" * 9, 1, hq.Noise("X", BATH))
    with pytest.warns(hq.HoqstWarning, match="'ame' with levels"):
        hq.solve(large, "pauli", {"X": "X0"})


def test_a_superposition_across_an_unresolved_gap_is_beyond_the_ame_too():
    pinned = model("2e-5*X0", "0", 5000, hq.Noise("Z", BATH))
    with pytest.warns(hq.HoqstWarning, match="no secular approximation"):
        hq.solve(pinned, "pauli", {"Z": "Z0"})


def test_the_gibbs_state_is_its_fixed_point():
    hamiltonian = "X0 + X1 + X2 + 0.7*(Z0*Z1 + Z1*Z2 + Z2*Z0)"  # with degenerate levels
    for initial in ("gibbs", "+0-"):
        held = hq.Model(hamiltonian, initial, "10 ms", hq.Noise("Z", BATH))
        found = hq.solve(held, "pauli", times=[1e7] if initial != "gibbs" else [10, 1e3, 1e7])
        assert abs(found.rho - hq.gibbs_state(held, 20)).max() < 1e-10


@pytest.mark.parametrize("centre", [0.5, 0.3712])
@pytest.mark.parametrize("gap", [0, 1e-4, 0.05, 0.2, 0.4, 3])
def test_landau_and_zener_decide_at_a_crossing(gap, centre):
    sweep = model(f"100*(s - {centre})*Z0 + {gap / 2}*X0", "ground", 2000)
    found = hq.solve(sweep, "pauli", {"P": hq.Level(1)})
    assert abs(found.P - np.exp(-np.pi * gap**2 / (2 * 0.1))) < 1e-6


def test_a_crossing_takes_its_speed_from_where_it_is():
    sweep = model("100*(s**3 - 0.2)*Z0 + 0.1*X0", "ground", 2000)
    speed = 200 * 3 * 0.2 ** (2 / 3) / 2000
    found = hq.solve(sweep, "pauli", {"P": hq.Level(1)})
    assert abs(found.P - np.exp(-np.pi * 0.2**2 / (2 * speed))) < 2e-6


def test_a_crossing_at_the_end_of_a_stage_counts_once():
    halves = [hq.Stage(1000, {"s": ends}) for ends in ((0, 0.5), (0.5, 1))]
    for gap in (0, 0.2):
        sweep = model(f"100*(s - 0.5)*Z0 + {gap / 2}*X0", "ground", halves)
        found = hq.solve(sweep, "pauli", {"P": hq.Level(1)})
        assert abs(found.P - np.exp(-np.pi * gap**2 / 0.2)) < 1e-6


def test_a_level_that_dips_through_another_between_two_nodes_is_seen():
    # Both crossings are wide, and between them the ground state is the one that the jump empties.
    dip = model(
        "4000*((s - 0.53)**2 - 1e-4)*Z0 + 0.05*X0",
        "ground",
        1e6,
        hq.Noise("Sm0", hq.Lindblad(1e-6)),
    )
    jump, edges = (
        1e-3 * np.array([[0, 0], [1, 0]]),
        1e6 * np.array([0, 0.51, 0.52, 0.53, 0.54, 0.55, 1]),
    )

    def rates(time):
        return rate_matrix(
            4000 * ((time / 1e6 - 0.53) ** 2 - 1e-4) * Z + 0.05 * X, [0 * Z], BATH, [jump]
        )

    exact = plain_populations(rates, [1, 0], edges)[-1, 1]
    assert exact > 0.005 and abs(hq.solve(dip, "pauli", {"P": hq.Level(1)}).P - exact) < 1e-6


@pytest.mark.parametrize("gap", [1e-4, 0.03])
def test_the_bath_acts_within_a_crossing_that_the_first_nodes_step_over(gap):
    centre, duration, bath = 0.3712, 10_000, hq.Ohmic(1e-4, 4, 20)
    sweep = model(f"10*(s - {centre})*Z0 + {gap / 2}*X0", "ground", duration, hq.Noise("Z", bath))

    def rates(time):
        return rate_matrix(10 * (time / duration - centre) * Z + gap / 2 * X, [Z], bath)

    near = duration * gap / 20 * 10.0 ** np.arange(2, -2, -1)
    middle = centre * duration
    before = plain_populations(rates, [1, 0], [0, *(middle - near), middle])[-1]
    stay = np.exp(-np.pi * gap**2 / (2 * 20 / duration))
    crossed = (1 - stay) * before + stay * before[::-1]
    exact = plain_populations(rates, crossed, [middle, *(middle + near[::-1]), duration])[-1]
    assert abs(quietly(sweep, "pauli", {"P": hq.Level(1)}).P - exact[1]) < 1e-6


def test_a_gap_swept_through_a_narrow_line_of_the_bath():
    def line(omega):
        return 1e-5 * np.exp(-((omega / 30) ** 2)) + 0.1 * np.exp(-(((omega - 7.3) / 0.002) ** 2))

    noise = hq.Noise(
        "X0", hq.CustomBath.from_spectrum(line, temperature=0, lines=[7.3 / (2 * np.pi)])
    )
    found = quietly(model("(2 + 3*s)*Z0", "0", 1000, noise), "pauli", {"P": hq.Population("0")})
    omega = np.linspace(4, 10, 100_001)
    assert abs(found.P - np.exp(-1000 * np.trapezoid(line(omega), omega) / 6)) < 1e-6


def test_a_brief_pulse_in_a_coupling_and_a_jump_in_the_field():
    noise = hq.Noise("10*exp(-((t - 333.3)/0.5)**2)*X0", hq.Ohmic(1e-4, 4, 0))
    found = quietly(model("2*Z0", "0", 1000, noise), "pauli", {"P": hq.Population("0")})
    assert abs(found.P - np.exp(-noise.bath.spectrum(4) * 100 * 0.5 * np.sqrt(np.pi / 2))) < 1e-6
    quench = model("Z0 + step(t - 3.3)*X0", "ground", 10)
    assert abs(hq.solve(quench, "pauli", {"P": hq.Level(1)}).P - np.sin(np.pi / 8) ** 2) < 1e-9


def test_pulses_at_one_instant_act_as_one():
    quarter = "(1 - 1j*X0)/sqrt(2)"
    stages = [hq.Stage(5), hq.Stage(0, pulse=quarter), hq.Stage(200, pulse=quarter)]
    pulsed = model("Z0", "ground", stages, hq.Noise("X", BATH))
    exact = expm(200 * rate_matrix(Z, [X], BATH))
    start = expm(5 * rate_matrix(Z, [X], BATH))[::-1, 0]
    assert abs(hq.solve(pulsed, "pauli", {"P": hq.Level(1)}).P - (exact @ start)[1]) < 1e-10


DEGENERATE = {
    "independent baths": ("Z0 + Z1", "01", hq.Noise("X", BATH, lamb_shift=False)),
    "one bath": ("Z0 + Z1", "01", hq.Noise("X0 + X1", BATH, lamb_shift=False)),
    "correlated": ("Z0 + Z1", "01", hq.Noise("X", hq.CorrelatedBath(BATH, np.ones((2, 2))), False)),
    "idle qubit": ("(1 + s)*Z0 + 0*Z1", "01", hq.Noise("X0", BATH)),
    "equal qubits": ("-2*(1 - s)*(X0 + X1) - 2*s*(Z0 + Z1)", "+-", hq.Noise("Z", BATH, False)),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_a_degenerate_level_is_resolved_as_in_the_ame(name):
    hamiltonian, initial, noise = DEGENERATE[name]
    pair = model(hamiltonian, initial, 600, noise)
    observables = {"P": hq.Population("00"), "E": "Z0 + Z1"}
    if name not in ("one bath", "correlated"):
        observables["first"] = "Z0"
    found, exact = hq.solve(pair, "pauli", observables), quietly(pair, "ame", observables)
    for key in observables:
        assert abs(found[key] - exact[key]) < 1e-5 + 2 * found.coherence_error


@pytest.mark.parametrize(
    "hamiltonian",
    [
        "-2*(1 - s)*(X0 + X1 + X2) - 2*s*(Z0*Z1 + Z1*Z2 + Z2*Z0)",
        "-2*(1 - s)*(X0 + X1 + X2) - s*(Z0 + 2*Z1 - 3*Z1*Z2) + max(s - 0.5, 0)**3*Y0",
    ],
    ids=["degenerate", "real and then complex"],
)
def test_a_step_has_the_same_bits_whichever_steps_are_made_with_it(hamiltonian, monkeypatch):
    three = model(hamiltonian, "ground", 3000, hq.Noise("Z", BATH))
    together = quietly(three, "pauli", tolerance=1e-5)
    monkeypatch.setattr(step, "_MOST_AT_ONCE", 1)
    alone = quietly(three, "pauli", tolerance=1e-5)
    for name in ("rho", "grid_error", "coherence_error"):
        assert np.array_equal(together[name], alone[name])


def test_nothing_depends_on_the_basis_within_a_level():
    driver = -sum(word("I" * i + "X" + "I" * (3 - i)) for i in range(4))
    problem = -sum(map(word, ["ZZII", "IZZI", "IIZZ", "ZIIZ"])) + 0.3 * sum(
        map(word, ["ZIII", "IIZI"])
    )
    couplings = [word("I" * i + "Z" + "I" * (3 - i)) for i in range(4)]
    random = np.random.default_rng(0)

    def solved(turn, eigensolver=None):
        first, last, *turned = (turn @ m @ turn.conj().T for m in (driver, problem, *couplings))
        terms = [("a(s)", first), ("b(s)", last)]
        ring = hq.Model(terms, "ground", 3000, hq.Noise(turned, BATH), schedule="dwave-two")
        rho = quietly(ring, "pauli", eigensolver=eigensolver, tolerance=1e-5).rho.values
        return turn.conj().T @ rho @ turn

    def scrambling(matrix, count):
        turn = unitary_group.rvs(16, random_state=random)
        energies, vectors = np.linalg.eigh(turn @ matrix @ turn.conj().T)
        return energies, turn.conj().T @ vectors

    plain = solved(np.eye(16))
    assert abs(solved(np.eye(16), scrambling) - plain).max() < 1e-5
    assert abs(solved(unitary_group.rvs(16, random_state=1)) - plain).max() < 1e-5


def test_a_polaron_qubit_beside_a_plain_one():
    noise = [hq.Noise("Z0", hq.Ohmic(0.3, 4, 30), False, True), hq.Noise("Z1", BATH, False)]
    pair = hq.Model("0.01*X0 + 0.3*Z0 + (1 - s)*X1 + s*Z1 + 0.2*Z0*Z1", "0-", 400, noise)
    found, exact = (quietly(pair, name, {"Z0": "Z0", "Z1": "Z1"}) for name in ("pauli", "ame"))
    assert exact.Z0 < 0.9 and abs(found.Z0 - exact.Z0) < 1e-3


@pytest.mark.parametrize("levels", [3, 6, 11])
def test_a_number_of_levels_reports_what_it_misses(levels):
    warm, observables = anneal(1, 4, 3000, hq.Ohmic(1.2e-4, 4, 60)), {"P": hq.Distribution()}
    exact = quietly(warm, "pauli", observables, tolerance=1e-5)
    with pytest.warns(hq.HoqstWarning, match="Raise `levels`"):
        found = hq.solve(warm, "pauli", observables, levels=levels, tolerance=1e-5)
    error, reported = abs(found.P - exact.P).max(), found.lost_population + found.truncation_error
    assert error < reported < 1000 * error
    assert abs(found.P.sum() + found.lost_population - 1) < 1e-8


def test_a_level_that_crosses_out_of_those_kept_is_lost():
    terms = [np.diag([0.0, 1, 2, 9]), ("s", np.diag([0.0, 3.1, 0, 0]))]
    rising = model(terms, np.diag([0.7, 0.3, 0, 0]), 100)
    with pytest.warns(hq.HoqstWarning, match="0.3 was lost"):
        found = hq.solve(rising, "pauli", levels=2)
    assert abs(found.rho - np.diag([0.7, 0, 0, 0])).max() < 1e-12


def test_it_chooses_levels_beyond_a_256_fold_one():
    energies = sparse.diags_array(np.repeat([0.0, 16, 100], [1, 256, 767]))
    star = sparse.lil_array((1024, 1024))
    star[0, 1:] = 0.1
    noise = [hq.Noise([(star + star.T).tocsr()], BATH)]
    found = quietly(model(energies, "gibbs", 10, noise), "pauli", {"P": hq.Level(0)})
    weight = 256 * BATH.spectrum(-16) / BATH.spectrum(16)
    assert found.levels_used == 384 and abs(found.P - 1 / (1 + weight)) < 1e-9


def test_many_qubits_that_do_not_interact():
    fields = 1 + 0.13 * np.arange(10)
    terms = " + ".join(f"{h}*(-4*(1 - s)*X{i} - 4*s*Z{i})" for i, h in enumerate(fields))
    bath = hq.Ohmic(1e-4, 4, 9)
    found = hq.solve(
        model(terms, "ground", 1000, hq.Noise("Z", bath)), "pauli", {"Z": "Z0"}, tolerance=1e-4
    )
    exact = plain_populations(
        lambda t: rate_matrix(-4 * (1 - t / 1000) * X - 4 * t / 1000 * Z, [Z], bath),
        [1, 0],
        [0, 1000],
    )[-1]
    assert exact[1] > 1e-3 and abs(found.Z - (exact[0] - exact[1])) < 2e-4
    assert found.levels_used < 1024


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"method": "DOP853"}, "one method"),
        ({"levels": 2000}, "limit is 1024"),
        ({"trajectories": 9}, "unravelling"),
    ],
)
def test_what_it_cannot_do_is_refused(keywords, message):
    with pytest.raises(hq.InputError, match=re.escape(message)):
        hq.solve(hq.Model("Z11", "ground", 1), "pauli", {"Z": "Z0"}, **keywords)


def test_the_roughness_of_a_table_between_the_nodes_is_counted():
    s = np.linspace(0, 1, 257)
    ripple = 2e-5 * np.sin(32 * np.pi * s) ** 2  # zero at the first nodes
    schedule = hq.Schedule.from_table(s, 1 - 0.8 * s + ripple, 0.2 + 0 * s)
    bath = hq.Ohmic(1e-4, 4, 20)

    def rates(time):
        hamiltonian = -2 * np.pi * (schedule.a(time / 300) * X + 0.2 * Z)
        return rate_matrix(hamiltonian, [Z], bath)

    exact = plain_populations(rates, [1, 0], np.linspace(0, 300, 33))[-1, 0]
    ramp = hq.Model("-a(s)*X0 - b(s)*Z0", "ground", 300, hq.Noise("Z", bath), schedule=schedule)
    found = hq.solve(ramp, "pauli", {"P": hq.Level(0)}, tolerance=1e-6)
    assert abs(found.P.item() - exact) < found.grid_error < 1e-6

"""Steps that span many rows of a table: what they correct, and each term of their estimate."""

import functools

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, quad, simpson
from support.local_reference import reference

import hoqst_hpc as hq
from hoqst_hpc.numerics.rules import lobatto
from hoqst_hpc.solvers.local.steppers.collocation.panels import Panels
from hoqst_hpc.solvers.local.steppers.collocation.propagator import propagate
from hoqst_hpc.solvers.local.steppers.collocation.step import Step
from hoqst_hpc.solvers.local.steppers.collocation.stepper import NODES, Collocation
from hoqst_hpc.solvers.problem.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::hoqst_hpc.HoqstWarning")

RULE = lobatto(NODES)
RIPPLE = "Z0/2 + a(s)*X0"  # its gap is 1 GHz
BELL = np.polynomial.Polynomial([0, 4, -4]) ** 2  # a height that starts and ends gently
LADDER = np.eye(3, k=1) + np.eye(3, k=-1)


def rippled(hamiltonian, initial, duration, height, periods, noise=(), equation=None):
    """a(s) is a table of a sine with so many periods."""
    s = np.linspace(0, 1, 4 * periods + 1)
    height = height(s) if callable(height) else height
    table = hq.Schedule.from_table(s, height * np.sin(2 * np.pi * periods * s), s)
    model = hq.Model(hamiltonian, initial, duration, noise, schedule=table)
    return model, equation or ("ame" if noise else "von_neumann")


def jumping(operator, rate):
    return hq.Noise([operator], hq.Lindblad(rate)), "lindblad"


def bath(operator, eta, temperature=16):
    return (hq.Noise([operator], hq.Ohmic(eta, 4, temperature)),)


def plain_solution(model, equation, times):
    """Integrate from row to row, since the table's curvature jumps at each."""
    (segment,), rho = model.segments, np.outer(model.initial, model.initial.conj())
    noise = {"jumps": [jump(0.0) for jump in segment.jumps]}
    edges, states = np.union1d(times, segment.table_rows.round(12)), [rho]
    for start, length in zip(edges, np.diff(edges), strict=False):
        for channel in segment.channels:
            couplings = [a(start + length / 2) for a in channel.operators]
            noise |= {"couplings": couplings, "bath": channel.bath}
        hamiltonian = functools.partial(lambda start, t: segment.hamiltonian(start + t), start)
        states += [*reference(equation, hamiltonian, states[-1], [length], **noise, accuracy=1e-10)]
    return np.array(states)[np.searchsorted(edges, times)]


def one_step(model, equation, allowed=1e-8, kets=False):
    state = model.initial if kets else np.outer(model.initial, model.initial.conj())
    generator = Options(equation).master_equation.generator(model.segments[0])
    return Step(generator, 0, model.duration, state.astype(complex)[None], RULE, allowed)


def true_errors(step, model, equation):
    times = np.linspace(0, model.duration, 24)
    exact = plain_solution(model, equation, times)
    return np.abs(step.end[0] - exact[-1]).max(), np.abs(step.at(times)[:, 0] - exact)[1:-1].max()


THREE = [np.diag([0, 1.25, 2]), ("a(s)", LADDER)]
FIRST_TWO = [np.diag([0, 1, 2.3]), ("a(s)", LADDER * [[1], [1], [0]] * [1, 1, 0])]
FAR = [np.diag([0, 2.1, 1]), FIRST_TWO[1]]
AT_THE_END = {
    "left_out": (*rippled(RIPPLE, "0", 8.4, 1e-6, 8), 1e-2),
    "mixed_twice": rippled(RIPPLE, "0", 8, 1e-4, 8, bath("X0", 1e-2, 1)),
    "two_quanta": rippled(THREE, [1, 0, 0], 16, 2e-4, 16, bath(np.diag([1.0, 1, -1]), 1e-3)),
    "lag": rippled(RIPPLE, "0", 20, 2e-3 * BELL, 28, bath("Z0", 2e-4)),
    "last_moments": rippled(RIPPLE, "0", 32, 1e-6, 32, bath("step(s - 0.40625)*Z0", 0.001)),
    "non_secular": rippled(
        FIRST_TWO, [1, 0, 0], 8, 1e-5, 8, *jumping(np.outer([0, 1, 0], [0, 1, 1]), 0.01)
    ),
    "mean_rate": rippled("(0.2 + a(s))*Z0", "1", 8, 3e-3, 12, bath("X0", 1e-2, 10)),
    "free_coherence": rippled("(0.5 + a(s))*Z0", "+", 4, 1e-3, 8, *jumping("X0", 1e-3)),
    "tilt": rippled(
        FAR, [1, 0, 0], 16, 1e-4 * BELL, 16, *jumping(np.outer([1, 0, 0], [0, 1, 1]), 0.01)
    ),
}
INSIDE = {
    "blur": rippled(RIPPLE, "0", 8, 1e-5, 14, bath("Z0", 3e-3)),
    "rate": rippled("(0.2 + a(s))*Z0", "1", 8, 1e-4, 8, bath("X0", 1e-2, 10)),
}
CLOSED = {
    "resonance": rippled(RIPPLE, "+", 16, 4e-3, 16),
    "forced_mixing": rippled(RIPPLE, "+", 1, 1e-3 * BELL, 16),
    "wobble": rippled("(1 + a(s))*Z0", "+", 1, 1e-2, 8),
    "two_quanta": rippled(THREE, [1, 0, 0], 16, 2e-4, 16),
    "level_shift": rippled(RIPPLE, "+", 20, 1e-2 * BELL, 10),
}
FOLLOWED = {
    "turned_levels": (*rippled(RIPPLE, "1", 8, 3e-5, 8, bath("X0", 1e-3, 1)), 2e-8),
    "lamb_shift": (*rippled(RIPPLE, "0", 32, 1e-6, 32, bath("X0", 1e-2, 1)), 2e-7),
}
# Below this the reference's own error would show, and the case would test nothing.
MEASURABLE = 2e-8


@pytest.mark.parametrize("term", AT_THE_END)
def test_the_estimate_covers_the_error_at_the_end(term):
    step = one_step(*AT_THE_END[term])
    error = true_errors(step, *AT_THE_END[term][:2])[0]
    assert MEASURABLE < error < step.error < 30 * error


@pytest.mark.parametrize("term", INSIDE)
def test_the_estimate_covers_the_error_inside(term):
    step = one_step(*INSIDE[term])
    error = true_errors(step, *INSIDE[term])[1]
    assert MEASURABLE < error < step.interior_error < 30 * error


@pytest.mark.parametrize("effect", CLOSED)
def test_one_closed_step_is_right_throughout_to_all_orders(effect):
    step = one_step(*CLOSED[effect])
    assert max(*true_errors(step, *CLOSED[effect]), step.interior_error) < 1e-8


@pytest.mark.parametrize("effect", FOLLOWED)
def test_a_bath_follows_the_eigenvectors_that_a_ripple_turns(effect):
    *case, bound = FOLLOWED[effect]
    step = one_step(*case)
    assert max(true_errors(step, *case)[0], step.error) < bound


@pytest.mark.parametrize("noise", [(), bath("Z0", 1e-3)], ids=["closed", "dephased"])
def test_one_step_finds_what_a_ripple_excites_in_a_swept_qubit(noise):
    model, equation = rippled("(0.4 + s/5 + 300*a(s))*Z0 + a(s)*X0", "0", 12, 1e-5, 12, noise)
    exact, step = plain_solution(model, equation, [0.0, 12.0])[1], one_step(model, equation)
    assert abs(exact[0, 1]) > 1e-4
    assert np.abs(step.end[0] - exact).max() < min(step.error + 1e-9, 1e-6)
    if not noise:
        (ket,) = one_step(model, "schrodinger", kets=True).end
        np.testing.assert_allclose(np.outer(ket, ket.conj()), exact, atol=3e-7, rtol=0)


def test_an_open_step_keeps_the_population_that_a_ripple_excites():
    model, equation = rippled(RIPPLE, "0", 8, 1e-4, 8, *jumping("Z0", 1e-9))
    exact = plain_solution(model, equation, [0.0, 8.0])[1]
    assert exact[1, 1].real > 4e-6
    np.testing.assert_allclose(one_step(model, equation).end[0], exact, atol=3e-8, rtol=0)


@pytest.mark.parametrize("frequency", [0, 0.3, 15, 47, 49, 400, 1e5])
def test_panels_integrate_any_number_of_periods(frequency):
    def corner(x):
        return np.abs(x - 0.3) * np.cos(x)

    panels, faint = Panels(np.array([-1, 0.3, 1]), 1 / 8, RULE), 1e-8
    energies = np.outer(frequency + 40 * RULE.nodes, [1, 0])
    terms = np.tile(np.array([[0, 1], [1, 0]], complex), (1, NODES, 1, 1))
    residual, end = faint * corner(panels.points)[None], np.array([len(panels.edges) - 1])
    arguments = residual, panels.lagrange, panels.edges, end, np.full(2, 1e-20)
    (mixing,), _, kicks, _ = propagate(energies, terms, np.array([[0, 1]]), *arguments)

    def exact(power):
        return np.exp(1j * (frequency - 20)) * sum(
            unit * quad(
                lambda x: corner(x) * x**power * np.exp(20j * x**2),
                *ends, weight=weight, wvar=frequency, complex_func=True, epsabs=1e-13,
            )[0]
            for ends in [(-1, 0.3), (0.3, 1)]
            for unit, weight in [(1, "cos"), (1j, "sin")]
        )  # fmt: skip

    assert RULE.nodes**2 @ kicks[:, 0] / faint == pytest.approx(exact(2), rel=1e-6)
    assert 1j * mixing[0, 1] / faint == pytest.approx(exact(0), rel=1e-6)


def cornered(corners, rows):
    """Like D-Wave's tables: a(s) is a chain of straight lines, with more rows than corners."""
    s, joints = np.linspace(0, 1, rows), np.linspace(0, 1, corners) ** 1.2
    return hq.Schedule.from_table(s, np.interp(s, joints, 2 * np.exp(-3 * joints)), 0.1 + s**2)


@pytest.mark.parametrize("duration", [30, 3000])
def test_an_anneal_over_corners_is_right_in_fewer_steps_than_corners(duration, monkeypatch):
    model = hq.Model(
        "-a(s)*(X0 + X1) + b(s)*(Z0*Z1 + 0.3*Z0)", "++", duration, schedule=cornered(150, 1001)
    )
    attempts = counted_steps(monkeypatch)
    found = hq.solve(model, "schrodinger", method="collocation").rho
    exact = hq.solve(model, "schrodinger", method="taylor", tolerance=1e-9).rho
    np.testing.assert_allclose(found, exact, atol=1e-6, rtol=0)
    assert len(attempts) < 30


def test_an_open_anneal_over_corners_is_right_at_every_output():
    hamiltonian, noise = "-a(s)*X0 + b(s)*Z0", bath("Z0", 1e-3)
    model = hq.Model(hamiltonian, "+", 5, noise, schedule=cornered(30, 121))
    exact = plain_solution(model, "ame", np.linspace(0, 5, 8))
    np.testing.assert_allclose(hq.solve(model, "ame", samples=8).rho, exact, atol=1e-6, rtol=0)


def test_a_fast_ripple_on_a_gap_changes_the_mean_thermal_population():
    """The ripple commutes with the Hamiltonian, so that only the rates feel it."""
    s, noise = np.linspace(0, 1, 4001), bath("X0", 1e-3, 4)
    table = hq.Schedule.from_table(s, 500 * s + 2e-3 * BELL(s) * np.sin(800 * np.pi * s), s)
    model = hq.Model("(0.05 + a(s) - 500*s)*Z0", "1", 4000, noise[0], schedule=table)
    times = np.linspace(0, 4000, 400_001)
    gaps = 2 * model.segments[0].hamiltonian(times)[:, 0, 0].real
    up, down = (noise[0].bath.spectrum(sign * gaps) for sign in (-1, 1))
    forgotten = cumulative_trapezoid(up + down, times, initial=0)
    exact = simpson(up * np.exp(forgotten - forgotten[-1]), x=times)
    assert hq.solve(model, "ame").rho.values[0, 0] == pytest.approx(exact, abs=1e-6)


def test_a_faint_ripple_on_a_coupling_adds_its_mean_square_to_the_rate():
    s, fine = np.linspace(0, 1, 501), np.linspace(0, 1, 50_001)
    table = hq.Schedule.from_table(s, np.exp(-200 * s) + 7e-4 * np.sin(200 * np.pi * s), s)
    (noise,) = bath("a(s)*Z0", 1e-2)
    exponent = 2 * noise.bath.spectrum(0.0) * simpson(table.a(fine) ** 2, x=1000 * fine)
    rho = hq.solve(hq.Model("5*Z0", "+", 1000, noise, schedule=table), "ame").rho.values
    assert abs(rho[0, 1]) == pytest.approx(np.exp(-exponent) / 2, abs=1e-6)


@pytest.mark.parametrize("rows", [7, 45], ids=["bump", "zigzag"])
def test_a_faint_feature_on_a_few_dense_rows_is_felt(rows):
    """The rows are half a period apart, and the others a thousand times wider."""
    dense = 0.37 + np.arange(rows) * 1.56e-4
    s = np.union1d(np.linspace(0, 1, 11), dense)
    a, b = 2.1 - 2 * s + 6e-5 * np.isin(s, dense[3:-2:2]), 0.1 + 2 * s
    model = hq.Model("-a(s)*X0 - b(s)*Z0", "ground", 1000, schedule=hq.Schedule.from_table(s, a, b))
    exact = hq.solve(model, "von_neumann", method="taylor", tolerance=1e-9).rho
    found = hq.solve(model, "von_neumann", method="collocation").rho
    np.testing.assert_allclose(found, exact, atol=1e-6, rtol=0)


def counted_steps(monkeypatch):
    steps, attempt = [], Collocation._attempt
    monkeypatch.setattr(Collocation, "_attempt", lambda *a: steps.append(1) or attempt(*a))
    return steps


@pytest.mark.parametrize("outputs", [3, 1001])
def test_outputs_over_corners_take_few_steps_of_their_own(outputs, monkeypatch):
    hamiltonian, noise = "-a(s)*X0 + b(s)*Z0", bath("Z0", 1e-3)
    model = hq.Model(hamiltonian, "+", 20, noise, schedule=cornered(30, 121))
    steps = counted_steps(monkeypatch)
    found = hq.solve(model, "ame", samples=outputs).rho.values
    assert len(steps) < 100
    alone = hq.solve(model, "ame", samples=3, tolerance=1e-9).rho.values
    np.testing.assert_allclose(found[:: outputs // 2], alone, atol=1e-6, rtol=0)


@pytest.mark.parametrize("feature", ["spike", "step", "noise"])
def test_a_real_feature_of_a_table_is_felt_at_every_output(feature):
    rng, s = np.random.default_rng(3), np.linspace(0, 1, 61)
    added = {"spike": s == s[23], "step": s > 0.6, "noise": rng.normal(size=len(s)) / 3}[feature]
    hamiltonian, noise, times = "-a(s)*X0 + b(s)*Z0", bath("Z0", 2e-3), np.linspace(0, 5, 41)
    plain, model = (
        hq.Model(hamiltonian, "+", 5, noise, schedule=hq.Schedule.from_table(s, a, 0.1 + s**2))
        for a in (1.2 - s, 1.2 - s + 1e-3 * added)
    )
    exact = plain_solution(model, "ame", times)
    assert np.abs(hq.solve(plain, "ame", samples=41).rho - exact).max() > 1e-4
    np.testing.assert_allclose(hq.solve(model, "ame", samples=41).rho, exact, atol=1e-6, rtol=0)


def test_the_estimate_knows_that_a_ripple_may_carry_the_state_far_up_a_ladder():
    ladder = np.diag(np.sqrt(np.arange(1, 64)), 1)
    hamiltonian = [np.diag(np.arange(64.0)), ("a(s)", ladder + ladder.T)]
    model, _ = rippled(hamiltonian, np.eye(64)[0], 40, 0.05, 40)
    step = one_step(model, "schrodinger", 1e-3, kets=True)
    exact = np.diag(hq.solve(model, "schrodinger", method="taylor").rho).real
    assert 1e-2 < np.abs(np.abs(step.end[0]) ** 2 - exact).max() < step.error


def test_only_the_large_features_of_a_table_end_steps():
    table = cornered(40, 1001)
    s, spiked = table.a.rows, table.a(table.a.rows) + 0.1 * (np.arange(1001) == 700)
    corners, spike = (
        hq.Model("a(s)*X0", "0", 1, schedule=schedule).segments[0]
        for schedule in (table, hq.Schedule.from_table(s, spiked, s))
    )
    assert len(corners.coarse_knots) <= 3 < len(corners.knots)
    assert np.abs(spike.coarse_knots - 0.7).min() < 2e-3

"""The work that a collocation step leaves out, checked against plain dense solutions."""

import tracemalloc

import numpy as np
import pytest
from support.local_reference import random_hermitian, reference

import hoqst_hpc as hq
from hoqst_hpc.equations.local.generator import superoperator_bytes
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.rules import lobatto
from hoqst_hpc.solvers.local.steppers.collocation import dissipation, iteration
from hoqst_hpc.solvers.local.steppers.collocation.elements import (
    FAST,
    SLOW,
    ElementSolver,
    classify,
)
from hoqst_hpc.solvers.local.steppers.collocation.in_frame import InFrame
from hoqst_hpc.solvers.local.steppers.collocation.iteration import (
    StepTooLongError,
    unitary_in_order,
)
from hoqst_hpc.solvers.local.steppers.collocation.populations import PopulationSolver
from hoqst_hpc.solvers.local.steppers.collocation.step import Step
from hoqst_hpc.solvers.problem.options import Options, Output
from hoqst_hpc.solvers.problem.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::hoqst_hpc.HoqstWarning")

RULE, ALLOWED = lobatto(17), 1e-7


def one_step(model, equation, **options):
    generator = Options(equation).master_equation.generator(model.segments[0])
    rho = np.outer(model.initial, model.initial.conj()).astype(complex)
    return Step(generator, 0, model.duration, rho[None], RULE, ALLOWED, **options)


def exact(model, equation):
    (segment,), noise = model.segments, {}
    for channel in segment.channels:
        noise = {"couplings": [a.matrix_at(0.0) for a in channel.operators], "bath": channel.bath}
    noise["jumps"] = [jump.matrix_at(0.0) for jump in segment.jumps]
    rho = np.outer(model.initial, model.initial.conj())
    times = [model.duration]
    return reference(equation, segment.hamiltonian.matrix_at, rho, times, **noise)[0]


def ladder(levels, duration, bath, initial):
    number, lowering = np.arange(levels), np.diag(np.sqrt(np.arange(1, levels)), 1)
    hamiltonian = [("1 - 0.1*s", np.diag(number)), np.diag(-0.013 * number * (number - 1))]
    coupling = lowering if isinstance(bath, hq.Lindblad) else lowering + lowering.T
    hamiltonian.append(("0.01*s", lowering + lowering.T))
    state = np.isin(number, initial) / np.sqrt(len(initial))
    return hq.Model(hamiltonian, state, duration, hq.Noise([coupling], bath), energy_unit="rad/ns")


@pytest.mark.parametrize("columns", [[0, 2, 3], [0, 1, 2, 3, 4]])
def test_elements_are_solved_as_by_a_dense_solver(columns):
    """Rates near 0 need their rows swapped, and 15 elements leave a block partly empty."""
    random = np.random.default_rng(len(columns))
    levels = np.array([0, 0.01, 0.5, 30, 400]) + 0.3 * np.outer(RULE.nodes, random.normal(size=5))
    rates = 1j * (levels[:, :, None] - levels[:, None])
    kinds = np.where(np.abs(rates[0]) > 10, FAST, SLOW)
    sources = random.normal(size=(2, 17, 5, len(columns), 2)) @ [1, 1j]
    solver = ElementSolver(rates, kinds, RULE)
    solver.solve(sources[..., :1], False, np.array([1]))  # the others are factorised later
    found = solver.solve(sources, False, np.array(columns))
    for a, k in np.ndindex(5, len(columns)):
        derivative = RULE.derivative if kinds[a, columns[k]] == FAST else RULE.penalised_derivative
        system = derivative + np.diag(rates[:, a, columns[k]])
        expected = np.linalg.solve(system, sources[..., a, k].T)
        np.testing.assert_allclose(found[..., a, k], expected.T, atol=1e-11)


@pytest.mark.parametrize("frequency", [1.5, 4, 5.2, 7, 10, 14, 40])
def test_an_element_finds_its_smooth_solution_and_does_not_magnify_noise(frequency):
    """Levin's system alone magnifies noise 10⁵ times at 5.2 radians."""
    frequencies = frequency * (1 + 0.01 * RULE.nodes)[:, None, None] * np.array([[0, 1], [-1, 0]])
    solver = ElementSolver(1j * frequencies, classify(frequencies, RULE), RULE)
    smooth = 1 + 0.3j * RULE.nodes + RULE.nodes**2
    sources = np.zeros((18, 17, 2, 2), complex)
    sources[0, :, 0, 1] = RULE.derivative @ smooth + 1j * frequencies[:, 0, 1] * smooth
    sources[1:, :, 0, 1] = np.eye(17)
    found = solver.solve(sources, False)[..., 0, 1]
    np.testing.assert_allclose(found[0], smooth, atol=1e-11)
    assert np.linalg.norm(found[1:], 2) < 20


@pytest.mark.parametrize("equation", ["ame", "one_sided_ame"])
def test_the_tabulated_dissipator_is_the_applied_one(equation):
    random, model = np.random.default_rng(0), ladder(4, 1, hq.Ohmic(0.01, 4, 12), [0])
    generator = Options(equation).master_equation.generator(model.segments[0])
    rotation = np.linalg.qr(random.normal(size=(17, 4, 4, 2)) @ [1, 1j])[0]
    dissipator = InFrame(generator.snapshot(RULE.on(0, 1)).dissipator, rotation, 0.5, 0)
    rho = random_hermitian(random, 4)
    applied = dissipator(np.tile(rho, (1, 17, 1, 1)))
    tabulated = np.tensordot(rho.ravel(), dissipator.images(*np.divmod(np.arange(16), 4)), 1)
    np.testing.assert_allclose(tabulated, applied[0], atol=1e-14)
    ends = dissipator.at_ends(np.tile(rho, (1, 2, 1, 1)))
    np.testing.assert_allclose(ends, applied[:, [0, -1]], atol=1e-14)


def test_columns_are_made_orthonormal_in_order_even_if_nearly_dependent():
    matrices = np.random.default_rng(0).normal(size=(2, 11, 11, 2)) @ [1, 1j]
    matrices[..., 0] = matrices[..., 9] + 1e-9 * matrices[..., 0]
    order = np.arange(11)[::-1].copy()
    unitaries = unitary_in_order(matrices, order)
    np.testing.assert_allclose(dagger(unitaries) @ unitaries, [np.eye(11)] * 2, atol=1e-13)
    triangles = dagger(unitaries[..., order]) @ matrices[..., order]
    np.testing.assert_allclose(np.tril(triangles, -1), 0, atol=1e-13)
    assert np.einsum("naa->na", triangles).real.min() > 0


@pytest.mark.parametrize(
    ("equation", "bath"),
    [
        ("ame", hq.Ohmic(1e-4, 4, 2)),
        ("ame", hq.Ohmic(3e-2, 4, 2)),
        ("one_sided_ame", hq.Ohmic(1e-3, 4, 2)),
        ("lindblad", hq.Lindblad(1e-3)),
    ],
)
def test_thinning_stays_within_the_accuracy_and_keeps_the_trace(equation, bath, monkeypatch):
    model = ladder(40, 3, bath, [0, 1, 3])
    thin = one_step(model, equation).end[0]
    monkeypatch.setattr(iteration, "_THINNING", 0)
    whole = one_step(model, equation).end[0]
    assert 0 < np.linalg.norm(thin - whole) < 0.12 * ALLOWED
    assert abs(np.trace(thin - whole)) < 0.01 * ALLOWED


def test_populations_are_factorised_as_far_as_they_can_flow():
    transfer = np.diag(np.ones(19), 1) - np.diag(np.arange(20) > 0)
    solver = PopulationSolver(np.tile(5 * transfer, (17, 1, 1)), np.eye(20)[6], 1e-8, RULE)
    assert solver.levels.tolist() == list(range(7))


@pytest.mark.parametrize("levels", [4, 17])
def test_a_superposition_takes_one_step_at_any_number_of_levels(levels):
    model = ladder(levels, 40, hq.Ohmic(1e-5, 4, 2), [0, 1])
    step = one_step(model, "one_sided_ame")
    expected = hq.solve(model, "one_sided_ame", method="DOP853", tolerance=1e-7).rho.values
    assert np.abs(step.end[0] - expected).max() < step.error < ALLOWED


def test_a_large_lamb_shift_needs_no_short_steps():
    model = ladder(3, 30, hq.Ohmic(1e-3, 160, 2), [0, 1, 2])
    step = one_step(model, "ame")
    assert np.abs(step.frame.shifts).max() > 10
    assert np.abs(step.end[0] - exact(model, "ame")).max() < step.error < 1e-5


@pytest.mark.parametrize(("bias", "is_taken"), [("0.5 + 0.1*s", True), ("s - 0.3", False)])
def test_the_frame_takes_a_lamb_shift_that_couples_levels_unless_they_cross(bias, is_taken):
    hamiltonian = f"({bias})*Z0 + 0.2*X0"
    noise = hq.Noise([np.diag([3.0, 1.0])], hq.Ohmic(1e-3, 160, 2))
    model = hq.Model(hamiltonian, "+", 1.5, noise, energy_unit="rad/ns")
    step = one_step(model, "ame")
    assert np.abs(step.frame.shifts).max() > 1
    assert step.frame.dissipator.has_diagonal_loss == is_taken
    assert np.abs(step.end[0] - exact(model, "ame")).max() < step.error + 1e-9
    assert step.error < ALLOWED or not is_taken


@pytest.mark.parametrize("gap", [0.5, 3, 7, 11, 20])
def test_the_estimate_covers_a_jump_just_after_the_first_node(gap):
    """Level 2 decays to a superposition of 0 and 1 until their gap passes `secular_tolerance`."""
    hamiltonian = [(f"{gap}*(1 + 0.05*(s - 0.005))", np.diag([0, 1, 0])), np.diag([0, 0, 2000])]
    coupling = np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0]])
    noise = hq.Noise([coupling], hq.Ohmic(1e-7, 300, 12), lamb_shift=False)
    model = hq.Model(hamiltonian, np.eye(3)[2], 2, noise, energy_unit="rad/ns")
    generator = Options("ame", secular_tolerance=gap).master_equation.generator(model.segments[0])
    rho = np.diag([0, 0, 1 + 0j])[None]
    before = Step(generator, 0, 0.01 - 1e-9, rho, RULE, 1e-12)
    after = Step(generator, 0.01 + 1e-9, 2, before.end, RULE, 1e-12)
    across = Step(generator, 0, 2, rho, RULE, 1e-10)
    assert before.error + after.error < 1e-10
    assert 1e-6 < np.abs(across.end - after.end).max() < across.error


def test_the_estimate_covers_a_rough_crossing_of_empty_levels():
    crossing, joined = np.zeros((2, 12, 12))
    crossing[10, 10], crossing[11, 11] = 1, -1
    joined[0, 10:], joined[10, 11] = 1e-3, 0.02
    levels = np.diag([0, *np.linspace(2, 3, 9), 5, 5])
    hamiltonian = [levels, ("2*(s - 0.43)", crossing), ("1 + s", joined + joined.T)]
    model = hq.Model(hamiltonian, np.eye(12)[0], 100, energy_unit="rad/ns")
    ground = np.linalg.eigh(model.segments[0].hamiltonian.matrix_at(0.0))[1][:, 0]
    model = hq.Model(hamiltonian, ground, 100, energy_unit="rad/ns")
    step = one_step(model, "von_neumann", selective=True)
    error = np.abs(step.end[0] - exact(model, "von_neumann")).max()
    assert step.frame.weights[1:].max() < 1e-3
    assert error < step.error < 1e-5


def test_levels_that_fill_within_a_step_are_noticed_and_solved_again():
    model = ladder(12, 10, hq.Lindblad(0.02), [11])
    expected, step = exact(model, "lindblad"), one_step(model, "lindblad", selective=True)
    assert ALLOWED < np.abs(step.end[0] - expected).max() < step.rough_error
    rho = hq.solve(model, "lindblad", method="collocation").rho.values
    np.testing.assert_allclose(rho, expected, atol=1e-6)


@pytest.mark.parametrize("duration", [3, 8])
def test_the_direct_solve_agrees_with_the_iteration(duration, monkeypatch):
    """These lengths give elements of all three kinds."""
    model = ladder(4, duration, hq.Lindblad(0.3), [0, 1, 3])
    monkeypatch.setattr(dissipation, "_AVERAGED_ABOVE", np.inf)
    iterated = one_step(model, "lindblad")

    def unsettled(feedback, start, tolerance):
        raise StepTooLongError

    monkeypatch.setattr(dissipation, "fixed_point", unsettled)
    monkeypatch.setattr(dissipation, "_STEP_COST", 1e4)
    np.testing.assert_allclose(one_step(model, "lindblad").slow, iterated.slow, atol=ALLOWED)


def test_the_estimate_of_memory_covers_averaging():
    model = ladder(20, 300, hq.Ohmic(1e-6, 4, 12), range(20))
    equation = Options("one_sided_ame").master_equation
    one_step(ladder(3, 300, hq.Ohmic(1e-6, 4, 12), range(3)), equation.name)  # loads the kernels
    tracemalloc.start()
    try:
        one_step(model, equation.name)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert equation.working_bytes(model) / 3 < peak < equation.working_bytes(model)


@pytest.mark.parametrize(("equation", "levels", "size"), [("lindblad", None, 40), ("ame", 10, 20)])
def test_a_problem_counts_the_superoperators_of_jumps(equation, levels, size):
    model = ladder(40, 300, hq.Lindblad(1e-4), [0])
    problem = Problem(model, Options(equation, levels=levels), Output())
    assert superoperator_bytes(size) < problem.memory_bytes < 2 * superoperator_bytes(size)
    of_kets = Problem(model, Options(equation, levels=levels, trajectories=8), Output())
    assert of_kets.memory_bytes < superoperator_bytes(size) / 2


def test_a_step_over_a_sharp_turn_of_the_levels_ends_before_the_bath_is_read(monkeypatch):
    noise = hq.Noise("Z", hq.Ohmic(1e-4, 4, 12))
    model = hq.Model("0.01*X0 + (s - 0.45)*Z0", "0", 1000, noise)
    assert one_step(model, "ame").error > ALLOWED
    monkeypatch.setattr(hq.Ohmic, "spectrum", lambda *_: pytest.fail("the bath was read"))
    assert one_step(model, "ame", hasty=True).error > ALLOWED


def test_too_many_levels_for_the_method_are_refused_with_a_way_out():
    with pytest.raises(hq.InputError, match=r"method.*at most 512 levels.*1,024\. Use 'auto'"):
        hq.solve(hq.Model("s*X0 + Z9", "0" * 10, 1), "schrodinger", method="collocation")

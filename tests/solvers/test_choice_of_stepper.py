"""`auto` is judged here by the work that the steppers count, which is the same on any machine."""

import warnings

import numpy as np
import pytest
from support.hard_models.families import generate
from support.local_reference import reference

import hoqst_hpc as hq
from hoqst_hpc.solvers.local import advance
from hoqst_hpc.solvers.local.steppers import exponential, table, work
from hoqst_hpc.solvers.local.steppers.collocation import in_frame


def anneal(qubits, duration, initial, rate):
    driver = " + ".join(f"X{i}" for i in range(qubits))
    bonds = "".join(f" - Z{i}*Z{i + 1}" for i in range(qubits - 1))
    noise = hq.Noise("Z", hq.Lindblad(rate)) if rate else []
    hamiltonian = f"-a(s)*({driver}) + b(s)*(0.2*Z0{bonds})"
    return hq.Model(hamiltonian, initial, duration, noise, schedule="dwave-two")


def dense_jump():
    real, imaginary = np.random.default_rng(0).normal(size=(2, 40, 40)) / 40
    noise = hq.Noise(real + 1j * imaginary, hq.Lindblad(0.1))
    return hq.Model(
        [("1 - s", real + real.T), ("s", imaginary + imaginary.T)], np.eye(40)[0], 1, noise
    )


def collective_spin():
    noise = hq.Noise("Jz[0]", hq.Lindblad(1e-4))
    return hq.Model("-0.01*Jz[0]**2 + 0.03*tanh(20*s)*Jx[0]", "0", 300, noise, dims=[30])


def readout():
    hamiltonian = "0.9*n0 - 0.11*n0*(n0 - 1) + 0.002*n1 + 0.02*(a0*adag1 + adag0*a1)"
    noise = hq.Noise("a1", hq.Lindblad(0.01))
    return hq.Model(f"{hamiltonian} + 0.001*(a1 + adag1)", "10", 1500, noise, dims=[3, 8])


MODELS = {
    "short": lambda: anneal(2, 20, "00", 1e-4),
    "long": lambda: anneal(2, 3000, "00", 1e-4),
    "between": lambda: anneal(3, 300, "000", 1e-4),
    "fast_relaxation": lambda: anneal(3, 100, "ground", 1),
    "driven": lambda: hq.Model("Z0 + Z1 + 0.1*(1 + s)*cos(12*t)*X0*X1", "00", 300),
    "dense_jump": dense_jump,
}


@pytest.mark.parametrize("name", MODELS)
def test_auto_works_at_most_three_times_as_much_as_any_method(name, monkeypatch):
    model, budgets, within = MODELS[name](), [work.Budget(np.inf)], work.within
    monkeypatch.setattr(advance, "within", lambda budget: budgets.append(budget) or within(budget))
    with within(budgets[0]):
        found = hq.solve(model, "lindblad", samples=3).rho
    spent = sum(budget.spent for budget in budgets)
    for method in ("taylor", "collocation", "DOP853"):
        # The first step of a series is paid for only at the second.
        with within(budget := work.Budget(spent / 3 - 1e7)):
            hq.solve(model, "lindblad", samples=3, method=method)
        assert budget.is_used_up or spent < 3e7, method
    other = "DOP853" if name == "dense_jump" else "taylor"
    expected = hq.solve(model, "lindblad", samples=3, method=other, tolerance=1e-8).rho
    np.testing.assert_allclose(found, expected, atol=1e-6, rtol=0)
    np.testing.assert_array_equal(found, hq.solve(model, "lindblad", samples=3).rho)


@pytest.mark.parametrize("build", [collective_spin, readout])
def test_a_series_far_below_its_estimate_is_soon_noticed(build, monkeypatch):
    """The far levels stay empty, so neither collocation nor an exponential can keep up."""
    budgets, within = [work.Budget(np.inf)], work.within
    monkeypatch.setattr(advance, "within", lambda budget: budgets.append(budget) or within(budget))
    with within(budgets[0]):
        found = hq.solve(build(), "lindblad").rho
    with within(series := work.Budget(np.inf)):
        np.testing.assert_allclose(
            found, hq.solve(build(), "lindblad", method="taylor").rho, atol=1e-6
        )
    assert sum(budget.spent for budget in budgets) < 1.8 * series.spent


def test_a_single_step_of_collocation_is_tried_before_a_series_of_a_few(monkeypatch):
    monkeypatch.delattr(table.TaylorStepper, "run")
    model = hq.Model("0.5*n0 + 0.02*s*(a0 + adag0)", "0", 150, dims=[45])
    found = hq.solve(model, "schrodinger", {"n": "n0"}, tolerance=1e-4).n
    assert found.item() == pytest.approx((0.02 / 0.5) ** 2, abs=1e-4)  # it follows adiabatically


def test_collocation_tries_a_long_step_once_a_transient_has_passed(monkeypatch):
    """Its steps stay short while the initial state relaxes, and may then span the whole stage."""
    (case, tolerance), turns, run = generate("stiff_rates", 1037), [], table.TaylorStepper.run
    monkeypatch.setattr(table.TaylorStepper, "run", lambda *a: turns.append(1) or run(*a))
    case.solve(tolerance)
    assert len(turns) <= 2


@pytest.mark.parametrize("size", [6, 80])
def test_taylor_itself_solves_with_a_dense_jump(size, monkeypatch):
    """At 80 levels the jump has too many entries to list as a superoperator."""
    parts = np.random.default_rng(0).normal(size=(2, 3, size, size)) / size
    first, second, third = parts[0] + 1j * parts[1]
    hamiltonian, ket = third + third.conj().T, np.eye(size)[0]
    noise = hq.Noise([[first, ("exp(2j*s)", second)]], hq.Lindblad(1))
    model = hq.Model(hamiltonian, ket, 1, noise, energy_unit="rad/ns")
    monkeypatch.delattr(table.ScipyStepper, "run")
    found = hq.solve(model, "lindblad", method="taylor", tolerance=1e-9).rho
    jumps = [lambda t: first + np.exp(2j * t) * second]
    exact = reference("lindblad", lambda t: hamiltonian, np.outer(ket, ket), [1], jumps=jumps)
    np.testing.assert_allclose(found, exact[0], atol=1e-9, rtol=0)


@pytest.mark.parametrize("duration, diagonalises", [(6, False), (60, True)])
def test_the_series_is_tried_on_a_long_ladder_that_is_nearly_empty(
    duration, diagonalises, monkeypatch
):
    """A pushed oscillator holds 4 g² sin²(t/2) quanta."""
    lower, runs, run = np.diag(np.sqrt(np.arange(1, 600)), 1), [], exponential.Exponential
    monkeypatch.setattr(exponential, "Exponential", lambda *a: runs.append(1) or run(*a))
    number = np.diag(np.arange(600))
    pushed = number + 0.3 * (lower + lower.T)
    model = hq.Model([(1, pushed)], np.eye(600)[0], duration, energy_unit="rad/ns")
    found = hq.solve(model, "schrodinger", {"n": number}, samples=7)
    exact = 0.36 * np.sin(found.tau * duration / 2) ** 2
    assert abs(found.n - exact).max() < 1e-6 and bool(runs) == diagonalises


@pytest.mark.parametrize("equation, has_jumps", [("lindblad", True), ("ame", False)])
def test_a_thin_step_is_cheaper_only_without_jump_operators(equation, has_jumps, monkeypatch):
    """Products with jump operators are never thinned. Counting less would overrun a turn."""
    paid, shares, thinly = [], [], in_frame.InFrame._thinly

    def watched(self, rhos, kept):
        shares.append(paid[-1] / self.cost)
        return thinly(self, rhos, kept)

    monkeypatch.setattr(in_frame, "spend", paid.append)
    monkeypatch.setattr(in_frame.InFrame, "_thinly", watched)
    lower = np.diag(np.sqrt(np.arange(1, 40)), 1)
    bath = hq.Lindblad(0.01) if has_jumps else hq.Ohmic(1e-4, 4, 12)
    noise = hq.Noise(lower if has_jumps else lower + lower.T, bath)
    model = hq.Model([lower.T @ lower, ("0.1*s", lower + lower.T)], np.eye(40)[1], 0.5, noise)
    with warnings.catch_warnings(action="ignore", category=hq.HoqstWarning):
        hq.solve(model, equation, method="collocation")
    assert shares and (min(shares) >= 1 if has_jumps else max(shares) < 0.5)

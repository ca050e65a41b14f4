"""A periodic stage is solved over one period. Closed forms and plain stepping check it."""

import numpy as np
import pytest
from scipy.linalg import expm
from support.local_reference import PAULI

import hoqst_hpc as hq
from hoqst_hpc.solvers.local import advance
from hoqst_hpc.solvers.local.steppers import repeating

X, Z = PAULI["X"], PAULI["Z"]


@pytest.fixture
def unfinished(monkeypatch):
    """The number of output times that each stage leaves to the ordinary steppers."""
    left, original = [], advance._take_turns
    monkeypatch.setattr(advance, "_take_turns", lambda p: left.append(len(p.times)) or original(p))
    return left


@pytest.mark.parametrize("equation", ["schrodinger", "von_neumann"])
def test_a_rotating_field_over_ten_thousand_periods(equation, unfinished):
    drive, times = "15*Z0 + 0.01*(cos(30.02*t)*X0 + sin(30.02*t)*Y0)", np.linspace(0, 2100, 8)
    model = hq.Model(drive, "0", times[-1], energy_unit="rad/ns")
    found = hq.solve(model, equation, times=times).rho
    kets = [(expm(-15.01j * t * Z) @ expm(-0.01j * t * (X - Z)))[:, 0] for t in times]
    np.testing.assert_allclose(found, [np.outer(k, k.conj()) for k in kets], atol=1e-8, rtol=0)
    assert unfinished == [0]


@pytest.mark.parametrize(
    "drive, repeats",
    [
        ("cos(2*pi*0.6*t + 1)", True),
        ("sign(sin(2*pi*t/3))", True),
        ("(cos(2*t) + sin(3*t))", True),
        ("(cos(2*t) + sin(pi*t))", False),
        ("(1 + 1e-7*t)*cos(2*t)", False),
    ],
)
def test_a_driven_lindblad_stage_equals_plain_stepping(drive, repeats, unfinished):
    noise, stages = hq.Noise("Sm", hq.Lindblad(0.002)), [hq.Stage(0.7), hq.Stage(300)]
    model = hq.Model(f"0.3*Z0*Z1 + 0.2*{drive}*(X0 + Y1)", "0+", stages, noise)
    times = [0, 0.7, 3.7, 100, 150.7, 300.7]
    found = hq.solve(model, "lindblad", times=times).rho
    expected = hq.solve(model, "lindblad", times=times, method="taylor", tolerance=1e-9).rho
    np.testing.assert_allclose(found, expected, atol=1e-7, rtol=0)
    assert (unfinished[1] == 0) == repeats


def test_a_tolerance_that_a_period_cannot_meet_is_left_to_plain_stepping(unfinished):
    model = hq.Model("Z0 + 0.1*cos(12*t)*X0", "0", 500)
    hq.solve(model, "schrodinger", tolerance=1e-12)
    hq.solve(model, "schrodinger", tolerance=1e-10)
    assert unfinished == [1, 0]


@pytest.mark.parametrize("duration, tolerance", [(4e3, 1e-9), (4e5, 1e-7)])
def test_a_period_is_reused_nearly_down_to_rounding(duration, tolerance, monkeypatch):
    """A lossy transmon in a rotating field is constant in the field's frame."""
    monkeypatch.setattr(
        advance, "_take_turns", lambda left: np.testing.assert_(not left.times.size)
    )
    lower, number, one = np.diag(np.sqrt([1, 2]), 1), np.diag([0, 1, 2]), np.eye(3)
    bend, x, y, rate = np.diag([0, 0, -2]), lower + lower.T, 1j * (lower - lower.T), 1e-6
    drive = [32 * number + bend, ("cos(32*t)/8", x), ("sin(32*t)/8", y)]
    noise = hq.Noise(lower, hq.Lindblad(rate))
    model = hq.Model(drive, one[0], duration, noise, energy_unit="rad/ns")
    drift = -1j * (bend + x / 8) - rate * number / 2
    generator = np.kron(drift, one) + np.kron(one, drift.conj()) + rate * np.kron(lower, lower)
    turns = np.exp(-32j * duration * np.arange(3))
    exact = expm(generator * duration)[:, 0].reshape(3, 3) * np.outer(turns, turns.conj())
    found = hq.solve(model, "lindblad", tolerance=tolerance).rho
    np.testing.assert_allclose(found, exact, atol=tolerance / 5, rtol=0)


@pytest.mark.parametrize("maps", [2, 4])
@pytest.mark.parametrize(("equation", "size"), [("schrodinger", 2), ("von_neumann", 4)])
def test_more_outputs_than_there_is_room_for_maps(equation, size, maps, unfinished, monkeypatch):
    monkeypatch.setattr(repeating, "MAX_DENSE_ENTRIES", maps * size**2)
    drive, times = "15*Z0 + 0.01*(cos(30.02*t)*X0 + sin(30.02*t)*Y0)", np.linspace(1, 2100, 12)
    found = hq.solve(hq.Model(drive, "0", 2100, energy_unit="rad/ns"), equation, times=times).rho
    kets = [(expm(-15.01j * t * Z) @ expm(-0.01j * t * (X - Z)))[:, 0] for t in times]
    np.testing.assert_allclose(found, [np.outer(k, k.conj()) for k in kets], atol=1e-8, rtol=0)
    assert unfinished == [0]

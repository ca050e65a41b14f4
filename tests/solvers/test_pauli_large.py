"""What the Pauli equation does differently on a large problem, mostly shown on small ones."""

import dataclasses
import pickle
import re

import numpy as np
import pytest
from scipy import sparse

import hoqst_hpc as hq
from hoqst_hpc.solvers.populations import refinement
from hoqst_hpc.solvers.populations.basis import eigenbasis
from hoqst_hpc.solvers.populations.operators import OperatorTerms, Place
from hoqst_hpc.solvers.populations.radau import STAGES, radau_steps
from hoqst_hpc.solvers.problem.options import DEFAULT_TOLERANCE, Options

BATH = hq.Ohmic(1.2e-4, 4, 30)
OBSERVABLES = {"P": hq.Distribution()}


def anneal(stages):
    problem = hq.Ising(
        [0.007, 0.27, -0.214, 0.269, -0.113],
        {
            (0, 1): 0.655,
            (0, 4): 0.507,
            (1, 2): -0.341,
            (2, 3): -0.593,
            (2, 4): 0.501,
            (3, 4): 0.961,
        },
    )
    noise = hq.Noise("Z", BATH)
    return hq.Model(problem.hamiltonian, "ground", stages, noise, schedule="dwave-two")


@pytest.fixture(scope="module")
def crowded():
    """An anneal with narrow crossings between populated levels, and its populations."""
    model = anneal(5000)
    return model, hq.solve(model, "pauli", OBSERVABLES, tolerance=2e-6).P


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(refinement, "_LARGE", 0)


def test_stopping_early_is_told_and_both_ways_out_work(crowded, all_large):
    model, exact = crowded
    with pytest.warns(hq.HoqstWarning, match="no `tolerance` given") as caught:
        early = hq.solve(model, "pauli", OBSERVABLES)
    further, enough = map(float, re.findall(r"tolerance = ([\d.e-]*\d)", str(caught[0].message)))
    assert abs(early.P - exact).max() < enough
    for tolerance in (enough, further):  # a warning would be an error here
        found = hq.solve(model, "pauli", OBSERVABLES, tolerance=tolerance)
        assert abs(found.P - exact).max() < tolerance and found.grid_error < tolerance


def test_a_tolerance_that_is_given_is_met_even_if_it_equals_the_default(crowded, all_large):
    model, exact = crowded
    found = hq.solve(model, "pauli", OBSERVABLES, tolerance=1e-6)
    assert found.grid_error < 1e-6 and abs(found.P - exact).max() < 3e-6


def test_no_tolerance_is_still_none_on_a_worker():
    sent = pickle.loads(pickle.dumps(Options("pauli")))
    assert dataclasses.replace(sent, levels=8).tolerance is DEFAULT_TOLERANCE


def test_verify_goes_only_somewhat_beyond_where_a_problem_stopped(crowded, all_large, tmp_path):
    how = {"equation": "pauli", "observables": OBSERVABLES, "profile": "serial", "progress": False}
    with pytest.warns(hq.HoqstWarning, match="no `tolerance` given"):
        stored = hq.sweep(lambda x: crowded[0], {"x": [0]}, tmp_path / "s.zarr", **how)
    report = hq.verify(lambda x: crowded[0], {"x": [0]}, tmp_path / "s.zarr", **how)
    asked = float(re.search(r"tolerance ([\d.e-]*\d)", report.points[0].route)[1])
    assert stored.grid_error / 4 < asked < stored.grid_error / 2
    assert report.passed and report.largest["P"].size > 0


def test_a_refinement_does_not_chase_the_error_of_stopping_early(all_large, tmp_path):
    def paused(s_p):
        return anneal(hq.anneal_stages([[0, 0], [2 * s_p, s_p], [2 * s_p + 5, s_p], [7, 1]]))

    how = {"equation": "pauli", "observables": {"P": hq.Level(0)}, "profile": "serial"}
    how |= {"axis": "s_p", "of": "P", "within": 1e-5, "max_values": 6}
    with pytest.warns(hq.HoqstWarning) as caught:
        hq.refine(paused, {"s_p": [0.3, 0.305, 0.31]}, tmp_path / "s.zarr", **how)
    assert any("with 3 values by noise" in str(warning.message) for warning in caught)


def test_a_large_problem_without_crossings_meets_the_default_tolerance(all_large):
    model = hq.Model("-3*(1 - s)*X0 - 2*s*Z0", "ground", 50_000, hq.Noise("Z", BATH))
    found = hq.solve(model, "pauli", OBSERVABLES)
    exact = hq.solve(model, "pauli", OBSERVABLES, tolerance=1e-8)
    assert found.grid_error < 1e-6 and abs(found.P - exact.P).max() < 1e-6


@pytest.mark.parametrize("disorder", [0, 0.3])
def test_rough_eigenvectors_find_the_same_levels(disorder):
    random = np.random.default_rng(3)
    fields = 0.2 + disorder * random.normal(size=10)
    ring = " + ".join(f"0.6*X{i} + {h}*Z{i} - Z{i}*Z{(i + 1) % 10}" for i, h in enumerate(fields))
    (matrix,) = hq.Model(ring, "ground", 1).segments[0].hamiltonian.matrices
    assert sparse.issparse(matrix)
    place = Place(OperatorTerms(((matrix,),), (), 1e-8, 1e-7, True, None), np.ones(1), (True,))
    rough, fine = eigenbasis(place, 20, is_rough=True), eigenbasis(place, 20)
    assert np.array_equal(rough.levels, fine.levels) and (fine.levels[-1] < 19) == (not disorder)
    overlaps = (rough.vectors * fine.vectors).sum(axis=0)[: fine.whole]
    assert abs(overlaps).min() > 1 - 1e-4


@pytest.mark.parametrize("duration", [1e-3, 1, 1e7])
def test_a_step_solves_the_equations_of_its_stages(duration):
    rates = np.random.default_rng(0).random((3, 5, 5)) ** 8
    rates -= np.eye(5) * rates.sum(axis=1, keepdims=True)
    powers = np.vander(STAGES, increasing=True)
    butcher = (powers * STAGES[:, None] / [1, 2, 3]) @ np.linalg.inv(powers)
    system = np.eye(15) - duration * np.block(
        [[a * w for a, w in zip(row, rates, strict=True)] for row in butcher]
    )
    stages = np.linalg.solve(system, np.tile(np.eye(5), (3, 1))).reshape(3, 5, 5)
    (whole,), (mean,) = radau_steps(rates[None], np.array([duration]))
    assert abs(whole - stages[-1]).max() < 1e-13 * (1 + duration)
    assert abs(mean - np.tensordot(butcher[-1], stages, 1)).max() < 1e-13 * (1 + duration)


def test_a_loss_that_long_steps_overstate_asks_for_no_more_levels(all_large, monkeypatch):
    """The occupied level is the highest kept, and avoids the next one between two first nodes."""
    monkeypatch.setattr(refinement, "_COUNTS", (2, 3))
    rising, coupling = np.diag([0, 1, -1]), np.array([[-500, 0, 0], [0, 0, 1], [0, 1, 0]])
    hamiltonian = [("30*(0.38 - exp(-8*s))", rising), (1, coupling)]
    start = np.linalg.eigh(-18.6 * rising + coupling)[1][:, 1]
    model = hq.Model(hamiltonian, start, 20_000, hq.Noise([rising], hq.Ohmic(1e-12, 4, 1)))
    found = hq.solve(model, "pauli", {"P": hq.Level(1)}, tolerance=1e-3)
    assert found.levels_used == 2 and abs(found.P - 1) < 1e-3

"""Spectra that points have in common are computed once, on any profile, and survive a stop."""

import warnings

import numpy as np
import pytest

import hoqst_hpc as hq
from hoqst_hpc.solvers.populations import spectra
from hoqst_hpc.sweeps import common

OPTIONS = {"equation": "pauli", "levels": 12, "tolerance": 1e-3, "observables": {"Z": "Z0"}}
GRID = {"duration": [900, 1000], "pause": [0, 500], "temperature": [7, 8]}


def build(duration=1000, pause=0, temperature=8, field=1.0, qubits=9):
    """Nine qubits are the fewest whose spectra go to the workers."""
    spins = f"sum((3 + 0.1*i)*((1 - s)*X[i] + s*Z[i]) for i in range(1, {qubits}))"
    stages = [
        hq.Stage(duration / 2, {"s": (0, 0.5)}),
        hq.Stage(pause),
        hq.Stage(duration / 2, {"s": (0.5, 1)}),
    ]
    noise = hq.Noise("Z", hq.Ohmic(1e-4, 4, temperature))
    hamiltonian = f"0.3*((1 - s)*X0 + s*{field}*Z0) + {spins}"
    return hq.Model(hamiltonian, "ground", stages, noise, qubits=qubits)


def swept(store, grid=GRID, profile="serial", function=build, **keywords):
    return hq.sweep(function, grid, store, profile, progress=False, **OPTIONS, **keywords)


class Computed(list):
    stop_at = None


@pytest.fixture
def computed(monkeypatch):
    """The places whose eigenvectors this process has computed for the table."""
    places, eigenbasis = Computed(), spectra.eigenbasis

    def counting(place, *arguments):
        if len(places) == places.stop_at:
            raise KeyboardInterrupt
        places.append(place.key)
        return eigenbasis(place, *arguments)

    monkeypatch.setattr(spectra, "eigenbasis", counting)
    return places


@pytest.fixture(scope="module")
def alone():
    return hq.solve(build(), **OPTIONS).Z.item()


def test_points_share_their_spectra(tmp_path, computed, alone):
    computed.clear()
    found = swept(tmp_path / "map.zarr")
    assert len(computed) == len(set(computed)) < 40
    assert found.Z.sel(duration=1000, pause=0, temperature=8) == pytest.approx(alone, abs=1e-12)
    assert len(np.unique(found.Z)) == 8
    assert [path.name for path in tmp_path.glob("*.common")] == []


def test_another_hamiltonian_shares_nothing(tmp_path, alone):
    found = swept(tmp_path / "map.zarr", {"field": [1.001, 1.0]}).Z.values
    assert found[1] == pytest.approx(alone, abs=1e-12) and abs(found[0] - alone) > 1e-6


def test_workers_give_the_same_result(tmp_path, computed, alone):
    computed.clear()
    found = swept(tmp_path / "map.zarr", {"pause": [0]}, "local", workers=2)
    assert found.Z.item() == pytest.approx(alone, abs=1e-9) and not computed


def test_long_eigenvectors_of_an_output_are_in_the_first_jobs(tmp_path, monkeypatch, alone):
    rounds, results = [], spectra.results

    def recording(jobs):
        rounds.append([job.function.__name__ for job in jobs if job.travels])
        return results(jobs)

    monkeypatch.setattr(spectra, "results", recording)
    found = swept(tmp_path / "map.zarr", {"qubits": [10]})
    assert rounds[0].count("_vectors") == 1 and "_tabulate" in rounds[0]
    assert found.Z.item() == pytest.approx(alone, abs=2e-3)  # the tenth qubit is uncoupled


def test_spectra_outlast_an_interruption_and_damaged_ones_are_not_used(tmp_path, computed, alone):
    store, grid = tmp_path / "map.zarr", {"pause": [0]}
    computed.clear()
    computed.stop_at = 10
    with pytest.raises(KeyboardInterrupt):
        swept(store, grid)
    files = sorted((tmp_path / "map.zarr.common").iterdir())
    assert len(files) == 10
    content = files[0].read_bytes()
    files[0].write_bytes(content[:5000] + bytes([content[5000] ^ 1]) + content[5001:])
    files[1].write_bytes(b"")
    files[2].write_bytes(files[3].read_bytes())
    computed.stop_at = None
    assert swept(store, grid).Z.item() == pytest.approx(alone, abs=1e-12)
    assert len(computed) == len(set(computed)) + 3


def test_a_job_that_fails_is_reported_by_its_point(tmp_path, monkeypatch):
    def failing(*arguments):
        raise hq.SolverError("no convergence")

    monkeypatch.setattr(spectra, "eigenbasis", failing)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert swept(tmp_path / "map.zarr", {"pause": [0, 1]}).Z.isnull().all()
    assert "no convergence" in str(caught[0].message)


def test_a_point_goes_on_alone_if_its_results_cannot_be_kept(tmp_path, monkeypatch, alone):
    monkeypatch.setattr(common, "_PUBLISHED_BYTES", 1)
    monkeypatch.setattr(common, "MOST_WAITS", 3)
    (tmp_path / "map.zarr.common").write_text("not ours")
    found = swept(tmp_path / "map.zarr", {"pause": [0]})
    assert found.Z.item() == pytest.approx(alone, abs=1e-12)
    assert (tmp_path / "map.zarr.common").read_text() == "not ours"

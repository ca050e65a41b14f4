"""Truncated solves take each other's levels, in any process, and after a stop."""

import os

import numpy as np
import pytest

import hoqst_hpc as hq
from hoqst_hpc.solvers.truncated import levels
from hoqst_hpc.sweeps import offers

OPTIONS = {"equation": "ame", "levels": 2, "tolerance": 1e-3, "observables": {"Z": "Z0"}}
GRID = {"temperature": [7, 8]}

pytestmark = pytest.mark.filterwarnings("ignore::hoqst_hpc.HoqstWarning")


def build(temperature=8, field=1.0):
    """Nine qubits are the fewest whose levels travel."""
    spins = "sum((3 + 0.37*i)*(X[i] + 0.1*s*Z[i]) for i in range(1, 9))"
    noise = hq.Noise(["Z0"], hq.Ohmic(1e-2, 4, temperature), lamb_shift=False)
    return hq.Model(f"0.3*((1 - s)*X0 + s*{field}*Z0) + {spins}", "ground", 2, noise, qubits=9)


def swept(store, grid=GRID, profile="serial", function=build, **keywords):
    return hq.sweep(function, grid, store, profile, progress=False, **OPTIONS, **keywords).Z.values


@pytest.fixture
def computed(monkeypatch):
    """The searches for levels in this process, which remembers none from one solve to the next."""
    searches, search = [], levels.LevelPath._solved

    def counting(path, time, rough, accuracy):
        searches.extend([] if rough else [time])
        return search(path, time, rough, accuracy)

    monkeypatch.setattr(levels.LevelPath, "_solved", counting)
    monkeypatch.setattr(levels, "_shared", {})
    monkeypatch.setattr(levels, "_SHARED_BYTES", 0)
    monkeypatch.setattr(offers, "_PATIENCE_SECONDS", 1e9)
    return searches


def interrupted(store, monkeypatch):
    """Stop a sweep when its first point has all its levels, and return their files."""

    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("hoqst_hpc.solvers.dispatch.complete", stop)
        swept(store)
    return sorted(store.with_name(f"{store.name}.common").iterdir())


def test_points_find_each_level_once_and_agree_with_lone_solves(tmp_path, computed):
    found = swept(tmp_path / "map.zarr")
    assert len(computed) == len(set(computed)) >= 5
    alone = [hq.solve(build(temperature), **OPTIONS).Z.item() for temperature in (7, 8)]
    assert found == pytest.approx(alone, abs=1e-6) and abs(found[0] - found[1]) > 1e-4
    assert not list(tmp_path.glob("*.common"))


def test_levels_outlast_an_interruption_and_damaged_ones_are_found_again(
    tmp_path, computed, monkeypatch
):
    files = interrupted(tmp_path / "map.zarr", monkeypatch)
    assert len(files) == len(computed)
    files[0].write_bytes(files[0].read_bytes()[:-1])
    files[1].write_bytes(files[2].read_bytes())
    computed.clear()
    found = swept(tmp_path / "map.zarr")
    assert len(computed) == 2
    assert found[1] == pytest.approx(hq.solve(build(), **OPTIONS).Z.item(), abs=1e-6)


def test_nothing_is_offered_if_every_point_has_its_own_hamiltonian(tmp_path, computed, monkeypatch):
    monkeypatch.setattr(offers.OfferShelf, "receive", lambda *_: pytest.fail("an offer came"))
    found = swept(tmp_path / "map.zarr", {"field": [1.0, 1.01]})
    assert abs(found[0] - found[1]) > 1e-4


@pytest.mark.parametrize(("limit", "value"), [("_MOST_BYTES", 1), ("_PATIENCE_SECONDS", -1)])
def test_points_find_what_is_not_passed_on(tmp_path, computed, monkeypatch, limit, value):
    monkeypatch.setattr(offers, limit, value)
    swept(tmp_path / "map.zarr")
    assert len(computed) == 2 * len(set(computed)) - (limit == "_MOST_BYTES")


def test_a_function_that_fails_where_the_points_are_compared_fails_only_its_point(tmp_path):
    def fragile(breaks):
        def strength(s):
            if breaks and np.any(np.asarray(s) == 0.375):
                raise ZeroDivisionError
            return 1 - 0.1 * s

        terms = [(strength, "sum((1 + 0.1*i)*X[i] for i in range(9))"), "Z0"]
        return hq.Model(terms, "ground", 1, qubits=9)

    assert np.isfinite(swept(tmp_path / "map.zarr", {"breaks": [0, 1]}, function=fragile)[0])


def test_workers_offer_and_take(tmp_path):
    def forgetful(temperature):
        if os.getpid() != driver and levels._SHARED_BYTES:
            search = levels.LevelPath._solved

            def noting(path, time, rough, accuracy):
                with log.open("a") as file:
                    file.write("" if rough else f"{time}\n")
                return search(path, time, rough, accuracy)

            levels._SHARED_BYTES, levels.LevelPath._solved = 0, noting
        return build(temperature)

    driver, log = os.getpid(), tmp_path / "searches"
    grid = {"temperature": [7, 7.2, 7.4, 7.6, 7.8, 8]}
    found = swept(tmp_path / "map.zarr", grid, "local", forgetful, workers=2)
    searches = log.read_text().split()
    assert len(searches) < 6 * len(set(searches))
    assert found[-1] == pytest.approx(hq.solve(build(), **OPTIONS).Z.item(), abs=1e-6)

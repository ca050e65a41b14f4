"""Imports count neither in `solve_seconds` nor in the seconds by which tasks are sized."""

import gc
import importlib
import sys
import time
import warnings
import weakref
from importlib.machinery import SourceFileLoader

import pytest

import hoqst_hpc as hq
from hoqst_hpc import loading
from hoqst_hpc.sweeps import driver

HOUR = 3600


@pytest.fixture
def slow(tmp_path, monkeypatch):
    """Return the name of a module whose import moves the clock on by an hour."""
    real = time.perf_counter
    monkeypatch.setattr(time, "skipped", 0, raising=False)
    monkeypatch.setattr(time, "perf_counter", lambda: real() + time.skipped)
    (tmp_path / "slow_library.py").write_text(f"import time\ntime.skipped += {HOUR}\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield "slow_library"
    sys.modules.pop("slow_library", None)


def test_only_imports_inside_stop_the_clock_and_modules_keep_their_loader(slow):
    began = loading.work_clock()
    with loading.imports_as_loading():
        module = importlib.import_module(slow)
        with pytest.raises(ModuleNotFoundError):
            importlib.import_module("no_such_library")
    assert time.skipped == HOUR > loading.work_clock() - began
    assert type(module.__loader__) is type(module.__spec__.loader) is SourceFileLoader
    assert gc.isenabled()
    del sys.modules[slow]
    importlib.import_module(slow)
    assert loading.work_clock() - began > HOUR


@pytest.mark.parametrize("frozen", [False, True])
def test_what_was_loaded_is_old_but_can_be_collected(frozen):
    class Ring:
        pass

    if frozen:
        gc.freeze()
    try:
        before = gc.get_freeze_count()
        with loading.loading():
            kept = [Ring() for _ in range(2 * max(gc.get_threshold()[0], 3000))]
            kept[0].itself, ring = kept[0], weakref.ref(kept[0])
        assert gc.get_count()[0] < gc.get_threshold()[0]
        assert (gc.get_freeze_count() > max(before / 2, 1000)) == frozen
    finally:
        gc.unfreeze()
    del kept
    gc.collect()
    assert ring() is None


@pytest.mark.parametrize("options", [{}, {"levels": 2}, {"trajectories": 4}])
def test_a_late_import_is_no_part_of_solve_seconds(slow, options):
    solving = []

    def field(t):
        frame = sys._getframe()
        while frame and not solving:
            if frame.f_code.co_name in ("_advance_stack", "evolve_truncated", "run_batch"):
                solving.append(importlib.import_module(slow))
            frame = frame.f_back
        return 0.01 * t

    noise = hq.Noise("Z0", hq.Ohmic(1e-6, 4, 16))
    model = hq.Model(["Z0 + 3*Z1", ["X0", field]], "11", 1, noise)
    with warnings.catch_warnings(action="ignore", category=hq.HoqstWarning):
        result = hq.solve(model, "ame", **options)
    assert solving
    assert 0 < result.solve_seconds < HOUR


def test_a_late_import_does_not_size_tasks(slow, tmp_path, monkeypatch):
    run_units, results, building = driver.run_units, [], []

    def watched(*arguments):
        building.append(True)
        results.append(run_units(*arguments))
        return results[-1]

    def build(field):
        if building:
            importlib.import_module(slow)
        return hq.Model(f"{field}*X0", "0", 1)

    monkeypatch.setattr(driver, "run_units", watched)
    grid = {"field": [1, 2, 3]}
    hq.sweep(build, grid, tmp_path / "s.zarr", "serial", equation="schrodinger", progress=False)
    assert time.skipped == HOUR
    assert 0 < max(result.seconds for result in results) < HOUR

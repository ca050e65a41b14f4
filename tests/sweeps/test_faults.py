"""After a kill or a full disk at any moment the store opens, is right, and can be finished."""

import errno
import multiprocessing
import os
import random
import shutil
import signal
import time
from pathlib import Path

import pytest
from support.studies import (
    assert_done_points_match,
    assert_same_numbers,
    decay_study,
    read,
    run,
    total,
)

from hoqst_hpc.errors import RunError
from hoqst_hpc.store import claim, lock


def study(rates, trajectories=40, delay=0.0):
    grid = {"rate": rates, "kind": ["exact", "ensemble"]}
    return decay_study(grid, delay, {"total": total}, trajectories=trajectories, seed=1)


def finished(path, *arguments):
    run(study(*arguments), path)
    return read(path)


def states_during(action, folder, monkeypatch):
    """Run `action`, and return a copy of `folder` as it was before each rename."""
    copies = []

    def copying(operation):
        def copy_first(source, target):
            if "new" not in Path(target).parts[-4:-1] or len(copies) < 2:  # one staging is enough
                copies.append(shutil.copytree(folder, folder.with_name(f"kill-{len(copies)}")))
            return operation(source, target)

        return copy_first

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying(os.replace))
        patch.setattr(os, "rename", copying(os.rename))
        patch.setattr(claim, "exchange", copying(claim.exchange))
        action()
    return copies


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_kill_before_any_rename_of_a_growing_store_loses_nothing(
    tmp_path, monkeypatch, can_exchange
):
    if not can_exchange:
        monkeypatch.setattr(claim, "exchange", lambda *folders: False)
    expected = finished(tmp_path / "expected", [0.5, 1.0])
    path = tmp_path / "live" / "s.zarr"
    finished(path, [1.0])
    copies = states_during(lambda: finished(path, [0.5, 1.0]), path.parent, monkeypatch)
    assert len(copies) > 12
    for copy in copies if can_exchange else copies[:6]:
        if can_exchange:
            found = read(copy / "s.zarr")
            assert_done_points_match(found, expected)
            assert (found["status"].sel(rate=1) == "done").all()
            assert "total" not in found or found["total"] == total(found)["total"]
        assert run(study([0.5, 1.0]), copy / "s.zarr").computed <= 2
        assert_same_numbers(read(copy / "s.zarr"), expected)
        assert os.listdir(copy) == ["s.zarr"]
        assert not list(copy.rglob("*.partial"))


def test_a_kill_while_the_count_is_raised_mixes_nothing(tmp_path, monkeypatch):
    expected = {count: finished(tmp_path / str(count), [1.0], count) for count in (40, 90)}
    path = tmp_path / "live" / "s.zarr"
    finished(path, [1.0], 40)
    for copy in states_during(lambda: finished(path, [1.0], 90), path.parent, monkeypatch):
        found = read(copy / "s.zarr")
        count = 40 if found.attrs["workflow"] == expected[40].attrs["workflow"] else 90
        assert_done_points_match(found, expected[count])
        assert_same_numbers(finished(copy / "s.zarr", [1.0], 90), expected[90])


@pytest.mark.parametrize("room", range(0, 64, 7))
def test_a_full_disk_is_reported_and_loses_nothing(tmp_path, monkeypatch, room):
    path = tmp_path / "s.zarr"
    before = finished(path, [1.0])
    writes = iter(range(10**6))

    def filling(descriptor):
        if next(writes) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(lock, "BEAT_SECONDS", 100)
    with monkeypatch.context() as patch, pytest.raises(RunError, match=r"No space.*Make room"):
        patch.setattr(os, "fsync", filling)
        finished(path, [0.5, 1.0, 2.0])
    found = read(path)
    assert_same_numbers(
        *(d.sel(rate=1).drop_vars("total", errors="ignore") for d in (found, before))
    )
    assert_done_points_match(found, finished(path, [0.5, 1.0, 2.0]))
    assert os.listdir(tmp_path) == ["s.zarr"]


def test_twenty_kills_end_with_the_dataset_of_an_undisturbed_run(tmp_path):
    rates, moments = [0.1 * step for step in range(1, 22)], random.Random(5)
    expected = finished(tmp_path / "expected", rates, 3000)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["hoqst_hpc.sweeps.sweep", "zarr"])
    path, kills = tmp_path / "s.zarr", 0
    while kills < 20:
        # The sweep grows after each kill, so that there is always work to interrupt.
        driver = context.Process(target=run, args=(study(rates[: kills + 2], 3000), path))
        driver.start()
        while driver.is_alive() and not (tmp_path / ".s.zarr.hoqst" / "new").exists():
            time.sleep(0.001)
        time.sleep(moments.uniform(0, 0.1))
        driver.kill()
        driver.join()
        assert driver.exitcode in (0, -signal.SIGKILL)
        kills += bool(driver.exitcode)
        if path.exists():
            assert_done_points_match(read(path), expected)
        if not driver.exitcode:
            shutil.rmtree(path)
    assert_same_numbers(finished(path, rates, 3000), expected)

"""Points that outlast their job: checkpoints from the worker to the store, and back."""

import dataclasses
import functools
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support.studies import assert_same_numbers, read, run

from hoqst_hpc.model.model import Model
from hoqst_hpc.model.stages import Stage
from hoqst_hpc.solvers.local import shared_stages
from hoqst_hpc.solvers.solve import make_problem
from hoqst_hpc.store import checkpoints, files
from hoqst_hpc.store.checkpoints import Checkpoint, CheckpointFolder
from hoqst_hpc.store.store import Store
from hoqst_hpc.sweeps import assignment, checkpointing
from hoqst_hpc.sweeps.backlog import Backlog
from hoqst_hpc.sweeps.cost.hours import hours_line
from hoqst_hpc.sweeps.study import Study

STAGES = 12
FACTOR = 1.0  # which the store cannot know of


def turning(f):
    """A qubit that turns about X at a rate that rises with each stage."""
    stages = [Stage(1, {"g": k}) for k in range(STAGES)]
    return Model("f*g*X0", "0", stages, parameters={"f": f * FACTOR})


def exact(f):
    return np.cos(4 * np.pi * np.multiply.outer(f, np.cumsum([0, *range(STAGES)])))


def _problem(options, /, f):
    return make_problem(turning(f), "schrodinger", {"Z": "Z0"}, samples=STAGES + 1, **options)


def study(values=(0.01,), build=_problem, **options):
    return Study(functools.partial(build, options), {"f": values}, definition={"system": "turning"})


def assert_exact(path, factor=1.0):
    dataset = read(path)
    assert (dataset["status"] == "done").all()
    np.testing.assert_allclose(dataset["Z"], exact(factor * dataset["f"].values), atol=1e-9)
    assert not (path / checkpoints.CHECKPOINTS).exists()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "s.zarr"


@pytest.fixture
def eager(monkeypatch):
    """Take a checkpoint at every chance."""
    monkeypatch.setattr(assignment, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(checkpointing, "_PATIENCE", 0)
    monkeypatch.setattr(checkpointing, "_SHARE_AT_RISK", 0)


@pytest.fixture
def stages(monkeypatch):
    """The stages that were solved. Solving the one numbered `stages.fatal` is interrupted."""

    class Solved(list):
        fatal = None

    solved, advance = Solved(), shared_stages._advance_group

    def counted(group, index):
        if index == solved.fatal:
            raise KeyboardInterrupt
        solved.append(index)
        advance(group, index)

    monkeypatch.setattr(shared_stages, "_advance_group", counted)
    return solved


@pytest.fixture
def begun(path, eager, stages):
    """The file of a point that was interrupted after 8 stages."""
    stages.fatal = 8
    with pytest.raises(KeyboardInterrupt):
        run(study(), path)
    stages.fatal = None
    stages.clear()
    (file,) = (path / checkpoints.CHECKPOINTS).iterdir()
    return file


def test_a_point_goes_on_and_its_seconds_add_up(path, begun, stages):
    begun.write_bytes(Checkpoint.from_bytes(begun.read_bytes())._replace(seconds=7200).to_bytes())
    assert hours_line(Store(path)).splitlines() == [
        "core-hours: 2 used, and about 1 left if the rest costs what these did",
        "under way: 1 long point(s), saved at 67% of the timeline",
    ]
    run(study(), path)
    assert stages == [8, 9, 10, 11]
    assert_exact(path)
    assert 7200 < read(path)["solve_seconds"].item() < 7260
    assert hours_line(Store(path)) == "core-hours: 2 used"


def test_checkpoints_change_no_digit(path, tmp_path, request):
    run(study(), tmp_path / "plain.zarr")
    request.getfixturevalue("eager")
    run(study(), path)
    assert_same_numbers(read(path), read(tmp_path / "plain.zarr"))


def test_a_short_point_takes_none(path, monkeypatch):
    monkeypatch.setattr(checkpointing, "packed", lambda *_: pytest.fail("a state was packed"))
    run(study(), path)
    assert_exact(path)


def test_a_checkpoint_follows_its_point_when_the_axis_grows(path, begun, stages):
    run(study([0.005, 0.01]), path)
    assert stages == [8, 9, 10, 11, *range(STAGES)]
    assert_exact(path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-1],
        lambda content: content[:-1] + bytes([content[-1] ^ 1]),
        lambda content: content.replace(b"0.01", b"0.02", 1),
    ],
    ids=["empty", "cut short", "one bit of the state", "the heading"],
)
def test_a_damaged_checkpoint_is_ignored(path, begun, stages, damage):
    begun.write_bytes(damage(begun.read_bytes()))
    run(study(), path)
    assert stages == list(range(STAGES))
    assert_exact(path)


@pytest.mark.parametrize("change", ["model", "tolerance", "version", "overwrite"])
def test_a_stale_checkpoint_is_ignored(path, begun, stages, monkeypatch, change):
    factor = 1.5 if change == "model" else 1.0
    monkeypatch.setitem(globals(), "FACTOR", factor)
    if change == "version":
        monkeypatch.setattr(files, "version_of", lambda package: "99")
    options = {"tolerance": 1e-8} if change == "tolerance" else {}
    run(study(**options), path, overwrite=change == "overwrite")
    assert stages == list(range(STAGES))
    assert_exact(path, factor)


def test_the_state_of_another_point_is_ignored(path, begun, stages):
    ours = Checkpoint.from_bytes(begun.read_bytes())
    foreign = ours._replace(parameters=[{"f": 0.02}])
    CheckpointFolder(path).write(foreign.key, foreign.to_bytes())
    shutil.copy(begun, begun.with_stem(ours._replace(parameters=[{"f": 0.03}]).key))
    run(study([0.01, 0.02, 0.03]), path)
    assert len(stages) == 4 + 2 * STAGES
    assert_exact(path)


def test_a_disk_that_refuses_checkpoints_fails_no_point(path, eager, monkeypatch):
    def refuse(*_):
        raise OSError("quota exceeded")

    monkeypatch.setattr(files, "write_atomically", refuse)
    run(study(), path)
    assert read(path)["status"].item() == "done"


def test_the_same_state_again_is_no_progress(path, begun, stages, monkeypatch):
    received, receive = [], Backlog.receive
    monkeypatch.setattr(Backlog, "receive", lambda b, c: received.append(c) or receive(b, c))
    stages.fatal = 8
    with pytest.raises(KeyboardInterrupt):
        run(study(), path)
    assert not received


def _in_short_jobs(options, /, f):
    """Each worker process solves `stages` stages, and is then killed."""
    folder, left = Path(options["folder"]), [options["stages"]]
    if os.getpid() != options["driver"]:
        checkpointing._PATIENCE = checkpointing._SHARE_AT_RISK = 0
        advance = shared_stages._advance_group

        def mortal(group, index):
            if not left[0] or index == options.get("fatal"):
                os.kill(os.getpid(), signal.SIGKILL)
            left[0] -= 1
            with (folder / "solved").open("a") as log:
                print(index, file=log)
            advance(group, index)

        shared_stages._advance_group = mortal
    return _problem({}, f)


def in_short_jobs(folder, **options):
    return study(build=_in_short_jobs, folder=str(folder), driver=os.getpid(), **options)


def test_a_point_outlives_more_workers_than_a_failing_one_may(path, tmp_path, eager):
    run(in_short_jobs(tmp_path, stages=3), path, profile="local", workers=1, retry_failed=True)
    assert_exact(path)
    assert (tmp_path / "solved").read_text().split() == list(map(str, range(STAGES)))


def test_a_point_that_gets_no_further_fails_and_keeps_its_checkpoint(path, tmp_path, eager, stages):
    doomed = in_short_jobs(tmp_path, stages=STAGES, fatal=5)
    summary = run(doomed, path, profile="local", workers=1, retry_failed=True)
    assert "its worker died 3 times" in summary.failures[0].message
    run(dataclasses.replace(doomed, build=study().build), path, retry_failed=True)
    assert stages == list(range(5, STAGES))
    assert_exact(path)


KILLED = """
import time
import test_long_points as t
t.assignment.CHECKPOINT_SECONDS = t.checkpointing._PATIENCE = t.checkpointing._SHARE_AT_RISK = 0
advance = t.shared_stages._advance_group
t.shared_stages._advance_group = lambda g, i: time.sleep(600) if i == 6 else advance(g, i)
t.run(t.study(), t.Path("s.zarr"))
"""


def test_a_point_outlives_a_driver_that_is_killed(path, stages):
    folders = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    command, environment = [sys.executable, "-c", KILLED], os.environ | {"PYTHONPATH": folders}
    with subprocess.Popen(command, cwd=path.parent, env=environment) as driver:
        try:
            while not any(saved.share == 0.5 for saved in CheckpointFolder(path).headings()):
                assert driver.poll() is None
                time.sleep(0.05)
        finally:
            driver.kill()
    run(study(), path)
    assert stages == list(range(6, STAGES))
    assert_exact(path)

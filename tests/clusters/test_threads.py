"""Spare cores, or those that a profile asks for, reach the BLAS of large solves only."""

import os
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from support.slurm import compute, write_profile
from threadpoolctl import threadpool_info

import hoqst_hpc as hq
from hoqst_hpc.clusters import allocation, scripts, supervised, threads
from hoqst_hpc.clusters.pool import open_pool
from hoqst_hpc.clusters.profiles import Profile, load_profile
from hoqst_hpc.clusters.threads import Threads
from hoqst_hpc.sweeps import driver


@pytest.fixture
def cores(monkeypatch):
    for module in (driver, supervised):
        monkeypatch.setattr(module, "usable_cores", lambda: 6)
    monkeypatch.setattr(threads, "idle_cores", lambda: 6)
    with mock.patch.dict(os.environ):
        for name in [name for name in os.environ if "THREAD" in name]:
            del os.environ[name]
        yield


def threads_seen(profile, size=400, points=1, **keywords):
    """Return the numbers of BLAS threads under which the points' eigensolver ran."""
    folder = Path(tempfile.mkdtemp(dir=".")).absolute()

    def build(field):
        return hq.Model(np.diag(field * np.arange(size)), np.diag(np.eye(size)[0]), 1)

    def eigensolver(matrix, count):
        for library in threadpool_info():
            if library["user_api"] == "blas":
                (folder / str(library["num_threads"])).touch()
        return np.diag(matrix).real[:count], np.eye(len(matrix))[:, :count]

    keywords |= {"equation": "von_neumann", "eigensolver": eigensolver, "progress": False}
    keywords["observables"] = {"P": hq.Level(0)}
    hq.sweep(build, {"field": range(1, points + 1)}, f"{folder}.zarr", profile, **keywords)
    return {int(file.name) for file in folder.iterdir()}


def local_pool(tasks, workers=None):
    plan = SimpleNamespace(memory_bytes=2**28)
    return driver._pool_for(Profile("local"), workers, Path("logs"), plan, tasks, suspect=False)


def test_only_large_solves_take_threads(cores):
    assert threads_seen(Profile("serial", threads=3)) == {3}
    assert threads_seen(Profile("serial", threads=3), size=8) == {1}


def test_an_ensemble_keeps_to_one_thread(cores):
    noise = hq.Noise(np.eye(400, k=1), hq.Lindblad(1))
    seen = []

    def build(field):
        return hq.Model(np.diag(field * np.arange(400)), np.eye(400)[3], 1, noise)

    def shared_setup(problem):
        seen.extend(library["num_threads"] for library in threadpool_info())
        raise hq.SolverError("seen")

    with pytest.MonkeyPatch.context() as patch, pytest.warns(hq.HoqstWarning, match="seen"):
        patch.setattr("hoqst_hpc.solvers.ensemble.preparation.shared_setup", shared_setup)
        wide = Profile("serial", threads=3)
        hq.sweep(build, {"field": [0.01]}, "out.zarr", wide, equation="lindblad", trajectories=2)
    assert set(seen) == {1}


def test_spare_cores_must_be_idle_and_within_the_users_limit(cores, monkeypatch):
    assert Threads.share(None, 12, 2).now() == 6
    monkeypatch.setattr(threads, "idle_cores", lambda: 4)
    assert Threads.share(None, 12, 2).now() == 4
    os.environ["OMP_NUM_THREADS"] = "3"
    for _ in range(2):  # as the command does, and the driver's job that it submits
        threads.start_with_one_thread()
    assert Threads.share(None, 12, 2).now() == 3
    assert Threads.share(5, 12, 2).now() == 5


def test_only_the_cores_of_this_process_count_as_idle(monkeypatch):
    monkeypatch.setattr("psutil.cpu_percent", lambda *_, percpu: [0, 100, 10, 5, 60, 0])
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {1, 2, 3, 4}, raising=False)
    assert threads.idle_cores() == 2


@pytest.mark.parametrize(
    ("tasks", "workers", "expected"), [(1, None, (1, 6)), (2, None, (2, 3)), (1, 2, (1, 2))]
)
def test_local_workers_share_the_cores_that_the_run_may_use(cores, tasks, workers, expected):
    with local_pool(tasks, workers) as pool:
        assert (pool.slots, pool.threads.most) == expected


def test_a_head_start_is_taken_up_or_ended(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    with supervised.local_head_start():
        (unused,) = supervised._early.values()
    assert unused.process.poll() is not None
    with supervised.local_head_start():
        (early,) = supervised._early.values()
        with open_pool("local", 1) as pool:
            assert compute(pool, os.getppid) == early.process.pid
    assert early.process.poll() is not None


def test_a_local_profile_asks_for_threads(cores):
    Path("wide.toml").write_text('scheduler = "local"\nthreads = 4')
    assert supervised.workers_with_cores(load_profile("wide.toml")) == 1
    assert threads_seen("wide.toml", points=2) == {4}


def test_threads_reach_batch_workers(slurm):
    assert threads_seen(write_profile("site.toml", cores=2, top={"threads": 2})) == {2}


def test_a_batch_job_with_one_task_offers_it_all_cores(slurm, cores):
    with open_pool(write_profile("site.toml", cores=2), tasks=1) as pool:
        assert pool.threads == (2, True)


@pytest.mark.parametrize(
    ("asked", "tasks", "expected"), [(None, 99, (14, 1)), (None, 3, (3, 3)), (4, 99, (3, 4))]
)
def test_srun_gives_each_task_its_cores(cores, monkeypatch, asked, tasks, expected):
    class Seen(Exception):
        pass

    def launcher(command, *_):
        raise Seen(command)

    monkeypatch.setenv("SLURM_JOB_CPUS_PER_NODE", "8,6")
    monkeypatch.setattr(allocation.shutil, "which", lambda name: name)
    monkeypatch.setattr(allocation, "Launcher", launcher)
    profile = Profile("srun", host="127.0.0.1", threads=asked)
    with pytest.raises(Seen) as caught, open_pool(profile, tasks=tasks):
        pass
    assert {"--ntasks={}".format(*expected), f"--cpus-per-task={expected[1]}"} <= {
        *caught.value.args[0]
    }


def test_threads_that_cannot_be_had_are_refused(cores):
    for asked, words in [(0, "threads"), ('"two"', "threads"), (7, "threads.*at most 6")]:
        Path("wide.toml").write_text(f'scheduler = "local"\nthreads = {asked}')
        with pytest.raises(hq.InputError, match=f"wide.toml: {words}"):
            threads_seen("wide.toml")
    for job in ({"cores": 2}, {"cores": 8, "processes": 3}):
        profile = load_profile(write_profile("site.toml", top={"threads": 4}, **job))
        with pytest.raises(hq.InputError, match=r"site.toml: threads: got 4.*more cores"):
            scripts.processes_per_job(profile, scripts.job_settings(profile))

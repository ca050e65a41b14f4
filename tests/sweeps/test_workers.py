"""Sweeps on real worker processes."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client
from support.slurm import until
from support.studies import (
    assert_done_points_match,
    assert_same_numbers,
    decay_study,
    rabi_model,
    rabi_study,
    read,
    run,
)

from hoqst_hpc.errors import HoqstWarning, RunError
from hoqst_hpc.model.observables import Population
from hoqst_hpc.store.status import read_status
from hoqst_hpc.sweeps import remote
from hoqst_hpc.sweeps.sweep import sweep

RABI = {"equation": "schrodinger", "observables": {"P": Population("0")}}
SCRIPT = """
import os, sys, time
import hoqst_hpc as hq
from helper import FACTOR

def build(f):
    if os.path.exists("slow") and "worker" in sys.argv[0]:
        time.sleep(0.3)
    return hq.Model([(FACTOR * f, "X0")], "0", 1)

grid = {"f": [0.01 * step for step in range(40)]}
hq.sweep(build, grid, "s.zarr", equation="schrodinger", observables={"Z": "Z0"}, workers=2)
"""


def in_process_client(threads):
    return Client(
        processes=False,
        n_workers=1,
        threads_per_worker=threads,
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        host="127.0.0.1",
        protocol="tcp",
    )


@pytest.fixture
def client():
    with in_process_client(threads=3) as client:
        yield client


@pytest.mark.parametrize("target", [None, 0.004])
def test_two_workers_give_the_bits_of_one_process(tmp_path, target):
    grid = {"rate": [0.2, 0.9], "kind": ["ensemble", "exact"]}
    study = decay_study(grid, trajectories=50_001, seed=4, target_stderr=target)
    run(study, tmp_path / "serial")
    assert run(study, tmp_path / "local", profile="local", workers=2).done == 4
    assert_same_numbers(read(tmp_path / "local"), read(tmp_path / "serial"))


def test_a_point_that_kills_its_worker_fails_alone(tmp_path):
    driver, cured = os.getpid(), tmp_path / "cured"

    def build(f, wait):
        if (f, wait) == (0.2, 2) and os.getpid() != driver and not cured.exists():
            os.kill(os.getpid(), signal.SIGKILL)
        return rabi_model(f, wait)

    arguments = (build, {"f": [0.1, 0.2, 0.3], "wait": [1, 2, 3]}, tmp_path / "s")
    keywords = {**RABI, "workers": 2}
    with pytest.warns(HoqstWarning, match="f = 0.2, wait = 2: its worker died.*--retry-failed"):
        dataset = sweep(*arguments, **keywords)
    assert (dataset["status"] == "done").sum() == 8
    cured.touch()
    assert (sweep(*arguments, "serial", retry_failed=True, **keywords)["status"] == "done").all()


def test_a_task_that_outlives_every_worker_fails_with_advice(tmp_path):
    """Workers that retire in good order, as at the end of a lifetime, dask does not count."""
    driver = threading.get_ident()

    def build(f):
        if f == 2 and threading.get_ident() != driver:
            time.sleep(1.5)
        return rabi_model(f)

    def retire_busy_workers(client, finished):
        while not finished.wait(0.05):
            for name, worker in list(client.cluster.workers.items()):
                if any(time.time() - task.start_time > 0.5 for task in worker.state.executing):
                    client.sync(worker.close_gracefully)
                    del client.cluster.workers[name], client.cluster.worker_spec[name]
                    client.cluster.scale(1)

    with in_process_client(threads=1) as client, ThreadPoolExecutor() as background:
        finished = threading.Event()
        retiring = background.submit(retire_busy_workers, client, finished)
        try:
            with pytest.warns(HoqstWarning, match="at f = 2: .*the walltime"):
                dataset = sweep(build, {"f": [1, 2, 3]}, tmp_path / "s", client, **RABI)
        finally:
            finished.set()
        retiring.result()
    assert dataset["status"].values.tolist() == ["done", "failed", "done"]


def test_an_existing_client_is_used_and_left_clean(tmp_path, client):
    study = rabi_study({"f": np.linspace(0, 1, 30), "wait": [1, 2]})
    run(study, tmp_path / "client", profile=client)
    run(study, tmp_path / "serial")
    assert_same_numbers(read(tmp_path / "client"), read(tmp_path / "serial"))
    assert client.submit(sum, [1, 2]).result() == 3
    kept = client.cluster.scheduler.task_metadata
    assert [kept[key] for key in kept if "hoqst" in key] == [None]
    assert not any("hoqst" in key for key in client.cluster.scheduler.tasks)


def test_threads_of_one_worker_do_not_disturb_each_others_ensembles(tmp_path, client):
    study = decay_study({"rate": [0.2, 0.5, 0.9, 1.4]}, trajectories=5000, seed=4)
    run(study, tmp_path / "client", profile=client)
    run(study, tmp_path / "serial")
    assert_same_numbers(read(tmp_path / "client"), read(tmp_path / "serial"))


def test_tasks_go_through_a_bounded_window(tmp_path, client, monkeypatch):
    flying, collected = [], []
    submit, collect = client.submit, remote.RemoteRunner.collect

    def submitting(*arguments, **options):
        flying.append(len(flying) + 1 - len(collected))
        return submit(*arguments, **options)

    def collecting(runner, seconds):
        for outcome in collect(runner, seconds):
            collected.append(outcome)
            yield outcome

    monkeypatch.setattr(client, "submit", submitting)
    monkeypatch.setattr(remote.RemoteRunner, "collect", collecting)
    run(rabi_study({"f": np.linspace(0, 1, 400)}), tmp_path / "s", profile=client)
    assert max(flying) <= 2 * 3
    assert 6 < len(flying) < 100


def test_ctrl_c_leaves_an_existing_client_idle_and_quiet(tmp_path, client, monkeypatch, caplog):
    def interrupt(runner, seconds):
        time.sleep(0.1)
        raise KeyboardInterrupt

    monkeypatch.setattr(remote.RemoteRunner, "collect", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(decay_study({"rate": range(1, 8)}, delay=0.2), tmp_path / "s", profile=client)
    assert client.gather(client.map(abs, [-1, -2, -3, -4])) == [1, 2, 3, 4]
    gc.collect()
    assert not any("hoqst" in key for key in client.cluster.scheduler.tasks)
    assert [record.message for record in caplog.records if record.levelname == "ERROR"] == []


def test_posted_results_are_stored_before_any_job_is_cancelled(tmp_path, client, monkeypatch):
    """Torque leaves a job 2 s after SIGTERM, which a slow `qdel` would use up."""
    stored, close = [], remote.RemoteRunner.close

    def interrupt(runner, seconds):
        until(lambda: client.cluster.scheduler.extensions["queues"].qsize(runner._run) == 3)
        raise KeyboardInterrupt

    def closing(runner):
        stored.append(read_status(tmp_path / "s").done)
        close(runner)

    monkeypatch.setattr(remote.RemoteRunner, "collect", interrupt)
    monkeypatch.setattr(remote.RemoteRunner, "close", closing)
    with pytest.raises(KeyboardInterrupt):
        run(rabi_study({"f": [1, 2, 3]}), tmp_path / "s", profile=client)
    assert stored == [3]


def test_a_borrowed_worker_that_the_driver_cannot_ask_still_shows_its_version(
    tmp_path, client, monkeypatch
):
    def installation():
        return {"numpy": "1" if threading.current_thread() is threading.main_thread() else "2"}

    monkeypatch.setattr(remote, "installation", installation)
    with pytest.raises(RunError, match="numpy 2 where the driver has 1"):
        run(rabi_study({"f": [1, 2]}), tmp_path / "s", profile=client)
    assert read_status(tmp_path / "s").done == 0


def test_cancelled_tasks_end_the_run_with_a_message(tmp_path, client, monkeypatch):
    submit = client.submit

    def cancelling(*arguments, **keywords):
        future = submit(*arguments, **keywords, workers=["absent"])
        client.cancel(future)
        return future

    monkeypatch.setattr(client, "submit", cancelling)
    with pytest.raises(RunError, match="same command finishes"):
        run(rabi_study({"f": [1, 2]}), tmp_path / "s", profile=client)


def test_a_script_without_a_main_guard_survives_a_kill(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "helper.py").write_text("FACTOR = 2")
    (tmp_path / "slow").touch()
    command, path = [sys.executable, "script.py"], tmp_path / "s.zarr"
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as driver:
        try:
            while driver.poll() is None and not (path.exists() and read_status(path).done):
                time.sleep(0.05)
            # The journal has a point a moment before a plain reader does.
            while driver.poll() is None and not (read(path)["status"] == "done").any():
                time.sleep(0.05)
        finally:
            driver.kill()
    partial = read(path)
    assert 0 < (partial["status"] == "done").sum() < 40
    (tmp_path / "slow").unlink()
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (0, "")
    assert "40/40 points" in done.stderr.splitlines()[-1]
    dataset = read(path)
    np.testing.assert_allclose(dataset["Z"], np.cos(8 * np.pi * dataset["f"]), atol=1e-5)
    assert_done_points_match(partial, dataset)

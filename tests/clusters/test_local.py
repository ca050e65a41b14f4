"""The `serial` and `local` pools, and clusters that are already running."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster, Security
from support.slurm import (
    PATIENCE,
    assert_closed_to_strangers,
    compute,
    is_running,
    listening,
    tend_until,
    until,
    worker_pids,
)
from threadpoolctl import threadpool_info

from hoqst_hpc.clusters import existing
from hoqst_hpc.clusters.pool import open_pool
from hoqst_hpc.clusters.profiles import Profile
from hoqst_hpc.clusters.supervised import usable_cores
from hoqst_hpc.errors import InputError, RunError

LOCAL = Profile("local", start_timeout=PATIENCE)


@contextlib.contextmanager
def full_pool(workers):
    with open_pool(LOCAL, workers) as pool:
        tend_until(pool, workers, lambda _: len(worker_pids(pool)) == workers)
        yield pool


@pytest.fixture(scope="module")
def pool():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "2")
        with full_pool(2) as pool:
            yield pool


def test_serial_has_no_client_and_one_blas_thread():
    before = threadpool_info()
    with open_pool("serial") as pool:
        assert (pool.client, pool.slots, pool.tend(5)) == (None, 1, "")
        assert {library["num_threads"] for library in threadpool_info()} == {1}
    assert all(library in threadpool_info() for library in before)


def test_workers_have_one_thread_and_one_blas_thread(pool):
    assert list(pool.client.nthreads().values()) == [1, 1]
    assert {library["num_threads"] for library in compute(pool, threadpool_info)} == {1}


def test_everything_listens_on_loopback_and_no_page_is_served(pool):
    assert {address.ip for address in listening([os.getpid(), *worker_pids(pool)])} == {"127.0.0.1"}
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    port = pool.client.cluster.scheduler.http_server.port
    for page in ("status", "json/identity.json", "info/main/workers.html"):
        with pytest.raises(urllib.error.HTTPError, match="404") as caught:
            direct.open(f"http://127.0.0.1:{port}/{page}")
        caught.value.close()


def test_a_client_without_the_keys_cannot_run_a_task(pool):
    assert_closed_to_strangers(pool)


def test_a_killed_worker_is_replaced_and_so_is_their_supervisor(pool):
    victim = min(worker_pids(pool))
    os.kill(victim, signal.SIGKILL)
    tend_until(pool, 2, lambda _: len(worker_pids(pool) - {victim}) == 2)
    orphans = worker_pids(pool)
    psutil.Process(min(orphans)).parent().kill()
    tend_until(pool, 2, lambda _: len(worker_pids(pool) - orphans) == 2)
    assert not any(map(is_running, orphans))
    assert compute(pool, pow, 2, 5) == 32


def test_busy_workers_end_with_the_pool():
    with full_pool(1) as pool:
        pids = worker_pids(pool)
        busy = pool.client.submit(lambda: (Path("busy").touch(), time.sleep(1e4)))
        until(Path("busy").exists)
        assert not busy.done()
    until(lambda: not any(map(is_running, pids)))
    assert os.listdir() == ["busy"]


def test_a_script_without_a_main_guard_runs_once_and_in_silence():
    Path("helper.py").write_text("def double(x):\n    return 2 * x\n")
    Path("script.py").write_text(
        "from helper import double\n"
        "from hoqst_hpc.clusters.pool import open_pool\n"
        "print('once', flush=True)\n"
        "with open_pool('local', 2) as pool:\n"
        "    print(pool.client.submit(lambda: double(21)).result())\n"
    )
    command = [sys.executable, "-W", "error", "script.py"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert (run.returncode, run.stdout, run.stderr) == (0, "once\n42\n", "")


def test_a_notebook_can_use_a_local_pool():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    cell = nbformat.v4.new_code_cell(
        "from hoqst_hpc.clusters.pool import open_pool\n"
        "def double(x): return 2 * x\n"
        "with open_pool('local', 1) as pool: print(pool.client.submit(double, 21).result())"
    )
    nbclient.execute(nbformat.v4.new_notebook(cells=[cell]), timeout=PATIENCE)
    assert "".join(output["text"] for output in cell.outputs) == "42\n"


def test_workers_end_when_their_driver_is_killed():
    script = (
        "import os, time\n"
        "from hoqst_hpc.clusters.pool import open_pool\n"
        "with open_pool('local', 1) as pool:\n"
        "    print(pool.client.submit(os.getpid).result(), flush=True)\n"
        "    pool.client.submit(time.sleep, 1e4).result()\n"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as driver:
        worker = psutil.Process(int(driver.stdout.readline()))
        family = [worker.pid, worker.ppid()]
        driver.kill()
    assert until(lambda: not any(map(is_running, family)))


def test_workers_that_die_at_start_are_reported_with_their_log(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import os; os.write(2, b'no licence'); os._exit(3)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(RunError, match=r"died at start.*\n +no licence"), full_pool(1):
        pass


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity here")
def test_only_the_cores_granted_to_this_process_are_used(monkeypatch):
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    assert usable_cores() == 1


@pytest.mark.parametrize(
    ("profile", "workers", "words"),
    [("local", 0, "at least 1"), ("local", 10**6, "too many"), (3, None, "dask Client")],
)
def test_bad_arguments_are_refused(profile, workers, words):
    with pytest.raises(InputError, match=words), open_pool(profile, workers):
        pass


def test_an_existing_client_is_used_and_left_open(pool):
    with open_pool(pool.client) as borrowed:
        assert (borrowed.slots, borrowed.tend(1)) == (2, "")
        assert compute(borrowed, pow, 2, 5) == 32
    with open_pool(pool.client, workers=1) as borrowed:
        assert borrowed.slots == 1
    assert pool.client.status == "running"


def test_an_existing_cluster_with_another_version_is_refused(pool, monkeypatch):
    ours = existing.installation() | {"hoqst-hpc": "99.0"}
    monkeypatch.setattr(existing, "installation", lambda: ours)
    with pytest.raises(RunError, match=r"another version: hoqst-hpc .* the driver has 99\.0"):
        open_pool(pool.client)


def test_a_running_scheduler_is_reached_by_its_address_and_keys(pool):
    cluster = pool.client.cluster
    with pytest.raises(InputError, match=r"\[keys\]"), open_pool(cluster.scheduler_address):
        pass
    Path("cert.pem").write_text(cluster.security.tls_client_cert)
    Path("key.pem").write_text(cluster.security.tls_client_key)
    Path("theirs.toml").write_text(
        f'scheduler = "{cluster.scheduler_address}"\n'
        'keys = { ca_file = "cert.pem", cert = "cert.pem", key = "key.pem" }'
    )
    with open_pool("theirs.toml") as borrowed:
        assert compute(borrowed, os.getpid) in worker_pids(pool)
    assert compute(pool, pow, 2, 5) == 32


def test_a_scheduler_without_workers_is_shown_as_waiting_and_its_loss_is_reported():
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=0, host="127.0.0.1", security=Security(False), **quiet) as cluster:
        with open_pool(cluster.scheduler_address) as pool:
            assert "waiting for workers" in pool.tend(1)
        with Client(cluster, set_as_default=False) as client, open_pool(client) as pool:
            client.close()
            with pytest.raises(RunError, match=r"connection .* is lost"):
                tend_until(pool, 1, lambda _: False)


def test_an_address_where_nothing_listens_is_reported(monkeypatch):
    monkeypatch.setattr(existing, "CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(RunError, match=f"Cannot connect .* {address}"), open_pool(address):
            pass

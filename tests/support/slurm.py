"""Driving pools and the private SLURM from tests."""

import json
import subprocess
import sys
import time
from pathlib import Path

import psutil

SCRIPT = Path(__file__).parents[2] / "scripts" / "slurm"
HOQST = [sys.executable, "-m", "hoqst_hpc"]
# A shell makes its background commands, and so their children, deaf to Ctrl-C.
INTERRUPTIBLE = ["env", "--default-signal=INT"]
# Only a hang reaches it, however loaded the machine is.
PATIENCE = 240
# Every piece would do something in a shell, a directive or SLURM's file name patterns.
AWKWARD = """a b'c"d $HOME $(touch ran) `touch ran`;%j\\e#"""


def write_profile(path, scheduler="slurm", *, jobs=1, top=None, driver=None, **job):
    """Write a profile for the private SLURM, with `job` added to its [job] table."""
    tables = {
        "": {"scheduler": scheduler, "jobs": jobs, "host": "127.0.0.1", "start_timeout": PATIENCE},
        "[job]": {"cores": 1, "memory": "1GB", "walltime": "00:10:00", "queue": "debug", **job},
        "[driver]": driver or {},
    }
    tables[""] |= top or {}
    lines = []
    for title, table in tables.items():
        lines += [title, *(f"{key} = {_toml(value)}" for key, value in table.items())]
    Path(path).write_text("\n".join(lines))
    return Path(path)


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def queued(*options, columns="%i"):
    """Return one line for each job that waits or runs."""
    command = ["squeue", "--noheader", f"--format={columns}", *options]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()


def until(condition):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.1)
    return value


def tend_until(pool, tasks_left, condition):
    """Tend the pool as a driver does, until `condition(status)` holds."""
    return until(lambda: condition(pool.tend(tasks_left)))


def compute(pool, function, *arguments):
    """Return the result of one task."""
    future = pool.client.submit(function, *arguments, pure=False)
    tend_until(pool, pool.slots, lambda _: future.done())
    return future.result()


def worker_pids(pool):
    """Return the process ids of the connected workers, which end their names."""
    workers = pool.client.cluster.scheduler.workers.copy().values()
    return {int(worker.name.rpartition(":")[2]) for worker in workers}


def listening(pids):
    """Return the addresses that these processes listen on."""
    sockets = [s for pid in pids for s in psutil.Process(pid).net_connections()]
    return [s.laddr for s in sockets if s.status == psutil.CONN_LISTEN]


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


_STRANGER = """
import sys
from distributed import Client, Security

address, certificate = sys.argv[1:]
others = Security.temporary()
others.tls_ca_file = certificate  # it trusts the scheduler, so the scheduler has to do the refusing
for address, security in [(address.replace("tls:", "tcp:"), None), (address, others)]:
    try:
        Client(address, security=security, timeout=2).submit(pow, 2, 5).result()
    except OSError:
        print("refused")
"""


def assert_closed_to_strangers(pool):
    """Try to run a task without TLS, and with another run's keys."""
    cluster = pool.client.cluster
    assert cluster.scheduler_address.startswith("tls://127.0.0.1:")
    assert all(address.startswith("tls://") for address in pool.client.nthreads())
    arguments = [cluster.scheduler_address, cluster.security.tls_ca_file]
    command = [sys.executable, "-c", _STRANGER, *arguments]
    run = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert run.stdout.split() == ["refused", "refused"], run.stderr
    assert compute(pool, pow, 2, 5) == 32

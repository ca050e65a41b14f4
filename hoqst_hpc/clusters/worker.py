"""The program of a worker job: it keeps single-threaded dask workers running on one machine.

    python -m hoqst_hpc.clusters.worker [--ticket FILE] [options of `dask worker`]

Without a file it reads the ticket from standard input, and ends when that closes. It stands in
for dask's nannies, which would run the user's script again in each worker, import everything once
per worker, and open a port each.
"""

import argparse
import contextlib
import functools
import gc
import importlib
import multiprocessing
import multiprocessing.connection
import os
import select
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from hoqst_hpc.clusters.installation import installation, mismatch
from hoqst_hpc.clusters.own_clock import OwnClock
from hoqst_hpc.clusters.threads import start_with_one_thread
from hoqst_hpc.clusters.ticket import Ticket, seconds_in_job

CONNECT_SECONDS = 15
_COULD_NOT_START = 70

_WORKER = "hoqst_hpc.clusters.prompt_worker.PromptWorker"
_PRELOADED = ("distributed.cli.dask_worker", "hoqst_hpc.sweeps.remote")
# Most solves need these too. Loaded before the fork, they are loaded once for all workers.
_LIKELY_NEEDED = (
    "hoqst_hpc.workflow.recipe",
    "hoqst_hpc.numerics.kernel_cache",
    "hoqst_hpc.solvers.local.steppers.collocation.stepper",
    "scipy.special",
)

_DASK_SETTINGS: dict[str, Any] = {
    # A worker that pauses when short of memory would wait for ever: its one task never shrinks.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.http.routes": [],
    # These sample the process up to a hundred times a second, and slow its task down.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


def main() -> None:
    """Run workers until the driver goes away."""
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--ticket", type=Path)
    parser.add_argument("--name", default="worker")
    parser.add_argument("--death-timeout", type=float, default=30)
    options, dask_arguments = parser.parse_known_args()

    start_with_one_thread()
    gc.disable()
    for module in _PRELOADED:
        importlib.import_module(module)
    for module in _LIKELY_NEEDED:
        if options.ticket or select.select([sys.stdin], [], [], 0)[0]:
            break  # the driver is ready, and its tasks may need none of them
        with contextlib.suppress(ImportError):
            importlib.import_module(module)

    ticket = _read_ticket(options.ticket)
    if ticket.installation and (difference := mismatch(ticket.installation, installation())):
        sys.exit(difference)
    for module in ticket.libraries:
        importlib.import_module(module)
    # No collection visits the modules again, which also keeps their pages shared after a fork.
    gc.freeze()
    gc.set_threshold(50_000)  # solves make many objects and few cycles
    gc.enable()
    if ticket.leave_after_seconds:
        _exit_after(functools.partial(_use_up, ticket.leave_after_seconds - seconds_in_job()))
    sys.path += [folder for folder in ticket.module_path if folder not in sys.path]
    host = _wait_for_driver(ticket.address, min(CONNECT_SECONDS, options.death_timeout))

    given = [*ticket.arguments, *dask_arguments]
    arguments = ["--no-dashboard", "--dashboard-address", f"{host}:0", "--worker-class", _WORKER]
    if not any(option.startswith(("--interface", "--listen-address")) for option in given):
        arguments += ["--host", host]
    arguments += [*given, "--death-timeout", str(options.death_timeout)]
    arguments += ["--nthreads", "1", "--no-nanny"]
    ending = _supervise(ticket, options.name, arguments)
    # A driver that was killed with its whole job could not remove the keys itself.
    if options.ticket and isinstance(ending, ConnectionRefusedError):
        options.ticket.unlink(missing_ok=True)
    os._exit(0)


def _read_ticket(path: Path | None) -> Ticket:
    if path is None:
        line = sys.stdin.buffer.readline()
        if not line:
            sys.exit()
        _exit_after(lambda: os.read(sys.stdin.fileno(), 1))
        return Ticket.from_line(line)
    try:
        return Ticket.from_line(path.read_bytes())
    except OSError as error:
        sys.exit(
            f"Cannot read the run's keys in {path} ({error.strerror}). The run is over, or "
            f"{socket.gethostname()} does not see that folder: use a shared file system."
        )


def _exit_after(wait: Callable[[], object]) -> None:
    """End this process and its workers, whatever they are doing, as soon as `wait` returns."""

    def watch() -> None:
        wait()
        children = multiprocessing.active_children()
        for child in children:
            child.kill()
        for child in children:
            child.join()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def _use_up(seconds: float) -> None:
    clock = OwnClock(longest_gap=60)  # leaving early costs little
    while (left := seconds - clock()) > 0:
        time.sleep(min(1, left))
    print("The workers leave, because the job's walltime is near.", file=sys.stderr, flush=True)


def _own_host(address: str) -> str:
    """Connect to the driver, and return this machine's address on the same network."""
    driver = urlsplit(address)
    with socket.create_connection((driver.hostname, driver.port), timeout=5) as connection:
        own, theirs = connection.getsockname()[0], connection.getpeername()[0]
    # On the driver's own machine that is the very address which the driver listens on.
    with contextlib.suppress(OSError), socket.create_server((theirs, 0)):
        own = theirs
    return f"[{own}]" if ":" in own else own


def _wait_for_driver(address: str, patience: float) -> str:
    deadline = time.monotonic() + patience
    while True:
        try:
            return _own_host(address)
        except OSError as error:
            if time.monotonic() > deadline:
                sys.exit(
                    f"Cannot connect from {socket.gethostname()} to the driver at {address} "
                    f"({error.strerror or error}). Set `interface` or `host` in the profile to a "
                    "network that all nodes share, or use `hoqst submit`."
                )
            time.sleep(0.5)


def _supervise(ticket: Ticket, name: str, arguments: list[str]) -> OSError:
    """Replace workers that end, and return the error which shows that the driver is gone."""
    # Forking shares the imports above. It is safe here, where nothing else is going on, on Linux.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    prefix = f"{name}@{socket.gethostname()}:"  # by which the driver tells a worker's job
    wanted = [functools.partial(_work, ticket, prefix, arguments)] * ticket.processes
    wanted.append(functools.partial(_vouch, ticket, prefix))
    children: dict[multiprocessing.Process, Any] = {}
    while True:
        while wanted:
            child = context.Process(target=wanted[0])
            children[child] = wanted.pop(0)
            child.start()
        multiprocessing.connection.wait([child.sentinel for child in children])
        for worker in [child for child in children if not child.is_alive()]:
            wanted.append(children.pop(worker))
            print(f"Worker {worker.pid} ended with status {worker.exitcode}.", file=sys.stderr)
            if worker.exitcode == _COULD_NOT_START:
                os._exit(1)
        # A driver that is closing drops its workers first, and stops listening a moment later.
        time.sleep(0.1)
        try:
            _own_host(ticket.address)
        except OSError as error:
            return error


def _become_child(ticket: Ticket) -> None:
    import dask

    supervisor = multiprocessing.parent_process()
    assert supervisor is not None
    _exit_after(supervisor.join)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    dask.config.set(
        _DASK_SETTINGS,
        distributed__comm__require_encryption=ticket.key is not None,
        distributed__comm__tls__ca_file=ticket.certificate,
        distributed__comm__tls__worker__cert=ticket.certificate,
        distributed__comm__tls__worker__key=ticket.key,
    )


def _vouch(ticket: Ticket, prefix: str) -> None:
    from hoqst_hpc.clusters.silence import send_pulses

    _become_child(ticket)
    send_pulses(ticket, prefix)


def _work(ticket: Ticket, prefix: str, arguments: list[str]) -> None:
    """Be one dask worker."""
    from distributed.cli.dask_worker import main as dask_worker

    _become_child(ticket)
    arguments = [*arguments, "--name", f"{prefix}{os.getpid()}"]
    # Only the node knows where its $TMPDIR is.
    if "--local-directory" in arguments:
        folder = arguments.index("--local-directory") + 1
        arguments[folder] = os.path.expanduser(os.path.expandvars(arguments[folder]))
    try:
        dask_worker(arguments, standalone_mode=False)
    except (Exception, SystemExit):
        traceback.print_exc()
        os._exit(_COULD_NOT_START)
    os._exit(0)


if __name__ == "__main__":
    main()

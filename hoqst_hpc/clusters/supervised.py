"""Workers that are children of the driver: on this machine, or behind `srun` in an allocation."""

import contextlib
import dataclasses
import itertools
import math
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from typing import IO, TYPE_CHECKING

from hoqst_hpc.clusters.commands import is_passing
from hoqst_hpc.clusters.logs import tail
from hoqst_hpc.clusters.own_clock import OwnClock
from hoqst_hpc.clusters.profiles import LOOPBACK, Profile
from hoqst_hpc.clusters.signals import termination_as_interrupt
from hoqst_hpc.clusters.threads import Threads
from hoqst_hpc.clusters.ticket import WORKER_MODULE, Ticket
from hoqst_hpc.errors import InputError, RunError

if TYPE_CHECKING:
    from hoqst_hpc.clusters.scheduler import Scheduler

_LOOK_EVERY_SECONDS = 0.5
_STOP_SECONDS = 3
_MAX_WORKERS_PER_CORE = 16
_MAX_SHORT_LIVES = 5
_SHORT_LIFE_SECONDS = 30
_SRUN_PATIENCE_SECONDS = 900
_SRUN_PAUSE_SECONDS = 10


@dataclasses.dataclass
class Launcher:
    """A command that runs the worker program, which ends when its standard input closes."""

    command: list[str]
    environment: Mapping[str, str]
    log: IO[bytes]
    process: subprocess.Popen[bytes] = dataclasses.field(init=False)

    def start(self) -> None:
        """Run the command in a process group of its own, where Ctrl-C does not reach it."""
        # It stays in the session, by which PBS accounts for a job's processes and ends them.
        self.process = subprocess.Popen(
            self.command,
            env=self.environment,
            stdin=subprocess.PIPE,
            stderr=self.log,
            bufsize=0,
            process_group=0,
        )

    def hand(self, ticket: Ticket) -> None:
        """Pass the ticket on. If the command has died already, its log says why."""
        assert self.process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.write(ticket.to_line())

    def stop(self) -> None:
        """End the command and its workers."""
        assert self.process.stdin is not None
        self.process.stdin.close()
        for insist in (self.process.terminate, self.process.kill):
            try:
                self.process.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                insist()
        self.process.wait()


# By thread: started before it is known whether a run needs workers.
_early: dict[int, Launcher] = {}


class SupervisedPool:
    """A pool of workers behind one launcher, which is started again if it dies."""

    is_borrowed = False

    def __init__(
        self,
        scheduler: "Scheduler",
        launcher: Launcher,
        ticket: Ticket,
        slots: int,
        timeout: float,
        threads: Threads,
    ) -> None:
        self.client = scheduler.client
        self.slots = slots
        self.threads = threads
        self._scheduler = scheduler
        self._launcher = launcher
        self._ticket = ticket
        self._timeout = timeout
        self._connected = 0
        self._ever_connected = False
        self._short_lives = 0
        self._clock = OwnClock()
        self._started = self._last_seen = self._last_connected = 0.0
        self._looked = -math.inf
        launcher.hand(ticket)

    def tend(self, tasks_left: int, advances: int = 0) -> str:
        """Restart the workers if all are gone, and say if some are still to come."""
        now = self._clock()
        self._scheduler.warn_of_silent_workers()
        if tasks_left and now - self._looked > _LOOK_EVERY_SECONDS:
            self._looked = now
            self._connected = len(self._scheduler.workers())
            if self._connected:
                self._ever_connected = True
                self._last_seen = self._last_connected = now
            self._look_after_launcher(now)
        if self._connected < self.slots:
            return f"{self._connected} of {self.slots} workers started"
        return ""

    def _look_after_launcher(self, now: float) -> None:
        has_died = self._launcher.process.poll() is not None
        if not has_died and now - self._last_seen <= self._timeout:
            return
        if self._waits_for_slurm(now):
            self._last_seen = now
            if has_died and now - self._started > _SRUN_PAUSE_SECONDS:
                self._restart(now)
            return
        if not self._ever_connected:
            late = f"No worker connected within {self._timeout:g} s"
            raise self._failure("The workers died at start" if has_died else late)
        is_short = now - self._started < _SHORT_LIFE_SECONDS
        self._short_lives = self._short_lives + 1 if is_short else 0
        if self._short_lives > _MAX_SHORT_LIVES:
            raise self._failure("The workers keep dying")
        self._ever_connected = has_died  # after one that hung, the next must prove itself
        self._restart(now)

    def _waits_for_slurm(self, now: float) -> bool:
        """Return whether srun last spoke of a busy controller, or of a node in its prolog."""
        lines = map(str.strip, reversed(tail(self._launcher.log).splitlines()))
        is_busy = any(map(is_passing, itertools.takewhile(lambda s: s.startswith("srun:"), lines)))
        return is_busy and now - self._last_connected < _SRUN_PATIENCE_SECONDS

    def _restart(self, now: float) -> None:
        self._launcher.stop()
        self._launcher.start()
        self._launcher.hand(self._ticket)
        self._started = self._last_seen = now

    def _failure(self, what: str) -> RunError:
        return RunError(f"{what}. Their log ends:\n{tail(self._launcher.log)}")


@contextlib.contextmanager
def local_pool(profile: Profile, workers: int | None, threads: Threads) -> Iterator[SupervisedPool]:
    """Run one worker for each usable core of this machine, on loopback."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(termination_as_interrupt())
        # The workers import their libraries while the driver imports dask and starts up.
        launcher = _early.pop(threading.get_ident(), None) or _local_launcher()
        stack.enter_context(launcher.log)
        stack.callback(launcher.stop)
        from hoqst_hpc.clusters.scheduler import run_scheduler

        count = _local_workers(profile, workers)
        network = {"host": profile.host or LOOPBACK}
        scheduler = stack.enter_context(run_scheduler(profile, network))
        stack.callback(launcher.stop)  # before the scheduler, which would wait for busy workers
        ticket = scheduler.ticket(processes=count, arguments=[scheduler.address])
        yield SupervisedPool(scheduler, launcher, ticket, count, profile.start_timeout, threads)


@contextlib.contextmanager
def local_head_start() -> Iterator[None]:
    """Let the next `local_pool`'s workers load their libraries while this process loads its own."""
    thread = threading.get_ident()
    has_cores = hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 1
    if has_cores and thread not in _early:
        with contextlib.suppress(OSError):  # the pool will try again, and report it
            _early[thread] = _local_launcher()
    try:
        yield
    finally:
        if unused := _early.pop(thread, None):
            with unused.log:
                unused.process.kill()
                unused.stop()


def _local_launcher() -> Launcher:
    # The workers see the very modules that the driver sees.
    module_path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
    with contextlib.ExitStack() as stack:
        launcher = Launcher(
            [sys.executable, "-P", "-m", WORKER_MODULE],
            os.environ | {"PYTHONPATH": module_path},
            stack.enter_context(tempfile.TemporaryFile("a+b")),
        )
        launcher.start()
        stack.pop_all()
    return launcher


def usable_cores() -> int:
    """Return the cores that affinity, control groups and a batch job leave this process."""
    from dask.system import cpu_count

    granted = [os.environ.get(name, "") for name in ("SLURM_CPUS_ON_NODE", "PBS_NUM_PPN")]
    if "PBS_JOBID" in os.environ:
        granted.append(os.environ.get("NCPUS", ""))
    return min([cpu_count(), *(int(cores) or 1 for cores in granted if cores.isdecimal())])


def workers_with_cores(profile: Profile) -> int:
    """Return how many workers of a local profile this machine has cores for."""
    cores, threads = usable_cores(), profile.threads or 1
    if threads > cores:
        raise profile.error(
            f"got {threads}, but this process may use {cores} cores. Ask for at most {cores}.",
            "threads",
        )
    return cores // threads


def _local_workers(profile: Profile, workers: int | None) -> int:
    cores, fitting = usable_cores(), workers_with_cores(profile)
    count = workers or profile.jobs or fitting
    if count > _MAX_WORKERS_PER_CORE * cores:
        raise InputError(
            f"{count:,} are too many for the {cores} cores here; use {fitting}.", "workers"
        )
    return count

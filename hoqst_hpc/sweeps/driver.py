"""One run of a study: plan, lock, feed the workers, store what returns, analyse."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import importlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from hoqst_hpc.clusters.memory import check_fit
from hoqst_hpc.clusters.pool import Pool, open_pool
from hoqst_hpc.clusters.profiles import Profile, load_profile
from hoqst_hpc.clusters.signals import termination_as_interrupt, uninterrupted
from hoqst_hpc.clusters.supervised import usable_cores, workers_with_cores
from hoqst_hpc.clusters.ticket import PROGRESS_FILE
from hoqst_hpc.errors import HoqstError, checked_integer
from hoqst_hpc.loading import loading
from hoqst_hpc.progress import Progress
from hoqst_hpc.store.claim import Claim, claimed, writing
from hoqst_hpc.store.common import CommonFolder
from hoqst_hpc.store.files import log_folder
from hoqst_hpc.store.status import Note, Summary, read_status
from hoqst_hpc.sweeps import limits
from hoqst_hpc.sweeps.analysing import analyse
from hoqst_hpc.sweeps.assignment import Assignment
from hoqst_hpc.sweeps.backlog import Backlog, Task
from hoqst_hpc.sweeps.common import CommonBoard
from hoqst_hpc.sweeps.kept_pool import KeptPool
from hoqst_hpc.sweeps.plan import Plan, make_plan
from hoqst_hpc.sweeps.resume import Resumption
from hoqst_hpc.sweeps.study import Study
from hoqst_hpc.sweeps.tasks import run_units
from hoqst_hpc.sweeps.units import Result

if TYPE_CHECKING:
    from distributed import Client

_POLL_SECONDS = 0.2
# Saving waits this many times as long as it last took, so that it stays a small part of the run.
_PATIENCE = 10
_LONGEST_UNSAVED_SECONDS = 30.0
# Larger solves get a worker of their own, which can run out of memory without ending the run.
_SMALL_BYTES = 2**28
# The driver imports these while the workers compute, or it would do so when all of them are idle.
_FOR_READING = ("pandas", "xarray", "hoqst_hpc.store.reading")
_FOR_ANALYSES = (*_FOR_READING, "matplotlib", "matplotlib.figure")


def run_study(
    study: Study,
    store: Path,
    *,
    profile: str | os.PathLike[str] | Profile | Client | KeptPool = "local",
    workers: int | None = None,
    overwrite: bool = False,
    retry_failed: bool = False,
    progress: bool = True,
    checked: bool = False,
    will_read: bool = False,
) -> Summary:
    """Compute what the store at `store` lacks of `study`, and return the store's summary.

    A study is `checked` if an earlier round has tried its values and recognised its stored points.
    If the caller `will_read` the store, the libraries for that are loaded while workers compute.
    """
    if isinstance(profile, str | os.PathLike):
        profile = load_profile(profile)
    if workers is not None:
        workers = checked_integer(workers, "workers", minimum=1)
    plan = make_plan(study, 0) if checked else make_plan(study)
    with termination_as_interrupt(), claimed(Path(store)) as claim:
        resumption = Resumption(
            study,
            plan,
            claim,
            overwrite=overwrite,
            retry_failed=retry_failed,
            progress=progress,
            recognised=checked,
        )
        points, total = resumption.pending, plan.layout.axes.size
        units = plan.units(plan.groups(points)[0])
        logs = log_folder(claim.path)
        starting = _pool_for(profile, workers, logs, plan, units, suspect=retry_failed)
        assignment = Assignment(study.build, resumption.layout, resumption.seed, study.same_noise)
        assignment.offers_tag = plan.offers_tag
        common = profile.common if isinstance(profile, KeptPool) else CommonFolder(claim.path)
        # The store is touched only once nothing else can be wrong with the input.
        with starting as pool, _runner(pool, assignment) as runner:
            with writing(claim.path):
                opened = resumption.open()
            computed = 0
            while len(points):
                bar = Progress(total, total - len(points), shown=progress)
                board = CommonBoard(common, runner.publish)
                board.offers.restore(plan.offers_tag)
                backlog = Backlog(plan, assignment, opened, points, board)
                later = _FOR_ANALYSES if study.analyses else _FOR_READING * will_read
                demand = functools.partial(_demand, plan, units, backlog, runner)
                _work(backlog, pool, runner, claim, bar, demand, list(later) if pool.client else [])
                computed += len(points)
                points = resumption.lost_meanwhile(opened)
        if not isinstance(profile, KeptPool):
            common.remove()
        if study.analyses and not opened.is_analysed:
            analyse(study, opened, claim)
        summary = read_status(claim.path)
        notes = (*(Note(message, total, "") for message in plan.warnings), *summary.warnings)
        return dataclasses.replace(summary, computed=computed, warnings=notes)


def rehearse_study(study: Study, store: Path, *, overwrite: bool = False) -> Plan:
    """Raise what `run_study` would for a bad study, or for a store that it may not add to."""
    plan = make_plan(study)
    with claimed(store) as claim:
        Resumption(study, plan, claim, overwrite=overwrite, retry_failed=False)
    return plan


def workers_that_fit(profile: Profile, workers: int | None, plan: Plan, units: int) -> int | None:
    """Refuse a cluster profile with too little memory; in an allocation, start fewer workers."""
    if profile.scheduler in ("slurm", "pbs"):
        check_fit(profile, plan.memory_bytes, units)
    elif profile.scheduler == "srun":
        from hoqst_hpc.clusters.allocation import workers_in_memory

        return workers or workers_in_memory(profile, limits.solves_that_fit(plan.memory_bytes))
    return workers


def local_workers(profile: Profile, workers: int | None, plan: Plan) -> int:
    """Return how many workers to start here: as asked, or as many as have a core and memory."""
    room = limits.solves_that_fit(plan.memory_bytes)
    return workers or profile.jobs or min(workers_with_cores(profile), room)


def _pool_for(
    profile: Profile | Client | KeptPool,
    workers: int | None,
    logs: Path,
    plan: Plan,
    units: int,
    *,
    suspect: bool,
) -> contextlib.AbstractContextManager[Pool]:
    """Start no more local workers than have work and memory, and none for one small task."""
    if not units:
        return open_pool(Profile("serial"))
    if isinstance(profile, KeptPool):
        return contextlib.nullcontext(profile)
    if not isinstance(profile, Profile) or profile.scheduler not in ("local", "serial"):
        if isinstance(profile, Profile):
            workers = workers_that_fit(profile, workers, plan, units)
        return open_pool(profile, workers, logs, units)
    busy = min(local_workers(profile, workers, plan), units)
    if profile.scheduler == "serial":
        return open_pool(profile)
    # Whoever limits the workers means to leave the other cores to other work.
    cores_each = min(usable_cores(), workers or profile.jobs or sys.maxsize) // busy
    plain = profile == Profile("local") and not suspect
    if plain and units == 1 and plan.memory_bytes < _SMALL_BYTES:
        return open_pool(Profile("serial"))
    count = None if profile.jobs and not workers else busy
    return open_pool(profile, count, logs, cores_each=cores_each)


class _Runner(Protocol):
    receive: Callable[[bytes], None]  # takes the checkpoints of tasks under way
    resumed: Callable[[Task], Task]  # makes a task go on from them

    @property
    def units_under_way(self) -> int: ...
    def has_room(self, slots: int) -> bool: ...
    def submit(self, task: Task) -> None: ...
    def publish(self, key: str, content: bytes | None) -> None: ...
    def collect(self, seconds: float) -> Iterator[tuple[Task, Result | None]]: ...
    def last_results(self) -> Iterator[tuple[Task, Result]]: ...


class _SerialRunner:
    receive: Callable[[bytes], None]
    resumed: Callable[[Task], Task]
    units_under_way = 1

    def __init__(self, assignment: Assignment) -> None:
        self._published: dict[str, bytes | None] = {}
        self._assignment = dataclasses.replace(
            assignment, fetch=self._published.get, send=lambda key, content: self.receive(content)
        )
        self._tasks: list[Task] = []

    def has_room(self, slots: int) -> bool:
        return not self._tasks

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def publish(self, key: str, content: bytes | None) -> None:
        self._published[key] = content

    def collect(self, seconds: float) -> Iterator[tuple[Task, Result | None]]:
        while self._tasks:
            task = self._tasks.pop()
            yield task, run_units(self._assignment, task.units)

    def last_results(self) -> Iterator[tuple[Task, Result]]:
        return iter(())


@contextlib.contextmanager
def _runner(pool: Pool, assignment: Assignment) -> Iterator[_Runner]:
    assignment = dataclasses.replace(assignment, threads=pool.threads)
    if pool.client is None:
        yield _SerialRunner(assignment)
        return
    from hoqst_hpc.sweeps.remote import RemoteRunner, pickled

    runner = RemoteRunner(pool.client, pickled(assignment), borrowed=pool.is_borrowed)
    with contextlib.closing(runner):
        yield runner


def _demand(plan: Plan, units: int, backlog: Backlog, runner: _Runner) -> int:
    """Return how many workers the rest of the run could keep busy."""
    if plan.batches or plan.has_common_jobs:
        return min(backlog.tasks_left, max(units, runner.units_under_way))
    # Points that share a task need one worker. The window is full unless nothing else is left.
    return max(1, runner.units_under_way)


def _work(
    backlog: Backlog,
    pool: Pool,
    runner: _Runner,
    claim: Claim,
    bar: Progress,
    demand: Callable[[], int],
    imports: list[str],
) -> None:
    def save() -> None:
        claim.lock.check()
        with writing(claim.path):
            backlog.save()
        # A driver job that has got further is worth another.
        if PROGRESS_FILE in os.environ and (results or backlog.checkpoints_received):
            with contextlib.suppress(OSError):
                Path(os.environ[PROGRESS_FILE]).touch()

    def receive(checkpoint: bytes) -> None:
        backlog.receive(checkpoint)
        if pool.client is None:
            save()

    runner.receive, runner.resumed = receive, backlog.resumed
    next_save, results, has_waited = 0.0, 0, False
    try:
        while True:
            slots = max(1, pool.slots)
            while runner.has_room(slots) and (task := backlog.next_task(slots)):
                runner.submit(task)
            if backlog.is_empty:
                break
            # In this process the next task may take hours, with no chance to save meanwhile.
            if pool.client is None or backlog.is_full or time.monotonic() >= next_save:
                start = time.monotonic()
                save()
                pause = _PATIENCE * (time.monotonic() - start)
                next_save = time.monotonic() + min(pause, _LONGEST_UNSAVED_SECONDS)
            status = pool.tend(demand(), results + backlog.checkpoints_received)
            bar.update(backlog.progress, backlog.failed, status)
            if imports and has_waited:  # by then workers that were ready have their first tasks
                with contextlib.suppress(ImportError), loading():  # whoever needs it will say so
                    importlib.import_module(imports.pop(0))
            for task, result in runner.collect(_POLL_SECONDS):
                if result is None:
                    backlog.lose(task)
                else:
                    backlog.accept(task, result)
                    results += 1
            has_waited = True
        save()
    except BaseException:
        with uninterrupted(), contextlib.suppress(HoqstError):
            with contextlib.suppress(Exception):
                for task, result in runner.last_results():
                    backlog.accept(task, result)
                    results += 1
            save()
        raise
    finally:
        bar.close(backlog.progress, backlog.failed)

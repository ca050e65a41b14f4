"""Which worker jobs to submit, replace and release, and when to give up."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from hoqst_hpc.clusters.logs import file_tail
from hoqst_hpc.clusters.queues import Queue, Report, State
from hoqst_hpc.clusters.scheduler import WorkerView
from hoqst_hpc.clusters.scripts import EXIT_LINE, TERMINATED
from hoqst_hpc.errors import RunError

_SUBMISSIONS_PER_STEP = 5
_IDLE_SECONDS = 3
_SLOWEST_POLL_SECONDS = 10
_PAUSE_SECONDS = 10
_LONGEST_PAUSE_SECONDS = 300
_ATTEMPTS = 3


@dataclasses.dataclass
class Job:
    """One worker job. Its times are those at which the fleet last saw it so."""

    id: str
    log: Path
    last_waiting: float
    report: Report = dataclasses.field(default_factory=lambda: Report(State.WAITING))
    workers: int = 0
    last_connected: float | None = None
    last_busy: float = -math.inf


class Fleet:
    """The worker jobs of one run. dask-jobqueue's own scaling never replaces a lost job."""

    def __init__(
        self,
        queue: Queue,
        write_job: Callable[[str], Path],
        *,
        size: int,
        processes: int,
        start_timeout: float,
    ) -> None:
        self.jobs: dict[str, Job] = {}
        self.cancelled: list[str] = []
        self.queue = queue
        self._write_job = write_job
        self.size = size
        self.processes = processes
        self._start_timeout = start_timeout
        self._submitted = 0
        self._first_start = math.inf
        self._ever_connected = False
        self._failures = 0
        self._fatal: str | None = None
        self._last_failure: str | None = None
        self._queue_error = ""
        self._paused_until = self._polled = self._changed = -math.inf

    def step(self, tasks_left: int, workers: Sequence[WorkerView], now: float) -> None:
        """Bring the jobs in line with the work that is left."""
        self._see_workers(workers, now)
        # A batch system is shared, so it is asked less often the longer nothing happens.
        interval = min(_SLOWEST_POLL_SECONDS, max(1, (now - self._changed) / 5))
        if self.jobs and now - self._polled >= interval:
            self._poll(now)
        wanted = min(self.size, math.ceil(tasks_left / self.processes))
        self._release(len(self.jobs) - wanted, now)
        if self._fatal and wanted and not self._may_yet_work(now):
            raise RunError(self._fatal)
        for _ in range(min(wanted - len(self.jobs), _SUBMISSIONS_PER_STEP)):
            if now >= self._paused_until and (self._ever_connected or not self._fatal):
                self._submit(now)

    @property
    def status(self) -> str:
        """A few words on the jobs, such as "2 jobs waiting in the queue (Priority)"."""
        queued = (State.WAITING, State.STUCK)
        waiting = [job for job in self.jobs.values() if job.report.state in queued]
        workers = sum(job.workers for job in self.jobs.values())
        starting = sum(not job.workers for job in self.jobs.values()) - len(waiting)
        parts = [_counted(workers, "worker")] if workers else []
        if starting > 0:
            parts.append(f"{_counted(starting, 'job')} starting")
        if waiting:
            reason = f" ({waiting[0].report.words})" if waiting[0].report.words else ""
            parts.append(f"{_counted(len(waiting), 'job')} waiting in the queue{reason}")
        if self._queue_error:
            parts.append(" ".join(self._queue_error.split()))
        return ", ".join(parts)

    @property
    def setback(self) -> str | None:
        """Why a job gave no worker, if others have."""
        return self._last_failure if self._ever_connected else None

    def _see_workers(self, workers: Sequence[WorkerView], now: float) -> None:
        counts = collections.Counter(worker.job for worker in workers)
        busy = {worker.job for worker in workers if worker.busy}
        for name, job in self.jobs.items():
            if counts[name] != job.workers:
                job.workers, self._changed = counts[name], now
            if job.workers and job.last_connected is None:
                job.report, job.last_busy = Report(State.RUNNING), now
                self._ever_connected = True
                self._start_afresh()
            if job.workers:
                job.last_connected = now
            if name in busy:
                job.last_busy = now

    def _poll(self, now: float) -> None:
        self._polled = now
        try:
            reports = self.queue.reports([job.id for job in self.jobs.values()])
        except RunError as error:
            # Workers go on while the batch system is down, so the run does too.
            self._queue_error = str(error)
            return
        self._queue_error = ""
        for name, job in list(self.jobs.items()):
            if reports[job.id].state is not job.report.state:
                self._changed = now
            job.report = reports[job.id]
            self._judge(name, job, now)

    def _judge(self, name: str, job: Job, now: float) -> None:
        state, words = job.report.state, job.report.words
        if state is State.WAITING:
            job.last_waiting = now
            return
        # A job that may run in several partitions can show a hopeless reason for a moment.
        if state is State.STUCK and now - job.last_waiting < self._start_timeout / 3:
            return
        self._first_start = min(self._first_start, job.last_waiting)
        if state is State.STUCK:
            self._cancel([name])
            self._fail(
                f"Worker job {job.id} can never start. {self.queue.name} says: {words}. Check "
                "the profile's walltime, cores, memory and account against the queue's limits.",
                now,
            )
        elif state in (State.ENDED, State.FAILED):
            del self.jobs[name]
            if job.last_connected is None:
                died = state is State.FAILED or _exited_by_itself(job.log)
                what = "died at start" if died else "was stopped before it could start"
                self._fail(_with_log(job, f"{what} ({words})" if words else what), now, died)
            else:
                self._start_afresh()  # its place under the site's limits is free again
        elif now - max(job.last_waiting, job.last_connected or -math.inf) > self._start_timeout:
            self._cancel([name])
            if job.last_connected is None:
                what = (
                    f"runs, but no worker connected within {self._start_timeout:g} s; if Python "
                    "is that slow to start here, raise `start_timeout` in the profile"
                )
                self._fail(_with_log(job, what), now)

    def _fail(self, message: str, now: float, by_itself: bool = True) -> None:
        """Note a job that gave no worker. Once others have worked, one bad node ends nothing."""
        self._failures += 1
        attempts = _ATTEMPTS if by_itself else _ATTEMPTS + self.size
        if self._failures >= attempts or (by_itself and not self._ever_connected):
            self._fatal = message
        if by_itself:
            self._paused_until = now + min(_LONGEST_PAUSE_SECONDS, _PAUSE_SECONDS * self._failures)
            self._last_failure = message

    def _start_afresh(self) -> None:
        self._failures, self._fatal, self._paused_until = 0, None, -math.inf

    def _may_yet_work(self, now: float) -> bool:
        if self._ever_connected or self._first_start == math.inf:
            return bool(self.jobs)
        # Jobs still in the queue would start as badly as the first; those running get their time.
        running = any(job.report.state is State.RUNNING for job in self.jobs.values())
        return running and now - self._first_start < self._start_timeout

    def _submit(self, now: float) -> None:
        name = f"worker-{self._submitted + 1}"
        try:
            script = self._write_job(name)
            self.jobs[name] = Job(self.queue.submit(script), script.with_suffix(".log"), now)
        except RunError as error:
            self._fail(str(error), now)
        else:
            self._submitted += 1
            self._changed = now

    def _release(self, surplus: int, now: float) -> None:
        """Cancel jobs that the remaining tasks cannot use: first those that have not started."""
        unstarted = [name for name, job in self.jobs.items() if job.last_connected is None]
        idle = [
            name
            for name, job in self.jobs.items()
            if job.last_connected is not None and now - job.last_busy > _IDLE_SECONDS
        ]
        self._cancel([*reversed(unstarted), *idle][: max(0, surplus)])

    def _cancel(self, names: Iterable[str]) -> None:
        job_ids = [self.jobs.pop(name).id for name in names]
        self.cancelled += job_ids
        try:
            self.queue.cancel(job_ids)
        except RunError as error:
            self._queue_error = str(error)


def _exited_by_itself(log: Path) -> bool:
    statuses = EXIT_LINE.findall(file_tail(log) or "")
    return bool(statuses) and int(statuses[-1]) != TERMINATED


def _with_log(job: Job, what: str) -> str:
    if (words := file_tail(job.log)) is None:
        return (
            f"Worker job {job.id} {what}. It wrote no log: check that the nodes can write to "
            f"{job.log.parent}"
        )
    return f"Worker job {job.id} {what}. Its log, {job.log}, ends:\n{words}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"

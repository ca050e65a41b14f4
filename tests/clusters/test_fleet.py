"""The decisions about jobs over hours and days, with a clock and a queue that the test drives."""

import random
from pathlib import Path

import pytest

from hoqst_hpc.clusters.fleet import Fleet
from hoqst_hpc.clusters.lifetime import LifetimeWatch
from hoqst_hpc.clusters.queues import Report, State
from hoqst_hpc.clusters.scheduler import WorkerView
from hoqst_hpc.errors import RunError


class Site:
    """A batch system whose jobs have their names for ids, and a fleet on it."""

    name = "SLURM"

    def __init__(self, size=2, limit=None):
        self.states, self.connected = {}, set()
        self.limit, self.down = limit, False
        self.now = self.polls = self.submissions = 0
        self.fleet = Fleet(self, Path, size=size, processes=1, start_timeout=45)

    def submit(self, script):
        self.submissions += 1
        if self.down or len(self.live) == self.limit:
            raise RunError("QOSMaxSubmitJobPerUserLimit")
        self.states[script.name] = State.WAITING
        return script.name

    def reports(self, job_ids):
        self.polls += 1
        if self.down:
            raise RunError("Unable to contact slurm controller")
        return {job: Report(self.states[job]) for job in job_ids}

    def cancel(self, job_ids):
        for job in job_ids:
            self.set(job, State.ENDED)

    @property
    def live(self):
        return [
            job for job, state in self.states.items() if state in (State.WAITING, State.RUNNING)
        ]

    def set(self, job, state, connected=False):
        self.states[job] = state
        (self.connected.add if connected else self.connected.discard)(job)

    def run(self, seconds, tasks_left=99):
        for _ in range(seconds):
            self.now += 1
            workers = [WorkerView(f"{job}@node:1", True, ()) for job in self.connected]
            self.fleet.step(tasks_left, workers, self.now)
        return self


def test_a_long_wait_in_the_queue_is_no_failure_and_is_polled_gently():
    site = Site().run(3600)
    assert (site.submissions, site.fleet.status) == (2, "2 jobs waiting in the queue")
    assert site.polls < 400


@pytest.mark.parametrize("state", [State.RUNNING, State.FAILED, State.STUCK])
def test_a_bad_start_is_reported_within_a_minute_although_another_job_waits(state):
    site = Site().run(3600)
    site.set("worker-1", state)
    with pytest.raises(RunError, match=r"worker-1 (runs, but no worker|died at start|can never)"):
        site.run(60)


def test_a_late_second_job_does_not_put_off_the_report():
    site = Site().run(100)
    site.set("worker-1", State.RUNNING)
    site.run(30).set("worker-2", State.RUNNING)
    with pytest.raises(RunError, match="worker-1 runs, but no worker"):
        site.run(30)


def test_a_first_job_on_a_bad_node_leaves_the_second_its_chance():
    site = Site().run(100)
    site.set("worker-1", State.FAILED)
    site.set("worker-2", State.RUNNING)
    site.run(20).set("worker-2", State.RUNNING, connected=True)
    assert site.run(60).live == ["worker-2", "worker-3"]


def test_a_limit_on_submissions_only_makes_the_fleet_smaller():
    site = Site(size=5, limit=1).run(100)
    site.set("worker-1", State.RUNNING, connected=True)
    site.run(3600)
    assert "QOSMaxSubmit" in site.fleet.setback
    assert site.submissions < 40
    site.set("worker-1", State.ENDED)
    assert site.run(15).live == ["worker-2"]


def test_workers_go_on_while_the_batch_system_is_down():
    site = Site(size=1).run(1)
    site.set("worker-1", State.RUNNING, connected=True)
    site.down = True
    assert site.run(3600).fleet.status == "1 worker, Unable to contact slurm controller"


def test_jobs_that_stop_working_in_mid_run_end_it_after_a_few_attempts():
    site = Site(size=1).run(1)
    site.set("worker-1", State.RUNNING, connected=True)
    site.run(5).set("worker-1", State.ENDED)
    with pytest.raises(RunError, match="died at start"):
        for _ in range(120):
            for job in site.run(1).live:
                site.set(job, State.FAILED)
    assert site.submissions == 4


def test_a_job_cancelled_in_the_queue_is_replaced_but_not_for_ever():
    site = Site(size=1).run(1)
    site.cancel(site.live)
    assert site.run(5).live == ["worker-2"]
    with pytest.raises(RunError, match="stopped before it could start"):
        for _ in range(10):
            site.cancel(site.live)
            site.run(5)


def test_a_job_that_has_lost_its_workers_is_replaced():
    site = Site(size=1).run(1)
    site.set("worker-1", State.RUNNING, connected=True)
    site.run(5).set("worker-1", State.RUNNING)
    assert site.run(60).live == ["worker-2"]


@pytest.mark.parametrize("seed", range(5))
def test_the_fleet_keeps_its_size_whatever_is_preempted(seed):
    chance, site = random.Random(seed), Site(size=6).run(2)
    for _ in range(300):
        job = chance.choice(site.live)
        started = job in site.connected
        site.set(job, State.ENDED if started else State.RUNNING, connected=not started)
        assert len(site.run(chance.randint(1, 9)).live) <= 6
    assert len(site.run(15).live) == 6


def generations(count, finished_by_each):
    watch, left = LifetimeWatch(lifetime=100, slots=2), 1000
    for number in range(count):
        workers = [WorkerView(f"job@{number}:{pid}", True, (f"task-{pid}",)) for pid in (1, 2)]
        watch.step(left, workers, 100 * number)
        left -= finished_by_each


def test_workers_that_expire_are_fine_only_while_work_gets_done():
    generations(50, finished_by_each=5)
    generations(4, finished_by_each=0)
    with pytest.raises(RunError, match="longer than a worker lives"):
        generations(5, finished_by_each=1)

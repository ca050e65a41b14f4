"""What a worker does with a task: solve its points, batches and common jobs."""

import dataclasses
import functools
import io
import pickle
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numcodecs import Zstd

from hoqst_hpc.errors import HoqstError
from hoqst_hpc.loading import imports_as_loading, work_clock
from hoqst_hpc.solvers.common_work import (
    Arrays,
    CommonJob,
    CommonWork,
    JobsPending,
    exchanging,
    sharing,
)
from hoqst_hpc.solvers.dispatch import sharing_key, solve_together
from hoqst_hpc.solvers.ensemble.moments import Moments
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.store.store import Record
from hoqst_hpc.sweeps.assignment import Assignment, Fetch, unlike_the_others
from hoqst_hpc.sweeps.checkpointing import checkpointed
from hoqst_hpc.sweeps.failures import FAILURES, failed, reason
from hoqst_hpc.sweeps.members import members_of
from hoqst_hpc.sweeps.offers import OfferExchange
from hoqst_hpc.sweeps.sharing import user_code_key
from hoqst_hpc.sweeps.units import Batches, CommonUnit, Group, Part, Result, Unit, Wait

TASK_SECONDS = 2.0
# A task that was sized on cheaper points hands the rest back, so that little is ever unsaved.
_OVERDUE_SECONDS = 2 * TASK_SECONDS
_SUBJECT_CODEC = Zstd(1)  # the operators of 16 qubits take 30 MB, which every worker fetches


@imports_as_loading()
def run_units(assignment: Assignment, units: Iterable[Unit]) -> Result:
    start, result, queue = work_clock(), Result(), deque(units)
    deadline, fetch = start + _OVERDUE_SECONDS, assignment.fetch
    tag, send = assignment.offers_tag, assignment.send
    exchange = OfferExchange(tag, fetch, send) if tag and fetch and send else None
    while queue:
        unit = queue.popleft()
        if isinstance(unit, Group):
            source = functools.partial(_published, fetch, unit.is_alone or not fetch)
            with sharing(assignment.common_work, source), exchanging(exchange):
                _run_group(assignment, unit, result, deadline)
        elif isinstance(unit, CommonUnit):
            result.common[unit.job.key] = _run_job(assignment.common_work, unit.job, fetch)
        else:
            _run_batches(assignment, unit, result, deadline)
        # The next points would most likely wait for the same jobs.
        if result.waits or work_clock() > deadline:
            break
    result.leftover += queue
    result.seconds = work_clock() - start
    return result


def _run_group(assignment: Assignment, group: Group, result: Result, deadline: float) -> None:
    by_key: dict[tuple[str, str], dict[int, Problem]] = {}
    for point in group.points:
        try:
            problem = assignment.problem(point)
            if members := members_of(problem):
                raise unlike_the_others(members.name)
            key = (sharing_key(problem), user_code_key(problem)) if group.items > 1 else ("", "")
            by_key.setdefault(key, {})[point] = problem
        except FAILURES as error:
            result.records[point] = failed(error)
    for number, ((_, as_built), problems) in enumerate(by_key.items()):
        if number and work_clock() > deadline:
            result.leftover.append(Group(tuple(problems)))
        elif as_built and user_code_key(next(iter(problems.values()))) != as_built:
            # Building a later point has changed what its functions give.
            result.leftover += [Group((point,)) for point in problems]
        else:
            try:
                records = _solve(assignment, group, problems)
            except JobsPending as pending:
                waiting = group._replace(points=tuple(problems))
                result.waits.append(_wait(assignment.common_work, waiting, pending.jobs))
                continue
            share = group.seconds / group.items
            records = [dataclasses.replace(r, seconds=r.seconds + share) for r in records]
            result.records.update(zip(problems, records, strict=True))
            result.items += len(problems)


def _solve(assignment: Assignment, group: Group, by_point: Mapping[int, Problem]) -> list[Record]:
    """Solve some of a group's points together."""
    problems = list(by_point.values())
    try:
        with assignment.threaded(problems[0]), checkpointed(assignment, group, by_point):
            outcomes = solve_together(problems)
        return [
            failed(outcome)
            if isinstance(outcome, HoqstError)
            else assignment.record(outcome, assignment.description(problem, like=problems[0]))
            for problem, outcome in zip(problems, outcomes, strict=True)
        ]
    except FAILURES as error:
        if len(problems) == 1:
            return [failed(error)]
        return [
            r for point in by_point for r in _solve(assignment, group, {point: by_point[point]})
        ]


def _published(fetch: Fetch | None, is_alone: bool, job: CommonJob) -> Arrays | None:
    if fetch and (content := fetch(job.key)):
        with np.load(io.BytesIO(content)) as arrays:
            return dict(arrays)
    return job.run() if is_alone else None


def _wait(work: CommonWork, group: Group, jobs: Sequence[CommonJob]) -> Wait:
    subjects = {}
    for key, subject in {job.subject_key: job.subject for job in jobs}.items():
        if not group.waits or not work.get(key):
            content = pickle.dumps(subject)
            work.put(key, subject, len(content))
            subjects[key] = _SUBJECT_CODEC.encode(content)
    return Wait(group, [CommonUnit(job._replace(subject=None)) for job in jobs], subjects)


def _run_job(work: CommonWork, job: CommonJob, fetch: Fetch | None) -> bytes | None:
    try:
        if (subject := work.get(job.subject_key)) is None:
            if not (content := fetch and fetch(job.subject_key)):
                return None
            content = _SUBJECT_CODEC.decode(content)
            work.put(job.subject_key, subject := pickle.loads(content), len(content))
        arrays: dict[str, Any] = job._replace(subject=subject).run()
    except FAILURES:
        return None
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def _run_batches(assignment: Assignment, batches: Batches, result: Result, deadline: float) -> None:
    point, members = batches.point, None
    for number in range(batches.items):
        start, batch = work_clock(), batches.part(number, number + 1)
        if number and start > deadline:
            result.leftover.append(batches.part(number, batches.items))
            return
        try:
            members = members or members_of(assignment.problem(point))
            assert members
            moments = members.run(assignment.stream(point), batch.first, batch.stop - batch.first)
        except FAILURES as error:
            result.parts.append(Part(point, batch.first, reason(error)))
            return
        part = Part(point, batch.first, moments, work_clock() - start)
        # With a target, the driver must see each batch to know where to stop.
        if number and not members.has_target:
            earlier = result.parts.pop()
            assert isinstance(earlier.outcome, Moments)
            merged = earlier.outcome.merge(moments)
            part = Part(point, earlier.first, merged, earlier.seconds + part.seconds)
        result.parts.append(part)
        result.items += 1

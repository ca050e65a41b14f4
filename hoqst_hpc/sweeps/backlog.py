"""The work of one run: cut into tasks as they are needed, and gathered as results arrive."""

import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hoqst_hpc.store.store import Record, Store
from hoqst_hpc.sweeps.assignment import Assignment
from hoqst_hpc.sweeps.common import CommonBoard
from hoqst_hpc.sweeps.ensembles import Ensemble
from hoqst_hpc.sweeps.failures import FAILURES, failed
from hoqst_hpc.sweeps.long_points import LongPoints
from hoqst_hpc.sweeps.members import members_of
from hoqst_hpc.sweeps.plan import Plan
from hoqst_hpc.sweeps.tasks import TASK_SECONDS
from hoqst_hpc.sweeps.units import Batches, CommonUnit, Group, Part, Result, Unit

MOST_LOSSES = 3

_GROWTH = 8
_TASK_BYTES = 2**26
_PARTS_OF_LOST_TASK = 16
# Two suspects on one many-threaded worker would be blamed together.
_SECONDS_BETWEEN_LAST_CHANCES = 60.0

_KILLER = (
    f"its worker died {MOST_LOSSES} times while solving it. Most likely it ran out of memory, or "
    "cannot reach a checkpoint within the walltime of a worker's job. Raise `memory` or "
    "`walltime` in the profile, and run again with --retry-failed."
)


@dataclass(frozen=True)
class Task:
    """Work for one worker; `losses` counts the workers that died doing it."""

    units: tuple[Unit, ...]
    losses: int = 0

    @property
    def is_last_chance(self) -> bool:
        return self.losses == MOST_LOSSES - 1


class Backlog:
    """Solves `points`; finished ones wait in memory until `save`."""

    def __init__(
        self,
        plan: Plan,
        assignment: Assignment,
        store: Store,
        points: np.ndarray,
        board: CommonBoard,
    ) -> None:
        self._board = board
        self._plan, self._assignment, self._store = plan, assignment, store
        self._long = LongPoints(store, plan.layout.axes, board.publish)
        begun = self._long.begin(points)
        self._ready: deque[Unit] = deque(begun)
        taken = [point for group in begun for point in group.points]
        self._groups = plan.groups(points[~np.isin(points, taken)])[1]
        self._total = len(points)
        self._retries: deque[Task] = deque()
        self._ensembles: dict[int, Ensemble] = {}
        self._may_have_more: dict[int, Ensemble] = {}
        self._items_per_task = 1
        self._jobs_in_round = 0  # of common work; the workers are kept for the next
        self._next_last_chance = 0.0
        self._unsaved_records: dict[int, Record] = {}
        self._unsaved_ensembles: dict[int, Ensemble] = {}
        self._unsaved_descriptions: dict[int, bytes] = {}
        self._point_bytes = plan.layout.size_bytes // plan.layout.axes.size
        self.finished = self.failed = 0
        self.checkpoints_received = 0  # each shows that a long point has got further

    @property
    def is_empty(self) -> bool:
        return self.finished == self._total

    @property
    def progress(self) -> float:
        """Finished points, with fractions for the ensembles under way."""
        return self.finished + sum(ensemble.share_done for ensemble in self._ensembles.values())

    @property
    def tasks_left(self) -> int:
        """How many workers the rest could keep busy."""
        return max(self._total - self.finished, self._items_left, self._jobs_in_round)

    @property
    def is_full(self) -> bool:
        """Whether so much is unsaved that it should not wait."""
        return len(self._unsaved_records) * self._point_bytes > _TASK_BYTES

    def next_task(self, slots: int) -> Task | None:
        """Return about `TASK_SECONDS` of work, and less towards the end, so workers end alike."""
        task = self._new_task(slots)
        return task and self.resumed(task)

    def resumed(self, task: Task) -> Task:
        """Return the task as it is handed out now: its points go on from their checkpoints."""
        return Task(self._long.hand_out(task.units), task.losses)

    def receive(self, content: bytes) -> None:
        """Take a checkpoint or an offer that a task has sent."""
        if not self._board.offers.receive(content):
            self.checkpoints_received += self._long.receive(content)

    def accept(self, task: Task, result: Result) -> None:
        self._settled(task)
        for point, record in result.records.items():
            self._finish(point, record)
        for part in result.parts:
            self._accept_part(part)
        self._ready.extendleft(reversed(result.leftover))
        for wait in result.waits:
            if wait.group.seconds > self._assignment.checkpoint_seconds:
                self._long.note_seconds(wait.group)
            self._board.wait(wait)
            self._jobs_in_round = self._board.jobs_left
        for key, content in result.common.items():
            self._board.finish(key, content, result.seconds)
        fitting = result.items * TASK_SECONDS / max(result.seconds, 1e-6)
        largest = max(self._items_per_task, _GROWTH * result.items)
        self._items_per_task = max(1, int(min(fitting, largest)))

    def lose(self, task: Task) -> None:
        """Take back a task whose worker died, and narrow down what killed it, if anything did."""
        self._settled(task)
        (unit, *others), losses = task.units, task.losses + 1
        if self._long.has_advanced(task.units):  # so it is only long, and no suspect
            self._ready.extendleft(reversed(self._long.separated(task.units)))
        elif others:
            for start, stop in _cuts(len(task.units)):
                self._retries.append(Task(task.units[start:stop], 1))
        elif task.losses and unit.items > 1:
            self._retries += [Task((unit.part(*cut),), 1) for cut in _cuts(unit.items)]
        elif losses < MOST_LOSSES:
            self._retries.append(Task(task.units, losses))
        elif isinstance(unit, CommonUnit):
            self._board.finish(unit.job.key, None)
        elif isinstance(unit, Group):
            self._finish(unit.points[0], Record(failure=_KILLER), may_go_on=True)
        else:
            self._accept_part(Part(unit.point, unit.first, _KILLER))

    def save(self) -> None:
        """Write what has arrived. If this is cut short, the next call writes all of it again."""
        self._store.write_descriptions(self._unsaved_descriptions)
        self._unsaved_descriptions.clear()
        self._store.write_batches({p: e.to_bytes() for p, e in self._unsaved_ensembles.items()})
        self._unsaved_ensembles.clear()
        if self._unsaved_records:
            self._store.write(self._unsaved_records)
            self._unsaved_records.clear()
        self._long.save()

    @property
    def _items_left(self) -> int:
        return max(1, math.ceil((self._total - self.progress) * max(1, self._plan.batches)))

    def _new_task(self, slots: int) -> Task | None:
        if retry := self._next_retry():
            return retry
        if self._board.jobs:
            return Task((self._board.jobs.popleft(),))
        if self._board.released:
            return Task((self._board.released.popleft(),))
        if self._board.groups_waiting >= slots:
            return None
        room = min(self._items_per_task, max(1, _TASK_BYTES // self._point_bytes))
        if slots > 1:
            room = min(room, math.ceil(self._items_left / (4 * slots)))
        units: list[Unit] = []
        while room > 0 and (unit := self._next_unit(room, slots)):
            units.append(unit)
            room -= unit.items
        return Task(tuple(units)) if units else None

    def _next_retry(self) -> Task | None:
        for _ in range(len(self._retries)):
            task = self._retries.popleft()
            if not any(map(self._is_wanted, task.units)):
                continue
            if task.is_last_chance:
                if time.monotonic() < self._next_last_chance:
                    self._retries.append(task)
                    continue
                self._next_last_chance = time.monotonic() + _SECONDS_BETWEEN_LAST_CHANCES
            return task
        return None

    def _settled(self, task: Task) -> None:
        self._long.withdraw(task.units)
        if task.is_last_chance:
            self._next_last_chance = 0.0

    def _is_wanted(self, unit: Unit) -> bool:
        return not isinstance(unit, Batches) or unit.point in self._ensembles

    def _next_unit(self, room: int, slots: int) -> Unit | None:
        while self._ready:
            unit = self._ready.popleft()
            if isinstance(unit, Batches) and unit.items > room:
                self._ready.appendleft(unit.part(room, unit.items))
                unit = unit.part(0, room)
            if self._is_wanted(unit):
                return unit
        while self._may_have_more:
            point, ensemble = next(iter(self._may_have_more.items()))
            if batches := ensemble.take(room, lead=1):
                return batches
            del self._may_have_more[point]
        for points in self._groups:
            if self._plan.batches:
                points = tuple(point for point in points if not self._open_ensemble(point))
            if points:
                return Group(points)
            if self._may_have_more:
                return self._next_unit(room, slots)
        # Idle workers may as well run ahead.
        spare = (ensemble.take(room, lead=slots) for ensemble in self._ensembles.values())
        return next(filter(None, spare), None)

    def _open_ensemble(self, point: int) -> bool:
        """Return False if the point is deterministic, and so still to be handed out."""
        stored = self._store.batches(point)
        try:
            problem = self._assignment.problem(point)
            if not members_of(problem):
                return False
            ensemble = Ensemble(point, problem, stored)
            self._unsaved_descriptions[point] = self._assignment.description(problem)
        except FAILURES as error:
            self._finish(point, failed(error))
        else:
            self._ensembles[point] = ensemble
            self._advance(ensemble)
        return True

    def _accept_part(self, part: Part) -> None:
        if ensemble := self._ensembles.get(part.point):
            ensemble.accept(part)
            self._unsaved_ensembles[part.point] = ensemble
            self._advance(ensemble)

    def _advance(self, ensemble: Ensemble) -> None:
        if not ensemble.is_finished:
            self._may_have_more[ensemble.point] = ensemble
            return
        del self._ensembles[ensemble.point]
        record = Record(failure=ensemble.failure)
        if not ensemble.failure:
            try:
                record = self._assignment.record(ensemble.solution())
            except FAILURES as error:
                record = failed(error)
        self._finish(ensemble.point, record)

    def _finish(self, point: int, record: Record, *, may_go_on: bool = False) -> None:
        self._long.finish(point, keep=may_go_on)
        self._unsaved_records[point] = record
        self.finished += 1
        self.failed += bool(record.failure)


def _cuts(count: int) -> Iterator[tuple[int, int]]:
    step = math.ceil(count / _PARTS_OF_LOST_TASK)
    return ((start, start + step) for start in range(0, count, step))

"""A worker's side of checkpoints: when to send one, and whether one fits the problems at hand."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Mapping

from hoqst_hpc.digest import digest
from hoqst_hpc.loading import work_clock
from hoqst_hpc.numerics.packing import packed, unpacked
from hoqst_hpc.solvers import progress
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.resumable import Loop, keeping
from hoqst_hpc.store.checkpoints import Checkpoint
from hoqst_hpc.sweeps.assignment import Assignment
from hoqst_hpc.sweeps.description import changes, describe
from hoqst_hpc.sweeps.failures import FAILURES
from hoqst_hpc.sweeps.units import Group

_FORMAT = 2  # raise it when any loop saves anything else
_MOST_BYTES = 2**30  # it travels as one message
_SHARE_AT_RISK, _LONGEST_SECONDS = 0.1, 600.0  # of the time solved so far, between two checkpoints
_PATIENCE = 50  # times as long as the last one took, so that they cost at most 2%


@contextlib.contextmanager
def checkpointed(
    assignment: Assignment, group: Group, by_point: Mapping[int, Problem]
) -> Iterator[None]:
    """Let the solve inside go on from the group's checkpoint, and send new ones as it runs."""
    if not assignment.send:
        yield
        return
    sender = _Sender(assignment, group, by_point)
    with keeping(sender.root), progress.listening(sender.reached):
        yield


class _Sender:
    def __init__(
        self, assignment: Assignment, group: Group, by_point: Mapping[int, Problem]
    ) -> None:
        self._assignment, self._points = assignment, tuple(by_point)
        self._problems = list(by_point.values())
        self._earlier = group.seconds * len(by_point) / group.items
        self._last_sent = b""
        self.root = Loop(saved=self._saved(group.checkpoint) if group.checkpoint else None)
        self._began = work_clock()
        self._due = self._began + assignment.checkpoint_seconds

    def reached(self, time: float) -> None:
        if (now := work_clock()) < self._due:
            return
        with contextlib.suppress(*FAILURES):  # the solve itself is sound, and goes on
            self._send(now - self._began, time)
        least = self._assignment.checkpoint_seconds
        at_risk = min(_SHARE_AT_RISK * (now - self._began), _LONGEST_SECONDS)
        self._due = work_clock() + max(least, at_risk, _PATIENCE * (work_clock() - now))

    def _send(self, seconds: float, time: float) -> None:
        loops = self.root.snapshot()
        state = packed([self._settings, self._descriptions, loops], _MOST_BYTES)
        # The same state again would pass for progress, and a point that makes none would never end.
        if state and (mark := _mark(state)) != self._last_sent:
            duration = max(problem.model.duration for problem in self._problems)
            share = min(float(time / duration), 1.0) if duration else 0.0
            checkpoint = Checkpoint(self._parameters, self._earlier + seconds, share, state)
            assert self._assignment.send
            self._assignment.send(checkpoint.key, checkpoint.to_bytes())
            self._last_sent = mark

    def _saved(self, key: str) -> dict | None:
        """Return the loops of a checkpoint, if it is whole and is of these very problems."""
        fetch = self._assignment.fetch
        checkpoint = Checkpoint.from_bytes((fetch and fetch(key)) or b"")
        if not checkpoint or not checkpoint.state or checkpoint.parameters != self._parameters:
            return None
        with contextlib.suppress(ValueError):
            settings, descriptions, loops = unpacked(checkpoint.state)
            pairs = zip(descriptions, self._problems, strict=True)
            if settings == self._settings and all(changes(d.encode(), p) == [] for d, p in pairs):
                self._last_sent = _mark(checkpoint.state)
                return loops
        return None

    @functools.cached_property
    def _parameters(self) -> list[dict]:
        return list(map(self._assignment.layout.axes.parameters, self._points))

    @functools.cached_property
    def _descriptions(self) -> list[str]:
        return [describe(problem, self._problems[0]).decode() for problem in self._problems]

    @functools.cached_property
    def _settings(self) -> str:
        """A key of all that the descriptions leave out."""
        settings = [
            (
                dataclasses.replace(problem.options, eigensolver=None),
                problem.options.eigensolver is None,
                dataclasses.replace(problem.output, observables={}),
                problem.output.states,
                list(problem.output.observables),
            )
            for problem in self._problems
        ]
        return digest((_FORMAT, settings))


def _mark(state: bytes) -> bytes:
    return hashlib.blake2b(state).digest()

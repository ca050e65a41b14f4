"""Solving within the lowest levels, beside a check in more levels that shows the error."""

import dataclasses
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hoqst_hpc.equations.local.generator import MAX_EIGENBASIS_DIMENSION
from hoqst_hpc.errors import InputError
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.solvers import progress
from hoqst_hpc.solvers.problem.initial_state import initial_kets
from hoqst_hpc.solvers.problem.options import CONVERGED
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.results.measurements import measure_kets
from hoqst_hpc.solvers.results.positivity import PositivityMonitor
from hoqst_hpc.solvers.resumable import Loop, resumable
from hoqst_hpc.solvers.truncated.bases import LowRank
from hoqst_hpc.solvers.truncated.omissions import Omissions
from hoqst_hpc.solvers.truncated.subspaces import SubspacePair, SubspaceSelector
from hoqst_hpc.solvers.truncated.track import Subspace, Track

_CHECK_STEP, _LEAST_CHECK_STEP = 0.3, 6  # how far the check's count differs: a share, and at least
# Times the difference. It may be small by chance, since errors of amplitude oscillate. The margin
# is halved where the result is the better track, and again where the other leaves nothing out.
_SAFETY, _SHARED_SAFETY = 8, 4
_STEPPING_NOISE = 0.3  # of the tolerance: so much of a difference may come from the steppers
_SLACK, _CHECK_SLACK = 0.3, 3  # of what is lost already: a finer tolerance would be wasted
_GROWTH = 1.5  # of the count, for "converged". The cost is cubic, so earlier tries add under half


class Truncation(NamedTuple):
    """The subspaces of each stage, and the estimate of the error that the trace does not show."""

    subspaces: list[list[Subspace]]
    truncation_error: float


def evolve_truncated(problem: Problem, monitor: PositivityMonitor) -> dict[str, np.ndarray]:
    """Return the observables and the diagnostics. What is lost is not restored by renormalising."""
    assert problem.levels
    count = problem.levels
    if problem.options.levels != CONVERGED:
        return _Solve(problem, count, monitor).values()
    size, limit = problem.model.dimension, problem.max_levels
    with resumable("counts of levels") as loop:
        count = loop.saved or count
        while True:
            if 2 * count >= size and size <= limit:  # the basis would be the whole space
                count = size
            attempt = dataclasses.replace(
                problem, options=dataclasses.replace(problem.options, levels=count)
            )
            loop.at(count)
            if count >= limit or _holds_initial_state(attempt):
                values = _Solve(attempt, count, monitor).values()
                error = values["lost_population"] + values["truncation_error"]
                if error <= problem.options.tolerance or count >= min(limit, size):
                    return values | {"levels_used": np.array(count)}
                monitor.reset()
            count = min(math.ceil(_GROWTH * count), limit)


def _holds_initial_state(problem: Problem) -> bool:
    """Tell whether there are enough levels to begin: a large Gibbs state may need more."""
    try:
        initial_kets(problem)
    except InputError as error:
        if error.key != "levels":
            raise
        return False
    return True


def truncation(problem: Problem) -> Truncation:
    """Return subspaces for trajectories: those that suit the mean state without fluctuators."""
    assert problem.levels
    solve = _Solve(problem, problem.levels, PositivityMonitor(problem.options))
    return Truncation(solve.subspaces, float(solve.values()["truncation_error"]))


class _Solve:
    """Takes two tracks through the same spans, and compares their outputs."""

    def __init__(self, problem: Problem, count: int, monitor: PositivityMonitor) -> None:
        self.problem, self.monitor = problem, monitor
        kets = initial_kets(problem)
        kets = kets[:, np.linalg.norm(kets, axis=0) > 1e-10]
        norms = np.linalg.norm(kets, axis=0)
        state = LowRank(kets / norms, np.diag(norms**2))
        more = max(math.ceil(_CHECK_STEP * count), _LEAST_CHECK_STEP)
        most = min(2 * count, MAX_EIGENBASIS_DIMENSION)
        self.kept = Track(problem, state, count, most)
        self.is_wide = most + 2 * more > MAX_EIGENBASIS_DIMENSION
        other = count - more if self.is_wide else count + more
        spare = count // 2 if self.is_wide else other  # a narrow check need only be cheap
        self.check = Track(problem, state, other, other + spare)
        self.omissions = Omissions()
        self.series: dict[str, list[np.ndarray]] = defaultdict(list)
        self.subspaces: list[list[Subspace]] = [[] for _ in problem.model.segments]
        self.measured = 0
        self.difference = self.spilled = 0.0
        self.scale, self.is_whole = 1.0, True

    def values(self) -> dict[str, np.ndarray]:
        problem = self.problem
        with resumable("subspaces", self.kept.count) as loop:
            self._cross_stages(loop)
        noise = min(self.difference, _STEPPING_NOISE * problem.options.tolerance)
        seen = self.difference - noise
        shared = self.omissions.beyond_check(self.difference, self.spilled, self.scale)
        safety = _SAFETY / (4 if self.is_whole else 2 if self.is_wide else 1)
        error = noise + safety * seen + _SHARED_SAFETY * shared
        return {name: np.array(values) for name, values in self.series.items()} | {
            "lost_population": np.array(self._lost),
            "truncation_error": np.array(max(error - self._lost, 0)),
        }

    @property
    def _lost(self) -> float:
        return max(1 - self.kept.state.trace, 0)

    def _cross_stages(self, loop: Loop) -> None:
        problem, first, place = self.problem, 0, ()
        if loop.saved:
            first, place, gathered = loop.saved
            self._restore(*gathered)
        passed = sum(map(len, problem.local_times[:first]))
        for stage, segment in enumerate(problem.model.segments[first:], first):
            if segment.pulse is not None and not place:
                self.kept.pulse(segment.pulse)
                self.check.pulse(segment.pulse)
            self.omissions.begin_stage(segment)
            selector = SubspaceSelector(problem, stage, self.kept, self.check)
            for span, stop in selector.spans(place):
                progress.count_from(problem.model.starts[stage] + span.start)
                loop.at((stage, selector.place, self._saved()))
                progress.reached(0.0)
                wanted = problem.local_times[stage][self.measured - passed :]
                due = len(wanted) if stop >= segment.duration else np.sum(wanted <= stop)
                self._cross(stage, span, wanted[:due] - span.start)
            place, passed = (), self.measured

    def _saved(self) -> tuple:
        return (
            [(track.state.basis, track.state.inner) for track in (self.kept, self.check)],
            [(*cause, total.copy()) for cause, total in self.omissions.totals.items()],
            self.omissions.stirred.copy(),
            {name: tuple(values) for name, values in self.series.items()},
            (self.measured, self.difference, self.spilled, self.scale, self.is_whole),
        )

    def _restore(
        self, states: list, totals: list, stirred: np.ndarray, series: dict, numbers: list
    ) -> None:
        self.kept.state, self.check.state = (LowRank(*state) for state in states)
        self.omissions.totals |= {(kind, number): total.copy() for kind, number, total in totals}
        self.omissions.stirred = stirred.copy()
        self.series |= {name: list(values) for name, values in series.items()}
        self.measured, self.difference, self.spilled, self.scale, self.is_whole = numbers

    def _cross(self, stage: int, span: SubspacePair, wanted: np.ndarray) -> None:
        kept, check, options = self.kept, self.check, self.problem.options
        origin = self.problem.model.starts[stage] + span.start
        first, _, centre, _, last = span.snapshots
        before = kept.in_levels(first)
        self.is_whole &= span.is_whole
        ours = kept.enter(span.start, span.window, span.kept, span.projector)
        theirs = check.enter(span.start, span.window, span.check, span.projector)
        self.omissions.add_projection(*((theirs, ours) if self.is_wide else (ours, theirs)))
        if options.trajectories:
            assert kept.last
            self.subspaces[stage].append(kept.last)

        def observe(times: np.ndarray, states: np.ndarray) -> None:
            self.monitor.observe(origin + times, states[:, 0])

        # Trajectories know only the projected energies, so that error must show in the comparison.
        exact = None if options.trajectories else span.exact
        states = kept.cross(
            wanted,
            max(options.tolerance, _SLACK * self._lost),
            exact,
            observe if self.monitor.active else None,
        )
        if kept.count >= len(span.kept):
            check.state, others = kept.state, states
        else:
            slack = max(options.tolerance, _CHECK_SLACK * self._lost)
            others = check.cross(wanted, slack, None if self.is_wide and exact else span.exact)
        cuts = kept.cut(centre), check.cut(centre)
        self.omissions.add_span(span, cuts, [before, kept.in_levels(last)])
        for state, other in zip(states, others, strict=True):
            self._measure(state, other)

    def _measure(self, state: LowRank, other: LowRank) -> None:
        (weights, kets), (other_weights, other_kets) = state.eigenpairs(), other.eigenpairs()
        read = measure_kets(self.problem, self.measured, np.hstack([kets, other_kets]))
        pairs = {}
        for name, values in read.items():
            pairs[name] = weights @ values[: len(weights)], other_weights @ values[len(weights) :]
            self.scale = max(self.scale, float(np.abs(values).max()))
        if self.problem.output.states:
            pairs["rho"] = tuple(s.basis @ s.inner @ dagger(s.basis) for s in (state, other))
        for name, (value, better) in pairs.items():
            self.series[name].append(value)
            self.difference = max(self.difference, float(np.abs(value - better).max()))
        narrow, wide = (other, state) if self.is_wide else (state, other)
        self.spilled = max(self.spilled, wide.trace - wide.within(narrow.basis).trace().real)
        self.measured += 1

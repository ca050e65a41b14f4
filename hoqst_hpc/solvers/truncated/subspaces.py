"""Dividing a stage into spans, each with a small fixed basis that holds the lowest levels.

These are the paper's truncated subspaces (Supplementary Note 6), with added directions that follow
the turning of the levels. docs/methods/truncation.md has the method.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hoqst_hpc.model.knots import EDGE
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.eigen import DENSE_UP_TO, above_rounding, bohr_frequencies
from hoqst_hpc.numerics.matrices import rough_norm
from hoqst_hpc.numerics.overlaps import overlaps
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.truncated.bases import extended, orthonormaliser, roughly_extended
from hoqst_hpc.solvers.truncated.levels import LevelPath, Levels
from hoqst_hpc.solvers.truncated.projection import Projector
from hoqst_hpc.solvers.truncated.track import Track

_MAX_SUBSPACES = 256  # no span is halved below this share of a stage, which bounds the cost
# Spans tried in a stage, where the check holds the whole space. So many cost about as much as a
# solve in that space, which the result then takes for the rest of the stage.
_TRIES_IF_SMALL = 8
_MAX_TURN = 0.1  # the weight that may turn out of the middle's levels in half a span
_MAX_WOBBLE = 0.1  # of their change: how far controls may stray from the curve through 5 samples
_MAX_CARRIED = 1e-3  # more than this above the kept levels is no dressing of them, and is let go
_CUT_SHARE = 0.02  # of the top level's weight may be missed: as much is lost at the cut anyway
_ASTRAY_SHARE = 0.01  # the same, of the population that has left the kept levels
_LOST_SHARE = 0.1  # the same, of what a track has lost already, which the estimate counts in full
_LEAST_MISS = 1e-13  # below this a missed weight is rounding noise
_TURNED_AWAY = 0.1  # a level with this share outside the middle's has met one from above the cut
# An eigenvector's residual times the root of its weight, and at most, relative to the spectrum's
# width. The first keeps false splittings of degenerate levels well below `secular_tolerance`.
_WEIGHTED_RESIDUAL, _ROUGHEST = 1e-9, 1e-5
_SHARES = np.linspace(0, 1, 5)
_BETWEEN = (np.arange(16) + 0.5) / 16
_THROUGH_SAMPLES = np.vander(_BETWEEN, len(_SHARES)) @ np.linalg.inv(np.vander(_SHARES))


class SubspacePair(NamedTuple):
    """Part of a stage: its levels at five even times, and a basis for each track."""

    start: float
    window: Segment
    snapshots: list[Levels]
    kept: np.ndarray
    check: np.ndarray
    exact: TimeMatrix | None  # has the true energies, where their gaps are equal
    projector: Projector

    @property
    def is_whole(self) -> bool:
        """Whether one of the bases leaves nothing out."""
        return len(self.kept) in (self.kept.shape[1], self.check.shape[1])


class SubspaceSelector:
    """Halves a stage until bases hold its levels. Each span is chosen from the states before it."""

    def __init__(self, problem: Problem, stage: int, kept: Track, check: Track) -> None:
        self.problem, self.kept, self.check = problem, kept, check
        self.segment, self.outputs = problem.model.segments[stage], problem.local_times[stage]
        options = problem.options
        # A seeded ensemble must not depend, even in its last bits, on what was solved before it.
        share = not options.trajectories
        count = max(kept.count, check.count)
        self.path = LevelPath(self.segment.hamiltonian, count + 1, options.eigensolver, share)
        self.projector = Projector(self.segment)
        # Trajectories are many, so for them even a small space is worth truncating.
        is_small = problem.model.dimension <= check.most and not options.trajectories
        self.tries = _TRIES_IF_SMALL if is_small else np.inf
        self.negligible = max(options.tolerance**2, _LEAST_MISS) / 10
        self.sizes = np.array(list(map(rough_norm, self.segment.hamiltonian.matrices)))
        self.accuracy = np.array([_WEIGHTED_RESIDUAL, _ROUGHEST])  # until the weights are known
        self.place: tuple = ()  # of the last span, as plain data

    def spans(self, saved: Sequence = ()) -> Iterator[tuple[SubspacePair, float]]:
        """Yield each span with its end, from the first or from one whose `place` was saved."""
        segment = self.segment
        still = segment.hamiltonian.is_constant or not segment.duration
        if saved:
            first, start, pending, self.accuracy, *bases = saved
            pending = list(pending)
        else:
            first, start, bases = 0, 0.0, []
            pending = [segment.duration] if still else segment.knots[:0:-1].tolist()
        for tried in itertools.count(first):
            if not pending:
                return
            if tried >= self.tries:
                self.place = tried, start, tuple(pending), self.accuracy
                yield self._untruncated(start), segment.duration
                return
            stop = pending[-1]
            forced = (
                still or bool(bases) or stop - start <= 1.01 * segment.duration / _MAX_SUBSPACES
            )
            if span := self._span(start, stop, still, forced):
                if bases:  # levels that are found again differ in their phases at least
                    span, bases = span._replace(kept=bases[0], check=bases[1]), []
                    self.accuracy = saved[3]
                self.place = tried, start, tuple(pending), self.accuracy, span.kept, span.check
                yield span, stop
                start = pending.pop()
                self.path.forget_before(start - EDGE * segment.duration)
            else:
                pending.append((start + stop) / 2)

    def _untruncated(self, start: float) -> SubspacePair:
        """Return the rest of the stage, in the whole space."""
        segment = self.segment
        times = np.linspace(*segment.just_inside(start, segment.duration), len(_SHARES))
        snapshots = [self.path.at(time, self.accuracy) for time in times]
        window, whole = segment.window(start, segment.duration), np.eye(len(snapshots[0].vectors))
        return SubspacePair(start, window, snapshots, whole, whole, None, self.projector)

    def _span(self, start: float, stop: float, still: bool, forced: bool) -> SubspacePair | None:
        segment, kept, check = self.segment, self.kept, self.check
        middle = (start + stop) / 2
        times = np.array([start, (start + middle) / 2, middle, (middle + stop) / 2, stop])
        if not forced and self._wobbles(start, stop):
            return None
        # The controls may jump at a knot.
        inside = np.array(segment.just_inside(start, stop))
        times[[0, -1]] = np.where(np.isin([start, stop], segment.knots), inside, [start, stop])
        times = times * (not still)

        first = self.path.at(times[0], self.accuracy)
        state = kept.in_levels(first)
        populations = state.diagonal().real.clip(0)
        weights = kept.weights(first, populations, segment)
        self.accuracy = np.append(_WEIGHTED_RESIDUAL / np.sqrt(weights), 1).clip(None, _ROUGHEST)
        if not start:
            first = self.path.at(times[0], self.accuracy)
        centre = self.path.at(times[2], self.accuracy)
        core = centre.vectors[:, : kept.cut(centre)]
        top = kept.weights(centre, populations, segment)[-1]
        if not forced and self._miss(core, [first], populations) > _MAX_TURN + top:
            return None
        last = self.path.at(times[4], self.accuracy)
        allowed = self._allowed(start, stop, [first, centre, last], state)
        if self._cut_is_crossed(core, [first, last]):
            allowed += _CUT_SHARE * top
        basis = self._narrow_basis(kept, first, centre, last)
        if not forced and self._miss(basis, [first, last], populations) > allowed:
            return None
        early, late = (self.path.at(time, self.accuracy) for time in times[1::2])
        if not forced and self._miss(basis, [early, late], populations) > allowed:
            return None

        snapshots = [first, early, centre, late, last]
        carries = kept.state.trace - populations.sum() < _MAX_CARRIED
        if kept.count < check.count:
            basis = self._carrying(kept, basis, first) if carries else basis
            other = self._wide_basis(check, snapshots, True)
        else:
            basis = self._wide_basis(kept, snapshots, carries)
            other = self._narrow_basis(check, first, centre, last)
            other = self._carrying(check, other, first) if carries else other
        window = segment.window(start, stop)
        exact = None if still else self._exact(window, snapshots)
        return SubspacePair(start, window, snapshots, basis, other, exact, self.projector)

    def _narrow_basis(
        self, track: Track, first: Levels, centre: Levels, last: Levels
    ) -> np.ndarray:
        """Return the levels at the middle, and the directions in which they turn to both ends."""
        ends = track.weighted([first, last], track.populations(first), self.segment)
        core = centre.vectors[:, : track.cut(centre)]
        return extended(core, ends, track.most, self.negligible)

    def _carrying(self, track: Track, basis: np.ndarray, first: Levels) -> np.ndarray:
        if basis.shape[1] >= track.most:
            return basis
        return extended(basis, [track.carried(first)], track.most, self.negligible)

    def _wide_basis(self, track: Track, snapshots: list[Levels], carries: bool) -> np.ndarray:
        """Return a basis from all five times, so that it does not share the narrow one's error."""
        first, early, centre, late, last = snapshots
        if len(centre.vectors) <= track.most:
            return np.eye(len(centre.vectors))
        others = track.weighted([first, early, late, last], track.populations(first), self.segment)
        wanted = [*others, track.carried(first)] if carries else others
        core = centre.vectors[:, : track.cut(centre)]
        return extended(core, wanted, track.most, self.negligible)

    def _miss(self, basis: np.ndarray, snapshots: list[Levels], populations: np.ndarray) -> float:
        """Return the mean weight of the levels at some times that lies outside a basis."""
        missed = 0.0
        for vectors, roots in self.kept.weighted(snapshots, populations, self.segment):
            held = np.linalg.norm(overlaps(basis, vectors), axis=0) ** 2
            missed += (np.einsum("ik,ik->k", vectors.conj(), vectors).real - held) @ roots**2
        return missed / len(snapshots)

    def _cut_is_crossed(self, core: np.ndarray, ends: list[Levels]) -> bool:
        held = [overlaps(core, levels.vectors[:, : self.kept.cut(levels)]) for levels in ends]
        return bool((np.linalg.norm(np.hstack(held), axis=0) ** 2 < 1 - _TURNED_AWAY).any())

    def _allowed(
        self, start: float, stop: float, snapshots: list[Levels], state: np.ndarray
    ) -> float:
        """Return the weight that a basis may miss.

        Populations are off by that weight, and amplitudes by its root. Times the `extent` of the
        energies, it is a false shift of each level, and a false coupling between any two.
        """
        problem, tolerance = self.problem, self.problem.options.tolerance
        count = min(len(state) + 1, snapshots[0].known)
        energies = np.array([levels.energies[:count] for levels in snapshots])
        extent = np.ptp(energies, axis=1).max()
        occupied = np.flatnonzero(state.diagonal().real > tolerance).max(initial=0)
        gap = np.diff(energies[:, : occupied + 2]).min()
        mixing = extent * (stop - start) / (1 + gap * (stop - start))
        lost = 1 - min(self.kept.state.trace, self.check.state.trace)
        population = max(tolerance, _LOST_SHARE * lost)
        allowed = min(population, np.sqrt(population) / (1 + mixing))
        if not self.segment.channels:  # nothing damps an error of phase
            coherence = np.linalg.norm(np.triu(state, 1))
            allowed = min(allowed, tolerance / (1 + coherence * extent * problem.model.duration))
        if problem.output.states or ((self.outputs > start) & (self.outputs < stop)).any():
            allowed = min(allowed, tolerance**2)
        astray = min(_ASTRAY_SHARE * (1 - state.trace().real), tolerance)
        return max(allowed, astray, _LEAST_MISS)

    def _wobbles(self, start: float, stop: float) -> bool:
        """Tell whether the Hamiltonian does something between the samples that they do not show."""
        hamiltonian = self.segment.hamiltonian
        first, last = self.segment.just_inside(start, stop)
        values = hamiltonian.coefficients(first + (last - first) * np.append(_SHARES, _BETWEEN))
        samples, between = np.split(values, [len(_SHARES)])
        sizes = self.sizes
        stray = np.abs(between - _THROUGH_SAMPLES @ samples).max(axis=0) @ sizes
        noise = _LEAST_MISS * np.abs(samples).max(axis=0) @ sizes
        return bool(stray > _MAX_WOBBLE * np.ptp(samples, axis=0) @ sizes + noise)

    def _exact(self, window: Segment, snapshots: list[Levels]) -> TimeMatrix | None:
        """Return a Hamiltonian with the true energies, if different transitions share a frequency.

        Their interference needs frequencies equal to `secular_tolerance`, which a basis that is
        good enough for all else does not give. Degenerate levels need no such help.
        """
        options, count = self.problem.options, self.kept.count
        if (
            count >= window.hamiltonian.dimension
            or not window.channels
            or not any(
                _has_equal_gaps(levels.energies[:count], options.secular_tolerance)
                for levels in snapshots[1::2]
            )
        ):
            return None
        if window.hamiltonian.dimension <= DENSE_UP_TO // 2:
            return window.hamiltonian
        columns = [levels.vectors[:, : self.kept.cut(levels)] for levels in snapshots]
        core = columns.pop(2)
        others = [(vectors, np.ones(vectors.shape[1])) for vectors in columns]
        basis = roughly_extended(core, others, 5 * self.kept.most, 1e-12)
        return window.hamiltonian.transformed(self.projector.onto(basis, orthonormaliser(basis)))


def _has_equal_gaps(energies: np.ndarray, tolerance: float) -> bool:
    tolerance = above_rounding(tolerance, energies)
    distinct = energies[np.diff(energies, prepend=-np.inf) > tolerance]
    gaps = np.sort(bohr_frequencies(distinct)[np.triu_indices(len(distinct), 1)])
    return bool((np.diff(gaps) <= tolerance).any())

"""The populations along a timeline with some number of levels, and the estimates of its errors.

A defect counts by what is left of it at the next output time. So a part of an anneal that the bath
makes the system forget needs few nodes.
"""

import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np

from hoqst_hpc.model.states import boltzmann_weights
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.solvers.common_work import known, remembered
from hoqst_hpc.solvers.populations.operators import Place, rounded
from hoqst_hpc.solvers.populations.rates import NoiseRates
from hoqst_hpc.solvers.populations.spectra import LevelData, eigenvectors, level_data
from hoqst_hpc.solvers.populations.step import (
    MovingStep,
    StepMatrices,
    constant_matrices,
    memory_of,
    moving_matrices,
)
from hoqst_hpc.solvers.populations.timeline import Junction, Readout, Timeline, TimeStep
from hoqst_hpc.solvers.problem.initial_state import initial_kets
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.units import RAD_PER_NS_PER_MK

_SPARE_BITS = 10  # beyond the tolerance, in the durations that name a step
_VELOCITY_BITS = 14  # with equal places and durations, the velocities only confirm a step's name


class Errors(NamedTuple):
    """Populations that may be misplaced at the worst output time."""

    grid: float
    escaped: float  # a bound, from all that may have gone beyond the cut; it may exceed 1
    dephased: float  # the transitions that dephasing adds in the AME
    by_step: dict[TimeStep, float]  # the parts of `grid`
    memories: list[float]  # how much of a disturbance after each item reaches the next output
    carried: list[float]  # and how much of one at each output reaches the next


class RateSolution:
    """`computed` levels are in the table, of which the lowest `count` are used."""

    def __init__(self, problem: Problem, timeline: Timeline, count: int, computed: int) -> None:
        self.problem, self.timeline, self.count, self.computed = problem, timeline, count, computed
        self._rows: dict[str, LevelData] = {}
        self._build_matrices()
        self.density, self._outside = self._start()
        self.maps = [self._map(item) for item in timeline]
        self.populations = [self.density.diagonal().real]  # before each item, and at the end
        for matrix in self.maps:
            before = self.populations[-1]
            self.populations.append(before if matrix is None else matrix @ before)

    @property
    def outputs(self) -> np.ndarray:
        pairs = zip(self.timeline, self.populations, strict=False)
        return np.array([p for item, p in pairs if isinstance(item, Readout)])

    @property
    def lost(self) -> float:
        return max(1 - float(self.populations[-1].sum()), 0.0)

    def matrices(self, step: TimeStep) -> StepMatrices:
        return cast(StepMatrices, step.known[self.count, self.computed])

    def row(self, place: Place) -> LevelData:
        self._fetch([place])
        return self._rows[place.key]

    def vectors(self, place: Place) -> np.ndarray:
        (row,) = level_data([place], self.computed)
        return eigenvectors(place, row)[:, : self.row(place).whole]

    def overlaps(self, junction: Junction) -> np.ndarray:
        """Return the amplitudes from the levels before a junction to those after it."""
        assert junction.before
        return self._entering(junction, self.vectors(junction.before.place), self.count)

    @functools.cached_property
    def errors(self) -> Errors:
        by_step, memories = {}, [1.0] * len(self.timeline)
        escapes = []
        spans: list[np.ndarray] = []  # between outputs: the three errors, and the memory
        adjoint = np.eye(self.count)
        for index in reversed(range(len(self.timeline))):
            item, matrix = self.timeline[index], self.maps[index]
            if isinstance(item, Readout):
                adjoint = np.eye(self.count)
                spans.append(np.array([0.0, 0.0, 0.0, 1.0]))
            memory = memories[index] = spans[-1][3]
            if isinstance(item, TimeStep):
                matrices, before = self.matrices(item), self.populations[index]
                escape, strayed = np.abs(matrices.tallies @ before)
                defects = np.abs((matrices.defects @ before) @ adjoint.T)
                error = defects[:2].sum(axis=0).max() + strayed * memory
                by_step[item] = max(error, item.least_error)
                escapes.append((escape, matrices.headroom))
                escape *= min(memory, matrices.memory)
                spans[-1][:3] += by_step[item], escape, defects[2:].sum() / 2
            if matrix is not None:
                adjoint = adjoint @ matrix
                spans[-1][3] = memory_of(adjoint)
        sums = worst = np.array([0.0, self._outside, 0.0])
        for span in reversed(spans):
            sums = span[3] * sums + span[:3]
            worst = np.maximum(worst, sums)
        carried = [*(span[3] for span in spans[-2::-1]), 0.0]
        # The levels kept may forget what the others do not, but those hold a thermal share at most.
        held, total = 0.0, self._outside + sum(escape for escape, _ in escapes)
        for escape, headroom in reversed(escapes):
            held = max(held, min(held + escape, self._thermal_share(headroom)))
        escaped = min(total, worst[1] + held)
        return Errors(worst[0], escaped, worst[2], by_step, memories, carried)

    def _thermal_share(self, headroom: float) -> float:
        """Bound what the levels beyond the cut can hold; infinity if the noise is not thermal."""
        segment = self.problem.model.segments[0]
        temperatures = [channel.bath.temperature for channel in segment.channels]
        if segment.jumps or None in temperatures:
            return math.inf
        energy = RAD_PER_NS_PER_MK * max(cast(list[float], temperatures), default=0)
        return self.problem.model.dimension * math.exp(-headroom / max(energy, 1e-100))

    def _start(self) -> tuple[np.ndarray, float]:
        """Return ρ(0) in the levels, and a bound on the share of it that they cannot show."""
        problem, junction = self.problem, cast(Junction, self.timeline[0])
        if not isinstance(initial := problem.model.initial, str):
            amplitudes = self._entering(junction, initial_kets(problem))
            return amplitudes @ dagger(amplitudes), 0.0
        row = self.row(junction.after.place)
        is_used = np.arange(self.count) < row.whole
        if initial == "ground":
            weights = 1.0 * (row.levels == 0)
            return np.diag(weights * is_used / weights.sum()), 0.0
        energies = np.append(row.energies, min(row.cut, 1e100))
        weights = boltzmann_weights(
            energies, problem.gibbs_temperature, problem.options.secular_tolerance
        )
        inside = weights[:-1] * is_used
        outside = (problem.model.dimension - row.whole) * weights[-1]
        return np.diag(inside / (inside.sum() or 1)), outside

    def _entering(self, junction: Junction, kets: np.ndarray, columns: int = 0) -> np.ndarray:
        for pulse in junction.pulses:
            kets = pulse @ kets
        found = dagger(self.vectors(junction.after.place)) @ kets
        return np.pad(found, ((0, self.count - len(found)), (0, max(columns - found.shape[1], 0))))

    def _map(self, item: TimeStep | Junction | Readout) -> np.ndarray | None:
        if isinstance(item, TimeStep):
            return self.matrices(item).propagator
        if isinstance(item, Readout) or not item.before or item.keeps_levels:
            return None
        if (self.count, self.computed) not in item.known:
            item.known[self.count, self.computed] = np.abs(self.overlaps(item)) ** 2
        return item.known[self.count, self.computed]

    def _fetch(self, places: Sequence[Place]) -> None:
        if new := [place for place in places if place.key not in self._rows]:
            for place, row in zip(new, level_data(new, self.computed), strict=True):
                self._rows[place.key] = (
                    row if self.count == self.computed else row.lowest(self.count)
                )

    def _build_matrices(self) -> None:
        """Find the matrices of the steps that are new, asking for all their rows at once."""
        size = self.count, self.computed
        new = [
            item for item in self.timeline if isinstance(item, TimeStep) and size not in item.known
        ]
        for part in dict.fromkeys(step.part for step in new):
            part.prepare([x for s in new if s.part is part and not s.held for x in s.nodes])
        baths = tuple(channel.bath for channel in self.problem.model.segments[0].channels)
        bits = _SPARE_BITS - math.floor(math.log2(self.problem.options.tolerance))
        keys: dict[TimeStep, Hashable] = {}
        wanted: dict[Hashable, tuple[list[Place], np.ndarray, np.ndarray]] = {}
        for step in new:
            places, durations, velocities = step.samples()
            durations = rounded(durations, bits)
            motion = durations.tobytes(), rounded(velocities, _VELOCITY_BITS).tobytes()
            key: Hashable = size, baths, motion, *(place.key for place in places)
            if matrices := known(key):
                step.known[size] = matrices
            else:
                keys[step] = key
                wanted.setdefault(key, (places, durations, velocities))
        self._fetch([place for places, _, _ in wanted.values() for place in places])
        made: dict[Hashable, StepMatrices] = {}
        for terms, group in itertools.groupby(wanted, lambda key: wanted[key][0][0].terms):
            noise, moving = NoiseRates(terms, baths), {}
            for key in group:
                places, durations, velocities = wanted[key]
                rows = [self._rows[place.key] for place in places]
                if len(rows) > 1:
                    moving[key] = MovingStep(rows, durations, velocities)
                else:
                    made[key] = constant_matrices(rows[0], durations.sum(), noise)
            made |= zip(moving, moving_matrices(moving.values(), noise), strict=True)
        for step, key in keys.items():
            step.known[size] = remembered(key, functools.partial(made.get, key))

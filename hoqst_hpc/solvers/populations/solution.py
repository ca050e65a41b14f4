"""The populations along a timeline, with some number of levels."""

import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np

from hoqst_hpc.model.observables import Level
from hoqst_hpc.model.states import boltzmann_weights
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.solvers.common_work import known, remembered
from hoqst_hpc.solvers.populations.errors import Errors, errors_along
from hoqst_hpc.solvers.populations.operators import Place, rounded
from hoqst_hpc.solvers.populations.rates import NoiseRates
from hoqst_hpc.solvers.populations.spectra import LevelData, eigenvectors, level_data
from hoqst_hpc.solvers.populations.step import (
    MovingStep,
    StepMatrices,
    constant_matrices,
    moving_matrices,
)
from hoqst_hpc.solvers.populations.timeline import Junction, Readout, Timeline, TimeStep
from hoqst_hpc.solvers.problem.initial_state import initial_kets
from hoqst_hpc.solvers.problem.problem import Problem

_SPARE_BITS = 10  # beyond the tolerance, in the durations that name a step
_VELOCITY_BITS = 14  # with equal places and durations, the velocities only confirm a step's name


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

    @functools.cached_property
    def needs_vectors(self) -> bool:
        """Whether the outputs are more than populations of levels."""
        output = self.problem.output
        return output.states or not all(isinstance(o, Level) for o in output.observables.values())

    def matrices(self, step: TimeStep) -> StepMatrices:
        return step.known[self.count, self.computed]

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
        size, model = (self.count, self.computed), self.problem.model
        return errors_along(model, self.timeline, size, self.maps, self.populations, self._outside)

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

    @functools.cached_property
    def _measured(self) -> list[Place]:
        """Return the places at which the outputs need eigenvectors."""
        readouts = (i for i in self.timeline if isinstance(i, Readout) and self.needs_vectors)
        return list({item.node.place.key: item.node.place for item in readouts}.values())

    def _fetch(self, places: Sequence[Place]) -> None:
        if new := [place for place in places if place.key not in self._rows]:
            rows = level_data(new, self.computed, self._measured)
            for place, row in zip(new, rows, strict=True):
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
            step.known[size] = remembered(key, functools.partial(made.__getitem__, key))

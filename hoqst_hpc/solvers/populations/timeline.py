"""A model's timeline as a list of steps, junctions and output times."""

import functools
import itertools
from dataclasses import dataclass, field

import numpy as np

from hoqst_hpc.model.segment import Segment
from hoqst_hpc.numerics.matrices import Matrix, largest_entry
from hoqst_hpc.solvers.populations.nodes import Nodes, RampNode, SmoothPart, halves, smooth_parts
from hoqst_hpc.solvers.populations.operators import OperatorTerms, Place
from hoqst_hpc.solvers.populations.step import StepMatrices
from hoqst_hpc.solvers.problem.options import Options
from hoqst_hpc.solvers.problem.problem import Problem

_ROUNDING = 1e-13
# Halving a step divides its error by far less, so an estimate that falls further is an accident.
_LARGEST_GAIN = 256


@dataclass(eq=False)
class TimeStep:
    """The nodes of one step. In a pause, `held` is the place, and the nodes give only the time."""

    part: SmoothPart
    nodes: Nodes
    held: Place | None = None
    least_error: float = 0.0
    known: dict[tuple[int, int], StepMatrices] = field(default_factory=dict)  # by their levels

    @property
    def can_split(self) -> bool:
        return not self.held and self.part.can_split(self.nodes)

    def samples(self) -> tuple[list[Place], np.ndarray, np.ndarray]:
        """Return the places, the times between them and the velocities; one place if it holds."""
        durations = np.abs(np.diff(self.nodes)) * self.part.ns_per_unit
        if self.held:
            return [self.held], durations.sum(keepdims=True), np.zeros(0)
        places, velocities = zip(*self.part.nodes(self.nodes), strict=True)
        if len({place.key for place in places}) == 1:
            return [places[0]], durations.sum(keepdims=True), np.zeros(0)
        return list(places), durations, np.array(velocities)

    def split(self, error: float) -> list["TimeStep"]:
        return [
            TimeStep(self.part, half, None, error / _LARGEST_GAIN) for half in halves(self.nodes)
        ]


@dataclass(frozen=True)
class Junction:
    """An instant at which a pulse acts, or the operators or their velocity change.

    With no `before`, the model's own state enters here.
    """

    before: RampNode | None
    after: RampNode
    pulses: tuple[Matrix, ...]
    known: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    @property
    def keeps_levels(self) -> bool:
        return (
            bool(self.before and self.before.place.key == self.after.place.key) and not self.pulses
        )


@dataclass(frozen=True)
class Readout:
    node: RampNode


Timeline = list[TimeStep | Junction | Readout]


def timeline_of(problem: Problem, options: Options) -> Timeline:
    """Return the timeline up to the last output time. It begins with a junction."""
    timeline: Timeline = []
    here: RampNode | None = None
    pulses: tuple[Matrix, ...] = ()
    for segment, times in zip(problem.model.segments, problem.local_times, strict=True):
        parts = _parts(segment, options)
        if not timeline and isinstance(problem.model.initial, str):
            here = _resting(parts[0].nodes([parts[0].coordinate(0.0)])[0].place)
            timeline.append(Junction(None, here, ()))
        pulses += () if segment.pulse is None else (segment.pulse,)
        if not segment.duration and not len(times):
            continue
        wanted = np.split(times, np.searchsorted(times, [part.times[0] for part in parts[1:]]))
        for part, outputs in zip(parts, wanted, strict=True):
            start = part.coordinate(part.times[0])
            (first,) = part.nodes([start])
            held = None
            if segment.is_constant:
                # A pause goes on in the levels that the ramp before it has reached.
                held = here.place if here and _is_at(here.place, segment) else first.place
                first = _resting(held)
            timeline.append(Junction(here, first, pulses))
            here, pulses = first, ()
            for time, is_output in (*zip(outputs, itertools.repeat(True)), (part.times[1], False)):
                stop = part.coordinate(time)
                if part.tells_apart(start, stop):
                    timeline += [TimeStep(part, nodes, held) for nodes in part.steps(start, stop)]
                    start, here = stop, here if held else part.nodes([stop])[0]
                if is_output:
                    timeline.append(Readout(here))
    while not isinstance(timeline[-1], Readout):
        timeline.pop()
    return timeline


def _parts(segment: Segment, options: Options) -> list[SmoothPart]:
    # A user's function may give other values the next time.
    is_fixed = not segment.user_formulas and options.eigensolver is None
    return (_known_parts if is_fixed else _known_parts.__wrapped__)(segment, options)


@functools.lru_cache(32)
def _known_parts(segment: Segment, options: Options) -> list[SmoothPart]:
    return smooth_parts(segment, OperatorTerms.of(segment, options))


def _resting(place: Place) -> RampNode:
    return RampNode(place, np.zeros(len(place.live)))


def _is_at(place: Place, segment: Segment) -> bool:
    """Tell whether a constant stage has the operators of a place."""
    pairs = zip(place.terms.combined(place.coefficients), segment.operators, strict=True)
    return all(
        matrix is (own := operator.matrices[0])
        or largest_entry(matrix - own) <= _ROUNDING * largest_entry(own)
        for matrix, operator in pairs
    )

"""Stages cut into parts on which the coefficients are smooth, and the nodes along a part.

A node is a binary fraction of the control that the stage ramps, with as few digits as will do. So
ramps of any speed, direction and extent ask for the same places.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hoqst_hpc.errors import SolverError
from hoqst_hpc.model.formula import Call, walk
from hoqst_hpc.model.knots import EDGE, subdivided
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.solvers.populations.operators import OperatorTerms, Place
from hoqst_hpc.solvers.populations.radau import interpolation
from hoqst_hpc.solvers.populations.spectra import is_costly

MAX_STEPS = 20_000

_NARROWEST = 1e-11  # of a stage: nodes that are closer differ by little more than rounding
_WIDEST = 0.25  # of a stage, or of a control that is ramped by less than 1
_CENTRE = 0.3, 0.7  # a new node lies within these shares of the gap between two others
_DIFFERENCE = 1e-7  # of a stage, for the velocities of the coefficients
_JUMP, _KINK = 1e-7, 1e-2  # of a coefficient's range, and of its largest velocity
_PROBES = 16  # between two knots
_ROUGH = 2e-2  # of a coefficient's range: the nodes of a step never miss more
# The knots in a step, and the share of that range that may go unseen. A measured table is rough
# throughout, which the nodes do sample; following each of its kinks is left to the error estimate.
_STRICT, _ROUGH_TABLE = (2, 1e-4), (32, 3e-3)
_IDLE = 1e-2  # of a coefficient's mean pace: one that moves less is not what changes the rates

Nodes = tuple[float, float, float, float, float]


class RampNode(NamedTuple):
    place: Place
    velocity: np.ndarray  # of the coefficients of the Hamiltonian, in 1/ns


class SmoothPart:
    """The part of a stage between two times, in a coordinate that is linear in time."""

    def __init__(
        self, segment: Segment, terms: OperatorTerms, times: tuple[float, float], inset: np.ndarray
    ) -> None:
        self.segment, self.terms, self.times = segment, terms, times
        self._inside = times[0] + inset[0], times[1] - inset[1]
        self._first, self._last = _ramp(segment)
        self.ns_per_unit = segment.duration / abs(self._last - self._first)
        self._nodes: dict[float, RampNode] = {}
        self._cuts: dict[tuple[float, float], list[Nodes]] = {}
        self._slips: dict[Nodes, float] = {}

    def coordinate(self, time: float) -> float:
        share = time / self.segment.duration if self.segment.duration else 1.0
        return self._first * (1 - share) + self._last * share

    def nodes(self, coordinates: Sequence[float]) -> list[RampNode]:
        self.prepare(coordinates)
        return [self._nodes[x] for x in coordinates]

    def prepare(self, coordinates: Iterable[float]) -> None:
        """Evaluate many nodes at once."""
        if not (new := [x for x in coordinates if x not in self._nodes]):
            return
        times = self._time(np.array(new))
        values = _coefficients(self.segment, times)
        around = (times[:, None] + np.outer(_differences(self.segment, times), [-1, 1])).clip(
            *self._inside
        )
        nearby = self.segment.hamiltonian.coefficients(around)
        velocities = np.diff(nearby, axis=1)[:, 0] / np.maximum(np.diff(around), 1e-300)
        acting = np.abs(nearby).max(axis=1) > 0
        for x, row, live, velocity in zip(new, values, acting, velocities, strict=True):
            self._nodes[x] = RampNode(Place(self.terms, row, tuple(live.tolist())), velocity)

    def steps(self, start: float, stop: float) -> list[Nodes]:
        """Cut the time between two coordinates into steps whose nodes miss no feature."""
        if (start, stop) not in self._cuts:
            waiting, done = [nodes_between(start, stop)], []
            while waiting:
                nodes = waiting.pop()
                if not self.segment.is_constant and self.can_split(nodes) and self._hides(nodes):
                    waiting += reversed(halves(nodes))
                else:
                    done.append(nodes)
                if len(done) > MAX_STEPS:
                    raise SolverError(
                        f"a stage has over {MAX_STEPS:,} features, such as periods of a drive. An "
                        "equation for populations cannot follow that; slow the drive down."
                    )
            self._cuts[start, stop] = done
        return self._cuts[start, stop]

    def slip(self, nodes: Nodes) -> float:
        """Return the shift in time, as a share of the step, that a table's roughness amounts to.

        Between the nodes, a coefficient runs ahead of their polynomial or behind it.
        """
        if not self.segment.table_rows.size:
            return 0.0
        if nodes not in self._slips:
            at = self._time(np.array(nodes))
            times, own, missed = self._missed(nodes, at)
            times, first = np.unique(np.append(at, times), return_index=True)
            missed = np.vstack([0 * own, missed])[first]
            areas = np.cumsum(np.diff(times)[:, None] * (missed[1:] + missed[:-1]) / 2, axis=0)
            length = at[-1] - at[0]
            changes = np.abs(own - own[0]).max(axis=0)
            changes += _IDLE * self._ranges * length / self.segment.duration
            shares = np.abs(areas) / np.maximum(changes * length, 1e-300)
            self._slips[nodes] = min(float(shares.max(initial=0)), 1.0)
        return self._slips[nodes]

    def can_split(self, nodes: Nodes) -> bool:
        return self.tells_apart(nodes[0], nodes[-1], 100 * _NARROWEST)

    def tells_apart(self, start: float, stop: float, share: float = _NARROWEST) -> bool:
        scale = max(abs(self._first), abs(self._last), abs(self._last - self._first))
        return abs(stop - start) > (0 if self.segment.is_constant else share * scale)

    def _time(self, coordinates: np.ndarray) -> np.ndarray:
        shares = (coordinates - self._first) / (self._last - self._first)
        return (shares * self.segment.duration).clip(*self._inside)

    @functools.cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Times at which every feature shows, and the coefficients there."""
        times = np.union1d(subdivided(self.segment.knots, _PROBES), self.segment.table_rows)
        return times, _coefficients(self.segment, times)

    @functools.cached_property
    def _ranges(self) -> np.ndarray:
        _, values = self._probes
        return np.abs(values - values[0]).max(axis=0) + 1e-9 * np.abs(values[0])

    def _missed(self, nodes: Nodes, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the probes in a step, the nodes' coefficients, and their error at the probes."""
        times, values = self._probes
        inside = slice(np.searchsorted(times, at[0], "right"), np.searchsorted(times, at[-1]))
        own = np.array([node.place.coefficients for node in self.nodes(nodes)])
        rises = interpolation(at, times[inside]) @ (own - own[0])  # exact for a constant
        return times[inside], own, rises - (values[inside] - own[0])

    def _hides(self, nodes: Nodes) -> bool:
        at, (times, _) = self._time(np.array(nodes)), self._probes
        if abs(nodes[-1] - nodes[0]) > _WIDEST * max(1.0, abs(self._last - self._first)):
            return True
        if np.searchsorted(times, at[0], "right") >= np.searchsorted(times, at[-1]):
            return False
        is_lenient = self.segment.table_rows.size and is_costly(self.terms.dimension)
        most_knots, unseen = _ROUGH_TABLE if is_lenient else _STRICT
        if np.diff(np.searchsorted(self.segment.knots, at[[0, -1]]))[0] > most_knots:
            return True
        _, own, missed = self._missed(nodes, at)
        # What a parabola misses at the nodes is seen by the estimate of the error.
        seen = np.abs(interpolation(at[::2], at) @ own[::2] - own).max(axis=0)
        allowed = np.clip(seen, unseen * self._ranges, _ROUGH * self._ranges)
        return bool((np.abs(missed) > allowed).any())


def smooth_parts(segment: Segment, terms: OperatorTerms) -> list[SmoothPart]:
    """Cut a stage where a coefficient or its velocity jumps."""
    duration = segment.duration
    if segment.is_constant or not duration:
        return [SmoothPart(segment, terms, (0.0, duration), np.zeros(2))]
    knots, margin = segment.knots, EDGE * duration
    reach = margin + np.outer(_differences(segment, knots), [1, 0])
    times = np.hstack([knots[:, None] - reach, knots[:, None] + reach[:, ::-1]]).clip(0, duration)
    values = _coefficients(segment, times)
    slopes = np.diff(values, axis=1)[:, ::2] / (reach[:, :1, None] - margin)
    probed = _coefficients(segment, subdivided(knots, _PROBES))
    ranges = np.abs(probed - probed[0]).max(axis=0) + 1e-6 * np.abs(probed[0])
    steepest = np.maximum(np.abs(slopes).max(axis=(0, 1)), ranges / duration)
    jumps = (np.abs(values[:, 2] - values[:, 1]) > _JUMP * ranges + 4 * margin * steepest).any(1)
    breaks = jumps | (np.abs(slopes[:, 1] - slopes[:, 0]) > _KINK * steepest).any(axis=1)
    breaks[[0, -1]] = True
    return [
        SmoothPart(segment, terms, (knots[first], knots[last]), margin * jumps[[first, last]])
        for first, last in itertools.pairwise(np.flatnonzero(breaks))
    ]


def nodes_between(start: float, stop: float) -> Nodes:
    return _around(start, _between(start, stop), stop)


def halves(nodes: Nodes) -> tuple[Nodes, Nodes]:
    return _around(*nodes[:3]), _around(*nodes[2:])


def _around(start: float, middle: float, stop: float) -> Nodes:
    return start, _between(start, middle), middle, _between(middle, stop), stop


def _between(start: float, stop: float) -> float:
    """Return the binary fraction with the fewest digits near the middle."""
    if not (width := abs(stop - start)):
        return start
    low, high = (min(start, stop) + share * width for share in _CENTRE)
    step = 2.0 ** math.ceil(math.log2(max(abs(low), abs(high), width)))
    while (found := math.ceil(low / step) * step) > high:
        step /= 2
    return found


def _ramp(segment: Segment) -> tuple[float, float]:
    """Return the ends of the first control that is ramped, or else 0 and 1."""
    formulas = (formula for operator in segment.operators for formula in operator.formulas)
    for node in itertools.chain.from_iterable(map(walk, formulas)):
        if isinstance(node, Call) and node.function == "ramp":
            first, last = node.arguments[2:]
            if abs(last - first) > 1e-3 * max(abs(first), abs(last)):
                return first, last
    return 0.0, 1.0


def _coefficients(segment: Segment, times: np.ndarray) -> np.ndarray:
    columns = [
        np.full((*times.shape, 1), a.formulas[0]) if a.is_constant else a.coefficients(times)
        for a in segment.operators
    ]
    return np.concatenate(columns, axis=-1)


def _differences(segment: Segment, times: np.ndarray) -> np.ndarray:
    """Return steps for finite differences, short against any feature nearby."""
    widths = np.diff(segment.knots)
    narrower = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    local = np.interp(times, segment.knots, narrower)
    return np.clip(1e-4 * local, EDGE * segment.duration, _DIFFERENCE * segment.duration)

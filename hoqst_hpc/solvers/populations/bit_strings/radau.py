"""Radau IIA steps of order 7 through one stage; docs/methods/bit-strings.md has the method.

Errors are sums of sizes over the states. In that norm a rate equation never enlarges an error, and
it bounds the error of every observable of norm 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from hoqst_hpc.errors import SolverError
from hoqst_hpc.model.knots import subdivided
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.numerics.rules import GaussRule
from hoqst_hpc.solvers.populations.bit_strings.kernels import NODES
from hoqst_hpc.solvers.populations.bit_strings.rates import FlipRates, over_states

MAX_STEPS = 200_000
_SHORTEST = 1e-15  # of the time reached: a shorter step would not advance it
_ROUNDING = 1e-13  # relative, in a control; and the least error that is asked of a step
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 4.0, 0.1
# The error jumps when a step takes in one more row of a rough table. So after such a step fails,
# the next stay below a share of its length, and that ceiling rises slowly.
_CEILING, _RECOVERY = 0.7, 1.08

# Shares of the tolerance. Errors that add up get the step's own share of it, from `_share`.
_INSIDE_A_STEP = 0.3  # for errors that an output may show, and that the next step does not inherit
_INHERITED = 1 / 30  # the error at a step's end is of order 8, that inside it of order 5
_LINEAR_SOLVE = 0.1
_ESTIMATE_ACCURACY = 0.3

_NODES = (np.sort(legendre.legroots([0] * (NODES - 1) + [-1, 1]).real) + 1) / 2
_POWERS = np.arange(1, NODES + 1)
_TO_POWERS = np.linalg.inv(_NODES[:, None] ** _POWERS)
# The defect is read between the nodes. It acts for about a quarter of the step before it turns.
_PROBES = (_NODES[:2] + _NODES[1:3]) / 2
_ACTING_TIMES = np.array([0.25, 0.25, 1.0, 1.0])
_SMOOTH = GaussRule(2 * NODES - 1)  # the nodes integrate its polynomials exactly
_BETWEEN_ROWS = GaussRule(4)
_LEAST_PARTS = 8


def _values(fractions: np.ndarray) -> np.ndarray:
    """Return the matrix from changes at the nodes to changes at these fractions of the step."""
    return fractions[:, None] ** _POWERS @ _TO_POWERS


def _slopes(fractions: np.ndarray) -> np.ndarray:
    return _POWERS * fractions[:, None] ** (_POWERS - 1) @ _TO_POWERS


_DERIVATIVE = _slopes(_NODES)


@dataclass(frozen=True)
class PopulationStep:
    start: float
    stop: float
    populations: np.ndarray  # at the start
    changes: np.ndarray  # from there to each node

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the populations as (state, time)."""
        return self.at_fractions((times - self.start) / (self.stop - self.start))

    def at_fractions(self, fractions: np.ndarray) -> np.ndarray:
        return self.populations[:, None] + self.changes @ _values(fractions).T

    @property
    def final(self) -> np.ndarray:
        return self.populations + self.changes[:, -1]


class RadauSteps:
    """Steps through the stages of one solve, which share its tolerance."""

    def __init__(self, tolerance: float, duration: float) -> None:
        self.tolerance, self.duration = tolerance, duration
        self.count = 0
        self._ceiling = duration

    def through(
        self, segment: Segment, rates: FlipRates, state: np.ndarray, time: float = 0.0
    ) -> Iterator[PopulationStep]:
        length, last = segment.duration, None
        rows, self._ceiling = segment.table_rows, segment.duration
        for knot in segment.knots[1:]:
            while time < knot:
                self._check_progress(time, length)
                stop = min(time + min(length, self._ceiling), knot)
                # A table is smooth only between its rows, so a step ends on one where it can.
                inside = rows[(rows > time + 1e-9 * length) & (rows <= stop)]
                stop = inside[-1] if inside.size and stop < knot else stop
                step, excess = self._attempt(segment, rates, time, stop, state, last)
                factor = float(np.clip(_SAFETY / max(excess, 1e-9), _MOST_SHRINKING, _MOST_GROWTH))
                if step is None:
                    length = factor * (stop - time)
                    continue
                length = max(factor * (stop - time), min(factor, 1) * length)
                self._ceiling = min(_RECOVERY * self._ceiling, segment.duration)
                time, state, last = stop, step.final, step
                self.count += 1
                yield step

    def _check_progress(self, start: float, length: float) -> None:
        if self.count >= MAX_STEPS or length <= _SHORTEST * start:
            raise SolverError(
                f"after {self.count:,} steps, the rates of the flips need steps of "
                f"{length:.2g} ns at {start:g} ns into a stage. Smooth the coefficients or "
                "the bath's spectrum, or raise `tolerance`."
            )

    def _share(self, length: float) -> float:
        """Return a step's share of the tolerance. A thousand steps' shares sum to about 1."""
        return (length / self.duration + 1 / (20 + self.count)) / 5

    def _attempt(
        self,
        segment: Segment,
        rates: FlipRates,
        start: float,
        stop: float,
        state: np.ndarray,
        last: PopulationStep | None,
    ) -> tuple[PopulationStep | None, float]:
        """Return the step if it is good, and its length over the longest that would be."""
        length = stop - start
        survey = _Survey(segment, rates, start, stop)
        if (swept := rates.sweep(survey.fine, _SAFETY / _MOST_GROWTH)) > 1:
            return None, swept
        guess = np.zeros((len(state), NODES))
        if last and (ratio := length / (last.stop - last.start)) <= 2 * _MOST_GROWTH:
            guess = last.at_fractions(1 + ratio * _NODES) - state[:, None]
        source = rates.flow(survey.at_nodes, state[:, None] + guess)
        source -= guess @ (_DERIVATIVE.T / length)
        share = self._share(length)
        allowed = _LINEAR_SOLVE * max(share * self.tolerance, _ROUNDING) / length
        correction = rates.solve(_DERIVATIVE / length, source, allowed)
        if correction is None:
            return None, _MOST_GROWTH
        step = PopulationStep(start, stop, state, guess + correction)
        smooth, rough = self._errors(rates, step, survey, share).reshape(2, -1).max(axis=1)
        if rough > 1 and survey.spans_a_row:
            self._ceiling = _CEILING * length
        excess = max(smooth, rough) ** (1 / (NODES + 1))
        return (step if excess <= 1 else None), max(excess, swept)

    def _errors(
        self, rates: FlipRates, step: PopulationStep, survey: "_Survey", share: float
    ) -> np.ndarray:
        """Return four estimates of the error, each over what it may be.

        Each is a defect W p − dp/dt, damped by the equation itself. Two are read between the
        nodes. Two are read at a node, with the controls moved by what the nodes do not see.
        """
        length = step.stop - step.start
        node = int(over_states(np.abs(step.changes @ _DERIVATIVE.T)).argmax())
        fractions = np.append(_PROBES, _NODES[[node, node]])
        controls = np.vstack([survey.at_probes, survey.at_nodes[node] + survey.unseen])
        defects = rates.flow(controls, step.at_fractions(fractions))
        defects -= step.changes @ (_slopes(fractions).T / length)
        smooth = min(_INSIDE_A_STEP, share / _INHERITED)
        shares = np.array([smooth, smooth, _INSIDE_A_STEP, share])
        defects /= np.maximum(shares * self.tolerance, _ROUNDING)
        damping = np.diag(1 / (_ACTING_TIMES * length))
        errors = rates.solve(damping, defects, _ESTIMATE_ACCURACY / length)
        return np.full(NODES, np.inf) if errors is None else over_states(np.abs(errors))


class _Survey:
    """The controls over a step: at its own times, and between every two rows of a table."""

    def __init__(self, segment: Segment, rates: FlipRates, start: float, stop: float) -> None:
        length, rows = stop - start, segment.table_rows
        cuts = (rows[(rows > start) & (rows < stop)] - start) / length
        self.spans_a_row = bool(cuts.size)
        edges = np.union1d(subdivided(np.array([0.0, 1.0]), _LEAST_PARTS), cuts)
        fine = _BETWEEN_ROWS.on(edges[:-1], edges[1:]).ravel()
        groups = _NODES, _PROBES, (_SMOOTH.nodes + 1) / 2, fine, edges
        after = np.searchsorted(segment.knots, start, "right")
        between_knots = segment.just_inside(*segment.knots[after - 1 : after + 1])
        times = (start + length * np.concatenate(groups)).clip(*between_knots)
        self.fine = rates.controls(times)
        splits = np.cumsum([len(group) for group in groups[:-1]])
        self.at_nodes, self.at_probes, smooth, between, _ = np.split(self.fine, splits)

        rough = between - _SMOOTH.interpolation(2 * fine - 1) @ smooth
        weights = np.outer(np.diff(edges), _BETWEEN_ROWS.weights / 2)
        by_part = np.einsum("pn,pnc->pc", weights, rough.reshape(*weights.shape, -1))
        # How far each control strays from the polynomial, and how far its running integral does.
        self.unseen = np.array([_extreme(rough), _extreme(np.cumsum(by_part, axis=0))])
        self.unseen[np.abs(self.unseen) <= _ROUNDING * np.abs(between).max(axis=0)] = 0


def _extreme(values: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, np.abs(values).argmax(axis=0)[None], axis=0)[0]

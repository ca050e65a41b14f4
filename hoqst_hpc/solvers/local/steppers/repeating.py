"""A stage that repeats is solved over one period, for a whole basis, and that map is squared."""

import dataclasses
import math

import numpy as np

from hoqst_hpc.model.period import first_period, formulas_of, proven_period
from hoqst_hpc.solvers.local.steppers.blocks import MAX_DENSE_ENTRIES
from hoqst_hpc.solvers.local.steppers.interface import InitialValueProblem
from hoqst_hpc.solvers.local.steppers.resuming import resuming
from hoqst_hpc.solvers.local.steppers.squaring import ROUNDING, repeated
from hoqst_hpc.solvers.local.steppers.superoperator import from_real, to_real
from hoqst_hpc.solvers.local.steppers.table import TAYLOR
from hoqst_hpc.solvers.local.steppers.work import MULTIPLICATION, frame_cost

_STEPS_A_PERIOD = 3  # the fewest in which collocation follows a slow drive
_TERMS_AN_OUTPUT = 40  # of a series, each added to every state that is kept
_A_SHORT_RUN = 5e5  # ns


def run_if_repeating(problem: InitialValueProblem) -> None:
    """Finish a problem that has not begun, if its formulas prove a period and using it pays."""
    generator, states, times = problem.generator, problem.states, problem.times
    if generator.of_baths or problem.observe or generator.segment.is_constant:
        return
    period, size = proven_period(formulas_of(generator.segment.operators)), states[0].size
    if not period or times[-1] * len(states) < period * size:
        return
    counts, rests = np.divmod(times, period)
    if (most := MAX_DENSE_ENTRIES // size**2 - 1) < 1:
        return
    # There may be no room for a map to each output. The others are stepped to from the last map.
    distinct = np.unique(rests)
    stops = np.append(distinct[:: math.ceil(len(distinct) / most)], period)
    places = np.searchsorted(stops, rests, "right") - 1
    unreached = np.flatnonzero(rests > stops[places])
    is_density, periods = states.ndim == 3, times[-1] / period
    basis = np.eye(size).reshape(size, *states.shape[1:])
    once = InitialValueProblem(
        dataclasses.replace(generator, segment=first_period(generator.segment, period)),
        from_real(basis) if is_density else basis.astype(complex),
        stops,
        problem.tolerance / (periods + 1) / math.sqrt(size),
    )
    terms = once.sparse_terms
    # A period's rounding is the same in each, so it adds up in full.
    rounding = ROUNDING * sum(terms.phase_between(0, period)) * (periods + 1)
    a_product = MULTIPLICATION * (1 if is_density else 4) * size**2
    cost = TAYLOR.cost(once) + _TERMS_AN_OUTPUT * len(stops) * size**2
    cost += math.log2(1 + periods) * a_product * (size + len(times) * len(states))
    a_period = len(states) * terms.expected_terms(0, period) * terms.operations
    cost += len(unreached) * _A_SHORT_RUN + (rests - stops[places]).sum() / period * a_period
    directly = periods * min(a_period, _STEPS_A_PERIOD * frame_cost(generator))
    if rounding > problem.tolerance or cost > directly:
        return
    with resuming(once):
        if len(once.times):
            TAYLOR.run(once)
        pack = to_real if is_density else np.asarray
        maps = pack(np.concatenate(once.outputs)).reshape(len(stops), size, size)
        rows = np.tile(pack(states).reshape(len(states), size), (len(times), 1))
        rows = repeated(maps[-1] - np.eye(size), None, rows, np.repeat(counts, len(states)))
        found = [
            row @ maps[place] for row, place in zip(np.split(rows, len(times)), places, strict=True)
        ]
        outputs = np.reshape(found, (len(times), *states.shape))
        outputs = from_real(outputs) if is_density else outputs
        for index in unreached:
            outputs[index] = _stepped(once, outputs[index], stops[places[index]], rests[index])
    problem.record(outputs)


def _stepped(
    once: InitialValueProblem, states: np.ndarray, start: float, stop: float
) -> np.ndarray:
    part = InitialValueProblem(
        once.generator, states, np.array([stop]), once.tolerance, start=start
    )
    part.sparse_terms = once.sparse_terms
    TAYLOR.run(part)
    return part.outputs[0][0]

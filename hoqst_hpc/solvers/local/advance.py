"""Advancing states over one segment, with the stepper that was named or the cheapest."""

import math

import numpy as np

from hoqst_hpc.equations.local.generator import Generator
from hoqst_hpc.solvers.local.steppers.interface import InitialValueProblem, Observer, Stepper
from hoqst_hpc.solvers.local.steppers.repeating import run_if_repeating
from hoqst_hpc.solvers.local.steppers.resuming import resuming
from hoqst_hpc.solvers.local.steppers.table import (
    COLLOCATION,
    MAX_COST,
    PREDICTABLE,
    STEPPERS,
    TAYLOR,
)
from hoqst_hpc.solvers.local.steppers.work import Budget, frame_cost, within

_NEGLIGIBLE = 2e6  # weighing the alternatives would cost about as much
_FIRST_TURN = 40  # steps of collocation, which are enough for most anneals
_FEWEST_STEPS = 3  # a shorter turn would end before collocation had found its step length
_LARGEST_RISK = 1 / 3  # of the other stepper's whole cost, in one turn
_LATER_TURNS = 1 / 8  # of the other stepper's next turn
_SAMPLE = 1 / 4  # of collocation's first turn: the other's first, which only shows its speed
_UNTRIED = 0.1  # a stepper's estimate may be ten times too high until it has run
_EMPTY_LEVELS = 0.01  # and that of the series a hundred times, if the highest levels stay empty
_TRIAL, _WORTH_A_TRIAL = 1 / 16, 5e7  # a share of the cheapest estimate, if that is at least this


def advance(
    generator: Generator,
    states: np.ndarray,
    times: np.ndarray,
    method: str,
    tolerance: float,
    observe: Observer | None = None,
) -> np.ndarray:
    """Return the kets (m, d) or Hermitian matrices (m, d, d) at each of the rising `times`."""
    states = np.ascontiguousarray(states, complex)
    if times[-1] <= 0:
        return np.repeat(states[None], len(times), axis=0)
    problem = InitialValueProblem(generator, states, times, tolerance, observe)
    with resuming(problem):
        if method == "auto":
            if not problem.start and not problem.outputs:
                run_if_repeating(problem)
            _take_turns(problem)
        while len(problem.times):
            STEPPERS[method].run(problem)
    return np.concatenate(problem.outputs)


def _take_turns(problem: InitialValueProblem) -> None:
    """Alternate collocation, whose cost shows only as it runs, with the cheapest other stepper.

    Collocation keeps its turn while it is the quicker. The other's turns double, so that little is
    lost on trying again, and neither stepper keeps much of an interval that suits the other.
    """
    step = frame_cost(problem.generator)
    turn = _FIRST_TURN * step
    tried: set[Stepper] = set()
    while len(problem.times):
        cost, other = _cheapest(problem)
        if other is None or (cost > MAX_COST and COLLOCATION.cost(problem) < math.inf):
            COLLOCATION.run(problem)
        elif _LARGEST_RISK * cost < _FEWEST_STEPS * step:
            if TAYLOR not in {other, *tried} and _series_may_win(problem, cost):
                tried.add(TAYLOR)
                _try_series(problem, cost)
            if len(problem.times):
                other.run(problem)
        else:
            wanted = max(_LATER_TURNS * turn, _FEWEST_STEPS * step) if tried else turn
            risk = min(wanted, _LARGEST_RISK * cost)
            if COLLOCATION.cost(problem) < cost:
                _collocate(problem, risk, other, 1 if other in tried else _UNTRIED)
            if len(problem.times):
                with within(budget := Budget(turn if tried else _SAMPLE * risk)):
                    other.run(problem)
                if budget.is_used_up:
                    turn = 2 * turn if tried else risk
                    tried.add(other)


def _cheapest(problem: InitialValueProblem) -> tuple[float, Stepper | None]:
    least, cheapest = math.inf, None
    for stepper in PREDICTABLE:
        if stepper.supports(problem.generator) and (cost := stepper.cost(problem)) < least:
            least, cheapest = cost, stepper
        if least < _NEGLIGIBLE:
            break
    return least, cheapest


def _series_may_win(problem: InitialValueProblem, cost: float) -> bool:
    if cost < _WORTH_A_TRIAL or not TAYLOR.supports(problem.generator):
        return False
    return TAYLOR.cost(problem) < min(cost / _EMPTY_LEVELS, MAX_COST)


def _try_series(problem: InitialValueProblem, cost: float) -> None:
    """Run it for as long as it is on course to finish for less than `cost`."""
    start, length = problem.start, problem.times[-1] - problem.start
    with within(Budget(_TRIAL * cost, earned=lambda: cost * (problem.start - start) / length)):
        TAYLOR.run(problem)


def _collocate(
    problem: InitialValueProblem, allowance: float, other: Stepper, trust: float
) -> None:
    """Run until it has spent `allowance` more than `other` would have on the same interval."""
    before = other.cost(problem)
    with within(Budget(allowance, earned=lambda: trust * (before - other.cost(problem)))):
        COLLOCATION.run(problem)

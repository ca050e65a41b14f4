"""Advancing states over one segment, with the stepper that was named or the cheapest."""

import math

import numpy as np

from hoqst_hpc.equations.local.generator import Generator
from hoqst_hpc.solvers.local.steppers.interface import InitialValueProblem, Observer, Stepper
from hoqst_hpc.solvers.local.steppers.repeating import run_if_repeating
from hoqst_hpc.solvers.local.steppers.resuming import resuming
from hoqst_hpc.solvers.local.steppers.table import COLLOCATION, MAX_COST, PREDICTABLE, STEPPERS
from hoqst_hpc.solvers.local.steppers.work import Budget, frame_cost, within

_NEGLIGIBLE = 2e6  # weighing the alternatives would cost about as much
_FIRST_TURN = 40  # steps of collocation, which are enough for most anneals
_FEWEST_STEPS = 3  # a shorter turn would end before collocation had found its step length
_LARGEST_RISK = 1 / 3  # of the other stepper's whole cost
_LATER_TURNS = 1 / 4  # of the other stepper's turns
_SAMPLE = 1 / 4  # of collocation's first turn: the other's first, which only shows its speed
_UNTRIED = 0.1  # an estimate may be ten times too high until it has run, if high levels stay empty
_SHORTEST_TURN = 2e7  # of the other stepper, which must get under way first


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
    tried: set[Stepper] = set()
    risked = others = 0.0  # the sums of the turns so far
    while len(problem.times):
        cost, other = _cheapest(problem, tried)
        if other is None or (cost > MAX_COST and COLLOCATION.cost(problem) < math.inf):
            COLLOCATION.run(problem)
            continue
        first = min(_FIRST_TURN * step, _LARGEST_RISK * (others + cost))
        due = first + _LATER_TURNS * others - risked
        whole = other.cost(problem)
        risk = min(max(due, _FEWEST_STEPS * step), _LARGEST_RISK * whole)
        # Even one step is worth trying, since it may span the whole stage.
        if due > 0 and risk >= step and COLLOCATION.cost(problem) < whole:
            _collocate(problem, risk, other, tried)
            risked += risk
        if len(problem.times):
            turn = max(others, first if tried else _SAMPLE * first, _SHORTEST_TURN)
            with within(budget := Budget(turn)):
                other.run(problem)
            if budget.is_used_up:
                others += turn
                tried.add(other)


def _cheapest(problem: InitialValueProblem, tried: set[Stepper]) -> tuple[float, Stepper | None]:
    least, cheapest = math.inf, None
    for stepper in PREDICTABLE:
        cost = _hoped(problem, stepper, tried) if stepper.supports(problem.generator) else math.inf
        if cost < least:
            least, cheapest = cost, stepper
        if least < _NEGLIGIBLE:
            break
    return least, cheapest


def _hoped(problem: InitialValueProblem, stepper: Stepper, tried: set[Stepper]) -> float:
    """Return the least that the rest of its run may cost."""
    cost = stepper.cost(problem)
    if stepper in tried or cost > MAX_COST:
        return cost
    return min(cost, _UNTRIED * cost + _SHORTEST_TURN)


def _collocate(
    problem: InitialValueProblem, allowance: float, other: Stepper, tried: set[Stepper]
) -> None:
    """Run until it has spent `allowance` more than `other` would have on the same interval."""
    before = _hoped(problem, other, tried)
    with within(Budget(allowance, earned=lambda: before - _hoped(problem, other, tried))):
        COLLOCATION.run(problem)

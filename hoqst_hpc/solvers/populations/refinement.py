"""Adding nodes and levels until the populations are good enough."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from hoqst_hpc.model.observables import Level
from hoqst_hpc.solvers.populations.nodes import MAX_STEPS
from hoqst_hpc.solvers.populations.operators import ROUGH_TOLERANCE
from hoqst_hpc.solvers.populations.solution import RateSolution
from hoqst_hpc.solvers.populations.timeline import Timeline, TimeStep, timeline_of
from hoqst_hpc.solvers.problem.options import DEFAULT_TOLERANCE, Options
from hoqst_hpc.solvers.problem.problem import Problem

ROUGHEST = 3e-3  # if no tolerance is given, a large problem is never solved more roughly

_COUNTS = 32, 64, 96, 128, 192, 256, 384, 512, 768, 1024
# Dimensions at which the first count seldom does, and saves little.
_MIDDLING = range(129, 2**14 + 1)
_LEVELS_SHARE = 0.5  # of the tolerance; the grid has the rest
_CROWDED_GRID_SHARE = 1 / 3  # less, since errors that are added in quadrature have no margin
# Nodes × dimension × levels, at which the spectra take some seconds. Few solves need under 100.
_LARGE, _FEW_NODES = 1e7, 100
_MOST_BYTES = 2**31  # of steps, which is about the size of their rows too
_FEWER = 3 / 4  # of the levels, for a comparison
# The estimate stays above this share of the bound, lest the top levels be idle.
_LEAST_OF_BOUND = 1e-3
_UNSETTLED = 3  # a rough grid misjudges the error of the levels by up to this factor
_FALLING = 0.8  # a loss that a split leaves above this share of itself is a real one
_MARGIN = 0.8  # of the aim, so that the last rounds do not creep up to it
_GAIN = 8  # splitting a step divides its error by about this


class Refined(NamedTuple):
    solution: RateSolution
    grid_error: float
    truncation_error: float
    aim: float  # the tolerance, or more on a large problem


def refined(problem: Problem) -> Refined:
    options = problem.options
    if options.tolerance is DEFAULT_TOLERANCE and _is_large(problem, 0, _counts(problem)[0]):
        # Most large problems stop early, and for those a rough table will do.
        result = _refined(problem, dataclasses.replace(options, tolerance=ROUGH_TOLERANCE))
        if result.aim >= ROUGH_TOLERANCE:
            return result
    return _refined(problem, options)


def _refined(problem: Problem, table: Options) -> Refined:
    """Solve with rows as exact as the options of the `table` ask, and no further than they are."""
    counts, timeline = _counts(problem), timeline_of(problem, table)
    for count in counts:
        result, has_enough_levels = _with_levels(
            problem, timeline, count, count == counts[-1], table.tolerance
        )
        if has_enough_levels:
            break
        timeline = result.solution.timeline
        for item in timeline:
            if isinstance(item, TimeStep):
                item.known.clear()
    return result


def _with_levels(
    problem: Problem, timeline: Timeline, count: int, is_last: bool, finest: float
) -> tuple[Refined, bool]:
    """Refine the grid until it meets the aim, or until it shows that more levels are needed."""
    compared, lost_before = None, math.inf
    while True:
        solution = RateSolution(problem, timeline, count, count)
        errors, steps = solution.errors, len(solution.errors.by_step)
        is_large = _is_large(problem, steps, count)
        is_crowded = is_large and errors.dephased > DEFAULT_TOLERANCE
        aim = problem.options.tolerance
        if is_crowded and aim is DEFAULT_TOLERANCE:
            # Each crossing of hundreds would need its own nodes, for less than the equation omits.
            omitted = math.floor(math.log10(_CROWDED_GRID_SHARE * ROUGHEST / errors.dephased))
            aim = ROUGHEST / 10 ** max(omitted, 0)
        budget, power = max(aim, finest), 2 if is_crowded else 1  # crossings err independently
        parts = np.array(list(errors.by_step.values()))
        grid = errors.grid * float(np.sum(parts**power) ** (1 / power) / (parts.sum() or 1))
        allowed = budget * (1 - _CROWDED_GRID_SHARE if is_crowded else _LEVELS_SHARE)
        truncation, own_share = min(errors.escaped, 1.0), budget - allowed * is_crowded
        if is_large and truncation + solution.lost > allowed:
            if compared is None or grid <= max(own_share, compared + solution.lost):
                compared = _compared(solution)
            truncation = compared
        missing = truncation + solution.lost
        has_enough_levels = is_last or missing <= allowed
        grid_aim = own_share if is_crowded else budget - min(missing, allowed)
        if not has_enough_levels:
            # A rough grid is rough on the levels too. But on a large problem, nodes are dear.
            if is_large and missing > _UNSETTLED * allowed:
                grid_aim = math.inf
            elif not is_crowded:
                grid_aim = missing
        elif is_large and missing > budget:  # more nodes would not make up for the levels
            aim = max(aim, min(missing, ROUGHEST))
            grid_aim = max(grid_aim, min(missing, ROUGHEST))
        has_room = steps < MAX_STEPS and 64 * count**2 * steps < _MOST_BYTES
        chosen = _worst_steps(solution, grid_aim / grid, power) if grid > grid_aim else set()
        is_unsettled = is_large and not has_enough_levels
        if not chosen and is_unsettled and truncation < solution.lost < _FALLING * lost_before:
            # A long step overstates its loss, and the bath forgets its other errors but not that.
            chosen, lost_before = _leakiest_step(solution), solution.lost
        if not chosen or not has_room:
            break
        timeline = _split(solution, chosen)
    return Refined(solution, grid, truncation, aim), has_enough_levels


def _is_large(problem: Problem, steps: int, count: int) -> bool:
    return (4 * steps + _FEW_NODES) * problem.model.dimension * count > _LARGE


def _counts(problem: Problem) -> list[int]:
    """Return the numbers of levels to try."""
    dimension = problem.model.dimension
    if isinstance(problem.options.levels, int):
        return [min(problem.options.levels, dimension)]
    observed = problem.output.observables.values()
    highest = max((item.index for item in observed if isinstance(item, Level)), default=0)
    skipped = dimension in _MIDDLING
    counts = sorted({min(count, dimension) for count in _COUNTS[skipped:]})
    return [count for count in counts if count > highest] or counts[-1:]


def _compared(solution: RateSolution) -> float:
    """Estimate the truncation error from the change that the highest levels make.

    The bound counts all that ever leaves, though most of it comes straight back.
    """
    bound, count = solution.errors.escaped, int(_FEWER * solution.count)
    fewer = RateSolution(solution.problem, solution.timeline, count, solution.count)
    change = np.abs(solution.outputs - np.pad(fewer.outputs, ((0, 0), (0, solution.count - count))))
    # The changes from further levels are taken to fall as the bound does.
    ratio = bound / max(fewer.errors.escaped - bound, 1e-300)
    bound = min(bound, 1.0)
    return float(np.clip(change.max() * ratio, bound * _LEAST_OF_BOUND, bound))


def _worst_steps(solution: RateSolution, share: float, power: int) -> set[TimeStep]:
    """Return the steps to halve, to leave this share of the error; none if that cannot help.

    The errors of the steps add up in this `power`.
    """
    errors = solution.errors.by_step
    ranked = sorted((s for s in errors if s.can_split), key=lambda step: -errors[step])
    sizes = np.array([errors[step] for step in ranked]) ** power
    total = sum(error**power for error in errors.values())
    if sizes.sum() < total / 2:
        return set()
    gains = np.cumsum(sizes) * (1 - _GAIN**-power)
    wanted = np.searchsorted(gains, (1 - (_MARGIN * share) ** power) * total) + 1
    # Small errors may be the shadow of a large one elsewhere.
    least = max(sizes[0] / 30, share**power * total / (4 * len(errors)))
    return set(ranked[: max(min(int(wanted), int(np.count_nonzero(sizes > least))), 1)])


def _leakiest_step(solution: RateSolution) -> set[TimeStep]:
    losses = -np.diff(np.sum(solution.populations, axis=1))
    item = solution.timeline[int(losses.argmax())]
    return {item} if isinstance(item, TimeStep) and item.can_split else set()


def _split(solution: RateSolution, chosen: set[TimeStep]) -> Timeline:
    errors = solution.errors.by_step
    return [
        new
        for item in solution.timeline
        for new in (
            item.split(errors[item]) if isinstance(item, TimeStep) and item in chosen else [item]
        )
    ]

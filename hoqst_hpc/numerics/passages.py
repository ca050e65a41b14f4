"""Where polynomials, known at the nodes of a rule, turn or pass given values between the nodes."""

import functools
from typing import NamedTuple

import numpy as np

from hoqst_hpc.numerics.compiled import kernel, subroutine
from hoqst_hpc.numerics.rules import LobattoRule

_CELLS = 4  # to a gap between nodes; two turns within one cell make no swing worth finding
_OVERSHOOT = 1.0  # of its range at the nodes: Lebesgue's constant allows a polynomial less
_MAX_ROUNDS, _SETTLED = 50, 1e-8  # of Newton's method, whose last round squares the error


class Passages(NamedTuple):
    """Points on several curves, in rising order of curve and then of time."""

    curves: np.ndarray
    times: np.ndarray
    weights: np.ndarray  # of the trapezoidal rule through the points and the nodes
    taylor: np.ndarray  # (point, order): the value there, the slope, half the curvature and so on


def find_passages(
    values: np.ndarray, marks: np.ndarray, rule: LobattoRule, fewest: int = 0, orders: int = 1
) -> Passages:
    """Return where the curves (nodes, curves) pass the rising `marks`, and where they turn.

    A gap between nodes in which a curve passes fewer than `fewest` marks is left out.
    """
    by_curve = np.ascontiguousarray(values.T)
    return Passages(*_passages(_to_powers(rule), by_curve, marks, _grid(rule), fewest, orders))


@functools.cache
def _grid(rule: LobattoRule) -> np.ndarray:
    steps = np.arange(_CELLS * (rule.order - 1) + 1) / _CELLS
    return np.interp(steps, np.arange(rule.order), rule.nodes)


@functools.cache
def _to_powers(rule: LobattoRule) -> np.ndarray:
    return np.linalg.inv(np.vander(rule.nodes, increasing=True))


@subroutine
def _with_slope(powers: np.ndarray, time: float) -> tuple[float, float]:
    value = slope = 0.0
    for k in range(len(powers) - 1, -1, -1):
        slope = slope * time + value
        value = value * time + powers[k]
    return value, slope


@subroutine
def _root(powers: np.ndarray, target: float, left: float, right: float, rising: bool) -> float:
    """Newton's method, with bisection whenever it leaves the bracket."""
    time = (left + right) / 2
    for _ in range(_MAX_ROUNDS):
        value, slope = _with_slope(powers, time)
        if (value < target) == rising:
            left = time
        else:
            right = time
        change = (target - value) / slope
        time = time + change if left <= time + change <= right else (left + right) / 2
        if min(abs(change), right - left) < _SETTLED:
            break
    return time


@subroutine
def _expand(powers: np.ndarray, time: float, taylor: np.ndarray) -> None:
    for k in range(len(powers) - 1, -1, -1):
        for order in range(len(taylor) - 1, 0, -1):
            taylor[order] = taylor[order] * time + taylor[order - 1]
        taylor[0] = taylor[0] * time + powers[k]


@subroutine
def _place(marks: np.ndarray, value: float, place: int) -> int:
    """Count the marks below a value, starting from a guess."""
    while place < len(marks) and marks[place] < value:
        place += 1
    while place > 0 and marks[place - 1] >= value:
        place -= 1
    return place


@kernel
def _passages(
    to_powers: np.ndarray,
    values: np.ndarray,
    marks: np.ndarray,
    grid: np.ndarray,
    fewest: int,
    orders: int,
) -> tuple[np.ndarray, ...]:
    curves, times, weights = [0][:0], [0.0][:0], [0.0][:0]
    nodes, powers = grid[::_CELLS], np.empty(values.shape)
    slopes, on_grid = np.empty(len(nodes) - 1), np.empty(len(grid))
    ends = np.empty(_CELLS + 2)  # of the parts of a gap in which the curve is monotonic
    places = np.empty(_CELLS + 2, np.int64)  # of the curve among the marks at those ends
    for curve in range(len(powers)):
        own, low, high = powers[curve], values[curve].min(), values[curve].max()
        margin = _OVERSHOOT * (high - low)
        places[0] = np.searchsorted(marks, values[curve, 0])
        if _place(marks, low - margin, places[0]) == _place(marks, high + margin, places[0]):
            continue
        for k in range(len(own)):
            total = 0.0
            for node in range(len(own)):  # less the first value, which would only add rounding
                total += to_powers[k, node] * (values[curve, node] - values[curve, 0])
            own[k] = total
        own[0] += values[curve, 0]
        on_grid.fill(0)
        for k in range(len(slopes) - 1, -1, -1):
            slopes[k] = slope = (k + 1) * own[k + 1]
            for cell in range(len(grid)):
                on_grid[cell] = on_grid[cell] * grid[cell] + slope
        for gap in range(len(nodes) - 1):
            ends[0], parts = nodes[gap], 1
            for cell in range(_CELLS * gap, _CELLS * (gap + 1)):
                if (on_grid[cell] < 0) != (on_grid[cell + 1] < 0):
                    ends[parts] = _root(slopes, 0.0, grid[cell], grid[cell + 1], on_grid[cell] < 0)
                    parts += 1
            ends[parts], passed = nodes[gap + 1], 0
            for part in range(1, parts + 1):
                value = _with_slope(own, ends[part])[0] if part < parts else values[curve, gap + 1]
                places[part] = _place(marks, value, places[part - 1])
                passed += abs(places[part] - places[part - 1])
            first = len(times)
            for part in range(parts if passed >= fewest else 0):
                rising, time = places[part + 1] > places[part], ends[part]
                for step in range(abs(places[part + 1] - places[part])):
                    mark = marks[places[part] + step if rising else places[part] - 1 - step]
                    time = _root(own, mark, time, ends[part + 1], rising)
                    times.append(time)
                if part + 1 < parts:
                    times.append(ends[part + 1])
            for point in range(first, len(times)):
                before = times[point - 1] if point > first else nodes[gap]
                after = times[point + 1] if point + 1 < len(times) else nodes[gap + 1]
                curves.append(curve)
                weights.append((after - before) / 2)
            places[0] = places[parts]
    taylor = np.zeros((len(times), orders))
    for point in range(len(times)):
        _expand(powers[curves[point]], times[point], taylor[point])
    return np.array(curves), np.array(times), np.array(weights), taylor

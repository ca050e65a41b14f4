"""Piecewise polynomials fitted to a bound on the time integral of their error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from hoqst_hpc.errors import SolverError

DEGREE = 7
MAX_BYTES = 2**30
_CHUNK_VALUES = 2**19
_BISECTIONS = 24
_ROUNDING = 8 * np.finfo(float).eps

# More nodes than unknowns, so that the residual measures the error. The outer ones sit just
# inside the cell: they notice a step near its edge, but not the value beyond a knot.
_SPREAD = -np.cos(np.linspace(0, np.pi, 12)) * (1 - 1e-4)
# Some have a close twin, whose different residual is rounding noise that no splitting removes.
# Eigenvectors of nearly degenerate levels carry much of it.
_TWINNED = [2, 6, 9]
_NODES = np.append(_SPREAD, _SPREAD[_TWINNED] + 1e-4)
# Noise is excused up to this share of the values, and fully in a cell of this share of the stage:
# while a splitting is within rounding of `secular_tolerance`, the AME flickers between two forms.
_MOST_NOISE = 1e-5
_BASIS = chebyshev.chebvander(_NODES, DEGREE)
_FIT = np.linalg.pinv(_BASIS)
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, DEGREE - k)) for k, row in enumerate(np.eye(DEGREE + 1))]
)

Sampler = Callable[[NDArray[np.float64]], NDArray]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """`powers[c, p, k]` multiplies x**p in function k, as x runs from -1 to 1 across cell c."""

    edges: NDArray[np.float64]
    powers: NDArray[np.complex128]


class _Cell(NamedTuple):
    start: float
    stop: float
    error: float
    roughest: int  # the node after which the residual changes most
    series: NDArray[np.complex128]


def fit(
    sample: Sampler,
    weights: NDArray[np.float64],
    knots: NDArray[np.float64],
    seams: NDArray[np.float64],
    budget: float,
) -> Piecewise:
    """Fit the functions `sample(times) -> (n, K)` so that ∫ Σ weight |error| dt ≤ `budget`.

    Every knot is an edge. `seams` are times of slight roughness, where cells are split first.
    """
    brief = _MOST_NOISE * (knots[-1] - knots[0])
    cells = _fit_cells(sample, weights, knots[:-1], knots[1:], brief)
    while sum(cell.error for cell in cells) > 0.75 * budget:
        allowed = 0.75 * budget / len(cells)
        rough = [cell for cell in cells if cell.error > allowed]
        _check_size(len(cells) + len(rough), len(weights))
        starts, stops, _, nodes = np.array([cell[:-1] for cell in rough]).T
        brackets = starts + (stops - starts) * (_SPREAD[nodes.astype(int) + np.c_[:2]] + 1) / 2
        steps = _find_steps(sample, weights, *brackets)
        cuts = np.where(np.isnan(steps), _middles(starts, stops, seams), steps)
        if (stuck := (cuts <= starts) | (cuts >= stops)).any():
            raise SolverError(
                f"the generator is singular {cuts[stuck][0]:g} ns into a stage; look for a "
                "coefficient or a rate that diverges there."
            )
        cells = [cell for cell in cells if cell.error <= allowed]
        cells += _fit_cells(sample, weights, np.append(starts, cuts), np.append(cuts, stops), brief)
    cells.sort(key=lambda cell: cell.start)
    edges = np.array([*(cell.start for cell in cells), knots[-1]])
    series = np.stack([cell.series for cell in cells])
    del cells
    return Piecewise(edges, _powers(series, np.diff(edges), weights, 0.25 * budget))


def _middles(
    starts: NDArray[np.float64], stops: NDArray[np.float64], seams: NDArray[np.float64]
) -> NDArray[np.float64]:
    margin = 1e-6 * (stops - starts)
    first, last = np.searchsorted(seams, starts + margin), np.searchsorted(seams, stops - margin)
    times = (starts + stops) / 2
    times[last > first] = seams[(first + last)[last > first] // 2]
    return times


def _find_steps(
    sample: Sampler,
    weights: NDArray[np.float64],
    lows: NDArray[np.float64],
    highs: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Return the time of a discontinuity in each bracket, or NaN where none shows.

    The AME has one wherever two levels come within `secular_tolerance`. Cutting exactly there
    takes one cell, where halving would take twenty.
    """
    found = np.full(len(lows), np.nan)
    size = max(1, _CHUNK_VALUES // len(weights))
    for first in range(0, len(lows), size):
        live: NDArray = np.arange(first, min(first + size, len(lows)))
        low, high, bend = lows[live], highs[live], np.zeros_like(lows[live])
        before, after = sample(low), sample(high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            values = sample(middle)
            # Halving leaves a step as it is, and divides a smooth bend by four.
            previous, bend = bend, np.abs(after - 2 * values + before) @ weights
            earlier = np.abs(values - before) @ weights > np.abs(after - values) @ weights
            low, high = np.where(earlier, low, middle), np.where(earlier, middle, high)
            before = np.where(earlier[:, None], before, values)
            after = np.where(earlier[:, None], values, after)
            stays = bend > 0.6 * previous
            live, low, high, bend = live[stays], low[stays], high[stays], bend[stays]
            before, after = before[stays], after[stays]
            if not len(live):
                break
        found[live] = (low + high) / 2
    return found


def _fit_cells(
    sample: Sampler,
    weights: NDArray[np.float64],
    starts: NDArray[np.float64],
    stops: NDArray[np.float64],
    brief: float,
) -> list[_Cell]:
    _check_size(len(starts), len(weights))
    cells: list[_Cell] = []
    size = max(1, _CHUNK_VALUES // (len(_NODES) * len(weights)))
    for first in range(0, len(starts), size):
        low, high = starts[first : first + size], stops[first : first + size]
        times = low[:, None] + (high - low)[:, None] * (_NODES + 1) / 2
        values = sample(times.ravel()).reshape(*times.shape, len(weights))
        if not np.isfinite(values).all():
            moment = times[~np.isfinite(values).all(axis=2)][0]
            raise SolverError(f"the generator is not finite {moment:g} ns into a stage.")
        series = _FIT @ values
        residual, twins = np.split(values - _BASIS @ series, [len(_SPREAD)], axis=1)
        worst, noise, scale = (
            (np.abs(part) @ weights).max(axis=1)
            for part in (residual, residual[:, _TWINNED] - twins, values)
        )
        most = np.where(high - low < brief, np.inf, _MOST_NOISE * scale)
        excused = np.clip(3 * noise, _ROUNDING * scale, most)
        errors = np.maximum(worst - excused, 0) * (high - low)
        roughest = (np.abs(np.diff(residual, axis=1)) @ weights).argmax(axis=1)
        cells += map(_Cell, low, high, errors, roughest, map(np.copy, series))
    return cells


def _powers(
    series: NDArray[np.complex128],
    widths: NDArray[np.float64],
    weights: NDArray[np.float64],
    budget: float,
) -> NDArray[np.complex128]:
    """Convert to powers of x, without the high degrees that the budget does not need."""
    sizes = np.array([widths @ np.abs(series[:, p]) @ weights for p in range(DEGREE + 1)])
    tails = np.cumsum(sizes[::-1])[::-1]
    kept = max(1, np.count_nonzero(tails > max(budget, _ROUNDING * sizes[0])))
    return np.ascontiguousarray(_TO_POWERS[:kept, :kept].T @ series[:, :kept], dtype=complex)


def _check_size(cells: int, functions: int) -> None:
    if cells * (16 * (DEGREE + 1) * functions + 400) > MAX_BYTES:
        raise SolverError(
            f"following the generator to this tolerance takes over {cells:,} intervals, more "
            "than fit in memory. Loosen `tolerance` (it need only be below the standard error), "
            "keep fewer `levels`, or solve without `trajectories`."
        )

"""Piecewise polynomials fitted to a bound on the time integral of their error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from hoqst_hpc.errors import SolverError

DEGREE = 7
MAX_BYTES = 2**30
_CHUNK_VALUES = 2**19
_ROUNDING = 8 * np.finfo(float).eps

# More nodes than unknowns, so that the residual measures the error. The outer ones sit just
# inside the cell: they notice a step near its edge, but not the value beyond a knot.
_NODES = -np.cos(np.linspace(0, np.pi, 13)) * (1 - 1e-6)
_BASIS = chebyshev.chebvander(_NODES, DEGREE)
_FIT = np.linalg.pinv(_BASIS)
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, DEGREE - k)) for k, row in enumerate(np.eye(DEGREE + 1))]
)

Sampler = Callable[[NDArray[np.float64]], NDArray[np.complex128]]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """`powers[c, p, k]` multiplies x**p in function k, as x runs from -1 to 1 across cell c."""

    edges: NDArray[np.float64]
    powers: NDArray[np.complex128]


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
    starts, stops = knots[:-1], knots[1:]
    errors, series = _fit_cells(sample, starts, stops, weights)
    while errors.sum() > 0.75 * budget:
        split = errors > 0.75 * budget / len(errors)
        middles = _split_times(starts[split], stops[split], seams)
        if np.any((middles <= starts[split]) | (middles >= stops[split])):
            raise SolverError(
                f"the generator is singular {middles[0]:g} ns into a stage; look for a "
                "coefficient or a rate that diverges there."
            )
        _check_size(len(errors) + len(middles), len(weights))
        lower = np.concatenate([starts[split], middles])
        upper = np.concatenate([middles, stops[split]])
        new_errors, new_series = _fit_cells(sample, lower, upper, weights)
        starts = np.concatenate([starts[~split], lower])
        stops = np.concatenate([stops[~split], upper])
        errors = np.concatenate([errors[~split], new_errors])
        series = [cell for cell, old in zip(series, split, strict=True) if not old] + new_series
    order = np.argsort(starts)
    edges = np.append(starts[order], knots[-1])
    ordered = np.stack([series[cell] for cell in order])
    return Piecewise(edges, _powers(ordered, np.diff(edges), weights, 0.25 * budget))


def _split_times(
    starts: NDArray[np.float64], stops: NDArray[np.float64], seams: NDArray[np.float64]
) -> NDArray[np.float64]:
    margin = 1e-6 * (stops - starts)
    first, last = np.searchsorted(seams, starts + margin), np.searchsorted(seams, stops - margin)
    times = (starts + stops) / 2
    times[last > first] = seams[(first + last)[last > first] // 2]
    return times


def _fit_cells(
    sample: Sampler,
    starts: NDArray[np.float64],
    stops: NDArray[np.float64],
    weights: NDArray[np.float64],
) -> tuple[NDArray[np.float64], list[NDArray[np.complex128]]]:
    """Return each cell's integrated error and its Chebyshev series."""
    _check_size(len(starts), len(weights))
    widths = stops - starts
    errors = np.empty(len(starts))
    series: list[NDArray[np.complex128]] = []
    size = max(1, _CHUNK_VALUES // (len(_NODES) * len(weights)))
    for first in range(0, len(starts), size):
        cells = slice(first, first + size)
        times = starts[cells, None] + widths[cells, None] * (_NODES + 1) / 2
        values = sample(times.ravel()).reshape(*times.shape, len(weights))
        if not np.isfinite(values).all():
            moment = times[~np.isfinite(values).all(axis=2)][0]
            raise SolverError(f"the generator is not finite {moment:g} ns into a stage.")
        fitted = _FIT @ values
        residual = np.abs(values - _BASIS @ fitted) - _ROUNDING * np.abs(values)
        errors[cells] = (np.maximum(residual, 0) @ weights).max(axis=1) * widths[cells]
        series.extend(fitted)
    return errors, series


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
    if cells * (16 * (DEGREE + 1) * functions + 200) > MAX_BYTES:
        raise SolverError(
            f"following the generator to this tolerance takes over {cells:,} intervals, more "
            "than fit in memory. Loosen `tolerance` (it need only be below the standard error), "
            "keep fewer `levels`, or solve without `trajectories`."
        )

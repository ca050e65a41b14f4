"""Least squares for y = a exp(-k t) + c exp(-l t), for many curves at once.

The amplitudes are solved for at each pair of rates, in a basis that stays regular as the rates
meet. So the slope at t = 0 is well defined even where the four parameters are not.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

MIN_TIMES = 3

_GRID_SIZE = 40
_ITERATIONS = 60
_DIFFERENCE = 1e-5
# In units of one over the last time: mild growth is allowed, as in an unconstrained fit.
_LOWEST_RATE = -3.0
# In units of one over the first positive time: anything faster leaves no trace in the data.
_HIGHEST_RATE = 20.0
# A second rate must lower the squared residual by this many times its variance.
_SIGNIFICANCE = 10.0
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Fit:
    """One entry for each curve. `first_secant` is the fit's mean slope up to the first t > 0."""

    slope: Array
    stderr: Array
    residual: Array
    fastest_rate: Array
    first_secant: Array


def fit_two_exponentials(times: Array, curves: Array) -> Fit:
    """Fit each row of `curves` over at least `MIN_TIMES` ascending times, none negative.

    Where an exponential plus a constant does as well, that fit is kept: a spare rate would be
    spent on noise in the first points and spoil the slope.
    """
    span = times[-1]
    t = times / span
    first = t[t > 0][0]
    rates, squares = _best_rates(t, curves, first, free=1)
    freedom = np.full(len(curves), len(t) - 3)
    if len(t) > 4:
        both, both_squares = _best_rates(t, curves, first, free=2)
        floor = (_ROUNDING * np.abs(curves).max(axis=1)) ** 2
        better = squares - both_squares > _SIGNIFICANCE * (both_squares / (len(t) - 4) + floor)
        rates[better], squares[better] = both[better], both_squares[better]
        freedom -= better

    start, slope, _ = _project(t, curves, rates)
    ends = _curve(np.array([0.0, first]), start, slope, rates)
    with np.errstate(divide="ignore", invalid="ignore"):
        noise = np.sqrt(squares / freedom)
        stderr = noise / _leverage(t, start, slope, rates, freedom == len(t) - 4)
    return Fit(
        slope=slope / span,
        stderr=np.where(freedom > 0, stderr, np.nan) / span,
        residual=np.sqrt(squares / len(t)),
        fastest_rate=rates.max(axis=1) / span,
        first_secant=(ends[:, 1] - ends[:, 0]) / (first * span),
    )


def _basis(t: Array, rates: Array) -> tuple[Array, Array]:
    """Return the slower exponential and the divided difference of the two, which starts as t."""
    slow = np.minimum(rates[..., :1], rates[..., 1:])
    gap = np.maximum(np.abs(rates[..., :1] - rates[..., 1:]), 1e-30)
    decay = np.exp(-slow * t)
    return decay, decay * -np.expm1(-gap * t) / gap


def _curve(t: Array, start: Array, slope: Array, rates: Array) -> Array:
    decay, ramp = _basis(t, rates)
    return start[:, None] * decay + (slope + rates.min(axis=1) * start)[:, None] * ramp


def _dot(one: Array, other: Array) -> Array:
    return np.einsum("...i,...i->...", one, other)


def _project(t: Array, curves: Array, rates: Array) -> tuple[Array, Array, Array]:
    """Return the best value and slope at t = 0 for given rates, and what is left of the curves."""
    decay, ramp = _basis(t, rates)
    norm = _dot(decay, decay) + 1e-300
    overlap = _dot(decay, ramp) / norm
    across = ramp - overlap[..., None] * decay
    start = _dot(decay, curves) / norm
    left = curves - start[..., None] * decay
    weight = _dot(across, left) / (_dot(across, across) + 1e-300)
    start = start - weight * overlap
    return start, weight - rates.min(axis=-1) * start, left - weight[..., None] * across


def _best_rates(t: Array, curves: Array, first: float, free: int) -> tuple[Array, Array]:
    """Search a grid, then polish. With one free rate the other is zero."""
    # Rates are sinh(x): even steps in x cover zero and every decade alike.
    low, high = np.arcsinh([_LOWEST_RATE, _HIGHEST_RATE / first])
    grid = np.linspace(low, high, _GRID_SIZE)
    if free == 1:
        candidates = np.stack([grid, np.zeros_like(grid)], axis=1)
    else:
        candidates = grid[np.stack(np.triu_indices(_GRID_SIZE, 1), axis=1)]
    left = _project(t, curves[:, None], np.sinh(candidates))[2]
    x = candidates[_dot(left, left).argmin(axis=1)]

    def residuals(at: Array) -> Array:
        return _project(t, curves, np.sinh(at))[2]

    left = residuals(x)
    damping = np.full(len(curves), 1e-3)
    shifts = np.multiply.outer([_DIFFERENCE, -_DIFFERENCE], np.eye(2)[:free, None])
    for _ in range(_ITERATIONS):
        above, below = residuals(x + shifts)
        jacobian = (above - below).swapaxes(0, 1) / (2 * _DIFFERENCE)
        normal = jacobian @ jacobian.transpose(0, 2, 1)
        normal = normal + np.eye(free) * (damping[:, None, None] * normal + 1e-100)
        step = np.linalg.solve(normal, -jacobian @ left[..., None])[..., 0]
        trial = x.copy()
        trial[:, :free] = np.clip(x[:, :free] + np.clip(step, -1, 1), low, high)
        trial_left = residuals(trial)
        better = _dot(trial_left, trial_left) < _dot(left, left)
        x[better], left[better] = trial[better], trial_left[better]
        damping = np.clip(damping * np.where(better, 0.2, 5.0), 1e-12, 1e6)
    return np.sinh(x), _dot(left, left)


def _leverage(t: Array, start: Array, slope: Array, rates: Array, both: NDArray[np.bool_]) -> Array:
    """Return how far a unit of slope moves a curve in ways that no other parameter can."""
    zero, one = np.zeros_like(start), np.ones_like(start)
    others = [_curve(t, one, zero, rates)]
    for shift, is_free in zip(np.eye(2), (one, both.astype(float)), strict=True):
        step = 1e-4 * shift * np.hypot(1, rates)
        change = _curve(t, start, slope, rates + step) - _curve(t, start, slope, rates - step)
        others.append(change * is_free[:, None])
    matrix = np.stack(others, axis=2)
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True) + 1e-300
    own = _curve(t, zero, one, rates)[..., None]
    return np.linalg.norm(own - matrix @ (np.linalg.pinv(matrix, rcond=1e-9) @ own), axis=(1, 2))

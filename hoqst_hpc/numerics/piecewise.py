"""Functions of one variable as piecewise polynomials, fitted adaptively."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from hoqst_hpc.errors import SolverError
from hoqst_hpc.numerics.rules import GaussRule

RULE = GaussRule(16)
Function = Callable[[np.ndarray], np.ndarray]

# Column k holds the powers of x in the Legendre polynomial of degree k.
LEGENDRE_POWERS = np.stack(
    [
        np.pad(legendre.leg2poly([0] * degree + [1]), (0, RULE.order - 1 - degree))
        for degree in range(RULE.order)
    ],
    axis=1,
)
_CACHE_BLOCK = 8192


class TooRough(SolverError):
    """A function that needs more intervals than allowed. `best` is the fit reached."""

    best: "Piecewise"


class Piecewise:
    """A number- or matrix-valued function, given at each interval's Gauss nodes; zero outside."""

    def __init__(self, edges: np.ndarray, values: np.ndarray) -> None:
        self.edges = edges
        self.values = values
        self.widths = np.diff(edges)
        self.centres = edges[:-1] + self.widths / 2
        self.shape = values.shape[2:]

    @property
    def nodes(self) -> np.ndarray:
        return RULE.on(self.edges[:-1], self.edges[1:])

    @property
    def weights(self) -> np.ndarray:
        return self.widths[:, None] * RULE.weights / 2

    @cached_property
    def legendre(self) -> np.ndarray:
        """Legendre coefficients, as (interval, degree, flattened value)."""
        return RULE.to_legendre @ self.values.reshape(len(self.widths), RULE.order, -1)

    @cached_property
    def _powers(self) -> np.ndarray:
        powers = (LEGENDRE_POWERS @ self.legendre).transpose(1, 0, 2)[::-1]
        return np.ascontiguousarray(powers if self.shape else powers[..., 0])

    def __call__(self, x: ArrayLike) -> np.ndarray:
        points = np.asarray(x, dtype=float)
        flat = points.ravel()
        result = np.empty((flat.size, *self._powers.shape[2:]), self.values.dtype)
        for first in range(0, flat.size, _CACHE_BLOCK):
            block = slice(first, first + _CACHE_BLOCK)
            result[block] = self._horner(flat[block])
        return result.reshape(points.shape + self.shape)

    def _horner(self, x: np.ndarray) -> np.ndarray:
        inside = np.minimum(np.maximum(x, self.edges[0]), self.edges[-1])
        interval = self.edges[1:-1].searchsorted(inside, "right")
        local = (inside - self.centres[interval]) * 2 / self.widths[interval]
        if self.shape:
            local = local[:, None]
        powers = self._powers.take(interval, axis=1)
        total = powers[0]
        for power in powers[1:]:
            total *= local
            total += power
        total[inside != x] = 0
        return total

    def integrals(self) -> np.ndarray:
        """Return the integral of a number-valued function over each interval."""
        return (self.weights * self.values).sum(axis=1)

    def antiderivative(self) -> "Piecewise":
        """Return the integral of a number-valued function from the first edge."""
        before = np.concatenate([[0], np.cumsum(self.integrals())[:-1]])
        within = self.values @ RULE.running_integral.T * self.widths[:, None] / 2
        return Piecewise(self.edges, before[:, None] + within)


def magnitude(values: np.ndarray, axes: int = 1) -> np.ndarray:
    """Return the largest absolute value over all but the first `axes` axes."""
    return np.abs(values).reshape(*values.shape[:axes], -1).max(axis=-1)


def octaves(smallest: float, largest: float) -> np.ndarray:
    """Return 0 and the powers of two that cover the range."""
    low = math.floor(math.log2(smallest))
    return np.append(0.0, 2.0 ** np.arange(low, max(low, math.ceil(math.log2(largest))) + 1))


def mirrored(edges: np.ndarray) -> np.ndarray:
    """Return edges that start at 0 together with their negatives."""
    return np.concatenate([-edges[:0:-1], edges])


def fit(
    function: Function,
    edges: np.ndarray,
    *,
    relative: float = 0.0,
    absolute: float = 0.0,
    area: float = 0.0,
    probes: np.ndarray | None = None,
    max_intervals: int = 20_000,
) -> Piecewise:
    """Halve the intervals between `edges` until each one meets one of the tolerances.

    `relative` compares an interval's error with its own values, and `area` error times width
    with the integral of the whole function's magnitude. The fit must also reproduce the function
    at `probes` and then also at its edges, which finds features that fall between the nodes.
    """
    probed = None if probes is None else function(probes)
    left, right = edges[:-1], edges[1:]
    kept_left, kept_values, kept_area, count = [], [], 0.0, 0
    while left.size:
        values = function(RULE.on(left, right).ravel())
        values = values.reshape(left.size, RULE.order, *values.shape[1:])
        coefficients = RULE.to_legendre @ values.reshape(left.size, RULE.order, -1)
        error = magnitude(coefficients[:, -2:])
        if probes is not None and probed is not None:
            error = np.maximum(error, _misfit(left, right, coefficients, probes, probed))
            error = np.maximum(error, _misfit_at_edges(function, left, right, coefficients))
        widths = right - left
        areas = magnitude(values, 2) @ RULE.weights * widths / 2
        good = (
            (error <= relative * magnitude(values) + absolute)
            | (error * widths <= area * (kept_area + areas.sum()))
            | (widths <= 1e-12 * np.abs(left))
        )
        too_rough = count + 2 * left.size - good.sum() > max_intervals and not good.all()
        good |= too_rough
        kept_left.append(left[good])
        kept_values.append(values[good])
        kept_area += areas[good].sum()
        count += good.sum()
        left, right = left[~good], right[~good]
        middle = (left + right) / 2
        left, right = np.stack([left, middle], 1).ravel(), np.stack([middle, right], 1).ravel()
    starts = np.concatenate(kept_left)
    order = np.argsort(starts)
    table = Piecewise(np.append(starts[order], edges[-1]), np.concatenate(kept_values)[order])
    if too_rough:
        failure = TooRough(
            f"a function of the bath is not resolved by {max_intervals:,} polynomials. Give the "
            "bath a smoother spectrum, with no sharp edge and no noise."
        )
        failure.best = table
        raise failure
    return table


def _misfit_at_edges(
    function: Function, left: np.ndarray, right: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    ends = np.stack([np.nextafter(left, right), np.nextafter(right, left)], axis=1)
    # Formulas lose all their digits next to 0, so that edge is not looked at.
    usable = np.abs(ends) > 1e-300
    fitted = (legendre.legvander([-1.0, 1.0], RULE.order - 1) @ coefficients)[usable]
    misfit = np.zeros(ends.shape)
    misfit[usable] = magnitude(fitted - function(ends[usable]).reshape(fitted.shape))
    return misfit.max(axis=1)


def _misfit(
    left: np.ndarray,
    right: np.ndarray,
    coefficients: np.ndarray,
    probes: np.ndarray,
    probed: np.ndarray,
) -> np.ndarray:
    interval = np.searchsorted(left, probes) - 1
    inside = (interval >= 0) & (probes < right[interval])
    interval = interval[inside]
    worst = np.zeros(left.size)
    if interval.size:
        local = 2 * (probes[inside] - left[interval]) / (right - left)[interval] - 1
        basis = legendre.legvander(local, RULE.order - 1)
        fitted = np.einsum("pn,pnv->pv", basis, coefficients[interval])
        np.maximum.at(worst, interval, magnitude(fitted - probed[inside].reshape(fitted.shape)))
    return worst

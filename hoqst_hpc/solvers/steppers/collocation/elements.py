"""Solving x′ + λ(t) x = g(t) by a polynomial, for every element of a matrix at once.

Where λ turns x many times in a step, the equation has just one smooth solution, and Levin's method
finds it with no initial value. The oscillating rest is a known phase, which the caller adds.
"""

import numpy as np

from hoqst_hpc.compiled import kernel
from hoqst_hpc.solvers.steppers.collocation.nodes import Nodes

SLOW = 0  # starts from a given value
TURNING = 1  # starts near its smooth solution, at g/λ
FAST = 2  # smooth throughout


def classify(frequencies: np.ndarray, nodes: Nodes) -> np.ndarray:
    """Sort elements by their frequencies (n, d, d), given in radians per half step."""
    resolved = 0.3 * nodes.count
    fast = (frequencies.min(axis=0) > resolved) | (frequencies.max(axis=0) < -resolved)
    return np.where(fast, FAST, np.where(np.abs(frequencies[0]) > 1, TURNING, SLOW))


class ElementSolver:
    """The factorised equations for rates λ (n, d, d) with λ_ba = conj(λ_ab)."""

    def __init__(self, rates: np.ndarray, kinds: np.ndarray, nodes: Nodes) -> None:
        self._rows, self._columns = upper = np.triu_indices(len(kinds))
        rates, kinds = np.ascontiguousarray(rates[:, *upper], complex), kinds[upper]
        self._first_weights = 1 + np.where(kinds == TURNING, nodes.penalty, 0) / np.where(
            kinds == TURNING, rates[0], 1
        )
        rates[0] += np.where(kinds == FAST, 0, nodes.penalty)
        self._factors = _factorise(nodes.derivative, rates)

    def solve(self, sources: np.ndarray, hermitian: bool) -> np.ndarray:
        """Solve for sources g (m, n, d, d), in which any initial value has been entered."""
        return _solve(
            *self._factors, self._first_weights, self._rows, self._columns, sources, hermitian
        )


@kernel
def _factorise(derivative: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, elements = rates.shape
    factors = np.empty((elements, count, count), np.complex128)
    pivots = np.empty((elements, count), np.int64)
    for e in range(elements):
        a = factors[e]
        for i in range(count):
            for j in range(count):
                a[i, j] = derivative[i, j]
            a[i, i] += rates[i, e]
        for k in range(count):
            best, largest = k, -1.0
            for i in range(k, count):
                size = abs(a[i, k].real) + abs(a[i, k].imag)
                if size > largest:
                    best, largest = i, size
            pivots[e, k] = best
            if best != k:
                for j in range(count):
                    a[k, j], a[best, j] = a[best, j], a[k, j]
            a[k, k] = np.conj(a[k, k]) * (1 / (a[k, k].real ** 2 + a[k, k].imag ** 2))
            for i in range(k + 1, count):
                factor = a[i, k] * a[k, k]
                a[i, k] = factor
                for j in range(k + 1, count):
                    a[i, j] -= factor * a[k, j]
    return factors, pivots


@kernel
def _solve(
    factors: np.ndarray,
    pivots: np.ndarray,
    first_weights: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    sources: np.ndarray,
    hermitian: bool,
) -> np.ndarray:
    count = sources.shape[1]
    out = np.empty_like(sources)
    x = np.empty(count, np.complex128)
    for e in range(len(rows)):
        a, r, c = factors[e], rows[e], columns[e]
        for m in range(len(sources)):
            for lower in range(1 if hermitian or r == c else 2):
                for i in range(count):
                    x[i] = np.conj(sources[m, i, c, r]) if lower else sources[m, i, r, c]
                x[0] *= first_weights[e]
                for i in range(count):
                    total = x[pivots[e, i]]
                    x[pivots[e, i]] = x[i]
                    for j in range(i):
                        total -= a[i, j] * x[j]
                    x[i] = total
                for i in range(count - 1, -1, -1):
                    total = x[i]
                    for j in range(i + 1, count):
                        total -= a[i, j] * x[j]
                    x[i] = total * a[i, i]
                for i in range(count):
                    if lower or hermitian:
                        out[m, i, c, r] = np.conj(x[i])
                    if not lower:
                        out[m, i, r, c] = x[i]
    return out

"""Integrals over one step of what is smooth only between the rows of tables."""

import functools

import numpy as np

from hoqst_hpc.numerics.compiled import kernel
from hoqst_hpc.numerics.rules import GaussRule, LobattoRule

GAUSS = GaussRule(8)  # on a row: exact for a cubic times degree 12
_NODES, _WEIGHTS = GAUSS.nodes, GAUSS.weights


class Panels:
    """A Gauss rule between each two `edges`, with gaps above `longest` divided evenly.

    Functions are held as their values (..., point), one panel after another.
    """

    def __init__(self, edges: np.ndarray, longest: float, rule: LobattoRule) -> None:
        self.edges, self.points, self.weights = _divided(edges, longest)
        self.rule = rule

    @functools.cached_property
    def lagrange(self) -> np.ndarray:
        """The polynomials (n, point) that are 1 at one of the step's nodes, and 0 at the others."""
        return self.rule.to_legendre.T @ legendre_at(self.points, self.rule.order)

    def stand_in(self, values: np.ndarray) -> np.ndarray:
        """Return values (n, k) at the nodes with about the same moments and mean square."""
        weights, weighted = self.rule.weights, values * self.weights
        smooth = self.lagrange @ weighted.T / weights[:, None]
        rest = np.vecdot(weighted, values) - weights @ smooth**2
        # Columns that are in proportion stay so, which keeps the symmetries of a Hamiltonian.
        signs = np.sign(values[:, np.abs(values).sum(axis=0).argmax()])
        return smooth + last_polynomials(self.rule)[1] * (signs * np.sqrt(np.maximum(rest, 0)))


@functools.cache
def last_polynomials(rule: LobattoRule) -> np.ndarray:
    """Return the last two Legendre polynomials (2, n, 1), with the norm 1 under Lobatto's rule."""
    values = rule.to_legendre[-2:] / rule.weights
    return (values / np.sqrt(values**2 @ rule.weights)[:, None])[..., None]


@kernel
def legendre_at(points: np.ndarray, count: int) -> np.ndarray:
    """Return the first Legendre polynomials (degree, point), ten times quicker than numpy."""
    values = np.empty((count, len(points)))
    for j in range(len(points)):
        values[0, j], values[1, j] = 1, points[j]
    for m in range(1, count - 1):
        rise, fall = (2 * m + 1) / (m + 1), m / (m + 1)
        for j in range(len(points)):
            values[m + 1, j] = rise * points[j] * values[m, j] - fall * values[m - 1, j]
    return values


@kernel
def _divided(given: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # Counted only once: two loops might round the quotient differently, and overrun the arrays.
    counts, count, order = np.empty(len(given) - 1, np.int64), 0, len(_NODES)
    for gap in range(len(counts)):
        counts[gap] = int(np.ceil((given[gap + 1] - given[gap]) / longest))
        count += counts[gap]
    edges, points, weights = np.empty(count + 1), np.empty(count * order), np.empty(count * order)
    panel, edges[count] = 0, given[-1]
    for gap, parts in enumerate(counts):
        for part in range(parts):
            half = (given[gap + 1] - given[gap]) / (2 * parts)
            edges[panel] = given[gap] + 2 * half * part
            for j in range(order):
                points[panel * order + j] = edges[panel] + half * (_NODES[j] + 1)
                weights[panel * order + j] = half * _WEIGHTS[j]
            panel += 1
    return edges, points, weights

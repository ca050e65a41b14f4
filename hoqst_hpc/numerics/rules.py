"""Places to sample a function, and polynomials held as their values there; mostly on [-1, 1]."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike

# The fractional parts of its multiples spread evenly, and no round period keeps step with them.
GOLDEN = (5**0.5 - 1) / 2
# The quintic through six evenly spaced values, half way between the middle two.
MIDPOINT = np.array([3, -25, 150, 150, -25, 3]) / 256
_AT_A_NODE = 1e-100  # for the distance 0, so that the node's term outweighs all others


class Rule:
    """Nodes and weights, and the matrices that act on values at the nodes."""

    def __init__(self, nodes: np.ndarray, weights: np.ndarray) -> None:
        self.nodes, self.weights, self.order = nodes, weights, len(nodes)
        self.to_legendre = np.linalg.inv(legendre.legvander(nodes, self.order - 1))
        self._barycentric = 1 / (2 * (nodes[:, None] - nodes) + np.eye(self.order)).prod(axis=1)
        self._to_antiderivative = legendre.legint(self.to_legendre, lbnd=-1)
        self.running_integral = self.integration(nodes)

    def on(self, start: ArrayLike, stop: ArrayLike) -> np.ndarray:
        """Return the nodes of each interval, along a new last axis."""
        left, right = np.asarray(start)[..., None], np.asarray(stop)[..., None]
        return left + (right - left) * (self.nodes + 1) / 2

    def interpolation(self, points: ArrayLike) -> np.ndarray:
        """Return the matrix from values at the nodes to values at `points`."""
        distances = np.atleast_1d(points)[..., None] - self.nodes
        terms = self._barycentric / np.where(distances, distances, _AT_A_NODE)
        return terms / terms.sum(axis=-1, keepdims=True)

    def integration(self, points: ArrayLike) -> np.ndarray:
        """Return the matrix from values at the nodes to integrals from -1 to `points`."""
        return legendre.legvander(np.asarray(points), self.order) @ self._to_antiderivative

    def tail(self, values: np.ndarray) -> np.ndarray:
        """Return the size of the last two Legendre terms, which stands for all that follow."""
        return np.abs(mix(self.to_legendre[-2:], values)).max(axis=0)


class GaussRule(Rule):
    def __init__(self, order: int) -> None:
        super().__init__(*legendre.leggauss(order))


class LobattoRule(Rule):
    """Its nodes include both ends."""

    def __init__(self, order: int) -> None:
        top = legendre.Legendre.basis(order - 1)
        inner = np.sort(top.deriv().roots().real)
        for _ in range(2):  # Newton's method restores the last digits
            inner -= top.deriv()(inner) / top.deriv(2)(inner)
        nodes = np.concatenate([[-1.0], inner, [1.0]])
        at_nodes = top(nodes)
        super().__init__(nodes, 2 / (order * (order - 1) * at_nodes**2))
        self.derivative = at_nodes[:, None] / at_nodes / (nodes[:, None] - nodes + np.eye(order))
        self.derivative -= np.diag(self.derivative.sum(axis=1))
        # Imposing an initial value with this weight gives the L-stable Lobatto IIIC method.
        self.penalty = 1 / self.weights[0]
        self.penalised_derivative = self.derivative.copy()
        self.penalised_derivative[0, 0] += self.penalty


lobatto = functools.cache(LobattoRule)


def chebyshev_interpolation(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev nodes, and the matrix from values there to a Chebyshev series."""
    nodes = chebyshev.chebpts1(count)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))


def chebyshev_powers(degree: int, slope: int = 1, shift: int = 0) -> np.ndarray:
    """Return the matrix whose column k holds the powers of x in T_k(slope x + shift)."""
    powers = np.zeros((degree + 1, degree + 1))
    powers[0, 0], powers[:2, 1] = 1, (shift, slope)
    for k in range(2, degree + 1):
        last = powers[:, k - 1]
        powers[:, k] = 2 * (slope * np.roll(last, 1) + shift * last) - powers[:, k - 2]
    return powers


def lagrange_weights(nodes: Sequence[float], point: float) -> np.ndarray:
    """Return the weights of the values at a few nodes in their polynomial's value at a point."""
    return np.array([math.prod((point - b) / (a - b) for b in nodes if b != a) for a in nodes])


def mix(weights: np.ndarray, values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Apply a real matrix along one axis of real or complex values, in real arithmetic."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    flat = np.ascontiguousarray(values).reshape(*before, values.shape[axis], -1).view(float)
    return (weights @ flat).view(values.dtype).reshape(*before, *weights.shape[:-1], *after)

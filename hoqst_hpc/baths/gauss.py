"""Polynomials on [-1, 1], held as their values at Gauss-Legendre nodes."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike


class GaussRule:
    """The nodes and weights of one order, and the matrices that act on values at the nodes."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.nodes, self.weights = legendre.leggauss(order)
        self.to_legendre = np.linalg.inv(legendre.legvander(self.nodes, order - 1))
        self._to_antiderivative = legendre.legint(self.to_legendre, lbnd=-1)
        self.running_integral = self.integration(self.nodes)

    def on(self, start: ArrayLike, stop: ArrayLike) -> np.ndarray:
        """Return the nodes of each interval, along a new last axis."""
        left, right = np.asarray(start)[..., None], np.asarray(stop)[..., None]
        return left + (right - left) * (self.nodes + 1) / 2

    def interpolation(self, points: ArrayLike) -> np.ndarray:
        """Return the matrix from values at the nodes to values at `points`."""
        return legendre.legvander(np.asarray(points), self.order - 1) @ self.to_legendre

    def integration(self, points: ArrayLike) -> np.ndarray:
        """Return the matrix from values at the nodes to integrals from -1 to `points`."""
        return legendre.legvander(np.asarray(points), self.order) @ self._to_antiderivative

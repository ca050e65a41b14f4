"""The Lobatto nodes of a step, scaled to [−1, 1], and calculus on polynomials through them."""

import functools

import numpy as np
from numpy.polynomial import legendre


class Nodes:
    """Values at the nodes run along the first axis of an array."""

    def __init__(self, count: int) -> None:
        self.count = count
        top = legendre.Legendre.basis(count - 1)
        inner = np.sort(top.deriv().roots().real)
        for _ in range(2):
            inner -= top.deriv()(inner) / top.deriv(2)(inner)
        self.points = np.concatenate([[-1.0], inner, [1.0]])
        at_points = top(self.points)
        self.weights = 2 / (count * (count - 1) * at_points**2)
        self.to_series = np.linalg.inv(legendre.legvander(self.points, count - 1))
        gaps = self.points[:, None] - self.points + np.eye(count)
        self.derivative = at_points[:, None] / at_points / gaps
        self.derivative -= np.diag(self.derivative.sum(axis=1))
        # Imposing an initial value with this weight gives the L-stable Lobatto IIIC method.
        self.penalty = 1 / self.weights[0]
        self.started = self.derivative.copy()
        self.started[0, 0] += self.penalty
        self._antiderivative = legendre.legint(self.to_series, lbnd=-1)
        self.integral = self.integral_to(self.points)

    def interpolation(self, points: np.ndarray) -> np.ndarray:
        return legendre.legvander(points, self.count - 1) @ self.to_series

    def integral_to(self, points: np.ndarray) -> np.ndarray:
        return legendre.legvander(points, self.count) @ self._antiderivative

    def tail(self, values: np.ndarray) -> np.ndarray:
        """Return the size of the last two Legendre terms, which bounds what is not resolved."""
        return np.abs(along_nodes(self.to_series[-2:], values)).max(axis=0)


@functools.cache
def lobatto(count: int) -> Nodes:
    return Nodes(count)


def along_nodes(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply a real matrix to the first axis."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1)
    return (matrix @ flat.view(float)).view(flat.dtype).reshape(len(matrix), *values.shape[1:])

"""Propagators of a stiff rate equation dp/dt = W(t) p, by the Radau IIA method of order five."""

import math

import numpy as np

from hoqst_hpc.numerics.scipy_parts import lapack

STAGES = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
_POWERS = np.vander(STAGES, increasing=True)
_BUTCHER = (_POWERS * STAGES[:, None] / [1, 2, 3]) @ np.linalg.inv(_POWERS)
_INVERSE = np.linalg.inv(_BUTCHER)
_EXACT_STEP = 0.01  # a rate times a step, below which the error is that of rounding


def interpolation(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the matrix from a polynomial's values at `nodes` to those at `points`, row by row."""
    first, last = nodes[..., :1], nodes[..., -1:]
    scaled = [(x - first) / (last - first) for x in (points, nodes)]
    at_points, at_nodes = (x[..., None] ** np.arange(nodes.shape[-1]) for x in scaled)
    return at_points @ np.linalg.inv(at_nodes)


def radau_steps(generators: np.ndarray, durations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From W at the `STAGES` of each step, return the propagators and their means over the steps.

    With B the inverse of Butcher's matrix, the stages obey Σ_j B_ij (Y_j − 1) = h W_i Y_i. The
    blocks off the diagonal are mere numbers, so eliminating by blocks takes half the work of an LU.
    """
    b, c = _INVERSE, _INVERSE.sum(axis=1)
    blocks = [_plus(b[i, i], generators[:, i] * -durations[:, None, None]) for i in range(3)]
    inverse = _inverses(blocks[0])
    # The second stage is `free` − `bound` Y_3.
    pivot = _inverses(blocks[1] - b[1, 0] * b[0, 1] * inverse)
    free = pivot @ _plus(c[1], -b[1, 0] * c[0] * inverse)
    bound = pivot @ _plus(b[1, 2], -b[1, 0] * b[0, 2] * inverse)
    link = _plus(b[2, 1], -b[2, 0] * b[0, 1] * inverse)
    last = _inverses(blocks[2] - b[2, 0] * b[0, 2] * inverse - link @ bound)
    last = last @ _plus(c[2], -b[2, 0] * c[0] * inverse - link @ free)
    second = free - bound @ last
    first = inverse @ _plus(c[0], -b[0, 1] * second - b[0, 2] * last)
    weights = _BUTCHER[-1]
    means = weights[0] * first + weights[1] * second + weights[2] * last
    return _conserving(last), means


def constant_step(generator: np.ndarray, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for a constant W and any duration, by doubling a short step."""
    reach = np.abs(generator).max() * duration / _EXACT_STEP
    doublings = math.ceil(math.log2(max(reach, 1.0)))
    (whole,), (mean,) = radau_steps(
        np.array([[generator] * 3]), np.array([duration / 2**doublings])
    )
    for _ in range(doublings):
        whole, mean = _conserving(whole @ whole), (mean + whole @ mean) / 2
    return whole, mean


def _inverses(matrices: np.ndarray) -> np.ndarray:
    """Invert a stack in place, about twice as fast as numpy does. LAPACK reads the transposes."""
    for matrix in matrices.swapaxes(1, 2):
        factors, pivots, _ = lapack.dgetrf(matrix, overwrite_a=True)
        matrix[...] = lapack.dgetri(factors, pivots, overwrite_lu=True)[0]
    return matrices


def _plus(diagonal: float | np.ndarray, matrices: np.ndarray) -> np.ndarray:
    np.einsum("...aa->...a", matrices)[...] += diagonal
    return matrices


def _conserving(propagator: np.ndarray) -> np.ndarray:
    return _plus(1 - propagator.sum(axis=-2), propagator)

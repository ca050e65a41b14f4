"""Following eigenvectors from one time to another, through crossings and degeneracies."""

import numpy as np
import scipy

from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.scipy_parts import optimize


def followed_levels(overlaps: np.ndarray) -> np.ndarray:
    """From overlaps (time, rank, level), return each level's rank in energy at each time."""
    weights = np.abs(overlaps)
    order = weights.argmax(axis=1)
    for time in np.flatnonzero((np.sort(order, axis=1) != np.arange(order.shape[1])).any(axis=1)):
        order[time] = optimize.linear_sum_assignment(weights[time].T ** 2, maximize=True)[1]
    return order


def aligned(vectors: np.ndarray, distinct: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Reorder eigenvectors, and turn them within degenerate levels, to be nearest to `expected`."""
    overlaps = dagger(vectors) @ expected
    level = np.append(0, np.cumsum(distinct))
    same_level = level[:, None] == level
    ranks = optimize.linear_sum_assignment((same_level @ np.abs(overlaps) ** 2).T, maximize=True)[1]
    return vectors @ scipy.linalg.polar(overlaps * same_level[:, ranks])[0]

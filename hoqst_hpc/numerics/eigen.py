"""Eigenpairs of Hamiltonians: from LAPACK, by iteration for large sparse ones, or the user's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from hoqst_hpc.errors import InputError, SolverError
from hoqst_hpc.numerics.filtered_subspace import filtered_subspace
from hoqst_hpc.numerics.matrices import (
    Matrix,
    dagger,
    dense,
    entries,
    is_diagonal,
    largest_entry,
    largest_row_sum,
)

Eigensolver = Callable[[Any, int], tuple[np.ndarray, np.ndarray]]

DENSE_UP_TO = 256
_MAX_DEGENERACY = 1024
_ROUNDING = 4e-15  # of the largest energy: rounding splits equal frequencies by less


def diagonalise(
    hamiltonians: np.ndarray, eigensolver: Eigensolver | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising energies (n, d) and the eigenvectors (n, d, d) of a stack of matrices."""
    if eigensolver is None:
        return tuple(np.linalg.eigh(hamiltonians))  # type: ignore[return-value]
    pairs = [_user_eigenpairs(eigensolver, matrix, len(matrix)) for matrix in hamiltonians]
    return np.array([values for values, _ in pairs]), np.array([vectors for _, vectors in pairs])


def _user_eigenpairs(
    eigensolver: Eigensolver, matrix: Matrix, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Call the user's eigensolver, sort what it returns, and check that it is right."""
    values, vectors = map(np.asarray, eigensolver(matrix, count))
    if values.ndim != 1 or len(values) < count or vectors.shape != (matrix.shape[0], len(values)):
        raise InputError(
            f"it returned shapes {values.shape} and {vectors.shape}; return ({count},) energies "
            f"and ({matrix.shape[0]}, {count}) eigenvectors as columns.",
            "eigensolver",
        )
    order = np.argsort(values.real, kind="stable")
    values, vectors = values.real[order], vectors[:, order]
    residual = np.abs(matrix @ vectors - vectors * values).max() / (largest_entry(matrix) or 1)
    skew = np.abs(dagger(vectors) @ vectors - np.eye(len(values))).max()
    if not (residual < 1e-7 and skew < 1e-7):
        raise InputError(
            f"its vectors miss H v = E v by {residual:.2g} and orthonormality by {skew:.2g}. "
            "Return orthonormal eigenvectors of the matrix that it is given, which is in rad/ns.",
            "eigensolver",
        )
    return values, vectors


def bohr_frequencies(energies: np.ndarray) -> np.ndarray:
    """Return ω[a, b] = E_b − E_a, the energy given to the bath by a jump from b to a."""
    return energies[..., None, :] - energies[..., :, None]


def above_rounding(tolerance: float, energies: np.ndarray | float) -> float:
    """Raise a tolerance on frequencies to what rounding leaves of the largest of `energies`."""
    return max(tolerance, _ROUNDING * float(np.abs(energies).max()))


def level_numbers(rising: np.ndarray, tolerance: float) -> np.ndarray:
    """Count the distinct values from 0. Neighbours within `tolerance` share a number."""
    numbers = np.zeros(len(rising), int)
    np.cumsum(rising[1:] - rising[:-1] > tolerance, out=numbers[1:])
    return numbers


def lowest_eigenpairs(
    matrix: Matrix,
    count: int,
    eigensolver: Eigensolver | None = None,
    guess: np.ndarray | None = None,
    accuracy: float | np.ndarray = 1e-11,
    complete: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Return at least `count` rising eigenvalues, and their vectors as columns.

    Those beyond `count` may be rough; they make a good `guess` for a nearby matrix. `accuracy`
    bounds each vector's residual, relative to the width of the spectrum. A guess that is known to
    lack no wanted level is `complete`, and converges sooner.
    """
    values, vectors, _ = lowest_with_residuals(
        matrix, count, eigensolver, guess, accuracy, complete
    )
    return values, np.ascontiguousarray(vectors)


def lowest_with_residuals(
    matrix: Matrix,
    count: int,
    eigensolver: Eigensolver | None,
    guess: np.ndarray | None,
    accuracy: float | np.ndarray,
    complete: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the same in any layout, and the relative residuals. A direct method's count as 0."""
    size = matrix.shape[0]
    count = min(count, size)
    if eigensolver is not None:
        return *_user_eigenpairs(eigensolver, matrix, count), np.zeros(count)
    block = count + max(6, count // 3)
    if size <= max(DENSE_UP_TO, 4 * block) or not sparse.issparse(matrix):
        values, vectors = np.linalg.eigh(dense(matrix))
        return values[:block], vectors[:, :block].copy(), np.zeros(count)
    # The first test only spares most matrices the second, which reads all entries.
    if np.count_nonzero(entries(matrix)[: 2 * size]) <= size and is_diagonal(matrix):
        return *_of_diagonal(matrix.diagonal().real, block), np.zeros(count)
    return filtered_subspace(matrix, count, block, guess, accuracy, complete)


def whole_level(
    matrix: Matrix, index: int, tolerance: float, eigensolver: Eigensolver | None = None
) -> np.ndarray:
    """Return the eigenvector of level `index` and all that are degenerate with it, as columns."""
    count, tolerance = index + 2, above_rounding(tolerance, largest_row_sum(matrix))
    while True:
        values, vectors = lowest_eigenpairs(matrix, count, eigensolver)
        level = level_numbers(values[:count], tolerance)
        if level[-1] > level[index] or count >= matrix.shape[0]:
            return vectors[:, np.flatnonzero(level == level[index])]
        if count > index + _MAX_DEGENERACY:
            raise SolverError(f"level {index} is over {_MAX_DEGENERACY} times degenerate.")
        count *= 2


def _of_diagonal(diagonal: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    lowest = np.argsort(diagonal, kind="stable")[:count]
    vectors = np.zeros((len(diagonal), count), order="F")
    vectors[lowest, np.arange(count)] = 1
    return diagonal[lowest], vectors

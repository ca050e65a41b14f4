"""Instantaneous eigenbases, from LAPACK or from the user's eigensolver."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hoqst_hpc.errors import InputError
from hoqst_hpc.model.matrices import Matrix, dagger, largest_entry

Eigensolver = Callable[[Any, int], tuple[np.ndarray, np.ndarray]]


def diagonalise(
    hamiltonians: np.ndarray, eigensolver: Eigensolver | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising energies (n, d) and the eigenvectors (n, d, d) of a stack of matrices."""
    if eigensolver is None:
        return tuple(np.linalg.eigh(hamiltonians))  # type: ignore[return-value]
    pairs = [user_eigenpairs(eigensolver, matrix, len(matrix)) for matrix in hamiltonians]
    return np.array([values for values, _ in pairs]), np.array([vectors for _, vectors in pairs])


def user_eigenpairs(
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

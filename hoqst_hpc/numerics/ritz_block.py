"""A block of approximate eigenvectors of a sparse Hermitian matrix. This imports numba."""

import contextlib

import numpy as np
from scipy import sparse

from hoqst_hpc.numerics.aligned import aligned_empty
from hoqst_hpc.numerics.bit_flips import BitFlips
from hoqst_hpc.numerics.matrices import Matrix, dagger
from hoqst_hpc.numerics.overlaps import gram, overlaps
from hoqst_hpc.numerics.sparse_rows import SparseRows

# By how much the terms of a new vector may cancel. Rounding grows as the square of that.
_CLEAN, _USABLE = 10, 3e5

Form = BitFlips | SparseRows


def fastest_form(matrix: Matrix, is_complex: bool) -> Form:
    """Return a real matrix that acts on a vector's `view(float)` as `matrix` does on the vector."""
    if is_complex:
        parts = (matrix.real, [[1, 0], [0, 1]]), (matrix.imag, [[0, -1], [1, 0]])
        real, imaginary = (sparse.kron(*pair, "csr") for pair in parts)
        matrix = real + imaginary
    matrix = sparse.csr_array(matrix, dtype=float)
    return BitFlips.of(matrix) or SparseRows(matrix)


class RitzBlock:
    """The vectors are rows. Each has a value E, and a residual H v − E v."""

    def __init__(self, matrix: Matrix, vectors: np.ndarray) -> None:
        self._form = fastest_form(matrix, np.iscomplexobj(vectors))
        self.vectors = vectors[:0].astype(np.result_type(vectors, float))
        self.append(vectors)

    def append(self, vectors: np.ndarray) -> None:
        """Add vectors. The values and the residuals are then unknown."""
        shape, dtype = (len(self.vectors) + len(vectors), vectors.shape[1]), self.vectors.dtype
        self.vectors = np.concatenate([self.vectors, vectors], out=aligned_empty(shape, dtype))
        self._residuals = aligned_empty(shape, dtype)

    def _assume(self, values: np.ndarray) -> None:
        self.values = values
        self.residual_norms = self._form.residuals(*self._with(values))

    def _with(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the last vectors, these values for them, and their residuals, all as reals."""
        last = slice(len(self.vectors) - len(values), None)
        return self.vectors[last].view(float), values, self._residuals[last].view(float)

    def diagonalise(self) -> None:
        """Take the Ritz pairs in the span of the vectors. They may be less than orthonormal."""
        whitening, norms = self._whitening()
        self._assume(np.zeros(len(whitening)))
        projected = overlaps(self.vectors.T, self._residuals.T, hermitian=True)
        values, turn = np.linalg.eigh(dagger(whitening) @ projected @ whitening)
        turn = whitening @ turn
        np.matmul(turn.T, self.vectors, out=self._residuals)
        self.vectors, self._residuals = self._residuals, self.vectors
        self._assume(values)
        is_clean = np.linalg.norm(norms[:, None] * turn, axis=0) < _CLEAN
        self._clean = int(np.logical_and.accumulate(is_clean).sum())

    def orthonormalise(self) -> None:
        """Remove from each Ritz vector what rounding has left in it of the lower ones."""
        skew, inner = slice(self._clean, None), np.eye(len(self.vectors), dtype=self.vectors.dtype)
        inner[skew] = overlaps(self.vectors.T, self.vectors[skew].T).T
        repair = np.linalg.inv(np.linalg.cholesky(inner))[skew]  # it reads only the lower half
        self.vectors[skew] = np.matmul(repair, self.vectors, out=self._residuals[skew])
        self.residual_norms[skew] = self._form.residuals(*self._with(self.values[skew]))

    def filter(self, low: float, high: float, degrees: np.ndarray) -> None:
        """Multiply each vector by the Chebyshev polynomial of its degree for [low, high].

        T(H) v = T(E) v + z, where z obeys Chebyshev's recurrence with the residual as a source.
        Only z is computed. It is as small as the residual, so single precision limits no accuracy.
        """
        self._filter(self.values, low, high, degrees)

    def filter_last(self, count: int, low: float, high: float, degree: int) -> None:
        """Do the same to the last vectors, which need not have values."""
        self._form.residuals(*self._with(values := np.full(count, low)))
        self._filter(values, low, high, np.full(count, degree))

    def _filter(self, values: np.ndarray, low: float, high: float, degrees: np.ndarray) -> None:
        factor, offset = -4 / (high - low), 2 * (high + low) / (high - low)
        places = (factor * values + offset) / 2
        heights = np.polynomial.chebyshev.chebvander(places, degrees.max()).copy()
        heights[:, 0] /= 2
        vectors, _, residuals = self._with(values)
        self._form.filter(vectors, residuals, factor, offset, heights, degrees)

    def _whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a matrix that makes the vectors orthonormal, and their norms."""
        inner = gram(self.vectors.T)
        norms = np.sqrt(inner.diagonal().real)
        with contextlib.suppress(np.linalg.LinAlgError):
            whitening = dagger(np.linalg.inv(np.linalg.cholesky(inner)))
            if np.linalg.norm(norms[:, None] * whitening) < _USABLE:
                return whitening, norms
        self.vectors[:] = np.linalg.qr(self.vectors.T)[0].T
        return np.eye(len(inner)), np.ones(len(inner))

"""A block of approximate eigenvectors of a sparse Hermitian matrix. This imports numba."""

import numpy as np
from scipy import sparse

from hoqst_hpc.numerics.bit_flips import BitFlips
from hoqst_hpc.numerics.matrices import Matrix, dagger
from hoqst_hpc.numerics.sparse_rows import SparseRows, aligned_zeros

# Condition numbers of a Gram matrix. Orthonormality is lost as the number times the rounding.
_CLEAN, _USABLE = 1e5, 1e11


class RitzBlock:
    """The vectors are rows. Each has a value E, and a residual H v − E v."""

    def __init__(self, matrix: Matrix, vectors: np.ndarray) -> None:
        if np.iscomplexobj(vectors):  # the kernels see real and imaginary parts by turns
            parts = (matrix.real, [[1, 0], [0, 1]]), (matrix.imag, [[0, -1], [1, 0]])
            real, imaginary = (sparse.kron(*pair, "csr") for pair in parts)
            matrix = real + imaginary
        matrix = sparse.csr_array(matrix, dtype=float)
        self._form = BitFlips.of(matrix) or SparseRows(matrix)
        self.vectors = vectors[:0].astype(np.result_type(vectors, float))
        self.append(vectors)

    def append(self, vectors: np.ndarray) -> None:
        """Add vectors. The values and the residuals are then unknown."""
        shape, dtype = (len(self.vectors) + len(vectors), vectors.shape[1]), self.vectors.dtype
        self.vectors = np.concatenate([self.vectors, vectors], out=aligned_zeros(shape, dtype))
        self._residuals = aligned_zeros(shape, dtype)
        self.is_orthonormal = False

    def assume(self, values: np.ndarray) -> None:
        """Give the vectors these values."""
        self.values = values
        self._form.residuals(self.vectors.view(float), values, self._residuals.view(float))

    def residual_norms(self) -> np.ndarray:
        return np.sqrt([row @ row for row in self._residuals.view(float)])

    def diagonalise(self) -> None:
        """Take the Ritz pairs in the span of the vectors. They may be less than orthonormal."""
        whitening, condition = self._whitening()
        self.assume(np.zeros(len(whitening)))
        projected = self.vectors.conj() @ self._residuals.T
        values, turn = np.linalg.eigh(dagger(whitening) @ projected @ whitening)
        self._turn(whitening @ turn, values)
        self.is_orthonormal = condition < _CLEAN

    def orthonormalise(self) -> None:
        """Remove from each Ritz vector what rounding has left in it of the lower ones."""
        self._turn(self._whitening()[0], self.values)
        self.is_orthonormal = True

    def filter(self, low: float, high: float, degrees: np.ndarray) -> None:
        """Multiply each vector by the Chebyshev polynomial of its degree for [low, high].

        T(H) v = T(E) v + z, where z obeys Chebyshev's recurrence with the residual as a source.
        Only z is computed. It is as small as the residual, so single precision limits no accuracy.
        """
        factor, offset = -4 / (high - low), 2 * (high + low) / (high - low)
        places = (factor * self.values + offset) / 2
        heights = np.polynomial.chebyshev.chebvander(places, degrees.max()).copy()
        heights[:, 0] /= 2
        rows = self.vectors.view(float), self._residuals.view(float)
        self._form.filter(*rows, factor, offset, heights, degrees)

    def _turn(self, turn: np.ndarray, values: np.ndarray) -> None:
        np.matmul(turn.T, self.vectors, out=self._residuals)
        self.vectors, self._residuals = self._residuals, self.vectors
        self.assume(values)

    def _whitening(self) -> tuple[np.ndarray, float]:
        """Return the triangle that makes the vectors orthonormal, and about its condition²."""
        gram = self.vectors.conj() @ self.vectors.T
        norms = np.sqrt(gram.diagonal().real)
        try:
            whitening = dagger(np.linalg.inv(np.linalg.cholesky(gram)))
            if (condition := np.linalg.norm(norms[:, None] * whitening) ** 2) < _USABLE:
                return whitening, float(condition)
        except np.linalg.LinAlgError:
            pass
        self.vectors[:] = np.linalg.qr(self.vectors.T)[0].T
        return np.eye(len(gram)), 1.0

"""Users' matrices in one form: dense while small, CSR when large, and real where possible."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hoqst_hpc.errors import InputError

Matrix = Any  # np.ndarray or sparse.csr_array
DENSE_UP_TO = 128


class TwoValued(NamedTuple):
    """A diagonal matrix such as Z: `base` throughout, and `step` more in the rows of the `mask`."""

    base: complex
    step: complex
    mask: np.ndarray

    @staticmethod
    def of(matrix: Matrix) -> "TwoValued | None":
        diagonal = matrix.diagonal()
        mask = diagonal != diagonal[0]
        others = diagonal[mask]
        if not (is_diagonal(matrix) and others.size and (others == others[0]).all()):
            return None
        return TwoValued(diagonal[0], others[0] - diagonal[0], mask)

    def elements(self, vectors: np.ndarray) -> np.ndarray:
        """Return V† M V for orthonormal columns, in a quarter of the work of the two products."""
        rows = vectors.compress(self.mask, axis=-2)
        elements = self.step * (dagger(rows) @ rows)
        np.einsum("...aa->...a", elements)[...] += self.base
        return elements


def is_matrix(value: object) -> bool:
    if isinstance(value, list | tuple):
        rows = [row for row in value if isinstance(row, list | tuple | np.ndarray)]
        return len(rows) == len(value) > 0 and all(
            isinstance(entry, int | float | complex | np.number) for row in rows for entry in row
        )
    return isinstance(value, np.ndarray) or sparse.issparse(value) or hasattr(value, "data_as")


def as_array(value: Any) -> Matrix:
    """Copy a dense or sparse array or a QuTiP `Qobj`, and check that it holds finite numbers."""
    if hasattr(value, "data_as"):
        if value.type == "bra":
            raise InputError("the Qobj is a bra; give its ket, as .dag() does.")
        if value.type in ("super", "operator-ket", "operator-bra"):
            raise InputError(
                f"the Qobj is of type {value.type!r}, and would be read as one of a larger system. "
                "Give a plain operator or state, and put collapse operators into a Noise."
            )
        small = value.shape[0] <= DENSE_UP_TO
        value = value.full() if small else value.to("csr").data_as("csr_matrix")
    try:
        kind = sparse.csr_array if sparse.issparse(value) else np.array
        array = kind(value, dtype=complex, copy=True)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"expected an array of numbers, got {value!r:.80}.") from None
    if not np.isfinite(entries(array)).all():
        raise InputError("the array holds NaN or infinity; every entry must be finite.")
    return array


def as_matrix(value: Any, dimension: int) -> Matrix:
    matrix = as_array(value)
    if matrix.shape != (dimension, dimension):
        raise InputError(
            f"the matrix has shape {matrix.shape}, but the system has dimension {dimension}. "
            f"Give a {dimension} x {dimension} matrix, or change the qubits or the initial state."
        )
    return tidy(matrix)


def tidy(matrix: Matrix) -> Matrix:
    if sparse.issparse(matrix):
        matrix = matrix.toarray() if matrix.shape[0] <= DENSE_UP_TO else sparse.csr_array(matrix)
    if sparse.issparse(matrix) and matrix.indices.dtype != np.int32 and matrix.nnz < 2**31:
        places = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        matrix = sparse.csr_array((matrix.data, *places), shape=matrix.shape)
    if np.iscomplexobj(matrix) and not entries(matrix).imag.any():
        return matrix.real.copy()
    return matrix


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def entries(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def is_diagonal(matrix: Matrix) -> bool:
    return bool(np.count_nonzero(entries(matrix)) == np.count_nonzero(matrix.diagonal()))


def largest_row_sum(matrix: Matrix) -> float:
    """Bound the norm of a Hermitian matrix. For a Pauli string it is exact."""
    return float(abs(matrix).sum(axis=1).max())


def largest_entry(matrix: Matrix) -> float:
    return float(np.abs(entries(matrix)).max(initial=0.0))


def rough_norm(matrix: Matrix) -> float:
    """Bound the spectral norm by the geometric mean of the largest column and row sums."""
    sizes = abs(matrix)
    return float(np.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max()))


def zeros(dimension: int) -> Matrix:
    shape = (dimension, dimension)
    return np.zeros(shape) if dimension <= DENSE_UP_TO else sparse.csr_array(shape)


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply dense stacks. A real one times a complex one takes half of numpy's work."""
    if left.dtype == float and right.dtype == complex:
        return (left @ np.ascontiguousarray(right).view(float)).view(complex)
    return left @ right


def dagger(matrices: np.ndarray) -> np.ndarray:
    """Return the adjoint of each matrix in a dense stack."""
    return matrices.conj().swapaxes(-1, -2)

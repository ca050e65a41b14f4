"""The inner products of a few long vectors.

BLAS copies both factors before it multiplies them, which for so few takes as long as the products.
"""

import numpy as np

from hoqst_hpc.numerics.compiled import in_place_kernel, subroutine
from hoqst_hpc.numerics.matrices import dagger

_LONG = 2048  # entries of a vector
_PIECE = 4096  # entries: so many of each vector stay in the cache


def overlaps(left: np.ndarray, right: np.ndarray, hermitian: bool = False) -> np.ndarray:
    """Return left† · right. Only half is computed if it is known to be `hermitian`."""
    if len(left) < _LONG or not all(
        m.dtype == float and m.flags.f_contiguous for m in (left, right)
    ):
        return dagger(left) @ right
    if len(left) != len(right):
        raise ValueError(f"vectors of {len(left)} and {len(right)} entries have no inner product.")
    sums = np.zeros((left.shape[1] + 3, right.shape[1] + 3))
    _add_products(left.T, right.T, hermitian, sums)
    sums = sums[:-3, :-3]
    return np.tril(sums) + np.tril(sums, -1).T if hermitian else sums


def gram(vectors: np.ndarray) -> np.ndarray:
    """Return the inner products of the columns with each other."""
    return overlaps(vectors, vectors, hermitian=True)


@subroutine
def _four_pieces(rows: np.ndarray, row: int, first: int) -> tuple:
    """The last row stands in for those beyond it."""
    last, end = len(rows) - 1, first + _PIECE
    return (
        rows[row][first:end],
        rows[min(row + 1, last)][first:end],
        rows[min(row + 2, last)][first:end],
        rows[min(row + 3, last)][first:end],
    )


@subroutine
def _plus(sums: tuple, factor: float, four: tuple) -> tuple:
    a, b, c, d = sums
    return a + factor * four[0], b + factor * four[1], c + factor * four[2], d + factor * four[3]


@in_place_kernel
def _add_products(left: np.ndarray, right: np.ndarray, lower: bool, sums: np.ndarray) -> None:
    """Take four rows of each at a time, so that sixteen sums stay in registers."""
    for first in range(0, left.shape[1], _PIECE):
        for i in range(0, len(left), 4):
            a = _four_pieces(left, i, first)
            for j in range(0, min(i + 1, len(right)) if lower else len(right), 4):
                b = _four_pieces(right, j, first)
                p = q = r = s = (0.0, 0.0, 0.0, 0.0)
                for k in range(len(a[0])):
                    four = b[0][k], b[1][k], b[2][k], b[3][k]
                    p, q = _plus(p, a[0][k], four), _plus(q, a[1][k], four)
                    r, s = _plus(r, a[2][k], four), _plus(s, a[3][k], four)
                for k in range(4):
                    sums[i, j + k] += p[k]
                    sums[i + 1, j + k] += q[k]
                    sums[i + 2, j + k] += r[k]
                    sums[i + 3, j + k] += s[k]

"""Small orthonormal bases that hold weighted levels, and states within them.

A basis is made only of whole clusters of levels, equally weighted, and of whole clusters of
singular vectors. So it has every symmetry that the Hamiltonian has, without knowing any.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.overlaps import gram, overlaps

_DISTINCT = 0.98  # squared singular values whose ratio is above this are kept or left out together
_GRAM_NOISE = 1e-13  # of the largest squared singular value
_ROUNDING = 1e-20  # a squared singular value below this could be the noise of a projection
_PIECE = 4096  # entries of a vector

Weighted = tuple[np.ndarray, np.ndarray]  # columns, and the roots of their weights


@dataclass(frozen=True)
class LowRank:
    """The density matrix basis · inner · basis†."""

    basis: np.ndarray
    inner: np.ndarray

    @property
    def trace(self) -> float:
        return float(self.inner.trace().real)

    def within(self, vectors: np.ndarray) -> np.ndarray:
        overlap = overlaps(vectors, self.basis)
        return overlap @ self.inner @ dagger(overlap)

    def eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        weights, vectors = np.linalg.eigh(self.inner)
        return weights, self.basis @ vectors

    def root(self, real: bool) -> Weighted:
        """Return columns that span the state by weight, and are real if asked."""
        inner = self.inner.real if real and np.isrealobj(self.basis) else self.inner
        weights, vectors = np.linalg.eigh(inner)
        columns = combined([self.basis], vectors * np.sqrt(np.abs(weights)))
        split = real and np.iscomplexobj(columns)
        columns = np.hstack([columns.real, columns.imag]) if split else columns
        return columns, np.ones(columns.shape[1])


def _pieces(blocks: Sequence[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the columns of all blocks as rows, a piece at a time, which stays in the cache."""
    size, count = len(blocks[0]), sum(block.shape[1] for block in blocks)
    work = np.empty((count, min(size, _PIECE)), np.result_type(*blocks))
    for first in range(0, size, _PIECE):
        piece = slice(first, first + _PIECE)
        yield piece, np.concatenate([b[piece].T for b in blocks], out=work[:, : size - first])


def combined(
    blocks: Sequence[np.ndarray], mix: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """Return hstack(blocks) · mix, with each column contiguous. `out` may be part of a block."""
    if out is None:
        out = np.empty((len(blocks[0]), mix.shape[1]), np.result_type(mix, *blocks), "F")
    for piece, rows in _pieces(blocks):
        np.matmul(mix.T, rows, out=out[piece].T)
    return out


def extended(
    basis: np.ndarray, wanted: Sequence[Weighted], most: int, allowed: float
) -> np.ndarray:
    """Add the leading directions that the basis misses, until at most `allowed` weight is left.

    The basis grows to no more than `most` columns.
    """
    grown, known = roughly_extended(basis, wanted, most, allowed), basis.shape[1]
    if grown is not basis:
        combined([grown], orthonormaliser(grown)[:, known:], grown[:, known:])
    return grown


def orthonormaliser(columns: np.ndarray) -> np.ndarray:
    """Return the upper triangular R for which columns · R is orthonormal."""
    return dagger(np.linalg.inv(np.linalg.cholesky(gram(columns))))


def roughly_extended(
    basis: np.ndarray, wanted: Sequence[Weighted], most: int, allowed: float
) -> np.ndarray:
    """Return what `extended` does, but less than orthonormal, as it comes out of a Gram matrix."""
    size, known = basis.shape
    room, roots = min(most, size) - known, np.concatenate([roots for _, roots in wanted])
    if room <= 0 or not roots.size:
        return basis
    blocks = [basis, *(vectors for vectors, _ in wanted)]
    held = np.hstack([overlaps(basis, vectors) for vectors in blocks[1:]])
    held = np.linalg.solve(gram(basis), held)  # a user's levels may be skew
    missed = np.zeros((len(roots), len(roots)), held.dtype)
    for _, rows in _pieces(blocks):
        missing = np.subtract(rows[known:], held.T @ rows[:known], out=rows[known:])
        missed += gram(missing.T)
    sizes, turn = np.linalg.eigh(roots[:, None] * missed * roots)
    sizes, turn = sizes[::-1].clip(0), turn[:, ::-1]
    room = min(room, np.count_nonzero(sizes > max(_GRAM_NOISE * sizes[0], _ROUNDING)))
    needed = np.count_nonzero(np.cumsum(sizes[::-1]) > allowed)
    ends = np.flatnonzero(np.append(sizes[1:], 0)[:room] < _DISTINCT * sizes[:room]) + 1
    if not needed or not ends.size:
        return basis
    count = ends[min(int(np.searchsorted(ends, needed)), len(ends) - 1)]
    mix = roots[:, None] * turn[:, :count] / np.sqrt(sizes[:count])
    grown = np.empty((size, known + count), mix.dtype, "F")
    grown[:, :known] = basis
    combined(blocks, np.vstack([-held @ mix, mix]), grown[:, known:])
    return grown


def equalised(weights: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Give each level the largest weight in its cluster."""
    starts = np.flatnonzero(np.diff(clusters, prepend=-1))
    return np.maximum.reduceat(weights, starts)[clusters]

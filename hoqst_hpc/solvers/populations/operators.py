"""A stage's operators without its time, its baths and its state: all that a spectrum depends on."""

import functools
import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hoqst_hpc.baths.base import Bath
from hoqst_hpc.digest import digest, portable_digest
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.numerics.eigen import Eigensolver
from hoqst_hpc.numerics.matrices import Matrix, TwoValued, dagger
from hoqst_hpc.solvers.problem.options import Options

ROUGH_TOLERANCE = 3e-4  # from here on, the table does with rough eigenvectors

_KEY_BITS = 40  # two ramps reach one value of s with different rounding
_CORRELATION_DIGITS = 12
_ROUGHEST, _FINEST = 1e-7, 1e-11  # residuals of eigenvectors, over the width of the spectrum


class NoiseGroup(NamedTuple):
    """Operators `first` to `stop`, which share a bath or are all Lindblad terms.

    A correlated bath is independent baths on the operators that `mixing` forms. If its correlations
    vary with frequency, that holds only at its peak, and the amplitudes themselves are kept.
    """

    first: int
    stop: int
    is_hermitian: bool = True
    polaron: bool = False
    mixing: np.ndarray | None = None
    keeps_amplitudes: bool = False


@dataclass(frozen=True, eq=False)
class OperatorTerms:
    """The matrices of each operator, the Hamiltonian first, and how levels are found."""

    matrices: tuple[tuple[Matrix, ...], ...]
    groups: tuple[NoiseGroup, ...]
    secular_tolerance: float
    accuracy: float
    is_rough: bool
    eigensolver: Eigensolver | None

    @staticmethod
    def of(segment: Segment, options: Options) -> "OperatorTerms":
        groups, first = [], 1
        for channel in segment.channels:
            stop = first + len(channel.operators)
            groups.append(NoiseGroup(first, stop, True, channel.polaron, *_mixing(channel.bath)))
            first = stop
        if segment.jumps:
            groups.append(NoiseGroup(first, first + len(segment.jumps), is_hermitian=False))
        accuracy = 10.0 ** np.floor(np.log10(np.clip(options.tolerance / 10, _FINEST, _ROUGHEST)))
        matrices = tuple(operator.matrices for operator in segment.operators)
        is_rough = options.tolerance >= ROUGH_TOLERANCE
        return OperatorTerms(
            matrices,
            tuple(groups),
            options.secular_tolerance,
            accuracy,
            is_rough,
            options.eigensolver,
        )

    @property
    def dimension(self) -> int:
        return self.matrices[0][0].shape[0]

    @functools.cached_property
    def key(self) -> str:
        """With a user's eigensolver it holds in this process only."""
        return portable_digest(self) or digest(self)

    @functools.cached_property
    def two_valued(self) -> list[list[TwoValued | None]]:
        """Each of the `matrices` in this form, if it has it."""
        return [[TwoValued.of(matrix) for matrix in matrices] for matrices in self.matrices]

    @functools.cached_property
    def squares(self) -> list[np.ndarray | None]:
        """The diagonal of M†M for each noise operator that is one M with one entry a row."""
        return [None if rest else _diagonal_square(first) for first, *rest in self.matrices[1:]]

    def combined(self, coefficients: np.ndarray) -> list[Matrix]:
        """Return each operator, given the coefficients of all their terms in one row."""
        factors = iter(coefficients)
        combined = []
        for matrices in self.matrices:
            pairs = [(next(factors), matrix) for matrix in matrices]
            first, *rest = (m if f == 1 else (f if f.imag else f.real) * m for f, m in pairs)
            combined.append(sum(rest, first))
        return combined


@dataclass(frozen=True, eq=False)
class Place:
    """The operators at one value of the controls.

    `live` tells which terms of the Hamiltonian act here or nearby, and so may part a level.
    """

    terms: OperatorTerms
    coefficients: np.ndarray
    live: tuple[bool, ...]

    @functools.cached_property
    def key(self) -> str:
        values = np.array([self.coefficients.real, self.coefficients.imag])
        content = self.terms.key.encode() + rounded(values, _KEY_BITS).tobytes() + bytes(self.live)
        return hashlib.blake2b(content, digest_size=16).hexdigest()


def rounded(values: np.ndarray, bits: int) -> np.ndarray:
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(mantissas, bits)), exponents - bits) + 0.0


def correlations(bath: Bath, frequencies: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """Return the matrices γ / tr γ of a correlated bath."""
    matrices = bath.spectrum(frequencies)
    traces = np.einsum("...ii", matrices).real[..., None, None]
    is_lit = traces > np.finfo(float).tiny
    return np.where(is_lit, matrices / np.where(is_lit, traces, 1), otherwise)


def _diagonal_square(matrix: Matrix) -> np.ndarray | None:
    rows = sparse.csr_array(matrix)
    if np.diff(rows.indptr).max() > 1:
        return None
    return np.bincount(rows.indices, np.abs(rows.data) ** 2, rows.shape[1])


def _mixing(bath: Bath) -> tuple[np.ndarray | None, bool]:
    if not bath.size:
        return None, False
    matrices = bath.spectrum(bath.features())
    traces = np.einsum("nii->n", matrices).real
    peak = matrices[traces.argmax()] / (traces.max() or 1)
    varies = np.abs(matrices - traces[:, None, None] * peak).max() > 1e-12 * traces.max()
    weights, vectors = np.linalg.eigh(peak.round(_CORRELATION_DIGITS + 2))
    root = (vectors * np.sqrt(np.where(weights > 1e-12, weights, 0))) @ dagger(vectors)
    root = root.round(_CORRELATION_DIGITS) + 0.0
    return (root if root.imag.any() else root.real), bool(varies)

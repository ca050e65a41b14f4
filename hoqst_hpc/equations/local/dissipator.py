"""The non-unitary part of an equation at several times, each in its own eigenbasis."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from hoqst_hpc.numerics.matrices import dagger, times

if TYPE_CHECKING:
    from hoqst_hpc.numerics.thinning import Factor


class Gain(Protocol):
    """The part of a dissipator that puts probability back, such as L ρ L†."""

    @property
    def is_secular(self) -> bool:
        """Whether it couples only elements of ρ that turn at one frequency."""

    def add_half(self, rhos: np.ndarray, felt: np.ndarray | None, out: np.ndarray) -> None:
        """Add Y to `out`, where Y + Y† is the gain of the Hermitian matrices (m, n, d, d)."""

    def kept(self) -> np.ndarray:
        """Return the rates (n, d, d) at which each element of ρ feeds itself."""

    def transfer(self) -> np.ndarray:
        """Return the rates (n, a, b) at which population b feeds population a."""

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return rows, columns and values of its matrix on the flattened ρ, at the first time."""


@dataclass(frozen=True)
class Sandwich:
    """The gain Σ left ρ right + h.c., from two stacks of shape (terms, n, d, d)."""

    left: np.ndarray
    right: np.ndarray
    is_secular = False

    def add_half(self, rhos: np.ndarray, felt: np.ndarray | None, out: np.ndarray) -> None:
        for left, right in zip(self.left, self.right, strict=True):
            out += left @ rhos @ right

    def kept(self) -> np.ndarray:
        half = np.einsum("knaa,knbb->nab", self.left, self.right)
        return half + dagger(half)

    def transfer(self) -> np.ndarray:
        return 2 * np.einsum("knab,knba->nab", self.left, self.right).real

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        half = np.einsum("kac,keb->abce", self.left[:, 0], self.right[:, 0], optimize=True)
        whole = (half + half.conj().transpose(1, 0, 3, 2)).reshape(half.shape[0] ** 2, -1)
        rows, columns = np.nonzero(whole)
        return rows, columns, whole[rows, columns]


@dataclass(frozen=True)
class Dissipator:
    """D(ρ) = gains − K ρ − ρ K†. The `loss` K (n, d, d) includes i times any Lamb shift."""

    loss: np.ndarray
    gains: tuple[Gain, ...]

    def __add__(self, other: "Dissipator") -> "Dissipator":
        return Dissipator(self.loss + other.loss, self.gains + other.gains)

    @property
    def is_secular(self) -> bool:
        return all(gain.is_secular for gain in self.gains)

    @property
    def has_diagonal_loss(self) -> bool:
        return self._diagonal_loss is not None

    @functools.cached_property
    def _diagonal_loss(self) -> np.ndarray | None:
        diagonal = np.einsum("naa->na", self.loss)
        is_diagonal = np.count_nonzero(self.loss != 0) == np.count_nonzero(diagonal)
        return -diagonal[:, :, None] if is_diagonal else None

    @functools.cached_property
    def _thin_loss(self) -> "Factor":
        """A secular K joins only levels that are degenerate."""
        from hoqst_hpc.numerics.thinning import Factor  # it imports numba, which is slow

        return Factor(-self.loss)

    @functools.cached_property
    def largest_rate(self) -> float:
        """The norm of the whole map, roughly: the gains put back what the loss takes."""
        return 2 * float(np.abs(self.loss).sum(axis=2).max())

    def half(self, rhos: np.ndarray, felt: np.ndarray | None = None) -> np.ndarray:
        """Return Y with D(ρ) = Y + Y†, for Hermitian matrices (m, n, d, d).

        The gains may leave out the coherences that are not marked in `felt` (d, d).
        """
        rhos = np.ascontiguousarray(rhos, complex)
        if self._diagonal_loss is not None:
            out = _rows_times(self._diagonal_loss, rhos)
        else:
            out = times(-self.loss, rhos) if felt is None else self._thin_loss.times(rhos)
        out = np.ascontiguousarray(out)
        for gain in self.gains:
            gain.add_half(rhos, felt, out)
        return out

    def decay(self) -> np.ndarray:
        """Return the complex rates (n, d, d) at which each element of ρ decays on its own."""
        own = np.einsum("naa->na", self.loss)
        return own[:, :, None] + own.conj()[:, None, :] - sum(gain.kept() for gain in self.gains)

    def transfer(self) -> np.ndarray:
        """Return the rate matrices (n, d, d) of the populations."""
        rates = functools.reduce(np.add, [gain.transfer() for gain in self.gains])
        np.einsum("naa->na", rates)[...] -= 2 * np.einsum("naa->na", self.loss).real
        return rates


def _rows_times(factors: np.ndarray, rhos: np.ndarray) -> np.ndarray:
    """numpy would convert real factors, again for each row."""
    return (factors * rhos.view(factors.dtype)).view(rhos.dtype)


def lindblad_dissipator(jumps: np.ndarray) -> Dissipator:
    """Return Σ L ρ L† − ½{L†L, ρ} for jump operators (terms, n, d, d)."""
    halves = dagger(jumps) / 2
    return Dissipator((halves @ jumps).sum(axis=0), (Sandwich(jumps, halves),))

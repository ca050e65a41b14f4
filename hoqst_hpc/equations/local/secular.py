"""The gain of a secular dissipator, in which the transitions of one Bohr frequency interfere."""

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hoqst_hpc.equations.local.transitions import Transitions
from hoqst_hpc.numerics.compiled import kernel
from hoqst_hpc.numerics.matrices import dagger

if TYPE_CHECKING:
    from hoqst_hpc.equations.local.interference import Interference

_Split = tuple[tuple[np.ndarray, ...], "Interference | None"]

_MAX_PAIRS = 10_000_000
_FEW_PAIRS = 4  # ordered ones, to an element of ρ; levels that are unevenly spaced give 2
_PRUNED_FROM = 1000  # transitions; with fewer, pruning costs more than it saves
_MOSTLY = 0.6  # and so it does if over this share of them stay


@dataclass(frozen=True)
class SecularGain:
    """Σ L ρ L†, with one L for each group and each column of `amplitudes`."""

    transitions: Transitions
    amplitudes: np.ndarray
    is_secular = True

    def pruned(self, negligible_rate: float) -> "SecularGain":
        """Drop transitions whose every term is negligible, such as excitation far above k_B T."""
        listed = self.transitions
        if len(listed.groups) < _PRUNED_FROM:
            return self
        if np.mean(self._rates > negligible_rate) > _MOSTLY:  # these stay, whatever their group
            return self
        sizes = np.sqrt(self._rates)
        strongest = np.maximum.reduceat(sizes, listed.starts[:-1])
        kept = sizes * strongest[listed.groups] > negligible_rate
        if kept.mean() > _MOSTLY:
            return self
        return SecularGain(listed.only(kept), self.amplitudes[kept])

    @functools.cached_property
    def _rates(self) -> np.ndarray:
        parts = np.ascontiguousarray(self.amplitudes).view(float)
        return np.einsum("pk,pk->p", parts, parts)

    @functools.cached_property
    def _in_pairs(self) -> _Split:
        """For a general state, listing the pairs of a group pays unless they are very many."""
        largest = 8 * self.transitions.shape[1]
        if self._sizes @ self._sizes > 2 * _MAX_PAIRS:
            rising = np.sort(self._sizes)
            largest = min(rising[np.cumsum(rising**2) <= 2 * _MAX_PAIRS].max(initial=1), largest)
        return self._split(largest)

    @functools.cached_property
    def _by_element(self) -> _Split:
        """Where few elements are felt, it pays only if the pairs are about as few as those."""
        are_few = self._sizes @ self._sizes <= _FEW_PAIRS * math.prod(self.transitions.shape)
        return self._in_pairs if are_few else self._split(1)

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        return self.transitions.starts[1:] - self.transitions.starts[:-1]

    def _split(self, largest: int) -> _Split:
        """Return the pairs within the groups up to this size, and the others."""
        listed, large = self.transitions, (self._sizes > largest).nonzero()[0]
        pairs = self._pairs((self._sizes <= largest).nonzero()[0])
        if not large.size:
            return pairs, None
        from hoqst_hpc.equations.local.interference import Interference  # numba is slow to import

        lists = listed.starts, listed.indices, self.amplitudes, listed.shape
        return pairs, Interference(large, *lists)

    def _pairs(self, groups: np.ndarray) -> tuple[np.ndarray, ...]:
        listed, sizes = self.transitions, self._sizes[groups]
        count = sizes @ (sizes + 1) // 2
        pairs = np.empty(count, np.uint32), np.empty(count, np.uint32)
        weights = np.empty(count, self.amplitudes.dtype)
        arguments = listed.starts, *listed.indices, self.amplitudes, listed.shape[1]
        _list_pairs(groups, *arguments, *pairs, weights)
        return *pairs, weights

    def add_half(self, rhos: np.ndarray, felt: np.ndarray | None, out: np.ndarray) -> None:
        pairs, others = self._in_pairs if felt is None else self._by_element
        _add_pairs(*pairs, rhos.reshape(len(rhos), -1), out.reshape(len(out), -1))
        if others:
            others.add_half(rhos, felt, out)

    def kept(self) -> np.ndarray:
        time, target, source = self.transitions.indices
        stays = (target == source).nonzero()[0]
        diagonal = np.zeros(
            (*self.transitions.shape[:2], self.amplitudes.shape[1]), self.amplitudes.dtype
        )
        diagonal[time[stays], target[stays]] = self.amplitudes[stays]
        return diagonal @ dagger(diagonal)

    def transfer(self) -> np.ndarray:
        rates = np.zeros(self.transitions.shape)
        rates[self.transitions.indices] = self._rates
        return rates

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        listed = self.transitions
        targets, sources, weights = self._pairs(
            np.flatnonzero(listed.indices[0][listed.starts[:-1]] == 0)
        )
        size = listed.shape[1]
        return (
            np.concatenate([targets, targets % size * size + targets // size]),
            np.concatenate([sources, sources % size * size + sources // size]),
            np.concatenate([weights, weights.conj()]),
        )


@kernel
def _list_pairs(
    groups: np.ndarray,
    starts: np.ndarray,
    time: np.ndarray,
    target: np.ndarray,
    source: np.ndarray,
    amplitudes: np.ndarray,
    size: int,
    targets: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
) -> None:
    """List half of the gain as entries of a matrix on the flattened (n, d, d)."""
    count = 0
    longest = 0
    for group in groups:
        longest = max(longest, starts[group + 1] - starts[group])
    sums = np.empty(longest, amplitudes.dtype)
    conjugates = np.empty((amplitudes.shape[1], longest), amplitudes.dtype)
    for group in groups:
        low = starts[group]
        if starts[group + 1] == low + 1:  # as most are; the loops below take long to set up
            rate = 0.0
            for k in range(amplitudes.shape[1]):
                rate += amplitudes[low, k].real ** 2 + amplitudes[low, k].imag ** 2
            targets[count] = time[low] * size**2 + target[low] * (size + 1)
            sources[count] = time[low] * size**2 + source[low] * (size + 1)
            weights[count], count = rate / 2, count + 1
            continue
        for p in range(low, starts[group + 1]):
            own = p - low
            for q in range(own + 1):
                sums[q] = 0
            for k in range(len(conjugates)):
                factor = amplitudes[p, k]
                conjugates[k, own] = np.conj(factor)
                for q in range(own + 1):
                    sums[q] += factor * conjugates[k, q]
            sums[own] *= 0.5
            to, of = (time[p] * size + target[p]) * size, (time[p] * size + source[p]) * size
            for q in range(own + 1):
                targets[count], sources[count] = to + target[low + q], of + source[low + q]
                weights[count] = sums[q]
                count += 1


@kernel
def _add_pairs(
    targets: np.ndarray, sources: np.ndarray, weights: np.ndarray, rhos: np.ndarray, out: np.ndarray
) -> None:
    for m in range(len(rhos)):
        rho, gain = rhos[m], out[m]
        for pair in range(len(weights)):
            gain[targets[pair]] += weights[pair] * rho[sources[pair]]

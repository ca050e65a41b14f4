"""Transitions grouped by Bohr frequency, and the interference within each group."""

import functools
from dataclasses import dataclass

import numpy as np

from hoqst_hpc.compiled import kernel
from hoqst_hpc.model.matrices import dagger


@dataclass(frozen=True)
class Transitions:
    """Transitions b → a at n times, listed group by group."""

    shape: tuple[int, ...]  # (n, d, d)
    places: np.ndarray  # of each transition, in a flattened (n, a, b) array
    groups: np.ndarray  # of each transition
    starts: np.ndarray  # of each group in the list, and the list's end
    frequencies: np.ndarray  # of each group

    @functools.cached_property
    def indices(self) -> tuple[np.ndarray, ...]:
        """The time, the target a and the source b of each transition."""
        return tuple(map(np.ascontiguousarray, np.unravel_index(self.places, self.shape)))

    def contract(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return Σ F_ω† S_ω over groups and couplings, from two lists (transitions, couplings)."""
        out = np.zeros(self.shape, np.result_type(first, second))
        _contract(
            self.starts, *self.indices, first.astype(out.dtype), second.astype(out.dtype), out
        )
        return out


def group_transitions(
    frequencies: np.ndarray, allowed: np.ndarray, tolerance: float
) -> Transitions:
    """Group frequencies (n, d, d) that are linked by distances within `tolerance`."""
    flat = frequencies.reshape(len(frequencies), -1)
    order = np.argsort(flat, axis=1) + np.arange(0, flat.size, flat.shape[1])[:, None]
    listed = _group(flat.ravel(), order, allowed.ravel(), tolerance)
    return Transitions(frequencies.shape, *listed)


@dataclass(frozen=True)
class SecularGain:
    """Σ L ρ L†, with one L for each group and each column of `amplitudes`."""

    transitions: Transitions
    amplitudes: np.ndarray
    is_secular = True

    def add_half(self, rhos: np.ndarray, out: np.ndarray) -> None:
        listed = self.transitions
        _add_half_gain(listed.starts, *listed.indices, self.amplitudes, rhos, out)

    def kept(self) -> np.ndarray:
        time, target, source = self.transitions.indices
        stays = np.flatnonzero(target == source)
        diagonal = np.zeros((*self.transitions.shape[:2], self.amplitudes.shape[1]), complex)
        diagonal[time[stays], target[stays]] = self.amplitudes[stays]
        return diagonal @ dagger(diagonal)

    def transfer(self) -> np.ndarray:
        rates = np.zeros(self.transitions.shape)
        rates.flat[self.transitions.places] = (np.abs(self.amplitudes) ** 2).sum(axis=1)
        return rates

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        listed = self.transitions
        time, target, source = listed.indices
        counts = np.diff(listed.starts)[listed.groups] * (time == 0)
        first = np.repeat(np.arange(len(counts)), counts)
        offsets = listed.starts[listed.groups] - np.cumsum(counts) + counts
        second = np.arange(len(first)) + offsets[first]
        values = np.einsum("pk,pk->p", self.amplitudes[first], self.amplitudes[second].conj())
        size = listed.shape[1]
        return size * target[first] + target[second], size * source[first] + source[second], values


@kernel
def _group(
    frequencies: np.ndarray, order: np.ndarray, allowed: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    places = np.empty(order.size, np.int64)
    groups = np.empty(order.size, np.int64)
    starts = np.zeros(order.size + 1, np.int64)
    means = np.empty(order.size)
    listed = count = 0
    for row in order:
        total, members = 0.0, 0
        for position in range(len(row)):
            place = row[position]
            total += frequencies[place]
            members += 1
            if allowed[place]:
                places[listed], groups[listed] = place, count
                listed += 1
            last = position + 1 == len(row)
            if last or frequencies[row[position + 1]] - frequencies[place] > tolerance:
                if listed > starts[count]:
                    means[count] = total / members
                    count += 1
                    starts[count] = listed
                total, members = 0.0, 0
    return places[:listed], groups[:listed], starts[: count + 1], means[:count]


@kernel
def _contract(
    starts: np.ndarray,
    time: np.ndarray,
    target: np.ndarray,
    source: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    out: np.ndarray,
) -> None:
    # Each transition is linked to the last one before it with the same target.
    latest = np.zeros(out.shape[1], np.int64) - 1
    earlier = np.empty(len(time), np.int64)
    for group in range(len(starts) - 1):
        for p in range(starts[group], starts[group + 1]):
            earlier[p] = latest[target[p]]
            latest[target[p]] = q = p
            while q >= starts[group]:
                for k in range(first.shape[1]):
                    out[time[p], source[p], source[q]] += np.conj(first[p, k]) * second[q, k]
                    if q != p:
                        out[time[p], source[q], source[p]] += np.conj(first[q, k]) * second[p, k]
                q = earlier[q]


@kernel
def _add_half_gain(
    starts: np.ndarray,
    time: np.ndarray,
    target: np.ndarray,
    source: np.ndarray,
    amplitudes: np.ndarray,
    rhos: np.ndarray,
    out: np.ndarray,
) -> None:
    size, couplings = rhos.shape[2], amplitudes.shape[1]
    moved = np.empty((size, size), np.complex128)
    for group in range(len(starts) - 1):
        low, high = starts[group], starts[group + 1]
        n = time[low]
        if high - low <= 4 * size:
            for p in range(low, high):
                for q in range(low, p + 1):
                    weight = amplitudes[p, 0] * np.conj(amplitudes[q, 0])
                    for k in range(1, couplings):
                        weight += amplitudes[p, k] * np.conj(amplitudes[q, k])
                    if q == p:
                        weight *= 0.5
                    for m in range(len(rhos)):
                        out[m, n, target[p], target[q]] += weight * rhos[m, n, source[p], source[q]]
            continue
        # Between degenerate levels there are too many pairs: form L ρ, and then L (L ρ)†.
        for m in range(len(rhos)):
            for k in range(couplings):
                moved.fill(0)
                for p in range(low, high):
                    for j in range(size):
                        moved[j, target[p]] += np.conj(amplitudes[p, k] * rhos[m, n, source[p], j])
                for p in range(low, high):
                    for j in range(size):
                        out[m, n, target[p], j] += 0.5 * amplitudes[p, k] * moved[source[p], j]

"""Transitions between levels, grouped by Bohr frequency."""

import functools
from dataclasses import dataclass

import numpy as np

from hoqst_hpc.numerics.compiled import kernel


@dataclass(frozen=True)
class Transitions:
    """Transitions b → a at n times, listed group by group."""

    shape: tuple[int, ...]  # (n, d, d)
    indices: tuple[np.ndarray, ...]  # the time, the target a and the source b of each transition
    groups: np.ndarray  # of each transition
    starts: np.ndarray  # of each group in the list, and the list's end
    frequencies: np.ndarray  # of each group

    def only(self, kept: np.ndarray) -> "Transitions":
        """Return the transitions marked in `kept`, without the groups that this empties."""
        counts = np.bincount(self.groups[kept], minlength=len(self.frequencies))
        left = np.flatnonzero(counts)
        groups = np.repeat(np.arange(len(left)), counts[left])
        starts = np.append(0, np.cumsum(counts[left]))
        indices = tuple(index[kept] for index in self.indices)
        return Transitions(self.shape, indices, groups, starts, self.frequencies[left])

    def listed(self, elements: np.ndarray) -> np.ndarray:
        """Return the list (transitions, couplings) of the elements (couplings, n, d, d)."""
        out = np.empty((len(self.groups), len(elements)), elements.dtype)
        _gather(*self.indices, elements, out)
        return out

    def contract(self, listed: np.ndarray, by_group: np.ndarray) -> np.ndarray:
        """Return Σ Γ_αβ(ω) L_ωα† L_ωβ, where each group's Γ is a number or a matrix."""
        second = listed
        if by_group.ndim > 1:
            second, by_group = self.weighted(listed, by_group), np.ones(len(by_group))
        out = np.zeros(self.shape, np.result_type(second, by_group))
        _contract(self.starts, *self.indices, listed, second, second is listed, by_group, out)
        return out

    def weighted(self, listed: np.ndarray, by_group: np.ndarray) -> np.ndarray:
        """Multiply the elements of each transition by its group's number or matrix."""
        factors = by_group[self.groups]
        if factors.ndim == 1:
            return factors[:, None] * listed
        return (factors @ listed[..., None])[..., 0]


def group_transitions(
    frequencies: np.ndarray, allowed: np.ndarray, tolerance: float
) -> Transitions:
    """Group antisymmetric frequencies (n, d, d) that are linked by distances within `tolerance`."""
    rows, columns = _above_diagonal(frequencies.shape[1])
    above = frequencies.reshape(len(frequencies), -1).take(rows * frequencies.shape[1] + columns, 1)
    order = np.argsort(np.abs(above), axis=1)
    *indices, groups, starts, means = _group(frequencies, rows, columns, order, allowed, tolerance)
    return Transitions(frequencies.shape, tuple(indices), groups, starts, means)


@functools.lru_cache(16)
def _above_diagonal(size: int) -> tuple[np.ndarray, ...]:
    return tuple(map(np.ascontiguousarray, np.triu_indices(size, 1)))


@kernel
def _group(
    frequencies: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    order: np.ndarray,
    allowed: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, ...]:
    """`order` sorts the moduli of the frequencies above the diagonal, at each time."""
    size, half, most = frequencies.shape[1], len(rows), frequencies.size
    time, target = np.empty(most, np.int64), np.empty(most, np.int64)
    source, groups = np.empty(most, np.int64), np.empty(most, np.int64)
    starts, means = np.empty(most + 1, np.int64), np.empty(most)
    pairs, rising = np.empty((size**2, 2), np.uint32), np.zeros(size**2 + 1)
    for a in range(size):
        pairs[half + a, 0] = pairs[half + a, 1] = a
    listed = count = starts[0] = 0
    for now in range(len(order)):
        for k in range(half):
            a, b = rows[order[now, k]], columns[order[now, k]]
            frequency = frequencies[now, a, b]
            if frequency < 0:
                a, b = b, a
            up, down = half + size + k, half - 1 - k
            pairs[up, 0], pairs[up, 1], pairs[down, 0], pairs[down, 1] = a, b, b, a
            rising[up], rising[down] = abs(frequency), -abs(frequency)
        total, members = 0.0, 0
        for k in range(size**2):
            total += rising[k]
            members += 1
            time[listed], groups[listed] = now, count
            target[listed], source[listed] = pairs[k, 0], pairs[k, 1]
            listed += allowed[now, pairs[k, 0], pairs[k, 1]]
            if k + 1 == size**2 or rising[k + 1] - rising[k] > tolerance:
                if listed > starts[count]:
                    means[count] = total / members
                    count += 1
                    starts[count] = listed
                total, members = 0.0, 0
    indices = time[:listed], target[:listed], source[:listed]
    return *indices, groups[:listed], starts[: count + 1], means[:count]


@kernel
def _gather(
    time: np.ndarray, target: np.ndarray, source: np.ndarray, elements: np.ndarray, out: np.ndarray
) -> None:
    couplings, _, size, _ = elements.shape
    # Transitions come in no order, so each one's elements are first brought side by side.
    together, now = np.empty((size, size, couplings), elements.dtype), -1
    for p in range(len(out)):
        if time[p] != now:
            now = time[p]
            for a in range(size):
                for k in range(couplings):
                    for b in range(size):
                        together[a, b, k] = elements[k, now, a, b]
        for k in range(couplings):
            out[p, k] = together[target[p], source[p], k]


@kernel
def _contract(
    starts: np.ndarray,
    time: np.ndarray,
    target: np.ndarray,
    source: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    are_same: bool,
    factors: np.ndarray,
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
                forward = backward = 0 * second[p, 0]
                for k in range(first.shape[1]):
                    forward += np.conj(first[p, k]) * second[q, k]
                out[time[p], source[p], source[q]] += factors[group] * forward
                if q != p:
                    for k in range(0 if are_same else first.shape[1]):
                        backward += np.conj(first[q, k]) * second[p, k]
                    backward = np.conj(forward) if are_same else backward
                    out[time[p], source[q], source[p]] += factors[group] * backward
                q = earlier[q]

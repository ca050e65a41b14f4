"""Applying Σ L ρ L† for large groups of transitions, without listing their pairs.

For one row b of ρ, a first pass forms that row of ρ L† for each group in which b is a source. A
second takes it to the targets of b. So the time goes with the number of elements that are felt.
"""

import numpy as np

from hoqst_hpc.numerics.compiled import kernel
from hoqst_hpc.numerics.lanes import LANES, filled, load, store, total


class Interference:
    """Some `groups` of transitions, in the lists of a `SecularGain` for the shape (n, d, d)."""

    def __init__(
        self,
        groups: np.ndarray,
        starts: np.ndarray,
        indices: tuple[np.ndarray, ...],
        amplitudes: np.ndarray,
        shape: tuple[int, ...],
    ) -> None:
        count, parts = np.diff(starts)[groups].sum(), np.ascontiguousarray(amplitudes).view(float)
        first = np.zeros(shape[0] * shape[1] + 1, np.int64)  # of each time and source in the list
        labels = np.empty((count, 3), np.uint32)
        own = np.zeros((count, -(-parts.shape[1] // LANES) * LANES))
        most = _by_source(groups, starts, *indices, parts, shape[1], first, labels, own)
        # With real and imaginary parts side by side, Σ L L′* has the parts L·L′ and L·(iL′).
        turned = (1j * own.view(complex)).view(float) if np.iscomplexobj(amplitudes) else own[:0]
        self._lists = first, labels, *most, own, turned

    def add_half(self, rhos: np.ndarray, felt: np.ndarray | None, out: np.ndarray) -> None:
        _add_half(*self._lists, rhos, np.ones(rhos.shape[2:], bool) if felt is None else felt, out)


@kernel
def _by_source(
    groups: np.ndarray,
    starts: np.ndarray,
    time: np.ndarray,
    target: np.ndarray,
    source: np.ndarray,
    parts: np.ndarray,
    size: int,
    first: np.ndarray,
    labels: np.ndarray,
    own: np.ndarray,
) -> tuple[int, int]:
    """Label transitions by group, slot and target; return the most groups and slots at one time.

    A slot is a group with one of its targets. Groups and slots are counted afresh at each time.
    """
    for group in groups:
        for p in range(starts[group], starts[group + 1]):
            first[time[p] * size + source[p] + 1] += 1
    for row in range(len(first) - 1):
        first[row + 1] += first[row]
    free, latest = first.copy(), np.zeros((size, 2), np.int64) - 1
    now = number = slots = most_groups = most_slots = 0
    for group in groups:
        if time[starts[group]] != now:
            now, number, slots = time[starts[group]], 0, 0
        for p in range(starts[group], starts[group + 1]):
            if latest[target[p], 0] != group:
                latest[target[p], 0], latest[target[p], 1] = group, slots
                slots += 1
            at = free[now * size + source[p]]
            free[now * size + source[p]] += 1
            labels[at, 0], labels[at, 1], labels[at, 2] = number, latest[target[p], 1], target[p]
            for k in range(parts.shape[1]):
                own[at, k] = parts[p, k]
        number += 1
        most_groups, most_slots = max(most_groups, number), max(most_slots, slots)
    return most_groups, most_slots


@kernel
def _add_half(
    first: np.ndarray,
    labels: np.ndarray,
    groups: int,
    slots: int,
    own: np.ndarray,
    turned: np.ndarray,
    rhos: np.ndarray,
    felt: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the gain of the upper triangle of ρ, with half of its diagonal."""
    size, width = len(felt), own.shape[1]
    # Each group that a row reaches has a chain of the slots that the row has filled.
    reached, last = np.zeros(groups, np.int64) - 1, np.empty(groups, np.int64)
    links, chain = np.zeros(slots, np.int64) - 1, np.empty((slots, 3), np.int64)
    sums, columns = np.empty((slots, 2 * width)), np.empty((size, size + 1), np.uint32)
    for b in range(size):
        count = 0
        for c in range(b, size):
            columns[b, count + 1] = c
            count += felt[b, c]
        columns[b, 0] = count
    for row in range(len(rhos) * (len(first) - 1)):
        m, source = divmod(row, len(first) - 1)
        time, b = divmod(source, size)
        transitions, count = range(first[source], first[source + 1] if columns[b, 0] else 0), 0
        for p in transitions:
            reached[labels[p, 0]], last[labels[p, 0]] = row, -1
        for column in range(columns[b, 0] if len(transitions) else 0):
            c = columns[b, column + 1]
            element = rhos[m, time, b, c] * (0.5 if b == c else 1.0)
            if not element:
                continue
            x, y = filled(element.real), filled(element.imag)
            for q in range(np.uint64(first[source - b + c]), np.uint64(first[source - b + c + 1])):
                group, slot = labels[q, 0], labels[q, 1]
                if reached[group] != row:
                    continue
                is_new = links[slot] < 0
                if is_new:
                    chain[count, 0], chain[count, 1] = last[group], labels[q, 2]
                    chain[count, 2], links[slot], last[group] = slot, count, count
                    count += 1
                for k in range(0, width, LANES):
                    at, part = 2 * (links[slot] * width + k), load(own, np.int64(q) * width + k)
                    real, imaginary = x * part, y * part
                    if len(turned):
                        part = load(turned, np.int64(q) * width + k)
                        real, imaginary = real - y * part, imaginary + x * part
                    if not is_new:
                        real, imaginary = real + load(sums, at), imaginary + load(sums, at + LANES)
                    store(sums, at, real)
                    store(sums, at + LANES, imaginary)
        for p in transitions:
            link = last[labels[p, 0]]
            while link >= 0:
                real = imaginary = filled(0.0)
                for k in range(0, width, LANES):
                    at, part = 2 * (link * width + k), load(own, p * width + k)
                    real = real + part * load(sums, at)
                    imaginary = imaginary + part * load(sums, at + LANES)
                out[m, time, labels[p, 2], chain[link, 1]] += complex(total(real), total(imaginary))
                link = chain[link, 0]
        for link in range(count):
            links[chain[link, 2]] = -1

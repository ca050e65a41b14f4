"""The dissipator as a matrix, among only those elements of the state that take part."""

from dataclasses import dataclass

import numpy as np

from hoqst_hpc.equations.local.generator import MAX_SUPEROPERATOR_BYTES
from hoqst_hpc.numerics.compiled import kernel
from hoqst_hpc.solvers.local.steppers.collocation.in_frame import InFrame
from hoqst_hpc.solvers.local.steppers.work import spend

_ENTRY_COST = 400  # estimated nanoseconds to average one entry of the matrix
_LEFT_OUT = 0.3  # of the accuracy: what the elements that take no part may add up to


@dataclass(frozen=True)
class Superoperator:
    """A map among s elements that keeps matrices Hermitian, so that half its columns fix it.

    The first h elements lie on or above the diagonal. Arrays are indexed [column, row].
    """

    places: np.ndarray  # (s,) in the flattened matrix
    mirrors: np.ndarray  # (s,) the number of each element's transpose
    entries: np.ndarray  # (h, s, n)
    magnitudes: np.ndarray  # (h, s) the largest moduli over the nodes
    distances: np.ndarray  # (h, s) the least moduli of the detunings, or 0 where they change sign
    sizes: np.ndarray  # (s,) the expected moduli of the elements
    escaping: np.ndarray  # (s, d²) what a unit element changes through those that take no part
    left_out: float  # the error from the part of the initial state that is in those

    def whole(self, half: np.ndarray) -> np.ndarray:
        """Complete an array (h, s) to all columns."""
        return np.concatenate([half, half[self.mirrors[len(half) :, None], self.mirrors].conj()])


def tabulate(
    dissipator: InFrame,
    frequencies: np.ndarray,
    decay: np.ndarray,
    start: np.ndarray,
    accuracy: float,
    budget: float,
) -> Superoperator | None:
    """Follow the moduli `start` (d, d) from element to element, for as long as they matter.

    `frequencies` and `decay` are (n, d, d). Return None if averaging would cost over `budget`.
    """
    nodes, size = frequencies.shape[:2]
    transposed = np.arange(size**2).reshape(size, size).T.ravel()
    fastest, start = np.abs(decay).max(), start.ravel()
    # An element grows for the whole step, or until its detuning or its decay ends that.
    damping = np.maximum(decay.real.min(axis=0).ravel(), 0.5)
    # What has left changes the rest in turn, for as long as it is fed.
    own, returning = start * 2 * min(fastest, 1), 2 * (1 + fastest)
    upper, batches, ratios = np.zeros(0, int), [], np.zeros((0, size**2))
    induced, outside = np.zeros(size**2), np.ones(size**2, bool)
    while True:
        influence = outside * (own + returning * induced)
        rising = np.argsort(influence)
        wanted = rising[np.cumsum(influence[rising] ** 2) > (_LEFT_OUT * accuracy) ** 2]
        new = np.unique(np.minimum(wanted, transposed[wanted]))
        if not new.size:
            break
        upper = np.append(upper, new)
        cost = len(upper) * (dissipator.column_cost + 2 * len(upper) * _ENTRY_COST)
        if cost > budget or 16 * len(upper) * frequencies.size > MAX_SUPEROPERATOR_BYTES:
            return None
        spend(2 * len(new) * dissipator.column_cost)  # for sifting and gathering the images
        outside[new] = outside[transposed[new]] = False
        images = dissipator.images(*np.divmod(new, size)).reshape(len(new), nodes, -1)
        magnitudes, distances = _extremes(images, frequencies.reshape(nodes, -1), new)
        batches.append((images, magnitudes, distances))
        ratio = magnitudes / np.maximum(distances, damping)
        ratio[np.arange(len(new)), new] = 0
        ratios = np.concatenate([ratios, ratio])
        fed = np.maximum(start, induced)[upper] @ ratios
        induced = np.minimum(fed + fed[transposed], np.linalg.norm(start))
    if not batches:
        return None
    apart = np.flatnonzero(transposed[upper] != upper)
    places = np.append(upper, transposed[upper[apart]])
    numbers = np.zeros(size**2, int)
    numbers[places] = np.arange(len(places))
    entries, first = np.empty((len(upper), len(places), nodes), complex), 0
    for images, *_ in batches:
        _gather(images, places, entries[first : first + len(images)])
        first += len(images)
    magnitudes, distances = (
        np.concatenate([b[k] for b in batches]).take(places, 1) for k in (1, 2)
    )
    escaping = returning * outside * np.concatenate([ratios, ratios[apart][:, transposed]])
    return Superoperator(
        places,
        numbers[transposed[places]],
        entries,
        magnitudes,
        distances,
        np.maximum(start, induced)[places],
        escaping,
        float(np.linalg.norm(own[outside])),
    )


@kernel
def _extremes(
    images: np.ndarray, frequencies: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each entry's largest modulus over the nodes, and its detuning's distance from 0."""
    count, nodes, size = images.shape
    squares, distances = np.zeros((count, size)), np.empty((count, size))
    low, high = np.empty(size), np.empty(size)
    for column in range(count):
        low.fill(np.inf)
        high.fill(-np.inf)
        for node in range(nodes):
            own = frequencies[node, sources[column]]
            for row in range(size):
                entry = images[column, node, row]
                squares[column, row] = max(squares[column, row], entry.real**2 + entry.imag**2)
            for row in range(size):
                low[row] = min(low[row], frequencies[node, row] - own)
                high[row] = max(high[row], frequencies[node, row] - own)
        for row in range(size):
            distances[column, row] = max(low[row], -high[row], 0.0)
    return np.sqrt(squares), distances


@kernel
def _gather(images: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for column in range(len(images)):
        for node in range(images.shape[1]):
            for row in range(len(places)):
                out[column, row, node] = images[column, node, places[row]]

"""The lowest levels of a stage's Hamiltonian at chosen times, shared between solves."""

import contextlib
import threading
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hoqst_hpc.digest import digest
from hoqst_hpc.loading import work_clock
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.eigen import DENSE_UP_TO, Eigensolver, level_numbers, lowest_with_residuals
from hoqst_hpc.numerics.filtered_subspace import spectral_bounds
from hoqst_hpc.numerics.overlaps import overlaps
from hoqst_hpc.solvers.common_work import current_exchange
from hoqst_hpc.solvers.problem.problem import Problem

# Levels closer than this share of the range of energies kept, or of the whole spectrum's width,
# form a cluster: rounding or an unfinished iteration could mix them.
_CLUSTER_OF_RANGE, _CLUSTER_OF_WIDTH = 1e-4, 1e-9
_FORMAT = 1  # part of the keys in a sweep: raise it when `Levels` changes
_SHARED_BYTES = 2**28
_SHARED_FROM = 128  # rows; smaller matrices are diagonalised in under a millisecond
_KEY_DIGITS = 13  # controls that agree to so many digits differ only by the rounding of their times
_TELLING_SHARES = np.array([0.25, 0.375, 0.5])  # of a stage: times that halving soon asks for
_HELD = 0.7  # a guess lacks a neighbour's level if it holds less of its amplitude than this


class Levels(NamedTuple):
    """Rising energies and their vectors. Beyond the first `known` they are rough."""

    energies: np.ndarray
    vectors: np.ndarray
    known: int
    width: float  # at least that of the whole spectrum
    accuracy: np.ndarray  # of the first levels' residuals, relative to the width

    def clusters(self, count: int) -> np.ndarray:
        """Number the known levels so that those that are degenerate, or nearly, share a number."""
        energies = self.energies[: self.known]
        extent = energies[min(count, self.known - 1)] - energies[0]
        return cluster_numbers(energies, extent, self.width)

    def cut(self, count: int, most: int) -> int:
        """Return the count nearest above `count` that splits no cluster, or else nearest below."""
        if count >= len(self.vectors):
            return len(self.vectors)
        ends = np.flatnonzero(np.diff(self.clusters(count))) + 1
        ends = np.append(ends, self.known) if self.known == len(self.vectors) else ends
        above, below = ends[(ends >= count) & (ends <= most)], ends[ends < count]
        return int(above[0] if above.size else below[-1] if below.size else count)


def cluster_numbers(energies: np.ndarray, extent: float, width: float) -> np.ndarray:
    return level_numbers(energies, max(_CLUSTER_OF_RANGE * extent, _CLUSTER_OF_WIDTH * width))


_shared: dict[Hashable, Levels] = {}
_lock = threading.Lock()


class LevelPath:
    """The `count` lowest levels along one stage, each search started from earlier results.

    Levels depend on the controls alone. With `share`, they are kept for any later solve in this
    process that has the same terms, whatever its durations, noise or state. In a sweep, the
    costly ones also go to the other processes.
    """

    def __init__(
        self, hamiltonian: TimeMatrix, count: int, eigensolver: Eigensolver | None, share: bool
    ) -> None:
        self.hamiltonian, self.eigensolver = hamiltonian, eigensolver
        size = hamiltonian.dimension
        is_sparse = all(map(sparse.issparse, hamiltonian.matrices))
        self.iterates = eigensolver is None and is_sparse and size > DENSE_UP_TO
        self.count = size if eigensolver is None and size <= DENSE_UP_TO else min(count, size)
        is_shared = share and eigensolver is None and size >= _SHARED_FROM
        self.terms = digest(hamiltonian.matrices) if is_shared else None
        self.exchange = current_exchange() if is_shared and size > DENSE_UP_TO else None
        self.widths = [np.ptp(spectral_bounds(matrix)) for matrix in hamiltonian.matrices]
        self.found: dict[float, Levels] = {}

    def at(self, time: float, accuracy: np.ndarray) -> Levels:
        """Return the levels, the first ones with residuals within `accuracy` times the width."""
        key = self.terms, self.count, _rounded(self.hamiltonian.coefficients(time))
        levels = self.found.get(time) or (_shared.get(key) if self.terms else None)
        is_new = levels is None
        if levels is None:
            levels = self._exchanged(digest((_FORMAT, key)), time, accuracy)
        if self.iterates and _falls_short(levels.accuracy, accuracy):
            levels, is_new = self._solved(time, levels, accuracy), True
        if is_new and self.terms:
            _keep(key, levels)
        self.found[time] = levels
        return levels

    def forget_before(self, time: float) -> None:
        self.found = {when: levels for when, levels in self.found.items() if when >= time}

    def _exchanged(self, key: str, time: float, accuracy: np.ndarray) -> Levels:
        """Take the levels from another point of the sweep, or else find and offer them."""
        if self.exchange and (taken := self.exchange.take(key)):
            numbers = self.count, float(taken["width"])
            return Levels(taken["energies"], taken["vectors"], *numbers, taken["accuracy"])
        began = work_clock()
        levels = self._solved(time, None, accuracy)
        # Those of a diagonal matrix have no residual, and are found faster than they are sent.
        if self.exchange and (levels.accuracy.any() or not self.iterates):
            self.exchange.give(key, levels._asdict(), work_clock() - began)
        return levels

    def _guess(self, time: float) -> tuple[np.ndarray | None, bool]:
        """Return vectors near the levels at a time, and whether they surely lack none.

        Between known times, it is the projector on the levels that is interpolated: unlike the
        vectors, it stays smooth where they cross.
        """
        if not (self.iterates and self.found):
            return None, False
        near = min(self.found, key=lambda when: abs(when - time))
        beyond = [when for when in self.found if (when - time) * (near - time) < 0]
        nearest = self.found[near].vectors
        if not beyond:
            return nearest, False
        far = min(beyond, key=lambda when: abs(when - time))
        other, share = self.found[far].vectors, (time - near) / (far - near)
        overlap = overlaps(other, nearest)
        left, now, right = self.hamiltonian.coefficients([near, time, far])
        is_between = ((now - left) * (right - now) >= 0).all()
        is_held = np.linalg.norm(overlap[: self.count], axis=1).min() > _HELD
        guess = (share / (1 - share) * overlap.T) @ other.T
        guess += nearest.T
        guess *= 1 - share
        return guess.T, bool(is_between and is_held)

    def _solved(self, time: float, rough: Levels | None, accuracy: np.ndarray) -> Levels:
        matrix = self.hamiltonian.matrix_at(time)
        width = float(np.abs(self.hamiltonian.coefficients(time)) @ self.widths)
        accuracy = np.pad(accuracy, (0, self.count), "edge")[: self.count]
        guess, complete = (rough.vectors, True) if rough else self._guess(time)
        energies, vectors, residuals = lowest_with_residuals(
            matrix, self.count, self.eigensolver, guess, accuracy, complete
        )
        return Levels(energies, vectors, self.count, width, residuals[: self.count])


def path_keys(problem: Problem) -> set[str]:
    """Return a key for each stage. Problems with a key in common likely need the same levels."""
    keys, options = set(), problem.options
    if problem.model.dimension > DENSE_UP_TO and not (options.trajectories or options.eigensolver):
        for segment in problem.model.segments:
            with contextlib.suppress(Exception):  # of a user's function; its solve will report it
                controls = segment.hamiltonian.coefficients(segment.duration * _TELLING_SHARES)
                keys.add(digest((segment.hamiltonian.matrices, options.levels, _rounded(controls))))
    return keys


def _rounded(controls: np.ndarray) -> tuple[str, ...]:
    return tuple(f"{value:.{_KEY_DIGITS - 1}e}" for value in controls.flat)


def _falls_short(reached: np.ndarray, wanted: np.ndarray) -> bool:
    """The accuracy wanted is itself rough, so within a factor of ten is not worth a new search."""
    return bool((reached[: len(wanted)] > 10 * wanted[: len(reached)]).any())


def _keep(key: Hashable, levels: Levels) -> None:
    """Levels of other terms make room. Those of the same stay: the next solve starts with them."""
    with _lock:
        total = levels.vectors.nbytes + sum(kept.vectors.nbytes for kept in _shared.values())
        for other in [other for other in _shared if other[:2] != key[:2]]:  # type: ignore[index]
            if total > _SHARED_BYTES:
                total -= _shared.pop(other).vectors.nbytes
        if total <= _SHARED_BYTES:
            _shared[key] = levels

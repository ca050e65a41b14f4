"""Whether the levels are further apart than their decay rates, as a secular equation assumes."""

import copy
import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hoqst_hpc.model.knots import subdivided
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.eigen import above_rounding, lowest_eigenpairs
from hoqst_hpc.numerics.matrices import dagger, dense, is_diagonal

_MOST_LEVELS = 64  # higher ones hold little, and their spacing only shrinks with the size
_DEFAULT_SPARSE_LEVELS = 20
_DENSE_UP_TO = 512
_SPARSE_ACCURACY = 1e-7  # of the vectors; the energies are good to about its square
_NOTABLE_STAY = 0.01  # a gap counts if the system stays there for this share of τ_SB
_NOTABLE_COHERENCE = 0.05
_NOTABLE_JOINING = 1e-6
_SPACING_SAMPLES = 5
_GAP_SAMPLES = 17
_MOST_KNOTS = 64  # with more the Hamiltonian is driven, which is judged apart


def smallest_spacing(model: Model, levels: int | None, tau_sb: float, degenerate: float) -> float:
    """Return the spacing of the `levels` lowest levels that tests the secular approximation.

    Levels cross or merge at some moment of nearly every anneal, so the smallest spacing over time
    would condemn them all. It is taken when it is largest. The gap between the two lowest levels
    replaces it where that is below 1/τ_SB and the bath has time to act.
    """
    spectra = [_spectrum(segment, levels, degenerate) for segment in model.segments]
    spacing = max((each.spacing for each in spectra if each.segment.duration), default=0)
    degenerate = max(each.degenerate for each in spectra)

    def counts(place: _Place) -> bool:
        return place.stay > _NOTABLE_STAY * tau_sb and degenerate < place.gap < 1 / tau_sb

    gaps = [p.gap for each in spectra for p in each.narrow_places if counts(p) and each.joins(p)]
    if not isinstance(model.initial, str):
        first = spectra[0]
        gaps += [p.gap for p in first.parting if counts(p) and first.superposes(model.initial, p)]
    return min([spacing or math.inf, *gaps])


class _Place(NamedTuple):
    """A time in a segment, the lowest gap there, and how long the system stays near it."""

    time: float
    gap: float
    stay: float


class _LowSpectrum:
    """The lowest levels of one segment, at any size."""

    def __init__(self, segment: Segment, levels: int | None, degenerate: float) -> None:
        self.segment, self.hamiltonian = segment, segment.hamiltonian
        self.is_diagonal = all(map(is_diagonal, self.hamiltonian.matrices))
        self.is_sparse = self.hamiltonian.dimension > _DENSE_UP_TO and not self.is_diagonal
        default = _DEFAULT_SPARSE_LEVELS if self.is_sparse else _MOST_LEVELS
        self.count = min(levels or default, _MOST_LEVELS)
        is_small = self.hamiltonian.dimension <= _MOST_LEVELS  # the vectors of others are not kept
        self._vectors = lru_cache(None if is_small else 0)(self._vectors_at)
        energies = self._energies(self._evenly(_SPACING_SAMPLES), self.count)
        gaps, self.degenerate = np.diff(energies), above_rounding(degenerate, energies)
        distinct = gaps > self.degenerate
        counted = distinct & (distinct.cumsum(axis=1) < self.count)
        smallest = np.where(counted, gaps, np.inf).min(axis=1)
        self.spacing = float(smallest[smallest < np.inf].max(initial=0))
        # An idle qubit doubles every level at all times, and must not hide the lowest gap.
        self.copies = 1 + int(distinct.any(axis=0).argmax())

    def _evenly(self, count: int) -> np.ndarray:
        return np.linspace(0, self.segment.duration, 1 if self.hamiltonian.is_constant else count)

    def _energies(self, times: np.ndarray, count: int) -> np.ndarray:
        """Return at least `count` rising energies at each time."""
        if self.is_diagonal:
            diagonals = np.array([matrix.diagonal().real for matrix in self.hamiltonian.matrices])
            rows = self.hamiltonian.coefficients(times)
            return np.array([np.sort(row @ diagonals)[: _MOST_LEVELS**2] for row in rows])
        if not self.is_sparse:
            return np.linalg.eigvalsh(self.hamiltonian(times))
        found, guess = [], None
        for matrix in map(self.hamiltonian.matrix_at, times):
            values, guess = lowest_eigenpairs(matrix, count, None, guess, _SPARSE_ACCURACY)
            found.append(values[:count])
        return np.array(found)

    def _gaps(self, times: np.ndarray) -> np.ndarray:
        energies = self._energies(times, self.copies + 1)
        return energies[:, self.copies] - energies[:, 0]

    def _vectors_at(self, time: float) -> np.ndarray:
        matrix = self.hamiltonian.matrix_at(time)
        if self.hamiltonian.dimension <= _DENSE_UP_TO:
            return np.linalg.eigh(dense(matrix))[1]
        return lowest_eigenpairs(matrix, 2 * self.copies if self.is_diagonal else self.count)[1]

    @cached_property
    def sampled_gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The knots show where a brief pulse lies, and a pair at each end shows a dip beside it."""
        times = self._evenly(_GAP_SAMPLES)
        if len(times) > 1:
            knots = self.segment.knots
            if 2 < len(knots) <= _MOST_KNOTS:
                times = np.append(times, subdivided(knots, 1 if self.is_sparse else 2))
            fractions = np.append(times / self.segment.duration, [1e-4, 1 - 1e-4])
            times = self.segment.duration * np.unique(fractions.round(12))
        return times, self._gaps(times)

    @cached_property
    def narrow_places(self) -> list[_Place]:
        """A pause, or each avoided crossing."""
        times, gaps = self.sampled_gaps
        if len(gaps) == 1:
            return [_Place(0.0, gaps[0], self.segment.duration)]
        places = []
        for index in 1 + np.flatnonzero((gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:])):
            # Levels that merge for good have dips too, from rounding and from a table's roughness.
            rim = min(gaps[:index].max(), gaps[index + 1 :].max())
            if rim > self.degenerate:
                place = self._crossing(times[index - 1 : index + 2], gaps[index - 1 : index + 2])
                places += [place] if 2 * place.gap < rim else []
        return places

    def _crossing(self, times: np.ndarray, gaps: np.ndarray) -> _Place:
        """Close in on the minimum of a gap √(Δ² + v²t²), whose square is a parabola."""
        place = _Place(times[1], gaps[1], 0.0)
        for _ in range(3):
            slopes = np.diff(gaps**2) / np.diff(times)
            curvature = (slopes[1] - slopes[0]) / (times[2] - times[0])
            if not curvature > 0:
                break
            time = np.clip((times[0] + times[1] - slopes[0] / curvature) / 2, times[0], times[2])
            reach = min((times[2] - times[0]) / 8, time, self.segment.duration - time)
            if reach <= 0:
                break
            times = time + reach * np.array([-1, 0, 1])
            gaps = self._gaps(times)
            stay = min(math.pi * gaps[1] / math.sqrt(curvature), self.segment.duration)
            place = _Place(time, gaps[1], stay)
        return place

    def joins(self, place: _Place) -> bool:
        """Tell whether the secular approximation drops any term between the two lowest levels.

        It drops none if no coupling joins them, directly or through a third level. The direct
        terms of a polaron qubit's two couplings cancel.
        """
        vectors, copies = self._vectors(place.time), self.copies
        for channel in self.segment.channels:
            for coupling in channel.operators:
                moved = coupling.matrix_at(place.time) @ vectors[:, : 2 * copies]
                sizes = np.abs(dagger(vectors) @ moved)
                direct = 0 if channel.polaron else np.square(sizes[:copies, copies:]).sum()
                paths = np.abs(moved) if self.is_diagonal else sizes
                indirect = paths[:, :copies].sum(axis=1) @ paths[:, copies:].sum(axis=1)
                if direct + indirect > _NOTABLE_JOINING * np.abs(moved).max() ** 2:
                    return True
        return False

    @cached_property
    def parting(self) -> list[_Place]:
        """Where the two lowest levels are first apart, if they ever are."""
        evenly = self._evenly(_GAP_SAMPLES)
        gaps = np.interp(evenly, *self.sampled_gaps)
        stay = self.segment.duration / (_GAP_SAMPLES - 1)
        apart = np.flatnonzero(gaps > self.degenerate)[:1]
        return [_Place(evenly[index], gaps[index], stay) for index in apart]

    def superposes(self, state: np.ndarray, place: _Place) -> bool:
        """A reverse anneal of a ferromagnet starts in both, and then forgets their sign."""
        pair = self._vectors(place.time)[:, : 2 * self.copies]
        inside = dagger(pair) @ state
        rho = np.outer(inside, inside.conj()) if state.ndim == 1 else inside @ pair
        return bool(np.linalg.norm(rho[: self.copies, self.copies :]) > _NOTABLE_COHERENCE)


@lru_cache(64)
def _spectrum(segment: Segment, levels: int | None, degenerate: float) -> _LowSpectrum:
    if not segment.hamiltonian.is_constant:
        return _LowSpectrum(segment, levels, degenerate)
    spectrum = copy.copy(_of_pauses(segment.hamiltonian, levels, degenerate))
    spectrum.segment = segment
    return spectrum


@lru_cache(64)
def _of_pauses(hamiltonian: TimeMatrix, levels: int | None, degenerate: float) -> _LowSpectrum:
    """Find the levels and the gap once, for pauses of any length."""
    spectrum = _LowSpectrum(Segment(0.0, None, hamiltonian), levels, degenerate)
    _ = spectrum.sampled_gaps
    return spectrum

"""From rows of the table and the baths to rates: between levels, of coherences, and out."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from hoqst_hpc.baths.base import CACHED_BATHS, Bath
from hoqst_hpc.numerics.eigen import bohr_frequencies
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.rules import MIDPOINT
from hoqst_hpc.solvers.populations.operators import OperatorTerms, correlations
from hoqst_hpc.solvers.populations.spectra import LevelData

_SPACINGS = 2.0 ** np.arange(-30, 11)  # rad/ns between the frequencies that a step samples
_OVERSHOOT = 0.1  # of its range: a frequency that turns between two nodes goes beyond them
_STENCIL = np.array([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5])


class NoiseRates:
    """The noise of a stage. The Lindblad terms are a last group, with γ = 1."""

    def __init__(self, terms: OperatorTerms, baths: Sequence[Bath]) -> None:
        self.groups, self.baths = terms.groups, tuple(baths)
        self.secular_tolerance = terms.secular_tolerance

    def spectra(self, frequencies: np.ndarray) -> np.ndarray:
        """Return γ of each group, along a new first axis."""
        frequencies = np.where(np.abs(frequencies) > self.secular_tolerance, frequencies, 0)
        if len(self.groups) == len(self.baths) == 1:
            return _total(self.baths[0], frequencies)[None]
        values = np.ones((len(self.groups), *frequencies.shape))
        for row, bath in zip(values, self.baths, strict=False):
            row[...] = _total(bath, frequencies)
        return values

    def strengths(self, row: LevelData) -> np.ndarray:
        """Return what multiplies each group's γ in the rates."""
        if not row.amplitudes.size:
            return row.strengths
        strengths, frequencies = row.strengths.copy(), bohr_frequencies(row.energies)
        for strength, group, bath in zip(strengths, self.groups, self.baths, strict=False):
            if group.keeps_amplitudes and group.mixing is not None:
                for a, into in enumerate(
                    row.amplitudes[group.first - 1 : group.stop - 1].swapaxes(0, 1)
                ):
                    shares = correlations(bath, frequencies[a], group.mixing @ group.mixing)
                    strength[a] = np.einsum("ib,bij,jb->b", into.conj(), shares, into).real
        return strengths

    def between(self, energies: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """Return W_ab with an empty diagonal, from energies (..., a) and (group, ..., a, b)."""
        spectra, rates = self.spectra(bohr_frequencies(energies)), np.maximum(strengths, 0)
        rates *= spectra
        rates = rates[0] if len(rates) == 1 else rates.sum(axis=0)
        np.einsum("...aa->...a", rates)[...] = 0
        return rates

    def escapes(self, rows: Sequence[LevelData]) -> np.ndarray:
        """Bound, for each row, the rate from each level to all that are left out."""
        if all(math.isinf(row.cut) for row in rows):
            return np.zeros((len(rows), len(rows[0].energies)))
        frequencies = np.vstack([row.energies - row.beyond[:, None] for row in rows]).clip(-1e100)
        rates = np.hstack([row.missing for row in rows])
        for values, bath in zip(rates, self.baths, strict=False):
            features, envelope = _envelope(bath)
            below = envelope[np.searchsorted(features, frequencies, "right")]
            values *= np.maximum(_total(bath, frequencies), below)
        starts = np.cumsum([0, *(len(row.beyond) for row in rows[:-1])])
        return np.add.reduceat(rates.sum(axis=0), starts)

    def decoherence(
        self, energies: np.ndarray, diagonals: np.ndarray, leaving: np.ndarray
    ) -> np.ndarray:
        """Return the rate at which the coherence of each pair of levels fades at the least."""
        shifts = self._dephasing_amplitudes[:, None] * diagonals
        products = (dagger(shifts) @ shifts).real
        halves = (np.einsum("...aa->...a", products) + leaving) / 2
        # A jump hands a coherence on to any pair with the same frequency, as of an idle qubit.
        frequencies = bohr_frequencies(energies).reshape(-1, energies.shape[-1] ** 2)
        is_shared = np.zeros(frequencies.shape, bool)
        for marks, values, order in zip(is_shared, frequencies, frequencies.argsort(), strict=True):
            ties = np.flatnonzero(np.diff(values[order]) <= self.secular_tolerance)
            marks[order[ties]] = marks[order[ties + 1]] = True
        both = np.sqrt(leaving[..., None] * leaving[..., None, :])
        handed_on = is_shared.reshape(products.shape) * both
        return np.maximum(halves[..., None] + halves[..., None, :] - products - handed_on, 0)

    @functools.cached_property
    def _dephasing_amplitudes(self) -> np.ndarray:
        """√γ(0) for each operator."""
        sizes = [group.stop - group.first for group in self.groups]
        return np.sqrt(np.repeat(self.spectra(np.zeros(1))[:, 0], sizes))

    def coherence_sources(self, row: LevelData) -> np.ndarray | None:
        """Return the matrix from populations to the growth of coherence within each level."""
        if not row.probes.size:
            return None
        spectra = self.spectra(bohr_frequencies(row.energies))
        gain, loss = np.einsum("gab,gkab->kab", spectra, row.probes)
        return (row.levels[:, None] == row.levels) @ (gain - np.diag(loss.sum(axis=0)))

    def unseen(self, frequencies: np.ndarray, strengths: np.ndarray, samples: int) -> np.ndarray:
        """Return the mean rates that narrow lines may add between so many samples of a sweep."""
        low, high = frequencies.min(axis=0), frequencies.max(axis=0)
        margin = _OVERSHOOT * (high - low)
        widths = np.where(high - low > self.secular_tolerance, high - low, np.inf)
        scales = np.searchsorted(_SPACINGS[:-1], widths / samples)
        rates = np.zeros(low.shape)
        for bath, strength in zip(self.baths, strengths.max(axis=1), strict=False):
            features, areas = _unseen_areas(bath)
            first, stop = np.searchsorted(features, [low - margin, high + margin])
            rates += (areas[scales, stop] - areas[scales, first]) / widths * strength
        return rates


def generator(rates: np.ndarray) -> np.ndarray:
    """Put on the diagonal what leaves each level, so that the columns add up to zero."""
    result = rates.copy()
    np.einsum("...aa->...a", result)[...] -= np.ones(rates.shape[-1]) @ rates
    return result


def _total(bath: Bath, frequencies: np.ndarray) -> np.ndarray:
    if not bath.size:
        return np.maximum(bath.spectrum(frequencies), 0)
    rows = frequencies.reshape(-1, frequencies.shape[-1])  # one at a time, to save memory
    traces = [np.einsum("nii->n", bath.spectrum(row)).real for row in rows]
    return np.maximum(traces, 0).reshape(frequencies.shape)


@functools.lru_cache(CACHED_BATHS)
def _envelope(bath: Bath) -> tuple[np.ndarray, np.ndarray]:
    """Return the features, and the largest γ at those below each."""
    features = bath.features()
    return features, np.append(0, np.maximum.accumulate(_total(bath, features)))


@functools.lru_cache(CACHED_BATHS)
def _unseen_areas(bath: Bath) -> tuple[np.ndarray, np.ndarray]:
    """Integrate over the features what samples at each spacing cannot tell of γ."""
    features = bath.features()
    around = _total(bath, features + np.multiply.outer(_STENCIL, _SPACINGS)[..., None])
    residuals = np.abs(np.tensordot(MIDPOINT, around, 1) - _total(bath, features))
    cells = np.minimum(np.gradient(features), _SPACINGS[:, None])
    areas = np.cumsum(residuals * cells, axis=1)
    return features, np.pad(areas, ((0, 0), (1, 0)))

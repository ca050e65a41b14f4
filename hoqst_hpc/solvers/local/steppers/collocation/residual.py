"""Splitting rough coefficients into polynomials and a residual, and the sizes of that residual."""

import functools
import math

import numpy as np

from hoqst_hpc.numerics.compiled import kernel

_UNALIASED = 0.75  # the share of its sampled spectrum that is trusted
_SPECTRUM_POWER = -2.5  # beyond the samples: a C¹ curve gives ω^-3, less a margin
_SPACING = np.pi / 2  # of the frequencies of the padded transform
_IN_TUNE = 12  # radians per half step: the nodes resolve a beat that is slower


class Residual:
    """What polynomials leave of k coefficients, at evenly spaced times: (k, time).

    On rows too narrow for those, `unseen` (2, k) holds the largest modulus of what they miss, and
    the integral of that modulus. `sizes` (3, k) are the largest modulus of each residual and of its
    integral over τ, and its root mean square.
    """

    def __init__(self, samples: np.ndarray, unseen: np.ndarray) -> None:
        self.samples, self.unseen = samples, unseen
        self.sizes = _sizes(samples, unseen)
        self.heights, self.areas, self.typical = self.sizes

    @functools.cached_property
    def _spectrum(self) -> np.ndarray:
        count = self.samples.shape[1]
        return np.abs(np.fft.rfft(self.samples, 2 * count)) * (2 / count)

    def resonance(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """Estimate |∫ residual(τ) e^{iωτ} dτ| (k, ...) for bands of ω, in radians per half step."""
        found = _resonance(self._spectrum, self.unseen[1], lowest.ravel(), highest.ravel())
        return found.reshape(-1, *lowest.shape)

    def lag(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """Estimate the root mean square (k, ...) of ω ∫ residual e^{iωτ} dτ + i residual e^{iωτ}.

        A ripple of frequency ν adds ν/|ω − ν| times its own. What is nearly in tune is slow, and is
        left to `resonance`.
        """
        found = _lag(self._spectrum, self.unseen, lowest.ravel(), highest.ravel())
        return found.reshape(-1, *lowest.shape)


@kernel
def split(values: np.ndarray, legendre: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Take polynomials out of functions (k, point), and return their Legendre series (k, degree).

    The first two points are −1 and 1, where nothing is left. The points of the quadrature with
    these `weights` come next.
    """
    terms = len(legendre)
    series = np.empty((len(values), terms))
    for k in range(len(values)):
        row, first = values[k], values[k, 0]
        for j in range(len(row)):
            row[j] -= first  # so that a constant leaves no rounding
        for m in range(terms):
            if m < terms - 2:
                term = 0.0
                for j in range(len(weights)):
                    term += (m + 0.5) * weights[j] * legendre[m, j + 2] * row[j + 2]
            else:  # one of the last two is even and one is odd, so they can meet both ends
                term = (row[1] + legendre[m, 0] * row[0]) / 2
            series[k, m] = term
            for j in range(len(row)):
                row[j] -= term * legendre[m, j]
        series[k, 0] += first
    return series


@kernel
def _sizes(samples: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    sizes, count = np.empty((3, len(samples))), samples.shape[1]
    for k in range(len(samples)):
        height = area = integral = squares = 0.0
        for value in samples[k]:
            integral, squares = integral + value * 2 / count, squares + value**2
            height, area = max(height, abs(value)), max(area, abs(integral))
        sizes[0, k], sizes[1, k] = height + unseen[0, k], area + unseen[1, k]
        sizes[2, k] = math.sqrt(squares / count + unseen[0, k] * unseen[1, k] / 2)
    return sizes


@kernel
def _resonance(
    spectrum: np.ndarray, unseen: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    found, count = np.empty((len(spectrum), len(lowest))), spectrum.shape[1] - 1
    below, above = np.empty(count + 1), np.empty(count + 1)  # the peaks up to each place, and on
    for k in range(len(spectrum)):
        below[0], above[count] = spectrum[k, 0], spectrum[k, count]
        for j in range(count):
            below[j + 1] = max(below[j], spectrum[k, j + 1])
            above[count - j - 1] = max(above[count - j], spectrum[k, count - j - 1])
        for band in range(len(lowest)):
            low, high = lowest[band] / _SPACING, highest[band] / _SPACING + 1
            peak = above[int(min(low, _UNALIASED * count))]
            if low > count:
                peak *= (low / count) ** _SPECTRUM_POWER
            found[k, band] = min(peak, below[int(min(high, count))]) + unseen[k]
    return found


@kernel
def _lag(
    spectrum: np.ndarray, unseen: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """Sum over shells around each band, each twice as far out as the last."""
    found, count = np.empty((len(spectrum), len(lowest))), spectrum.shape[1]
    below = np.zeros(count + 1)  # the mean square of the derivative, from the first frequencies
    for k in range(len(spectrum)):
        for j in range(count):
            below[j + 1] = below[j] + (j * _SPACING * spectrum[k, j]) ** 2 / 4
        for band in range(len(lowest)):
            square, counted, distance = 0.0, 0.0, float(_IN_TUNE)
            while counted < below[count]:
                first = min(max((lowest[band] - 2 * distance) / _SPACING, 0), count)
                last = min((highest[band] + 2 * distance) / _SPACING + 1, count)
                within = below[int(last)] - below[int(first)]
                square, counted = square + (within - counted) / distance**2, within
                distance *= 2
            # What the samples miss may lag by all of its integral, or by all of itself.
            missed = lowest[band] * unseen[1, k] + math.sqrt(unseen[0, k] * unseen[1, k] / 2)
            found[k, band] = math.sqrt(square) + missed
    return found

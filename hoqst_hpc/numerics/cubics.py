"""Shape-preserving cubic interpolation (PCHIP).

It is the curve of scipy's `PchipInterpolator`, whose import takes longer than a small solve.
"""

import numpy as np
from numpy.typing import ArrayLike


class MonotoneCubics:
    """Passes through values at rising `rows`, with a continuous slope and no overshoot."""

    def __init__(self, rows: np.ndarray, values: np.ndarray) -> None:
        widths = np.diff(rows)
        chords = np.diff(values) / widths
        slopes = _slopes(widths, chords) if len(chords) > 1 else chords.repeat(2)
        first, last = chords - slopes[:-1], slopes[1:] - chords
        powers = (last - first) / widths**2, (2 * first - last) / widths, slopes[:-1], values[:-1]
        self._inner, self._table = rows[1:-1], np.array([rows[:-1], *powers])
        self._lowest, self._highest = values.min(), values.max()

    def __call__(self, points: ArrayLike) -> np.ndarray:
        start, *powers = self._table.take(self._inner.searchsorted(points, "right"), axis=1)
        offset = points - start
        values = ((powers[0] * offset + powers[1]) * offset + powers[2]) * offset + powers[3]
        # Rounding must not take a rate that falls to 0 below it.
        return np.asarray(np.minimum(np.maximum(values, self._lowest), self._highest))


def _slopes(widths: np.ndarray, chords: np.ndarray) -> np.ndarray:
    """Inside, a weighted harmonic mean of the two chords, or 0 where the table turns."""
    slopes = np.zeros(len(widths) + 1)
    before, after = chords[:-1], chords[1:]
    share = (1 + widths[1:] / (widths[:-1] + widths[1:])) / 3
    with np.errstate(all="ignore"):
        means = 1 / (share / before + (1 - share) / after)
    slopes[1:-1] = np.where(np.sign(before) * np.sign(after) > 0, means, 0)
    for end, inner in (0, 1), (-1, -2):
        # A parabola's slope, kept between 0 and three times the chord, which keeps the shape.
        chord = chords[end]
        slope = chord + (chord - chords[inner]) * widths[end] / (widths[end] + widths[inner])
        slopes[end] = sorted([0, slope, 3 * chord])[1]
    return slopes

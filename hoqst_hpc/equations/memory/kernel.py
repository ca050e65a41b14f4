"""A memory kernel k(t - s), and the matrices that integrate it over pairs of intervals."""

import bisect
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from hoqst_hpc.baths.base import Bath, spectrum_table
from hoqst_hpc.baths.piecewise import Function, Piecewise, fit, magnitude, octaves
from hoqst_hpc.baths.transforms import fourier
from hoqst_hpc.equations.memory.panels import PANEL
from hoqst_hpc.equations.memory.recent import Recent
from hoqst_hpc.units import TWO_PI

# A polynomial of a panel's degree fits the kernel over this many pieces of its table.
_PIECES_PER_POLYNOMIAL = 2.5
_CACHED_PAIRS = 256


class Pair(NamedTuple):
    """The widths of a target and a source interval, and the lag between their starts."""

    target: float
    source: float
    lag: float

    def rounded(self) -> "Pair":
        """Return the pair without the rounding errors that tell equal pairs apart."""
        unit = 2.0 ** (math.frexp(max(self.target, self.source))[1] - 34)
        return Pair(*(round(length / unit) * unit for length in self))


class Kernel:
    """The function in `table` at lags from `low` to `high`, and zero at all others."""

    def __init__(self, table: Piecewise, low: float, high: float) -> None:
        self.table = table
        self.low = low
        self.high = high
        self._edges = table.edges.tolist()
        self._widths = table.widths.tolist()
        self._slack = 1e-13 * (high - low)
        self._fars: Recent[Pair, np.ndarray] = Recent(_CACHED_PAIRS)
        self._nears: Recent[Pair, np.ndarray] = Recent(_CACHED_PAIRS)
        self._ordered: Recent[Pair, np.ndarray] = Recent(_CACHED_PAIRS // 2)

    @property
    def rise_time(self) -> float:
        """The time over which the kernel first changes, not counting a peak of no weight."""
        after = self.table.centres > 0
        areas = np.cumsum((magnitude(self.table.values, 2) * self.table.weights)[after].sum(axis=1))
        return float(self.table.edges[1:][after][np.argmax(areas >= 0.01 * areas[-1])])

    def reaches(self, pair: Pair) -> bool:
        slack = min(self._slack, 1e-9 * min(pair.target, pair.source))
        return (
            pair.lag + pair.target > self.low + slack and pair.lag - pair.source < self.high - slack
        )

    def is_smooth(self, pair: Pair) -> bool:
        """Tell whether the kernel is a polynomial in both times over the pair."""
        longer = max(pair.target, pair.source)
        slack = min(self._slack, 1e-9 * longer)
        least, most = pair.lag - pair.source + slack, pair.lag + pair.target - slack
        if least < self.low or most > self.high or least < 0 < most:
            return False
        first = bisect.bisect_right(self._edges, least) - 1
        last = max(bisect.bisect_left(self._edges, most), first + 1)
        return longer <= _PIECES_PER_POLYNOMIAL * min(self._widths[first:last], default=0)

    def far(self, pair: Pair) -> np.ndarray:
        """Return the matrix from a source's moments to the convolution at the target's nodes."""
        return self._fars.get(pair.rounded(), lambda _: self._far(pair))

    def near(self, pair: Pair) -> np.ndarray:
        """Return the same for a pair of panels over which the kernel is not smooth."""
        return self._nears.get(pair.rounded(), lambda _: self._near(pair))

    def near_ordered(self, pair: Pair) -> np.ndarray:
        """Return the weights (target, a × b) of the moments' products m_a m_b.

        They give ∫∫ k*(t - s) k(t - s') A(s) A(s') over s > s'.
        """
        return self._ordered.get(pair.rounded(), lambda _: self._near_ordered(pair))

    def _far(self, pair: Pair) -> np.ndarray:
        lags = pair.lag + PANEL.on(0, pair.target)[:, None] - PANEL.on(0, pair.source)
        return _blocks(self.table(lags))

    def _near(self, pair: Pair) -> np.ndarray:
        kernel, places = self._pieces(pair)
        weighted = kernel.reshape(*places.shape, -1) * PANEL.weights[:, None]
        weighted = weighted.reshape(PANEL.order, places[0].size, -1).astype(complex)
        basis = legendre.legvander(places.reshape(PANEL.order, -1), PANEL.order - 1)
        matrix = _dual(pair) @ (basis.swapaxes(1, 2) @ weighted.view(float)).view(complex)
        return _blocks(matrix.reshape(PANEL.order, PANEL.order, *self.table.shape))

    def _near_ordered(self, pair: Pair) -> np.ndarray:
        kernels, places = self._pieces(pair)
        bases = legendre.legvander(places, PANEL.order - 1)
        dual = _dual(pair)
        result = np.empty((PANEL.order,) * 3, complex)
        for target, (kernel, basis) in enumerate(zip(kernels, bases, strict=True)):
            used = kernel.any(axis=1)
            integrand = np.ascontiguousarray(kernel[used, :, None] * basis[used], dtype=complex)
            over_pieces = PANEL.weights @ integrand
            inner = (PANEL.running_integral @ integrand.view(float)).view(complex)
            inner += (np.cumsum(over_pieces, axis=0) - over_pieces)[:, None]
            outer = integrand.conj() * PANEL.weights[:, None]
            result[target] = outer.reshape(-1, PANEL.order).T @ inner.reshape(-1, PANEL.order)
        return (dual @ result @ dual.T).reshape(PANEL.order, -1)

    def _pieces(self, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        """Cut the source, for each target node, where the table has edges.

        Returns the kernel times half of each piece's width, as (target, piece, node, ...), and
        the places of those nodes in the source, from -1 to 1.
        """
        targets = pair.lag + PANEL.on(0, pair.target)
        most = targets.clip(self.low, self.high)[:, None]
        least = (targets - pair.source).clip(self.low, self.high)[:, None]
        edges = self.table.edges
        above, below = np.searchsorted(edges, most), np.searchsorted(edges, least, "right") - 1
        steps = np.arange(max(int((above - below).max()), 1) + 1)
        cuts = edges[(above - steps).clip(0, len(edges) - 1)].clip(least, most)
        lags = PANEL.on(cuts[:, :-1], cuts[:, 1:])
        kernel = (self.table(lags).T * (-np.diff(cuts) / 2).T).T
        return kernel, (2 * (targets[:, None, None] - lags) / pair.source - 1).clip(-1, 1)


def _dual(pair: Pair) -> np.ndarray:
    """Return the Legendre coefficients of the polynomials that a source's moments multiply."""
    return (PANEL.to_legendre / (PANEL.weights * pair.source / 2)).T


def _blocks(matrix: np.ndarray) -> np.ndarray:
    """Let a correlated kernel act on (node, operator) as one index."""
    if matrix.ndim == 2:
        return matrix
    return matrix.swapaxes(1, 2).reshape(len(matrix) * matrix.shape[-1], -1)


def past_kernel(bath: Bath, window: float, accuracy: float) -> Kernel:
    """Return C(t - s) for s up to `window` before t."""
    return Kernel(_correlation_table(bath, *_coarse(window, accuracy)), 0, window)


def future_kernel(bath: Bath, window: float, accuracy: float) -> Kernel:
    """Return the transpose of C(s - t) for s up to `window` after t."""
    table = _correlation_table(bath, *_coarse(window, accuracy))
    values = table.values[::-1, ::-1]
    reflected = Piecewise(-table.edges[::-1], values.swapaxes(2, 3) if bath.size else values)
    return Kernel(reflected, -window, 0)


def jump_kernel(bath: Bath, window: float, accuracy: float) -> Kernel:
    """Return g(t - s), the inverse Fourier transform of √γ, for s within `window` of t."""
    table = _jump_table(bath, *_coarse(window, accuracy))
    edges = np.concatenate([-table.edges[:0:-1], table.edges])
    values = np.concatenate([table.values[::-1, ::-1].conj(), table.values])
    return Kernel(Piecewise(edges, values), -window, window)


def _coarse(window: float, accuracy: float) -> tuple[float, float]:
    """Round both, so that the points of a sweep share a table."""
    return 2.0 ** math.ceil(math.log2(window)), 10.0 ** math.floor(math.log10(accuracy))


@lru_cache(64)
def _correlation_table(bath: Bath, window: float, accuracy: float) -> Piecewise:
    return _tabulated(bath.correlation, window, max(accuracy, bath._accuracy))


@lru_cache(64)
def _jump_table(bath: Bath, window: float, accuracy: float) -> Piecewise:
    spectrum = spectrum_table(bath)
    peak = spectrum.values.max()
    noise = max(bath._accuracy * peak, 1e-300)
    # The root reaches further than the spectrum, and must end smoothly for g not to ring.
    reach = 6 * np.abs(spectrum.edges).max()

    def root(omega: np.ndarray) -> np.ndarray:
        # The root would magnify the noise of a tabulated spectrum where that is nearly 0.
        values = bath.spectrum(omega)
        fading = (noise / np.maximum(values, noise / 30)) ** 2 + (1.25 * omega / reach) ** 16
        return np.sqrt(values) * np.exp(-fading)

    accuracy = max(accuracy, math.sqrt(bath._accuracy) / 100)
    edges = np.union1d(spectrum.edges, [-reach, reach])
    roots = fit(root, edges, absolute=accuracy / 10 * math.sqrt(peak))
    return _tabulated(lambda t: fourier(roots, -t) / TWO_PI, window, accuracy)


def _tabulated(kernel: Function, window: float, accuracy: float) -> Piecewise:
    times = octaves(min(1e-9, window), window)
    values = kernel(times)
    changed = magnitude(values - values[0]) > 0.3 * magnitude(values)[0]
    first = times[np.argmax(changed)] if changed.any() else window
    return fit(kernel, octaves(first, window), relative=accuracy, area=accuracy)

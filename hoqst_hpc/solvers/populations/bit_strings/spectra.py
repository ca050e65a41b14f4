"""A bath's spectrum in the two forms that the compiled loops read."""

import functools

import numpy as np

from hoqst_hpc.baths.base import CACHED_BATHS, Bath, spectrum_table
from hoqst_hpc.numerics.piecewise import LEGENDRE_POWERS, Piecewise, TooRough, fit

# Absorption is many orders of magnitude below the peak, and still decides whether a barrier is
# crossed. So the values are held to their own size, down to the rounding of the peak.
_VALUE_ERROR, _VALUE_FLOOR = 1e-12, 1e-18
# What is smaller than this share of the peak may be the noise of the bath's own table, not a line.
_FAINTEST_LINE = 1e-9


# What `_polynomials` returns, then the guide and the number of its cells in 1 rad/ns.
Table = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]


def guided_table(bath: Bath | None, largest: float, cells: int) -> Table:
    """Return γ with a guide, which spares most frequencies up to ±`largest` a bisection.

    The guide has equal cells, and names the interval at the centre of each.
    """
    edges, forward, backward = _polynomials(bath)
    density = cells / (2 * largest + 1)
    centres = (np.arange(cells) + (1 - cells) / 2) / density
    return edges, forward, backward, edges[1:-1].searchsorted(centres).astype(np.uint32), density


@functools.lru_cache(CACHED_BATHS)
def _polynomials(bath: Bath | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return edges that cover the whole axis, and rows for γ(ω) and γ(−ω) in each interval.

    A row has 16 powers, the centre and the inverse half width. A Lindblad term has no bath: γ = 1.
    """
    if bath is None:
        return np.array([-np.inf, np.inf]), np.eye(1, 18), np.eye(1, 18)
    table = spectrum_table(bath)
    floor = _VALUE_FLOOR * table.values.max()
    fitted = _fitted(bath, table.edges, relative=_VALUE_ERROR, absolute=floor)
    powers = fitted.legendre[..., 0] @ np.ascontiguousarray(LEGENDRE_POWERS.T)
    rows = np.pad(np.column_stack([powers, fitted.centres, 2 / fitted.widths]), ((1, 1), (0, 0)))
    edges = np.unique([-np.inf, *fitted.edges, *-fitted.edges, np.inf])
    forward = rows[fitted.edges.searchsorted(edges[:-1], "right")]
    return edges, forward, forward[::-1] * np.repeat([1, -1], [16, 2])


@functools.lru_cache(CACHED_BATHS)
def reaches(bath: Bath) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of the widest intervals in which γ is smooth, and the reach at each edge.

    The reach at ω is the least, over the intervals, of half the width plus half the distance. A
    range within the reach of its centre is at most twice as wide as any interval that it touches.
    """
    table, features = spectrum_table(bath), bath.features()
    faintest = max(_FAINTEST_LINE, 10 * bath._accuracy) * table.values.max()
    whole = np.unique([features[0], 0.0, features[-1]])
    fitted = _fitted(bath, whole, absolute=faintest, probes=features)
    edges, widths = fitted.edges, fitted.widths
    beside = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    from_left = np.minimum.accumulate(beside - edges) + edges
    from_right = np.minimum.accumulate((beside + edges)[::-1])[::-1] - edges
    return edges, np.maximum(np.minimum(from_left, from_right), widths.min()) / 2


def _fitted(bath: Bath, edges: np.ndarray, **accuracy: float | np.ndarray) -> Piecewise:
    try:
        return fit(bath.spectrum, edges, **accuracy)  # type: ignore[arg-type]
    except TooRough as error:  # only rounding is left to resolve: the bath's table is smooth
        return error.best

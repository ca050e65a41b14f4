"""The lowest eigenpairs of a large sparse matrix, by Chebyshev-filtered subspace iteration.

The method is that of Zhou, Saad, Tiago and Chelikowsky (2006). Unlike Lanczos it starts from a
whole block, and finds every member of a degenerate level. docs/methods/truncation.md describes it.
"""

import numpy as np
from scipy import sparse

from hoqst_hpc.errors import SolverError
from hoqst_hpc.loading import loading
from hoqst_hpc.numerics.matrices import Matrix

_MAX_ROUNDS = 400
# Noise in a guess lets in the levels that it lacks. Those may outnumber the vectors of pure noise,
# so each must outgrow a level of the guess, by a margin (as a logarithm) for an unlucky draw.
_NOISE, _GROWTH_MARGIN = 0.3, 3
_PURE_NOISE = 2  # vectors, beside a guess
_RECENT = 2  # rounds, over which the pace is measured
_PATIENCE = 12  # rounds to come at that pace; they cost about as much as doubling the block does
_MOST_WIDENED = 8  # times the block
# Of the spectrum's width: the first and the least room between wanted and damped levels. The best
# room is the gap to the next level, which the block does not show if it ends in a cluster.
_CLEARANCE, _LEAST_CLEARANCE = 1e-3, 1e-5
_KEPT_PROMISE = 0.6  # of ln of its gain: a filter that achieves so much had room to spare
_LEAST_DAMPED = 1e-9  # of the width
_SINGLE = 1e-7  # the rounding of single precision: no round reduces an error by more
_MAX_SWELL = 1e7  # of a low level in another's correction: more would drown that in rounding
# ln of the filter at Gershgorin's bound: on pure noise, and at most, for single precision's range.
_FIRST_GAIN, _OVERFLOW = 25.0, 60.0
_MIN_DEGREE, _MAX_DEGREE = 8, 200  # a round's dense algebra costs as much as about 30 products
_OVERSHOOT = 30  # a round aims so far beyond the accuracy, since one more would cost much
_SETTLED = 1e-9  # a residual is filtered at least to this, so that it allows high degrees


def spectral_bounds(matrix: Matrix) -> tuple[float, float]:
    """Return Gershgorin's bounds on the eigenvalues of a Hermitian matrix."""
    if sparse.issparse(matrix):  # `abs` would sort the entries, and copy their places
        matrix = sparse.csr_array(matrix)
        sizes = sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    else:
        sizes = np.abs(matrix)
    diagonal = matrix.diagonal().real
    radii = sizes @ np.ones(len(diagonal)) - np.abs(diagonal)
    return float((diagonal - radii).min()), float((diagonal + radii).max())


def filtered_subspace(
    matrix: Matrix,
    count: int,
    block: int,
    guess: np.ndarray | None,
    accuracy: float | np.ndarray,
    complete: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `block` Ritz values, their vectors as columns, and their residuals.

    The first `count` residuals are within `accuracy`; both are relative to Gershgorin's width. A
    guess that is `complete` lacks no wanted level, so it is refined without noise.
    """
    with loading():
        from hoqst_hpc.numerics.ritz_block import RitzBlock

    size, (bottom, top) = matrix.shape[0], spectral_bounds(matrix)
    width, bounds = top - bottom, np.broadcast_to(accuracy, count)
    random = np.random.default_rng(0)

    def noise(rows: int) -> np.ndarray:
        return (random.random((rows, size), np.float32) - 0.5) * (12 / size) ** 0.5

    def sink(rows: int) -> None:
        """Damp the upper part of the spectrum in the last vectors, which are noise."""
        cut = min((matrix.diagonal().real.mean() - top) / width, -_LEAST_DAMPED)
        pairs.filter_last(rows, top + cut * width, top, _degree_for(_FIRST_GAIN, cut))

    # `trusted` Ritz values say where the levels lie. Before the end, a level that the guess lacks
    # must have had time to grow out of the noise: by `growth`, as a logarithm.
    trusted, growth = block, 0.0
    dtype = np.result_type(matrix.dtype, np.float32 if guess is None else guess)
    if guess is None:
        pairs = RitzBlock(matrix, noise(block).astype(dtype))
        sink(block)
    elif complete and guess.shape[1] >= block:
        pairs = RitzBlock(matrix, guess.T[:block].astype(dtype, copy=False))
    else:
        pairs = RitzBlock(matrix, noise(block).astype(dtype))
        trusted = min(guess.shape[1], block - _PURE_NOISE)
        growth = np.log(size**0.5 / _NOISE) + _GROWTH_MARGIN
        pairs.vectors[:trusted] *= _NOISE
        pairs.vectors[:trusted] += guess.T[:trusted]
        sink(block - trusted)

    clearance, promised = _CLEARANCE, 0.0
    excesses: list[float] = []  # ln of the worst residual over its bound, since the last widening
    for _ in range(_MAX_ROUNDS):
        pairs.diagonalise()
        if growth <= 0 and (pairs.residual_norms[:count] / width <= bounds).all():
            pairs.orthonormalise()
        residuals, total = pairs.residual_norms / width, len(pairs.vectors)
        excesses.append(excess := np.log(max((residuals[:count] / bounds).max(), 1)))
        if growth <= 0 and not excess:
            vectors = pairs.vectors if total == block else pairs.vectors[:block].copy()
            return pairs.values[:block], vectors.T, residuals[:block]
        if promised and excess:
            is_kept = excesses[-2] - excess > _KEPT_PROMISE * promised
            clearance = 4 * clearance if is_kept else max(clearance / 4, _LEAST_CLEARANCE)
        # In units of the width and counted from the top, the filter damps [cut, 0].
        levels = (pairs.values - top) / width
        highest = levels[max(trusted, count) - 1]
        cut = max(highest, levels[count - 1] + clearance)
        cut = min(cut, levels[count - 1] / 2, -_LEAST_DAMPED)
        degrees = _degrees(levels, cut, residuals, bounds, growth)
        pairs.filter(top + cut * width, top, degrees)
        gain = np.log(np.cosh(degrees.max() * _rates(levels[count - 1], cut)))
        growth = growth - gain if gain else 0.0  # or else even the noise has converged
        promised, trusted = gain if highest < cut else 0.0, total
        more = min(2 * total, size // 2, _MOST_WIDENED * block) - total
        if more > 0 and _is_stalled(excesses):
            pairs.append(noise(more))
            sink(more)
            excesses, promised, trusted = [], 0.0, total + more
    raise SolverError(
        f"the {count} lowest levels did not converge. Change `levels`, or pass an `eigensolver`."
    )


def _is_stalled(excesses: list[float]) -> bool:
    """Tell whether the last rounds' pace is so slow that the block must end within a cluster."""
    if len(excesses) <= _RECENT:
        return False
    pace = (excesses[-1 - _RECENT] - excesses[-1]) / _RECENT
    return excesses[-1] > max(0, _PATIENCE * pace)


def _rates(levels: np.ndarray | float, cut: float) -> np.ndarray:
    """Return by how much each degree raises the logarithm of the filter."""
    return np.arccosh(np.maximum(2 * np.asarray(levels) / cut - 1, 1 + _LEAST_CLEARANCE))


def _degree_for(gain: float, cut: float) -> int:
    return int(np.clip(gain / _rates(-1.0, cut), 2, _MAX_DEGREE))


def _degrees(
    levels: np.ndarray, cut: float, residuals: np.ndarray, bounds: np.ndarray, growth: float
) -> np.ndarray:
    """Return the degree of the filter for each vector."""
    rates, count = _rates(levels, cut), len(bounds)
    gains = np.log(np.maximum(_OVERSHOOT * residuals[:count] / bounds, 1))
    needed = max((gains / rates[:count]).max(), (growth + 1) / rates[count - 1], _MIN_DEGREE)
    # A vector holds a lower level as far as both are in error, and the filter swells that part.
    errors = np.clip(residuals / max(cut - levels[0], _LEAST_CLEARANCE), _SINGLE, 1)
    safe = max((np.log(_MAX_SWELL / errors) / rates).min(), 2)
    # All have one aim, since the members of a degenerate level mix however good they are.
    aim = min(bounds.min() / _OVERSHOOT, _SETTLED)
    useful = np.log(np.clip(residuals / aim, 1, 1 / _SINGLE)) / rates
    return np.ceil(useful.clip(0, min(needed, safe, _degree_for(_OVERFLOW, cut)))).astype(int)

"""The timescales of a model's baths, with the norms of their couplings included."""

import math
from functools import lru_cache

import numpy as np

from hoqst_hpc.baths.timescales import Timescales, rate_within, timescales
from hoqst_hpc.model.knots import subdivided
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.period import without_repeats
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.matrices import largest_row_sum

_MAX_DIAGONALISED = 64


def fastest_rate(model: Model) -> float:
    """Return the rate, in 1/ns, that all baths together can reach."""
    return sum(
        rate_within(channel.bath, model.duration)
        * float(np.square(coupling_norms(model, index)).sum())
        for index, channel in enumerate(model.segments[0].channels)
    )


def channel_timescales(model: Model, index: int) -> Timescales:
    channel = model.segments[0].channels[index]
    tau_sb, tau_b = timescales(channel.bath, model.duration)
    # Each quadrature of the polaron frame has half of K(t).
    strength = (2 if channel.polaron else 1) * float(coupling_norms(model, index).max()) ** 2
    return Timescales(tau_sb / strength if strength else math.inf, tau_b)


def coupling_norms(model: Model, index: int) -> np.ndarray:
    """Return the largest norm that each operator of a channel reaches."""
    return np.array([_segment_norms(segment)[index] for segment in model.segments]).max(axis=0)


@lru_cache(64)
def _segment_norms(segment: Segment) -> list[list[float]]:
    segment = segment if segment.is_constant else without_repeats(segment)
    return [[_largest_norm(a, segment) for a in channel.operators] for channel in segment.channels]


def times_beyond(model: Model, index: int, share: float) -> list[tuple[float, float]]:
    """Return the spans of time in which a coupling's norm exceeds this share of the largest."""
    profiles = [
        [_norm_bounds(a, segment) for a in segment.channels[index].operators]
        for segment in model.segments
    ]
    times = np.concatenate(
        [t + _times(s) for t, s in zip(model.starts, model.segments, strict=True)]
    )
    sizes = np.concatenate([np.max(profile, axis=0) for profile in profiles])
    flips = np.flatnonzero(np.diff(sizes > share * sizes.max(), prepend=False, append=False))
    # Each span reaches out to the samples on either side of it.
    ends = times[(flips.reshape(-1, 2) - [1, 0]).clip(0, len(times) - 1)]
    return list(map(tuple, ends.tolist()))


@lru_cache(64)
def _times(segment: Segment) -> np.ndarray:
    return np.union1d(subdivided(segment.knots, 8), np.linspace(0, segment.duration, 101))


def _norm_bounds(operator: TimeMatrix, segment: Segment) -> np.ndarray:
    row_sums = [largest_row_sum(matrix) for matrix in operator.matrices]
    return np.abs(operator.coefficients(_times(segment))) @ row_sums


def _largest_norm(operator: TimeMatrix, segment: Segment) -> float:
    if operator.is_constant:  # it needs none of the knots, which a long drive has by the million
        return _constant_norm(operator)
    bounds = _norm_bounds(operator, segment)
    if operator.dimension > _MAX_DIAGONALISED:
        return float(bounds.max())
    highest = _times(segment)[np.argsort(bounds)[-16:]]
    return float(np.abs(np.linalg.eigvalsh(operator(highest))).max())


@lru_cache(64)
def _constant_norm(operator: TimeMatrix) -> float:
    if operator.dimension > _MAX_DIAGONALISED or operator.is_zero:
        return largest_row_sum(operator.matrix_at(0.0))
    return float(np.abs(np.linalg.eigvalsh(operator(0.0))).max())

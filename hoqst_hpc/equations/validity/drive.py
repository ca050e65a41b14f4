"""Whether the Hamiltonian is constant over the bath's memory, as the adiabatic equations assume."""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse

from hoqst_hpc.equations.validity.verdict import Objection, Verdict
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.matrices import Matrix, is_diagonal, largest_row_sum
from hoqst_hpc.numerics.rules import GOLDEN

_MAX_DRIVE = 0.1  # radians by which a coupling may turn within τ_B
_MOST_INTERVALS = 64  # the angle is a mean, which needs only a digit
_LAGS = GOLDEN * np.arange(9) % 1  # shares of τ_B


def with_drive(verdict: Verdict, model: Model, channel: int, tau_b: float) -> Verdict:
    """Overrule a verdict if the Hamiltonian changes within the bath's memory."""
    drive = _drive_within_memory(model, channel, tau_b)
    if drive <= _MAX_DRIVE:
        return verdict
    finding = (
        f"it takes the Hamiltonian as constant over the bath's memory, τ_B = {tau_b:.2g} ns, but "
        f"in that time the drive or the pulses turn the coupling by about {drive:.2g} rad."
    )
    return max(verdict[0], drive), Objection(finding, ("redfield", "ule"), "follows any drive")


def _drive_within_memory(model: Model, channel: int, tau_b: float) -> float:
    """Return the mean angle by which changes of H within τ_B, and pulses, turn a coupling."""
    if not tau_b or not model.duration:
        return 0.0
    lag = float(f"{tau_b:.2g}")  # so that the points of a sweep share the work
    driven = [s for s in model.segments if s.pulse is not None or not s.hamiltonian.is_constant]
    turned = map(sum, zip(*(_turning(segment, channel, lag) for segment in driven), strict=True))
    largest = map(max, zip(*(_largest_sizes(s, channel) for s in model.segments), strict=True))
    angles = (total / size for total, size in zip(turned, largest, strict=False) if size)
    return max(angles, default=0.0) / model.duration


@lru_cache(64)
def _sampled_times(segment: Segment) -> tuple[np.ndarray, np.ndarray]:
    """Return times that no period of a drive keeps step with, and the duration each stands for."""
    knots = segment.knots
    edges = np.append(knots[: -1 : math.ceil(len(knots) / _MOST_INTERVALS)], knots[-1])
    widths = np.repeat(np.diff(edges), 8)
    return np.repeat(edges[:-1], 8) + widths * (GOLDEN * np.arange(len(widths)) % 1), widths / 8


def _sizes(coupling: TimeMatrix, segment: Segment) -> np.ndarray:
    """Bound its norm at the sampled times, or once if it is constant."""
    times = np.zeros(1) if coupling.is_constant else _sampled_times(segment)[0]
    return np.abs(coupling.coefficients(times)) @ _row_sums(coupling)


@lru_cache(64)
def _largest_sizes(segment: Segment, channel: int) -> list[float]:
    return [
        _row_sums(a)[0] if a.formulas == (1.0,) else float(_sizes(a, segment).max())
        for a in segment.channels[channel].operators
    ]


@lru_cache(64)
def _row_sums(operator: TimeMatrix) -> list[float]:
    return [largest_row_sum(matrix) for matrix in operator.matrices]


@lru_cache(64)
def _turning(segment: Segment, channel: int, lag: float) -> list[float]:
    """Integrate, for each coupling, its norm times the angle that the AME leaves out."""
    hamiltonian, couplings = segment.hamiltonian, segment.channels[channel].operators
    sizes = [_sizes(coupling, segment) for coupling in couplings]
    totals = np.zeros(len(couplings))
    if segment.pulse is not None:
        kicks = segment.kicks
        moved = [any(_commutator(k, m) for k in kicks for m in a.matrices) for a in couplings]
        totals += [lag * size[0] * is_moved for size, is_moved in zip(sizes, moved, strict=True)]
    if hamiltonian.is_constant or all(coupling.is_zero for coupling in couplings):
        return totals.tolist()
    times, weights = _sampled_times(segment)
    recent = hamiltonian.coefficients(np.maximum(times[:, None] - lag * _LAGS, 0))
    change = recent[:, 1:].mean(axis=1) - recent[:, 0]
    for index, coupling in enumerate(couplings):
        norms = [[_commutator(h, a) for a in coupling.matrices] for h in hamiltonian.matrices]
        turned = lag * (np.abs(change) @ norms * np.abs(coupling.coefficients(times))).sum(axis=1)
        totals[index] += weights @ np.minimum(turned, sizes[index])
    return totals.tolist()


def _commutator(first: Matrix, second: Matrix) -> float:
    if sparse.issparse(first) and is_diagonal(second):
        first, diagonal = sparse.csr_array(first), second.diagonal()
        steps = diagonal.take(first.indices) - diagonal.repeat(np.diff(first.indptr))
        sizes = sparse.csr_array(
            (np.abs(first.data * steps), first.indices, first.indptr), first.shape
        )
        return float((sizes @ np.ones(len(diagonal))).max())
    return largest_row_sum(first @ second - second @ first)

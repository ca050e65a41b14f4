"""How much the residual of a table in the Hamiltonian changes the dissipator.

The residual moves the levels, turns their eigenvectors and adds to their phases. The dissipator is
evaluated once more with a stand-in for all that, and what the difference would do counts as error.
"""

import math
from typing import NamedTuple

import numpy as np

from hoqst_hpc.equations.local.generator import Generator, Snapshot
from hoqst_hpc.numerics.matrices import dagger, times
from hoqst_hpc.numerics.rules import mix
from hoqst_hpc.solvers.local.steppers.collocation.dissipation import Dissipation
from hoqst_hpc.solvers.local.steppers.collocation.frame import Frame
from hoqst_hpc.solvers.local.steppers.collocation.in_frame import InFrame
from hoqst_hpc.solvers.local.steppers.collocation.iteration import nearest_unitary
from hoqst_hpc.solvers.local.steppers.collocation.residual import Residual
from hoqst_hpc.solvers.local.steppers.collocation.response import Response

_UNRESOLVED = 9  # radians per half step: above it, the nodes show little of a response
_TILT_WEIGHT = 2  # a residual that is nearly as fast as a gap forces more than r/ω
_ALL_FREQUENCIES = np.zeros(1), np.full(1, np.inf)


class Probe(NamedTuple):
    """`sources` (m, n, d, d) is the change in the slopes of elements that the nodes resolve.

    The errors are those from the other elements.
    """

    sources: np.ndarray
    error: float
    interior_error: float
    slopes: np.ndarray | None  # what the frame's dissipator makes of the state, if that was found
    decay: np.ndarray  # the largest rate of each element


def probe(
    generator: Generator,
    snapshot: Snapshot,
    solved: Dissipation,
    response: Response,
    stand_in: np.ndarray,
    basis: np.ndarray,
) -> Probe:
    """Try `stand_in` (n, k) as the residual, and `basis` as what it makes of the frame."""
    frame, table, residual = solved.frame, solved.frame.coefficients, response.residual
    moved, count = snapshot, len(solved.slow)
    if generator.of_baths:
        hamiltonians = table.hamiltonian.combine(table.values + stand_in / table.half)
        bases = generator.eigenbases(table.times, hamiltonians, table.fitted)
        moved = generator.snapshot_in(bases, hamiltonians)
    if generator.segment.jumps:
        basis = basis @ _tilt(frame, residual, stand_in)
    assert snapshot.dissipator and moved.dissipator
    states = np.concatenate([solved.slow, solved.free * frame.factors])
    settings = table.half, 0.0, frame.negligible
    before = InFrame(snapshot.dissipator, solved.exact.rotation, *settings)(states)
    change = InFrame(moved.dissipator, times(dagger(moved.vectors), basis), *settings)(states)
    change -= before
    slopes = before[:count] + before[count:] if frame.shifts is None else None
    of_slow, of_free = _typical(change, frame.rule.weights)
    # The change is taken to follow each term's residual, in proportion to the size of that term.
    shares = np.sqrt([np.vdot(term, term).real for term in table.hamiltonian.stack])
    shares /= shares @ residual.typical or 1
    lowest, highest = frame.standstill[:2]
    is_resolved, decay = highest < _UNRESOLVED, largest(solved.decay)
    tuned = residual.resonance(lowest, highest + decay).T @ shares
    # An element is fed by free coherences of any frequency.
    anywhere = residual.resonance(*_ALL_FREQUENCIES).T @ shares
    error = size(of_slow * tuned * response.weights * ~is_resolved + of_free * anywhere)
    inside = residual.areas @ shares * size(of_slow + of_free)
    return Probe(change[:count] * is_resolved, error, error + inside, slopes, decay)


def largest(matrices: np.ndarray) -> np.ndarray:
    """Return the largest modulus of each element."""
    if matrices.ndim == 2:
        return np.abs(matrices)
    return np.maximum.reduce(np.abs(matrices).reshape(-1, *matrices.shape[-2:]))


def size(matrices: np.ndarray) -> float:
    moduli = largest(matrices).ravel()
    return math.sqrt(moduli @ moduli)


def _typical(changes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the largest root mean squares (2, d, d), in each half of a stack (2m, n, d, d)."""
    squares = mix(weights / 2, changes.real**2 + changes.imag**2, 1)
    return np.sqrt(squares.reshape(2, -1, *squares.shape[1:]).max(axis=1))


def _tilt(frame: Frame, residual: Residual, stand_in: np.ndarray) -> np.ndarray:
    """Return the mixing of levels that the residual forces, which jump operators do not follow.

    A bath's dissipator does follow it. So its sign is reversed, lest the two changes cancel.
    """
    heights, areas = residual.heights, residual.areas
    frequency = heights.max() / areas[heights.argmax()] if areas[heights.argmax()] else 1
    term = dagger(frame.basis) @ frame.coefficients.hamiltonian.combine(stand_in) @ frame.basis
    tilt = _TILT_WEIGHT * term / (frame.frequencies + 1j * frequency)
    np.einsum("naa->na", tilt)[...] = 1
    return nearest_unitary(tilt)

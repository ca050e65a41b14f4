"""The two iterations inside a step. Where one does not settle, the step is too long."""

import math
from collections.abc import Callable

import numpy as np

from hoqst_hpc.numerics.compiled import kernel, subroutine
from hoqst_hpc.numerics.lanes import LANES, filled, load, store, total
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.thinning import THIN_FROM

MAX_ITERATIONS = 40  # past this, a shorter step is cheaper
SLOW_CONTRACTION = 0.3  # a plain iteration that gains less than this hands over to GMRES
_FORECAST_MARGIN = 0.1  # stop a round early if the next change is forecast this far below tolerance
# Rounds may gain much and nothing by turns, as where one rate is far above its reverse. So the
# forecast counts on no smaller ratio than this, and a false one leaves ten times the tolerance.
_BEST_CONTRACTION = 0.01
_THINNING = 0.1  # of the accuracy: a step thins some dozens of times, which add in quadrature
_STALL_ROUND, _STALL_RESIDUAL = 15, 0.1  # GMRES that has not gained a digit by then will not finish
_MAX_POLAR_ROUNDS, _POLAR_RADIUS = 16, 1.5  # Newton–Schulz needs ‖M†M − 1‖ < 2, and is then quick
_UNITARY, _ONE_ROUND_LEFT = 1e-14, 1e-7  # rounding, and its root: a round squares the defect


class StepTooLongError(Exception):
    pass


def negligible_source(accuracy: float, levels: int) -> float:
    """Return the norm of the elements that one product or one solve may leave out."""
    return _THINNING * accuracy if levels >= THIN_FROM else 0.0


def fixed_point(
    feedback: Callable[[np.ndarray], np.ndarray], start: np.ndarray, tolerance: float
) -> np.ndarray:
    """Solve x = start + feedback(x), for a feedback that is linear over the reals.

    Plain iteration serves while it converges quickly, and GMRES takes over otherwise. scipy's
    GMRES spends longer on its own bookkeeping than these small systems take.
    """
    solution, change = start.copy(), start
    before = np.inf
    for _ in range(MAX_ITERATIONS):
        change = feedback(change)
        size = math.sqrt(np.vdot(change, change).real)
        if not size < SLOW_CONTRACTION * before:
            return solution + _gmres(feedback, change, size, tolerance)
        solution += change
        next_size = size * max(size / before, _BEST_CONTRACTION)
        if size <= tolerance or next_size <= _FORECAST_MARGIN * tolerance < before < np.inf:
            return solution
        before = size
    raise StepTooLongError


def _gmres(
    feedback: Callable[[np.ndarray], np.ndarray],
    residual: np.ndarray,
    size: float,
    tolerance: float,
) -> np.ndarray:
    basis = np.empty((MAX_ITERATIONS + 1, 2 * residual.size))
    basis[0] = residual.ravel().view(float) / size
    hessenberg = np.zeros((MAX_ITERATIONS + 1, MAX_ITERATIONS))
    null = np.ones(MAX_ITERATIONS + 1)  # the left null vector, whose length gives the residual
    for k in range(MAX_ITERATIONS):
        known = basis[: k + 1]
        new = feedback(known[k].view(complex).reshape(residual.shape)).ravel().view(float)
        overlaps = known @ new
        new = overlaps @ known - new
        length = float(np.linalg.norm(new))
        hessenberg[: k + 1, k], hessenberg[k + 1, k] = -overlaps, length
        hessenberg[k, k] += 1
        null[k + 1] = -(null[: k + 1] @ hessenberg[: k + 1, k]) / max(length, 1e-100)
        left = size / np.linalg.norm(null[: k + 2])
        if left <= tolerance:
            target = np.zeros(k + 2)
            target[0] = size
            weights = np.linalg.lstsq(hessenberg[: k + 2, : k + 1], target)[0]
            return (weights @ known).view(complex).reshape(residual.shape)
        if not np.isfinite(left) or (k == _STALL_ROUND and left > _STALL_RESIDUAL * size):
            break
        basis[k + 1] = new / length
    raise StepTooLongError


def nearest_unitary(matrices: np.ndarray) -> np.ndarray:
    """Return the polar factors of nearly unitary matrices, by Newton–Schulz iteration."""
    identity = np.eye(matrices.shape[-1])
    for _ in range(_MAX_POLAR_ROUNDS):
        excess = dagger(matrices) @ matrices
        excess -= identity
        size = np.abs(excess.view(float)).max()
        if size < _UNITARY:
            return matrices
        if not size < _POLAR_RADIUS:
            break
        matrices = matrices - matrices @ (0.5 * excess)
        if size < _ONE_ROUND_LEFT:
            return matrices
    raise StepTooLongError


def unitary_in_order(matrices: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Make the columns orthonormal one after another, so that none spoils those before it."""
    out = np.empty(matrices.shape, complex)
    _gram_schmidt(matrices, order, out)
    return out


@kernel
def _gram_schmidt(matrices: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    """Each column is held as a row of its real parts and then its imaginary ones."""
    size = len(order)
    width = -(-size // LANES) * LANES
    rows, stride = np.zeros((size, 2 * width + LANES)), 2 * width + LANES
    for k in range(len(matrices)):
        for a in range(size):
            for j in range(size):
                element = matrices[k, a, order[j]]
                rows[j, a], rows[j, width + a] = element.real, element.imag
        for j in range(size):
            left = 0.0
            while left < 0.5:  # a column that loses much of its length keeps its rounding errors
                for i in range(j):
                    _remove(rows, i * stride, j * stride, width)
                left = np.sqrt(_overlap(rows, j * stride, j * stride, width)[0])
                for a in range(2 * width):
                    rows[j, a] /= left
        for a in range(size):
            for j in range(size):
                out[k, a, order[j]] = complex(rows[j, a], rows[j, width + a])


@subroutine
def _overlap(rows: np.ndarray, first: int, second: int, width: int) -> tuple[float, float]:
    xu = yv = xv = yu = filled(0.0)
    for at in range(0, width, LANES):
        x, y = load(rows, first + at), load(rows, first + width + at)
        u, v = load(rows, second + at), load(rows, second + width + at)
        xu, yv, xv, yu = xu + x * u, yv + y * v, xv + x * v, yu + y * u
    return total(xu + yv), total(xv - yu)


@subroutine
def _remove(rows: np.ndarray, unit: int, other: int, width: int) -> None:
    real, imaginary = _overlap(rows, unit, other, width)
    p, q = filled(real), filled(imaginary)
    for at in range(0, 0 if abs(real) + abs(imaginary) < _UNITARY / 10 else width, LANES):
        x, y = load(rows, unit + at), load(rows, unit + width + at)
        store(rows, other + at, load(rows, other + at) - p * x + q * y)
        store(rows, other + width + at, load(rows, other + width + at) - p * y - q * x)

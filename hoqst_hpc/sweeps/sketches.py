"""Sums of numbers, matrices and states with fixed pseudo-random weights, for descriptions."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.matrices import Matrix

# Relative to a part's size. A phase of a million radians is rounded by as much.
ROUNDING = 1e-10


class Sketch(NamedTuple):
    """A weighted sum, and how far rounding may move it."""

    value: complex
    slack: float


def of_operator(operator: TimeMatrix, times: np.ndarray) -> Sketch:
    if operator.is_constant:
        return _of_constant(operator, len(times))
    values, slacks = zip(*map(of_matrix, operator.matrices), strict=True)
    coefficients = operator.coefficients(times)
    return Sketch(
        weights(len(times), "times") @ coefficients @ values,
        np.linalg.norm(coefficients, axis=0) @ slacks,
    )


# The points of a sweep have most of their couplings and observables in common.
@functools.lru_cache(maxsize=32)
def _of_constant(operator: TimeMatrix, count: int) -> Sketch:
    value, slack = of_matrix(operator.matrices[0])
    return Sketch(value * _weight_sum(count), slack * count**0.5)


def of_matrix(matrix: Matrix) -> Sketch:
    left, right = weights(2 * matrix.shape[0], "entries").reshape(2, -1)
    image = matrix @ right
    return Sketch(left @ image, ROUNDING * np.vdot(image, image).real ** 0.5)


def of_numbers(numbers: Any, accuracy: float = ROUNDING) -> Sketch:
    flat = np.ravel(numbers)
    return Sketch(weights(flat.size, "numbers") @ flat, accuracy * np.vdot(flat, flat).real ** 0.5)


def of_state(state: np.ndarray | str) -> Sketch | str:
    """Take a ket as its density matrix, which has no arbitrary phase."""
    if isinstance(state, str):
        return repr(state)
    if state.ndim == 2:
        return of_matrix(state)
    left, right = weights(2 * len(state), "entries").reshape(2, -1)
    return Sketch((left @ state) * np.vdot(state, right), ROUNDING)


def summed(placed: Sequence[tuple[int, Sketch]], label: str = "members") -> Sketch:
    """Weigh each by its place, so that their order counts."""
    by_place = weights(placed[-1][0] + 1, label)
    value = sum(by_place[place] * sketch.value for place, sketch in placed)
    return Sketch(value, sum(sketch.slack**2 for _, sketch in placed) ** 0.5)


@functools.lru_cache(maxsize=64)
def weights(count: int, label: str) -> np.ndarray:
    """Return phases from a standard hash, since numpy's generators may change their streams."""
    noise = np.frombuffer(hashlib.shake_128(label.encode()).digest(4 * count), "<u4")
    return np.exp(2j * np.pi * noise / 2.0**32)


@functools.lru_cache(maxsize=64)
def _weight_sum(count: int) -> complex:
    return complex(weights(count, "times").sum())

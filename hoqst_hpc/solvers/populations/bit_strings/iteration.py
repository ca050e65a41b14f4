"""BiCGSTAB (van der Vorst's method) that stops on the 1-norm, in which our errors are measured.

scipy's can stop only on the 2-norm, and its temporary arrays cost a fifth of the time.
"""

from collections.abc import Callable

import numpy as np

from hoqst_hpc.numerics.compiled import Reals, kernel

_ITERATIONS = 200


def bicgstab(apply: Callable[[Reals, Reals], None], residual: Reals, allowed: float) -> Reals:
    """Return x with `apply(x)` near the first `residual`, which is overwritten.

    `apply` writes to its second argument. At a breakdown x is the best so far, so check it.
    """
    shadow, direction = residual.copy(), residual.copy()
    solution, image, second_image = np.zeros((3, len(residual)))
    overlap = shadow @ residual
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            apply(direction, image)
            if not np.isfinite(length := overlap / (shadow @ image)):
                break
            if _advance(length, direction, image, solution, residual) <= allowed:
                break
            apply(residual, second_image)
            damping = (second_image @ residual) / (second_image @ second_image)
            if not np.isfinite(damping):
                break
            if _advance(damping, residual, second_image, solution, residual) <= allowed:
                break
            before, overlap = overlap, shadow @ residual
            _turn(overlap / before * length / damping, damping, image, residual, direction)
    return solution


@kernel
def _advance(length: float, step: Reals, image: Reals, solution: Reals, residual: Reals) -> float:
    """Move the solution along `step`, and return the 1-norm of the new residual."""
    for index in range(len(step)):
        solution[index] += length * step[index]
    size = 0.0
    for index in range(len(step)):
        residual[index] -= length * image[index]
        size += abs(residual[index])
    return size


@kernel
def _turn(kept: float, damping: float, image: Reals, residual: Reals, direction: Reals) -> None:
    for index in range(len(image)):
        direction[index] = residual[index] + kept * (direction[index] - damping * image[index])

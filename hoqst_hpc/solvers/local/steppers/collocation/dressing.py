"""The dressing Y of a smooth basis: Y′ + iωY = −iCY, whose columns are independent."""

import functools
from collections.abc import Callable

import numpy as np

from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.rules import LobattoRule, mix
from hoqst_hpc.numerics.thinning import Factor
from hoqst_hpc.solvers.local.steppers.collocation.elements import SLOW, ElementSolver
from hoqst_hpc.solvers.local.steppers.collocation.iteration import (
    MAX_ITERATIONS,
    SLOW_CONTRACTION,
    fixed_point,
    nearest_unitary,
    unitary_in_order,
)

_Map = Callable[[np.ndarray], np.ndarray]

_OCCUPATION_MARGIN = 10  # for what a level may gain within a step


def importance(states: np.ndarray, basis: np.ndarray, accuracy: float) -> np.ndarray:
    """Weigh each column of a basis by how much of the states it carries: from 0 to 1."""
    carried = (states @ basis.conj()).T if states.ndim == 2 else np.hstack(dagger(basis) @ states)
    weights = np.minimum(_OCCUPATION_MARGIN * np.linalg.norm(carried, axis=1), 1)
    return np.where(weights > accuracy / len(weights), weights, 0)


def roughness(weights: np.ndarray, sizes: np.ndarray, accuracy: float) -> float:
    """Return the error that weighted columns leave in a state whose elements are this large."""
    rows, solved = np.linalg.norm(sizes, axis=1), weights > 0
    # The iterations bound the norm over all columns, and no column can be off by more than 2.
    worst = (rows[solved] / weights[solved] * (weights[solved] < 1)).max(initial=0)
    return float(accuracy * worst + 2 * np.linalg.norm(rows[~solved]))


class Dresser:
    """Solves for Y at given frequencies (n, d, d), in radians per half step."""

    def __init__(
        self, frequencies: np.ndarray, kinds: np.ndarray, rule: LobattoRule, negligible: float
    ) -> None:
        self.frequencies, self.kinds, self.rule = frequencies, kinds, rule
        self.negligible = negligible
        self._solver = functools.partial(ElementSolver, 1j * frequencies, kinds, rule, negligible)
        self.elements = self._solver()

    def __call__(
        self, coupling: np.ndarray, accuracy: float, weights: np.ndarray | None
    ) -> np.ndarray:
        """Return the unitary Y for −iC: its initial value, and then its values at the nodes.

        Each column is accurate to `accuracy` over its weight.
        """
        coupled = functools.partial(Factor(coupling).times, negligible=self.negligible)
        columns = np.arange(len(self.kinds))
        if weights is None:
            dressing = self._together(coupled, coupling[None], columns, accuracy)[0]
        else:
            unknown = np.full(len(columns), np.inf)
            dressing = self._apart(coupled, coupling[None] * weights, columns, unknown, accuracy)[0]
            dressing *= 1 / np.where(weights, weights, 1)
        np.einsum("naa->na", dressing)[...] += 1
        # The polynomial misses its initial value slightly, and it is from that value that its end
        # is accurate. So the initial value goes along, ahead of the nodes.
        missed = mix(self.rule.derivative[0], dressing) - coupling[0] @ dressing[0]
        missed += 1j * self.frequencies[0] * dressing[0]
        given = dressing[0] + missed / self.rule.penalty
        given = np.where(self.kinds == SLOW, np.eye(len(given)), given)
        dressing = np.concatenate([given[None], dressing])
        if weights is None:
            return nearest_unitary(dressing)
        return unitary_in_order(dressing, np.argsort(-weights, kind="stable"))

    def _together(
        self, coupled: _Map, sources: np.ndarray, columns: np.ndarray, accuracy: float
    ) -> np.ndarray:
        # Among all elements, those of a few columns would each take a block of their own.
        solver = self.elements if 2 * len(columns) > len(self.kinds) else self._solver()
        solve = functools.partial(solver.solve, hermitian=False, columns=columns)
        return fixed_point(lambda guess: solve(coupled(guess)), solve(sources), accuracy)

    def _apart(
        self,
        coupled: _Map,
        sources: np.ndarray,
        columns: np.ndarray,
        before: np.ndarray,
        accuracy: float,
    ) -> np.ndarray:
        """Iterate on these columns while most need it and gain by it, and then on the rest alone.

        `before` holds the squared norm of the last change in each.
        """
        total = change = self.elements.solve(sources, False, columns)
        for _ in range(MAX_ITERATIONS):
            parts = change.view(float).reshape(-1, 2 * len(columns))
            squared = np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1)
            rising = np.argsort(squared)
            left = np.sort(rising[~(np.cumsum(squared[rising]) <= accuracy**2)])
            if not left.size:
                return total
            gaining = np.count_nonzero(squared[left] < SLOW_CONTRACTION**2 * before[left])
            if 2 * gaining <= len(left) or 2 * len(left) <= len(columns):
                break
            change, before = self.elements.solve(coupled(change), False, columns), squared
            total += change
        rest = coupled, coupled(change.take(left, axis=3)), columns[left]
        if 2 * gaining > len(left) and 2 * len(left) <= len(columns):
            total[..., left] += self._apart(*rest, squared[left], accuracy)
        else:
            total[..., left] += self._together(*rest, accuracy)
        return total

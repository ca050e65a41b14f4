"""The eigenvectors at a step's nodes, made into a basis that is smooth in time."""

import numpy as np

from hoqst_hpc.equations.local.generator import Eigenbases
from hoqst_hpc.numerics.eigen import bohr_frequencies
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.rules import LobattoRule
from hoqst_hpc.numerics.tracking import followed_levels
from hoqst_hpc.solvers.local.steppers.collocation.elements import is_fast
from hoqst_hpc.solvers.local.steppers.collocation.iteration import nearest_unitary

WEAK_COUPLING = 0.5  # radians per half step: the dressing's iteration converges below it
_SMALLEST_OVERLAP = 1e-3  # a column below it has lost its level, and is not scaled up


class StepBasis:
    """Levels are numbered as at the middle node; `order` holds their ranks in energy at each.

    `levels` are their energies less the mean `offset`, in radians per half step. The basis is
    `gauge` in those levels, `columns` in the levels of the `middle` node, and `start` at the first.
    """

    def __init__(self, bases: Eigenbases, half: float, rule: LobattoRule) -> None:
        self.middle = bases.vectors[rule.order // 2]
        overlaps = dagger(bases.vectors) @ self.middle
        self.order = followed_levels(overlaps)
        followed = np.arange(rule.order)[:, None], self.order
        overlaps, levels = overlaps[followed], half * bases.energies[followed]
        self.offset = levels.sum(axis=1, keepdims=True) / levels.shape[1]
        self.levels = levels - self.offset
        self.gauge = _smooth_gauge(overlaps, -bohr_frequencies(self.levels), rule)
        self.columns = dagger(overlaps) @ self.gauge
        self.start = self.middle @ self.columns[0]


def _smooth_gauge(overlaps: np.ndarray, frequencies: np.ndarray, rule: LobattoRule) -> np.ndarray:
    """Return unitaries that take each node's eigenvectors to a basis that is smooth in time.

    They fix the phases, and undo the rotation between levels so close that the eigenvectors may be
    arbitrary or turn abruptly. That leaves a coupling between those levels, so it is done only
    where the coupling is small enough to iterate on.
    """
    coupling = np.abs(overlaps * frequencies).max(axis=0)
    weak = np.maximum(coupling, coupling.T) < WEAK_COUPLING
    kept = np.where(weak & ~is_fast(frequencies, rule), overlaps, 0)
    norms = np.sqrt(np.vecdot(kept.mT, kept.mT).real)[:, None]
    return nearest_unitary(kept / np.maximum(norms, _SMALLEST_OVERLAP))

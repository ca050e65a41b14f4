"""The rate equation of the populations over one step, solved at all nodes at once."""

import numpy as np

from hoqst_hpc.numerics.rules import LobattoRule
from hoqst_hpc.numerics.scipy_parts import lapack
from hoqst_hpc.solvers.local.steppers.work import spend

_ALWAYS_WHOLE = 12  # levels; choosing among fewer costs more than it saves
_HELD = 0.1  # of the accuracy: a smaller population needs no iteration


class PopulationSolver:
    """Solves P′ = T P + g among the `levels` that hold population or are fed it.

    The cost goes with the cube of their number. The caller iterates on the other levels.
    """

    def __init__(
        self, transfer: np.ndarray, start: np.ndarray, accuracy: float, rule: LobattoRule
    ) -> None:
        self.levels: np.ndarray | slice = slice(None)
        if len(start) > _ALWAYS_WHOLE:
            self.levels = levels = _reached(transfer, start, _HELD * accuracy)
            transfer = transfer[:, levels[:, None], levels]
        self._transfer, size = transfer, transfer.shape[1]
        spend((rule.order * size) ** 3 / 50)
        system = np.zeros((rule.order, size, rule.order, size))
        np.einsum("iaja->aij", system)[...] = rule.penalised_derivative
        np.einsum("iaib->iab", system)[...] -= transfer
        # LAPACK takes the transpose without a copy.
        self._factors = lapack.dgetrf(system.reshape(rule.order * size, -1).T, overwrite_a=True)[:2]

    def flow(self, populations: np.ndarray) -> np.ndarray:
        """Return T P for populations (m, n, levels)."""
        return (self._transfer @ populations[..., None])[..., 0]

    def solve(self, sources: np.ndarray) -> np.ndarray:
        """Solve for sources g (m, n, levels), in which the initial value has been entered."""
        solved = lapack.dgetrs(*self._factors, sources.reshape(len(sources), -1).T, trans=1)[0]
        return solved.T.reshape(sources.shape)


def _reached(transfer: np.ndarray, start: np.ndarray, smallest: float) -> np.ndarray:
    """List the levels whose population may pass `smallest`, by handing it from level to level."""
    # A level fills for the whole step, or until it loses as much as it gains.
    passed_on = transfer / np.maximum(-np.einsum("naa->na", transfer), 0.5)[..., None]
    populations, count = np.broadcast_to(start, transfer.shape[:2]), 0
    while count < (count := int(np.sum(populations.max(axis=0) > smallest))):
        populations = np.maximum(populations, (passed_on * populations[:, None]).max(axis=2))
    return np.flatnonzero(populations.max(axis=0) >= min(smallest, populations.max()))

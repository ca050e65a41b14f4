"""A step's dissipation from one dense linear system, for rates at which no iteration settles."""

import numpy as np

from hoqst_hpc.equations.local.generator import MAX_SUPEROPERATOR_BYTES
from hoqst_hpc.numerics.rules import LobattoRule
from hoqst_hpc.solvers.local.steppers.collocation.elements import FAST, MEDIUM, still_degree
from hoqst_hpc.solvers.local.steppers.collocation.in_frame import InFrame
from hoqst_hpc.solvers.local.steppers.collocation.iteration import StepTooLongError
from hoqst_hpc.solvers.local.steppers.work import spend


def solve_directly(
    dissipator: InFrame,
    frequencies: np.ndarray,
    decay: np.ndarray,
    kinds: np.ndarray,
    sources: np.ndarray,
    rule: LobattoRule,
    budget: float,
) -> np.ndarray:
    """Solve x′ + iωx = Mx + g for `sources` g (m, n, d, d), if that costs less than `budget`.

    The elements start as in `ElementSolver`, with their own `decay` as part of λ.
    """
    size = len(kinds)
    unknowns = rule.order * size**2
    cost = unknowns**3 / 10  # estimated nanoseconds
    if cost > budget or 16 * unknowns**2 > MAX_SUPEROPERATOR_BYTES:
        raise StepTooLongError
    spend(cost)
    kinds, every = kinds.ravel(), np.arange(size**2)
    images = dissipator.images(*np.divmod(every, size)).reshape(size**2, rule.order, -1)
    blocks = -images.transpose(1, 2, 0)
    blocks[:, every, every] += 1j * frequencies.reshape(rule.order, -1)
    # With λx − g equal to the block's row times x, the penalty on x − g/λ only scales that row.
    medium, rates = kinds == MEDIUM, (1j * frequencies + decay).reshape(rule.order, -1)
    blocks[0, medium] *= 1 + rule.penalty / rates[0, medium, None]
    blocks[0, every, every] += rule.penalty * (~medium & (kinds != FAST))
    system = np.zeros((rule.order, size**2, rule.order, size**2), complex)
    np.einsum("iaja->aij", system)[...] = rule.derivative
    np.einsum("iaib->iab", system)[...] += blocks
    given = sources.reshape(len(sources), rule.order, -1).copy()
    for element, kind in enumerate(kinds):
        if degree := still_degree(kind, rates[:, element]):
            system[0, element], given[:, 0, element] = 0, 0
            system[0, element, :, element] = rule.penalty * rule.to_legendre[degree]
    solved = np.linalg.solve(system.reshape(unknowns, -1), given.reshape(len(sources), -1).T)
    solved = solved.T.reshape(sources.shape)
    return np.ascontiguousarray(solved + solved.conj().swapaxes(2, 3)) / 2

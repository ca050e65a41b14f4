"""What the residual of a table in the Hamiltonian does to a closed system over one step.

In the frame the residual is Σ r_k(τ) V_k(τ), with small, rough r_k and smooth V_k. Its diagonal
adds a wobble χ to the phases. The rest mixes the levels by a unitary Q, which is solved to all
orders for the pairs of levels that matter.
"""

import math
from typing import NamedTuple

import numpy as np

from hoqst_hpc.numerics.compiled import kernel
from hoqst_hpc.numerics.matrices import dagger, times
from hoqst_hpc.solvers.local.steppers.collocation.estimate import in_phase
from hoqst_hpc.solvers.local.steppers.collocation.frame import Frame
from hoqst_hpc.solvers.local.steppers.collocation.iteration import StepTooLongError
from hoqst_hpc.solvers.local.steppers.collocation.panels import GAUSS, Panels
from hoqst_hpc.solvers.local.steppers.collocation.propagator import propagate
from hoqst_hpc.solvers.local.steppers.collocation.residual import Residual
from hoqst_hpc.solvers.local.steppers.work import spend

# In a panel a phase may leave a straight line by so many radians, and the residual may turn the
# state by as many. That loses this share of the mixing, which falls at least with their square.
_BENT, _LOST = 0.2, 1e-5
_MOST_PHASES = 4e6  # on the panels, for all levels
PEAK = 2  # of a residual, over its root mean square
_ROUGHEST = 0.01  # the error of an empty level's column of Q, which must not grow without bound
_STRONGEST = 0.5  # the sum of the amplitudes by which one level is mixed with the others


class Passage(NamedTuple):
    """The residual's effect up to each of some times, and what it was found from."""

    mixing: np.ndarray  # Q (time, d, d)
    wobbles: np.ndarray  # χ (time, d)
    kicks: np.ndarray  # (n, pair): the mixing terms with their phases, integrated against each ℓ_j
    panels: Panels
    residual: np.ndarray  # on the panels, like the next
    wobble: np.ndarray


class Response:
    """For a state whose elements in the frame are as large as `sizes`, (d, d) or (d, 1).

    The `terms` V_k are multiplied by `scales`. The residual may excite the amplitudes `resonant`,
    which stay, and force the amplitudes `forced`, which come and go with it. By `lagging` the
    latter typically differ from the turn of the eigenvectors. The elements may reach `self.sizes`.

    Only some `pairs` of levels are taken. The rest, and the panels, leave the error `left_out`.
    `error` is the amplitude that is mixed too strongly to say where it goes.
    """

    def __init__(
        self,
        frame: Frame,
        residual: Residual,
        sizes: np.ndarray,
        accuracy: float,
        scales: np.ndarray | None = None,
    ) -> None:
        self.frame, self.residual, self.rough = frame, residual, residual.heights.nonzero()[0]
        (lowest, highest), stack = frame.standstill[:2], frame.coefficients.hamiltonian.stack
        self.terms = np.empty((len(self.rough), *frame.basis.shape), complex)
        adjoint = dagger(frame.basis)
        for k, term in zip(self.rough, self.terms, strict=True):
            np.matmul(adjoint, times(stack[k], frame.basis), out=term)
        if scales is not None:
            self.terms *= scales
        spectral = residual.resonance(lowest, highest), residual.lag(lowest, highest)
        amplitudes = _amplitudes(self.terms, self.rough, residual.sizes, *spectral, lowest)
        self.resonant, self.forced, _, _, self.lagging = amplitudes
        # The sum of all orders of the mixing, with rows cut down to where it surely converges.
        mixing = self.resonant + self.forced
        excess = np.maximum(mixing.sum(axis=1) / _STRONGEST, 1)
        growth = np.linalg.inv(np.identity(len(mixing)) - mixing / excess[:, None])
        self.sizes = growth @ sizes if sizes.shape[1] == 1 else growth @ sizes @ growth.T
        self._reach = np.sqrt(np.square(self.sizes).sum(axis=1)) + 1e-100
        self.error = float(self._reach @ (excess - 1))
        self.weights, self._accuracy = in_phase(frame), accuracy
        self.pairs, rest, effect, self._strength = _that_matter(
            amplitudes, self.weights, self._reach, mixing @ self._reach, accuracy
        )
        lost = min(_LOST * effect, accuracy)
        self._bent = _BENT * math.sqrt(lost / (_LOST * effect)) if effect else _BENT
        self.left_out = math.hypot(rest, lost)

    def until(self, points: np.ndarray) -> Passage:
        """Follow the residual through the step, and note its effect at the rising `points`."""
        frame, size, bent = self.frame, len(self._reach), self._bent
        sweep, wobbling = _bends(
            frame.rule.derivative @ frame.energies,
            self.terms,
            self.residual.heights[self.rough],
            self.pairs,
        )
        count = max(math.sqrt(sweep / (2 * bent)), max(wobbling, 2 * self._strength) / bent, 1)
        values = GAUSS.order * (count + frame.coefficients.rows)
        if not values * size < _MOST_PHASES:
            raise StepTooLongError
        spend(values * (40 * size + len(self.pairs) * (15 + size)))  # nanoseconds
        panels, residual = frame.coefficients.residual_on(2 / count, points)
        mixing, wobbles, kicks, wobble = propagate(
            frame.energies,
            self.terms,
            self.pairs,
            residual.take(self.rough, axis=0),
            panels.lagrange,
            panels.edges,
            panels.edges.searchsorted(points),
            np.minimum(self._accuracy / (self.weights[0, 0] * self._reach), _ROUGHEST),
        )
        if not len(mixing):
            raise StepTooLongError
        # The column of an emptier level is rougher, so it gives way in making Q unitary.
        shares = 1 / (1 + np.square(self._reach / self._reach[:, None]))
        mixing -= mixing @ ((dagger(mixing) @ mixing - np.identity(size)) * shares)
        return Passage(mixing, wobbles, kicks, panels, residual, wobble)


@kernel
def _amplitudes(
    terms: np.ndarray,
    rough: np.ndarray,
    sizes: np.ndarray,
    resonance: np.ndarray,
    lag: np.ndarray,
    lowest: np.ndarray,
) -> np.ndarray:
    """Return the amplitudes that are excited and forced, the height and the root mean square of
    each element of Σ r_k V_k, and the amplitudes that lag.
    """
    size = len(lowest)
    found, squares = np.zeros((5, size, size)), np.zeros((size, size))
    for k in range(len(rough)):
        for term in terms[k]:
            for a in range(size):
                for b in range(size):
                    squares[a, b] = max(squares[a, b], term[a, b].real ** 2 + term[a, b].imag ** 2)
        for a in range(size):
            for b in range(size):
                modulus, squares[a, b] = math.sqrt(squares[a, b]), 0
                found[0, a, b] += modulus * resonance[rough[k], a, b] * (a != b)
                found[1, a, b] += modulus * sizes[1, rough[k]] * (a != b)
                found[2, a, b] += modulus * sizes[0, rough[k]]
                found[3, a, b] += modulus * sizes[2, rough[k]]
                found[4, a, b] += modulus * lag[rough[k], a, b] * (a != b)
    for a in range(size):
        for b in range(size):
            gap = max(lowest[a, b], 1e-9)
            found[4, a, b] /= gap
            found[1, a, b] = min(found[1, a, b], found[2, a, b] / gap + PEAK * found[4, a, b])
    return found


@kernel
def _that_matter(
    amplitudes: np.ndarray,
    weights: np.ndarray,
    reach: np.ndarray,
    mixed: np.ndarray,
    accuracy: float,
) -> tuple[np.ndarray, float, float, float]:
    """List pairs of levels (pair, 2), so that the effects of the rest stay within `accuracy`.

    Each level may hold the amplitude `reach`, and be `mixed` so much. Also return the effects of
    the rest and of all, and the largest sum of the heights that are taken in a row.
    """
    resonant, forced, heights, typical = amplitudes[0], amplitudes[1], amplitudes[2], amplitudes[3]
    size, twice = len(reach), 2 * weights[0, 0]
    squares, whole = np.zeros((size, size)), 0.0
    for a in range(size):
        onward = 0.0
        for b in range(size):
            onward += twice * typical[a, b]
        for b in range(size):
            # A pair acts on the state, feeds another pair, or passes on what another has mixed.
            first = (weights[a, b] * resonant[a, b] + forced[a, b]) * reach[b]
            feeding = onward * (resonant[a, b] + forced[a, b]) * reach[b]
            passing = twice * typical[a, b] * mixed[b] * (a != b)
            squares[min(a, b), max(a, b)] += (first + feeding + passing) ** 2
            whole += first**2
    least, rest = 2 * accuracy**2, math.inf
    while rest > accuracy**2:
        least, rest = least / 2, 0.0
        for square in squares.ravel():
            rest += square if square <= least else 0
    pairs, count, sums, strength = np.empty((size**2, 2), np.int64), 0, np.zeros(size), 0.0
    for a in range(size):
        for b in range(a + 1, size):
            if not squares[a, b] <= least:
                pairs[count, 0], pairs[count, 1], count = a, b, count + 1
                sums[a], sums[b] = sums[a] + heights[a, b], sums[b] + heights[a, b]
        strength = max(strength, sums[a])
    return pairs[:count], math.sqrt(rest), math.sqrt(whole), strength


@kernel
def _bends(
    slopes: np.ndarray, terms: np.ndarray, heights: np.ndarray, pairs: np.ndarray
) -> tuple[float, float]:
    """Return the fastest sweep of the pairs' frequencies, and the most that the residual adds."""
    sweep = wobbling = 0.0
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        for n in range(len(slopes)):
            added = 0.0
            for k in range(len(terms)):
                added += heights[k] * abs(terms[k, n, a, a].real - terms[k, n, b, b].real)
            sweep, wobbling = max(sweep, abs(slopes[n, a] - slopes[n, b])), max(wobbling, added)
    return sweep, wobbling

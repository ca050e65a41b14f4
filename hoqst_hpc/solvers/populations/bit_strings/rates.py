"""The rates of single flips in one stage, and the linear algebra with them.

The states are ordered by the parity of their number of ones. Every flip changes it, so one half of
the states can be eliminated from a linear system exactly.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from hoqst_hpc.baths.base import Bath
from hoqst_hpc.model.formula import Formula
from hoqst_hpc.model.polaron import flipped_bits
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.aligned import aligned_zeros
from hoqst_hpc.solvers.populations.bit_strings import kernels
from hoqst_hpc.solvers.populations.bit_strings.iteration import bicgstab
from hoqst_hpc.solvers.populations.bit_strings.kernels import BLOCK, NODES
from hoqst_hpc.solvers.populations.bit_strings.spectra import guided_table, reaches

# BiCGSTAB starts afresh from the true residual this often. Beyond that a shorter step is cheaper.
_MAX_RESTARTS = 8
_MOST_GAIN = 1e-6  # of one pass: its own residual drifts from the true one by rounding
_MARGIN = 0.9  # its own residual also lacks what is imposed on the total
_GUIDE_CELLS = 4096


def parity_order(dimension: int) -> np.ndarray:
    """Return the bit strings with an even number of ones, and then the others."""
    return np.argsort(np.bitwise_count(np.arange(dimension)) & 1, kind="stable")


def over_states(values: np.ndarray) -> np.ndarray:
    """Return the sum at each node. numpy's `sum` is ten times slower along this axis."""
    return np.einsum("sn->n", values.reshape(-1, NODES))


@dataclass(frozen=True)
class _Flip:
    """The squared amplitude of a flip into each state is Re(patterns @ controls[columns])."""

    index: int
    bath: Bath | None  # None for a Lindblad term
    columns: list[int]
    patterns: np.ndarray  # one row stands for all if they are equal


class FlipRates:
    """W at the `NODES` times last set.

    It depends on time through the controls: the coefficients of H, and then the products of two
    coefficients of a coupling.
    """

    def __init__(self, segment: Segment, order: np.ndarray) -> None:
        self.hamiltonian = segment.hamiltonian
        self.diagonals = np.column_stack(
            [matrix.diagonal().real[order] for matrix in self.hamiltonian.matrices]
        )
        found = _squared_amplitudes(segment, order)
        bits = sorted({bit for bit, _ in found})
        self.masks = np.array([len(order) // 2 | bit >> 1 for bit in bits], np.int64)
        self.pairs = list(dict.fromkeys(pair for terms in found.values() for pair in terms))
        self.flips = [
            _Flip(
                bits.index(bit),
                bath,
                [self.diagonals.shape[1] + self.pairs.index(pair) for pair in terms],
                np.column_stack(np.broadcast_arrays(*terms.values())),
            )
            for (bit, bath), terms in found.items()
        ]
        states, half = np.arange(len(order)), len(order) // 2
        self._largest_differences = [
            (self.diagonals[states ^ mask] - self.diagonals).max(axis=0) for mask in self.masks
        ]
        block = min(BLOCK, half)
        self._rates = aligned_zeros(len(order) // block, len(bits), block, NODES)
        self._into_even, self._into_odd = np.split(self._rates, 2)
        self._loss = aligned_zeros(len(order), NODES)
        self._outflow = np.zeros((half, NODES))  # of the even states
        self._inverses = aligned_zeros(2, half, NODES, NODES)
        self._halves = aligned_zeros(2, half * NODES)

    def controls(self, times: np.ndarray) -> np.ndarray:
        """Return the controls, as (time, control)."""
        formulas = tuple(dict.fromkeys(formula for pair in self.pairs for formula in pair))
        values = dict(zip(formulas, TimeMatrix(formulas, ()).coefficients(times).T, strict=True))
        products = [values[first].conj() * values[second] for first, second in self.pairs]
        return np.column_stack([self.hamiltonian.coefficients(times), *products])

    def sweep(self, controls: np.ndarray, harmless: float) -> float:
        """Return how far the frequencies move over these controls; 1 is as far as is safe.

        A result below `harmless` may be only an upper bound.
        """
        coefficients = controls[:, : self.diagonals.shape[1]].real
        low, high = coefficients.min(axis=0), coefficients.max(axis=0)
        middle, radius, worst = (high + low) / 2, (high - low) / 2, 0.0
        for flip in self.flips:
            if flip.bath is not None:
                edges, reach = reaches(flip.bath)
                swept = self._largest_differences[flip.index] @ radius / reach.min()
                if swept >= harmless:
                    box = self.diagonals, middle, radius
                    swept = kernels.largest_sweep(self.masks[flip.index], *box, edges, reach)
                worst = max(worst, swept)
        return worst

    def flow(self, controls: np.ndarray, populations: np.ndarray) -> np.ndarray:
        """Set W from the controls (node, control), and return W p for p as (state, node)."""
        energies = self.diagonals @ controls[:, : self.diagonals.shape[1]].real.T
        flow, begun = np.zeros(populations.shape), set()
        self._loss.fill(0.0)
        states = energies, np.ascontiguousarray(populations), flow, self._loss
        guide = float(np.ptp(energies)), min(len(energies), _GUIDE_CELLS)
        tables = {bath: guided_table(bath, *guide) for bath in {flip.bath for flip in self.flips}}
        for flip in self.flips:
            strengths = np.maximum((flip.patterns @ controls[:, flip.columns].T).real, 0.0)
            which = flip.index, self.masks[flip.index], flip.index in begun
            kernels.add_flip(self._rates, *which, strengths, tables[flip.bath], *states)
            begun.add(flip.index)
        half = len(populations) // 2
        self._outflow = self._loss[:half] * populations[:half].clip(0)
        return flow

    def solve(self, coupling: np.ndarray, source: np.ndarray, allowed: float) -> np.ndarray | None:
        """Solve x @ coupling.T − W x = source, until the residual's 1-norm is `allowed`.

        Return None if the iteration does not get there.
        """
        kernels.invert_blocks(coupling.T.copy(), self._loss, self._inverses.ravel())
        even, odd = source.reshape(2, -1)
        solution, totals = np.zeros((2, len(even))), np.zeros(NODES)
        first, second = self._halves

        def reduced(received: np.ndarray, result: np.ndarray, deflate: bool = True) -> None:
            totals.fill(0.0)
            kernels.apply_blocks(self._inverses[0], received, first, totals)
            kernels.inflow(self._into_odd, self.masks, first, second)
            kernels.apply_blocks(self._inverses[1], second, second, totals)
            kernels.inflow(self._into_even, self.masks, second, result)
            kernels.balance(received, self._outflow, totals * deflate, result)

        # The unknown is all that the even states receive, so the iteration sees the true residual.
        residual, spare = np.empty((2, len(even)))
        kernels.apply_blocks(self._inverses[1], odd, solution[1], totals)
        kernels.inflow(self._into_even, self.masks, solution[1], residual)
        residual += even
        for restarts in itertools.count():
            if (excess := np.abs(residual).sum()) <= allowed:
                break
            if restarts == _MAX_RESTARTS or not np.isfinite(excess):
                return None
            # The stationary state makes the system nearly singular. But W conserves the total, so
            # that of x is known, and imposing it on both sides lifts those eigenvalues to about 1.
            known = np.linalg.solve(coupling, over_states(residual))
            spare.fill(0.0)
            kernels.balance(residual, self._outflow, known, spare)
            change = bicgstab(reduced, spare, max(_MARGIN * allowed, _MOST_GAIN * excess))
            reduced(change, spare, deflate=False)
            residual -= spare
            solution += self._halves
        return solution.reshape(source.shape)


_Terms = dict[tuple[Formula, Formula], np.ndarray]


def _squared_amplitudes(
    segment: Segment, order: np.ndarray
) -> dict[tuple[int, Bath | None], _Terms]:
    """Expand Σ |⟨x|A|x with one bit flipped⟩|² for each bit and bath."""
    noise: list[tuple[TimeMatrix, Bath | None]] = [(jump, None) for jump in segment.jumps]
    noise += [(a, channel.bath) for channel in segment.channels for a in channel.operators]
    found: dict[tuple[int, Bath | None], _Terms] = {}
    for operator, bath in noise:
        if not (bit := flipped_bits(operator.matrices[0])):
            continue  # diagonal noise moves no population
        terms = found.setdefault((bit, bath), {})
        amplitudes = [(f, matrix @ np.ones(len(order))) for f, matrix in operator.terms()]
        for (first, left), (second, right) in itertools.product(amplitudes, repeat=2):
            pattern = left.conj() * right
            pattern = pattern if pattern.imag.any() else pattern.real
            pattern = pattern[:1].copy() if (pattern == pattern[0]).all() else pattern[order]
            terms[first, second] = terms.get((first, second), 0) + pattern
    return found

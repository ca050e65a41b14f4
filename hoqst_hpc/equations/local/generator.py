"""What a stepper knows of an equation that is local in time: its generator over one segment."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hoqst_hpc.equations.local.dissipator import Dissipator, lindblad_dissipator
from hoqst_hpc.model.knots import table_rows
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.eigen import Eigensolver, diagonalise
from hoqst_hpc.numerics.matrices import TwoValued, dagger

MAX_EIGENBASIS_DIMENSION = 512
STEP_NODES = 17  # times at which a collocation step holds the generator
MAX_SUPEROPERATOR_BYTES = 2e8  # of any matrix on the flattened ρ that such a step forms
_TWO_VALUED_FROM = 48  # levels; with fewer, recognising an operator such as Z saves nothing


def superoperator_bytes(dimension: int) -> int:
    """Return the most that a step takes to average the dissipator, or to solve it directly."""
    columns = 16 * STEP_NODES * dimension**3 * (dimension + 1) / 2
    system = 16 * (STEP_NODES * dimension**2) ** 2
    direct = 2 * system if system <= MAX_SUPEROPERATOR_BYTES else 0
    return int(max(3 * min(columns, MAX_SUPEROPERATOR_BYTES), direct))


class Eigenbases(NamedTuple):
    """The energies (n, d) and the eigenvectors (n, d, d) of the Hamiltonian at n times.

    An equation gets them in rising order. `fitted` holds values that stand in for the
    coefficients of some operators, by their formulas.
    """

    times: np.ndarray
    energies: np.ndarray
    vectors: np.ndarray
    fitted: Mapping[tuple, np.ndarray] | None = None

    def elements(self, operators: tuple[TimeMatrix, ...]) -> np.ndarray:
        """Return V† A V for each operator and time, with shape (operators, n, d, d)."""
        out = np.empty((len(operators), *self.vectors.shape), self.vectors.dtype)
        for k, operator in enumerate(operators):
            elements = self._elements(operator)
            out = out.astype(np.result_type(out, elements), copy=False)
            out[k] = elements
        return out

    def _elements(self, operator: TimeMatrix) -> np.ndarray:
        vectors = self.vectors
        if operator.diagonal is not None:
            form = vectors.shape[1] >= _TWO_VALUED_FROM and TwoValued.of(operator.matrices[0])
            if form:
                return form.elements(vectors)
            return dagger(vectors) @ (operator.diagonal[:, None] * vectors)
        if self.fitted and operator.formulas in self.fitted:
            matrices = operator.combine(self.fitted[operator.formulas])
        else:
            matrices = operator.stack[0] if operator.is_constant else operator(self.times)
        return dagger(vectors) @ (matrices @ vectors)


class Snapshot(NamedTuple):
    """A generator at n times: the Hamiltonian's eigenpairs, and the rest in that eigenbasis."""

    energies: np.ndarray
    vectors: np.ndarray
    dissipator: Dissipator | None
    geometric: np.ndarray | None = None  # in a moving frame, the rest of the Hamiltonian


@dataclass(frozen=True)
class Generator:
    """The segment's Hamiltonian and Lindblad terms, and an equation's dissipator for its baths.

    States come as a stack: kets (m, d), or Hermitian matrices (m, d, d).
    """

    segment: Segment
    eigensolver: Eigensolver | None = None
    of_baths: Callable[[Segment, Eigenbases], Dissipator] | None = None
    is_secular: bool = False
    secular_window: float = 0.0  # Bohr frequencies this close interfere, if more than by rounding
    secular_tolerance: float = 0.0  # the same, however small; 0 if no bath is secular

    @functools.cached_property
    def tabulated_noise(self) -> list[TimeMatrix]:
        """Couplings and jump operators that follow a table: one for each set of coefficients."""
        segment = self.segment
        couplings = [operator for channel in segment.channels for operator in channel.operators]
        distinct = {operator.formulas: operator for operator in (*couplings, *segment.jumps)}
        return [o for o in distinct.values() if table_rows(o.formulas, segment.duration).size]

    def snapshot(self, times: np.ndarray) -> Snapshot:
        hamiltonians = self.segment.hamiltonian(times)
        return self.snapshot_in(self.eigenbases(times, hamiltonians), hamiltonians)

    def eigenbases(
        self,
        times: np.ndarray,
        hamiltonians: np.ndarray,
        fitted: Mapping[tuple, np.ndarray] | None = None,
    ) -> Eigenbases:
        bare = self.segment.energy(times) if self.segment.energy else hamiltonians
        return Eigenbases(times, *diagonalise(bare, self.eigensolver), fitted)

    def snapshot_in(self, bases: Eigenbases, hamiltonians: np.ndarray) -> Snapshot:
        segment, (times, energies, vectors, _), rest = self.segment, bases, None
        if segment.energy:
            rest = dagger(vectors) @ (hamiltonians - segment.energy(times)) @ vectors
        parts = [self.of_baths(segment, bases)] if self.of_baths else []
        parts += [lindblad_dissipator(bases.elements(segment.jumps))] if segment.jumps else []
        return Snapshot(energies, vectors, sum(parts[1:], parts[0]) if parts else None, rest)

    def derivative(self, time: float, states: np.ndarray) -> np.ndarray:
        hamiltonian = self.segment.hamiltonian.matrix_at(time)
        if states.ndim == 2:
            return -1j * (hamiltonian @ states.T).T
        half = np.array([-1j * (hamiltonian @ rho) for rho in states])
        if self.of_baths:
            _, (vectors,), dissipator, _ = self.snapshot(np.array([time]))
            assert dissipator
            inside = dagger(vectors) @ states @ vectors
            half += vectors @ dissipator.half(inside[:, None])[:, 0] @ dagger(vectors)
        else:  # Lindblad terms alone need no eigenbasis, and stay sparse
            for jump in (operator.matrix_at(time) for operator in self.segment.jumps):
                for out, rho in zip(half, states, strict=True):
                    moved = jump @ rho
                    out += (jump @ moved.conj().T - jump.conj().T @ moved) / 2
        return half + dagger(half)

"""Observables made ready for one model: each reads its value from kets or density matrices."""

import abc
import contextlib
import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hoqst_hpc.errors import InputError
from hoqst_hpc.model.binding import bind
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.observables import (
    Distribution,
    Expectation,
    Level,
    Observable,
    Population,
    Probability,
)
from hoqst_hpc.model.polaron import flips
from hoqst_hpc.model.states import basis_index, read_state
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.eigen import whole_level
from hoqst_hpc.numerics.matrices import Matrix
from hoqst_hpc.solvers.problem.options import Options


@dataclass(frozen=True, eq=False)
class BoundObservable(abc.ABC):
    """Kets are columns (d, n) and density matrices a stack (n, d, d); one value each comes back."""

    long_name: str

    @property
    def dtype(self) -> type:
        return float

    @property
    def varies(self) -> bool:
        """Whether the reading depends on the time as well as on the state."""
        return False

    def sees_coherence(self, bit: int) -> bool:
        """Whether the reading depends on the coherence between 0 and 1 of a qubit."""
        return False

    @abc.abstractmethod
    def of_kets(self, time: float, kets: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def of_densities(self, time: float, rhos: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class BoundOperator(BoundObservable):
    model: Model
    by_stage: tuple[TimeMatrix, ...]
    is_hermitian: bool = True

    @property
    def dtype(self) -> type:
        return float if self.is_hermitian else complex

    def typed(self, values: np.ndarray) -> np.ndarray:
        return values.real if self.is_hermitian else values.astype(complex)

    @functools.cached_property
    def varies(self) -> bool:
        return any(part is not self.by_stage[0] or not part.is_constant for part in self.by_stage)

    def sees_coherence(self, bit: int) -> bool:
        return any(flips(matrix, bit) for part in self.by_stage for matrix in part.matrices)

    def _matrix(self, time: float) -> Matrix:
        index, local = self.model.locate(time) if self.varies else (0, 0.0)
        operator = self.by_stage[index]
        return operator.matrices[0] if operator.is_constant else operator.matrix_at(local)

    def of_kets(self, time: float, kets: np.ndarray) -> np.ndarray:
        return self.typed(np.einsum("in,in->n", kets.conj(), self._matrix(time) @ kets))

    def of_densities(self, time: float, rhos: np.ndarray) -> np.ndarray:
        matrix = self._matrix(time)
        if sparse.issparse(matrix):
            listed = matrix.tocoo()
            return self.typed(rhos[:, listed.col, listed.row] @ listed.data)
        return self.typed(np.einsum("ij,nji->n", matrix, rhos))


class _BoundProjector(BoundObservable):
    """The mean population of some orthonormal vectors."""

    @abc.abstractmethod
    def vectors(self, time: float) -> np.ndarray: ...

    def of_kets(self, time: float, kets: np.ndarray) -> np.ndarray:
        return (np.abs(self.vectors(time).conj().T @ kets) ** 2).mean(axis=0)

    def of_densities(self, time: float, rhos: np.ndarray) -> np.ndarray:
        vectors = self.vectors(time)
        return np.einsum("ik,nik->n", vectors.conj(), rhos @ vectors).real / vectors.shape[1]


@dataclass(frozen=True, eq=False)
class BoundPopulation(_BoundProjector):
    ket: np.ndarray

    def sees_coherence(self, bit: int) -> bool:
        return len(np.unique(np.flatnonzero(self.ket) & bit)) > 1

    def vectors(self, time: float) -> np.ndarray:
        return self.ket[:, None]


@dataclass(frozen=True, eq=False)
class BoundLevel(_BoundProjector):
    model: Model
    index: int
    options: Options

    @property
    def varies(self) -> bool:
        return True

    def vectors(self, time: float) -> np.ndarray:
        known = self.__dict__.setdefault("known", {})  # an ensemble asks again for every batch
        if time in known:
            return known[time]
        stage, local = self.model.locate(time)
        matrix = self.model.segments[stage].level_hamiltonian.matrix_at(local)
        options = self.options
        vectors = whole_level(matrix, self.index, options.secular_tolerance, options.eigensolver)
        if options.trajectories:
            known[time] = vectors
        return vectors


@dataclass(frozen=True, eq=False)
class BoundProbability(BoundObservable):
    """The sum of the populations of some basis states or, with none named, each of them."""

    indices: np.ndarray | None

    def _reduce(self, populations: np.ndarray) -> np.ndarray:
        return populations if self.indices is None else populations[:, self.indices].sum(axis=1)

    def of_kets(self, time: float, kets: np.ndarray) -> np.ndarray:
        return self._reduce(np.abs(kets.T) ** 2)

    def of_densities(self, time: float, rhos: np.ndarray) -> np.ndarray:
        return self._reduce(np.einsum("nii->ni", rhos).real)


def bind_observable(observable: Observable, model: Model, options: Options) -> BoundObservable:
    match observable:
        case Expectation(operator=value):
            if getattr(value, "isket", False):
                raise InputError("this is a ket, not an operator. Write Population(ket).")
            operator, label = model.scope.operator(value), f"⟨{_short(value, 'operator')}⟩"
            with contextlib.suppress(InputError):  # any other fault is raised again below
                by_stage = tuple(bind(operator, span, hermitian=True) for span in model.spans)
                return BoundOperator(label, model, by_stage)
            by_stage = tuple(bind(operator, span, hermitian=False) for span in model.spans)
            return BoundOperator(label, model, by_stage, is_hermitian=False)
        case Population(state=value):
            ket = read_state(value, model.dims, model.parameters)
            if ket.ndim != 1:
                raise InputError("a population needs a ket; use a matrix as an operator instead.")
            return BoundPopulation(f"population of |{_short(value, 'ψ')}⟩", ket)
        case Level(index=index):
            kept = options.levels if isinstance(options.levels, int) else model.dimension
            available = min(kept, model.dimension)
            if index >= available:
                raise InputError(f"there is no level {index}; they run from 0 to {available - 1}.")
            return BoundLevel(f"population of level {index}", model, index, options)
        case Probability(bitstrings=listed):
            indices = dict.fromkeys(basis_index(x, model.dims, model.parameters) for x in listed)
            return BoundProbability("probability", np.array(list(indices), int))
        case Distribution():
            return BoundProbability("probability", None)
    raise TypeError(f"{type(observable).__name__} is not read from one state.")


def _short(value: object, otherwise: str) -> str:
    return " ".join(value.split()) if isinstance(value, str) and len(value) <= 40 else otherwise

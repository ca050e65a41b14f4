"""An operator over one stage: controls put in, functions expanded, Hermiticity checked."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from hoqst_hpc.errors import InputError
from hoqst_hpc.model.formula import Call, Formula, Name, call, compute, is_number, substitute
from hoqst_hpc.model.knots import probe_times
from hoqst_hpc.model.operators import MatrixFunction, Operator
from hoqst_hpc.model.sampling import PythonCall, traced_times
from hoqst_hpc.model.stages import LOCAL_TIME, Span
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.matrices import Matrix, as_matrix, dense, largest_entry
from hoqst_hpc.numerics.rules import GOLDEN
from hoqst_hpc.numerics.tracing import Insight

_ROUNDING = 1e-11
_SINGLE_PRECISION = 1e-5  # what some arithmetic in float32 leaves
_BASIS_SAMPLES = 2**13  # for a matrix function that cannot be looked into
_BASIS_ENTRIES = 2**26  # of all samples together, which bounds the time for large matrices
# Both ends, and points that no round period can hide from.
_CHECKED_FRACTIONS = np.concatenate([[0.0, 1.0], (np.arange(1, 32) * GOLDEN) % 1])


def bind(operator: Operator, span: Span, *, hermitian: bool, scale: float = 1.0) -> TimeMatrix:
    for name in sorted(operator.names - {"t"} - {ramp[0] for ramp in span.ramps}):
        raise InputError(f"the control {name!r} has no value yet; set it in the first stage.")
    span = span.seen_by(operator.names)
    if "t" not in operator.names and all(first == last for _, first, last in span.ramps):
        span = span._replace(duration=0.0)
    return _bind(operator, span, hermitian, scale)


@functools.lru_cache(maxsize=64)
def _bind(operator: Operator, span: Span, hermitian: bool, scale: float) -> TimeMatrix:
    variables = span.variables()
    terms: list[tuple[Formula, Matrix]] = []
    for coefficient, matrix in _scaled_terms(operator, scale):
        factor = substitute(coefficient, variables)
        if isinstance(factor, float | complex) and not np.isfinite(factor):
            raise InputError(f"a coefficient is {factor}; check divisions and square roots.")
        if isinstance(matrix, MatrixFunction):
            parts = _expand(matrix, span, operator.dimension)
            terms += [(call("*", factor, weight), scale * part) for weight, part in parts]
        else:
            terms.append((factor, matrix))
    bound = TimeMatrix.from_terms(terms, operator.dimension)
    values = bound.coefficients(span.duration * _CHECKED_FRACTIONS)
    return _hermitian_form(bound, values, span.duration) if hermitian else bound


@functools.lru_cache(maxsize=64)
def _scaled_terms(
    operator: Operator, scale: float
) -> list[tuple[Formula, Matrix | MatrixFunction]]:
    """Scale an operator's matrices once for all stages: at 20 qubits a copy takes 250 MB."""

    def scaled(matrix: Any) -> Any:
        is_shared = scale == 1 and not isinstance(matrix, np.ndarray)
        return matrix if is_shared or isinstance(matrix, MatrixFunction) else scale * matrix

    return [(f, scaled(matrix)) for f, matrix in operator.terms]


def _needs_no_rewriting(matrix: Matrix) -> bool:
    if isinstance(matrix, np.ndarray):
        return matrix.flags.c_contiguous and bool((matrix == matrix.T.conj()).all())
    return matrix.data.all() and not (matrix != matrix.T.conj(copy=False)).nnz


def _hermitian_form(bound: TimeMatrix, values: np.ndarray, duration: float) -> TimeMatrix:
    """Rewrite with real coefficients and Hermitian matrices, or refuse."""
    if np.isrealobj(values) and all(map(_needs_no_rewriting, bound.matrices)):
        return bound  # as it is, so that the stages share its matrices
    terms = bound.terms()
    if np.iscomplexobj(values):
        terms = [(call("real", formula), matrix) for formula, matrix in terms] + [
            (call("imag", formula), 1j * matrix) for formula, matrix in terms
        ]
    skew = [(formula, matrix - matrix.conj().T) for formula, matrix in terms]
    size = max(largest_entry(matrix) for matrix in bound.matrices)
    if any(largest_entry(matrix) > _ROUNDING * size for _, matrix in skew):
        _check_cancels(TimeMatrix.from_terms(skew, bound.dimension), bound, duration)
    even = [(formula, (matrix + matrix.conj().T) / 2) for formula, matrix in terms]
    return TimeMatrix.from_terms(even, bound.dimension)


def _check_cancels(skew: TimeMatrix, whole: TimeMatrix, duration: float) -> None:
    """Terms such as e^{iωt} σ+ and e^{-iωt} σ− are Hermitian only together, so test their sum."""
    times = probe_times(whole.formulas, duration)
    size = (np.abs(whole.coefficients(times)) @ [largest_entry(m) for m in whole.matrices]).max()
    values = skew.coefficients(times)
    gram = np.array([[(a.conj() * b).sum() for b in skew.matrices] for a in skew.matrices])
    worst = times[np.einsum("nk,kl,nl->n", values, gram.real, values).argmax()]
    excess = largest_entry(skew.matrix_at(worst))
    if excess > 1e-8 * size:
        rounding = " If it is the rounding of a matrix M, use (M + M†)/2."
        raise InputError(
            f"the operator is not Hermitian: it differs from its adjoint by {excess / size:.2g} of "
            "its size. Add the conjugate of each term, such as Sm0 for Sp0; for decay, use "
            f"Lindblad noise.{rounding if excess < _SINGLE_PRECISION * size else ''}"
        )


@dataclass(frozen=True, eq=False)
class _Expansion:
    """A matrix function as real weights on a few fixed, orthonormal matrices."""

    source: MatrixFunction
    arguments: tuple[Formula, ...]
    dimension: int
    duration: float

    @property
    def python_call(self) -> PythonCall:
        return PythonCall(self.source.function, self.arguments, self)

    def samples(self, times: np.ndarray) -> np.ndarray:
        columns = [
            np.broadcast_to(compute(argument, {LOCAL_TIME: times}), times.shape).tolist()
            for argument in self.arguments
        ]
        matrices = map(self.source.function, *columns)
        stack = np.array([dense(as_matrix(m, self.dimension)) for m in matrices], complex)
        return stack.reshape(len(times), -1).view(float)

    @functools.cached_property
    def basis(self) -> np.ndarray:
        probes, insight = traced_times(self.python_call, self.duration)
        if insight < Insight.ALL:
            probes = np.union1d(probes, np.linspace(0, self.duration, _BASIS_SAMPLES + 1))
        probes = probes[:: 1 + len(probes) // max(256, _BASIS_ENTRIES // self.dimension**2)]
        basis = np.zeros((0, 2 * self.dimension**2))
        size = 0.0
        for times in np.array_split(probes, 1 + len(probes) // 64):
            rest = self.samples(times)
            size = max(size, np.abs(rest).max())
            while True:
                rest = rest - rest @ basis.T @ basis
                lengths = np.linalg.norm(rest, axis=1)
                if lengths.max() <= 1e-12 * size * self.dimension:
                    break
                new = rest[lengths.argmax()] - rest[lengths.argmax()] @ basis.T @ basis
                basis = np.vstack([basis, new / np.linalg.norm(new)])
        self.__dict__["size"] = size
        if not len(basis) and insight == Insight.NONE:  # keep a term, so that the search goes on
            return np.eye(self.dimension, dtype=complex).view(float).reshape(1, -1)
        return basis

    def weights(self, times: np.ndarray) -> np.ndarray:
        # The components of one expansion are asked for the same times in turn.
        known, weights = self.__dict__.get("last", (None, None))
        if known is None or not np.array_equal(known, times):
            chunks = np.array_split(times.ravel(), 1 + times.size // 256)
            weights = np.concatenate([self._project(chunk) for chunk in chunks])
            weights = weights.reshape(*times.shape, len(self.basis))
            self.__dict__["last"] = times.copy(), weights
        return weights

    def _project(self, times: np.ndarray) -> np.ndarray:
        samples = self.samples(times)
        weights = samples @ self.basis.T
        missed = np.abs(samples - weights @ self.basis).max(axis=1)
        if missed.max() > 1e-10 * self.__dict__["size"] * self.dimension:
            raise InputError(
                f"the matrix function has a feature {times[missed.argmax()]:g} ns into a stage "
                "that is too brief to sample. Give it a stage of its own, or write the operator "
                "as (coefficient, matrix) pairs."
            )
        return weights


@dataclass(frozen=True, eq=False)
class _Component:
    expansion: _Expansion
    index: int

    @property
    def python_call(self) -> PythonCall:
        return self.expansion.python_call

    def __call__(self, times: Any) -> np.ndarray:
        return self.expansion.weights(np.asarray(times))[..., self.index]


def _expand(source: MatrixFunction, span: Span, dimension: int) -> list[tuple[Formula, Matrix]]:
    arguments = tuple(span.variables()[name] for name in source.arguments)
    if all(map(is_number, arguments)):
        return [(1.0, as_matrix(source.function(*arguments), dimension))]
    expansion = _Expansion(source, arguments, dimension, span.duration)
    matrices = expansion.basis.view(complex).reshape(-1, dimension, dimension)
    return [
        (Call(_Component(expansion, index), (Name(LOCAL_TIME),)), matrix)
        for index, matrix in enumerate(matrices)
    ]

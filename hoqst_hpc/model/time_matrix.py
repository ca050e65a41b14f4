"""A matrix that varies over one stage."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hoqst_hpc.digest import digest
from hoqst_hpc.errors import InputError
from hoqst_hpc.model.formula import Call, Formula, Name, compute, is_number, user_formulas
from hoqst_hpc.model.stages import LOCAL_TIME
from hoqst_hpc.numerics.matrices import (
    Matrix,
    dense,
    is_diagonal,
    largest_entry,
    tidy,
    zeros,
)

_HALVINGS = 20  # in finding a time for a message
_MOST_REMEMBERED = 2048  # values of one call: with more, the arithmetic outweighs Python's share


@dataclass(frozen=True, eq=False)
class TimeMatrix:
    """Σ_k f_k(u) M_k, with u the time since the stage began.

    A Hamiltonian or a coupling has real f_k and Hermitian M_k. A constant part has f_k = 1.
    """

    formulas: tuple[Formula, ...]
    matrices: tuple[Matrix, ...]

    @staticmethod
    def from_terms(terms: Iterable[tuple[Formula, Matrix]], dimension: int) -> "TimeMatrix":
        """Merge terms with one coefficient, and drop those that vanish."""
        merged: dict[Formula, Matrix] = {}
        for formula, matrix in terms:
            if is_number(formula):
                formula, matrix = 1.0, (matrix if formula == 1 else formula * matrix)
            merged[formula] = merged[formula] + matrix if formula in merged else matrix
        kept = {f: tidy(matrix) for f, matrix in merged.items() if largest_entry(matrix)}
        kept = kept or {1.0: zeros(dimension)}
        return TimeMatrix(tuple(kept), tuple(kept.values()))

    @property
    def dimension(self) -> int:
        return self.matrices[0].shape[0]

    @property
    def is_constant(self) -> bool:
        return len(self.formulas) == 1 and is_number(self.formulas[0])

    @functools.cached_property
    def is_zero(self) -> bool:
        return not any(map(largest_entry, self.matrices))

    @functools.cached_property
    def key(self) -> str:
        return digest(self)

    @functools.cached_property
    def _calls_user_code(self) -> bool:
        return bool(user_formulas(self.formulas))

    @functools.cached_property
    def stack(self) -> np.ndarray:
        """The matrices as one dense array."""
        return np.array([dense(matrix) for matrix in self.matrices])

    @functools.cached_property
    def diagonal(self) -> np.ndarray | None:
        """The diagonal, if the matrix is constant and has nothing else."""
        first = self.matrices[0]
        return first.diagonal() if self.is_constant and is_diagonal(first) else None

    def terms(self) -> list[tuple[Formula, Matrix]]:
        return list(zip(self.formulas, self.matrices, strict=True))

    def coefficients(self, time: ArrayLike) -> np.ndarray:
        """Return the f_k along a new last axis."""
        time = np.asarray(time, float)
        if self.formulas == (1.0,):
            return np.ones((*time.shape, 1))
        if 1 < time.size <= _MOST_REMEMBERED / len(self.formulas) and not self._calls_user_code:
            values = _remembered(self.formulas, time.tobytes(), time.shape).copy()
        else:
            values = _computed(self.formulas, time)
        if not np.isfinite(values).all():
            onset = self._onset(time, values)
            raise InputError(
                f"a coefficient is NaN or infinite {onset:.4g} ns into a stage. Look for a "
                "negative rate or square root, a division by zero, or an overflow."
            )
        return values

    def _onset(self, times: np.ndarray, values: np.ndarray) -> float:
        """Return where the coefficients stop being finite, before the earliest of these times."""
        is_finite = np.isfinite(values).all(axis=-1)
        bad = times[~is_finite].min()
        good = times[is_finite & (times < bad)].max(initial=-np.inf)
        for _ in range(_HALVINGS if np.isfinite(good) else 0):
            middle = np.asarray((good + bad) / 2)
            if all(np.isfinite(compute(f, {LOCAL_TIME: middle})).all() for f in self.formulas):
                good = middle
            else:
                bad = middle
        return float(bad)

    def __call__(self, time: ArrayLike) -> np.ndarray:
        return self.combine(self.coefficients(time))

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the dense matrices with these values of the f_k."""
        flat = coefficients @ self.stack.reshape(len(self.stack), -1)
        return flat.reshape(*coefficients.shape[:-1], *self.stack.shape[1:])

    def matrix_at(self, time: float) -> Matrix:
        """Return the value at one time, sparse if the terms are."""
        first, *rest = (f * m for f, m in zip(self.coefficients(time), self.matrices, strict=True))
        return sum(rest, first)

    def transformed(self, change: Callable[[Matrix], Matrix]) -> "TimeMatrix":
        matrices = [change(matrix) for matrix in self.matrices]
        return TimeMatrix.from_terms(
            zip(self.formulas, matrices, strict=True), matrices[0].shape[0]
        )

    def window(self, start: float, stop: float) -> "TimeMatrix":
        """Return the part between two times, with its own time from 0."""

        def shifted(node: Formula) -> Formula:
            if not isinstance(node, Call):
                return node if is_number(node) else Call("+", (start, node))
            if node.function != "ramp":
                return Call(node.function, tuple(map(shifted, node.arguments)))
            ends = compute(node, {LOCAL_TIME: np.array([start, stop])}).tolist()
            return Call("ramp", (Name(LOCAL_TIME), stop - start, *ends))

        return TimeMatrix(tuple(map(shifted, self.formulas)), self.matrices)


def _computed(formulas: tuple[Formula, ...], time: np.ndarray) -> np.ndarray:
    columns = [compute(formula, {LOCAL_TIME: time}) for formula in formulas]
    values = np.empty((*time.shape, len(columns)), np.result_type(float, *columns))
    for index, column in enumerate(columns):
        values[..., index] = column
    return values


@functools.lru_cache(maxsize=256)
def _remembered(formulas: tuple[Formula, ...], times: bytes, shape: tuple[int, ...]) -> np.ndarray:
    """The points of a sweep mostly differ in their matrices, and are read at the same times."""
    return _computed(formulas, np.frombuffer(times).reshape(shape))

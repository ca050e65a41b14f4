"""Operators as users write them, read into sums Σ f_k M_k of time and the controls."""

import functools
import numbers
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hoqst_hpc.errors import HoqstWarning, InputError, did_you_mean
from hoqst_hpc.model import callables, expressions
from hoqst_hpc.model.algebra import MAX_ENTRIES, operator_terms
from hoqst_hpc.model.arrays import ArrayValue, array_value, is_array
from hoqst_hpc.model.formula import Call, Formula, Name, UserFunction, call, free_names
from hoqst_hpc.model.offsets import curves_of
from hoqst_hpc.model.schedule import Schedule
from hoqst_hpc.model.subsystems import FAMILIES, LADDERS, PAULIS, Subsystems
from hoqst_hpc.numerics.matrices import Matrix, as_matrix, is_matrix

MAX_LISTED = 10_000  # operators from one loop


@dataclass(frozen=True)
class MatrixFunction:
    """A user's function from time or controls to a whole matrix."""

    function: Callable[..., Any]
    arguments: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Operator:
    terms: tuple[tuple[Formula, Matrix | MatrixFunction], ...]
    dimension: int

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """What the operator depends on: `t` and controls."""
        found: set[str] = set()
        for coefficient, matrix in self.terms:
            found |= free_names(coefficient)
            found.update(matrix.arguments if isinstance(matrix, MatrixFunction) else ())
        return frozenset(found)


@dataclass(frozen=True)
class Scope:
    """What the names in a model's expressions and callables refer to."""

    dims: Subsystems
    parameters: Mapping[str, Any]
    schedule: Schedule | None
    duration: float
    # `t` and each control at one instant, at which a function shows what it returns.
    instant: Mapping[str, float]

    @property
    def dimension(self) -> int:
        return self.dims.dimension

    @functools.cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(self.instant)

    def operator(self, value: Any) -> Operator:
        if isinstance(value, str):
            return self._from_text(value, listed=False)[0]
        return Operator(tuple(self._terms(value)), self.dimension)

    def operators(self, value: Any) -> tuple[Operator, ...]:
        """Read one operator, or each of `operator for i in ...`."""
        listed = isinstance(value, str)
        return self._from_text(value, listed=True) if listed else (self.operator(value),)

    def coefficient(self, value: Any) -> Formula:
        if isinstance(value, str):
            self._check_names(value)
            curves = curves_of(self.schedule)
            formula = expressions.bind(expressions.parse(value), self.parameters, curves)
            for name in sorted(free_names(formula) - self.variables):
                raise InputError(f"{name} is not a number, so it cannot stand in a coefficient.")
            return formula
        if callables.is_sampled(value):
            value = callables.read_samples(*value)
        if isinstance(value, callables.Samples):
            value.check_covers(self.duration)
        if callable(value) and not is_matrix(value):
            function, arguments = self._function(value)
            return Call(UserFunction(function), tuple(map(Name, arguments)))
        if isinstance(value, numbers.Complex) or getattr(value, "shape", None) == ():
            return call("*", complex(value))
        raise InputError(
            "a coefficient is a number, an expression, a function or samples with their times, as "
            f"in [operator, (times, values)]; got {value!r:.80}."
        )

    def is_scalar(self, value: Any) -> bool:
        """Tell whether a value is a coefficient, which names no operator and returns no matrix."""
        if isinstance(value, str):
            return self._is_scalar_text(value)
        if callables.is_sampled(value):
            if len(value[0]) == 2 == self.dimension and value[0][1] - value[0][0] >= self.duration:
                raise InputError(
                    f"{value!r:.80} could be a matrix or two samples with their times. Write a "
                    "matrix as an array, or give three samples."
                )
            return len(value[0]) != 2 or self.dimension != 2
        if is_matrix(value) or callables.is_evolving(value):
            return isinstance(value, np.ndarray) and value.ndim < 2
        if callable(value):
            function, arguments = self._function(callables.as_time_function(value))
            result = function(*(self.instant[name] for name in arguments))
            self.dims.check(result)
            return isinstance(result, numbers.Complex) or getattr(result, "shape", None) == ()
        return isinstance(value, numbers.Complex)

    def _is_scalar_text(self, text: str) -> bool:
        """Judge by the names alone: an operator whose weight is 0 stays an operator."""
        if not all(is_array(self.parameters.get(n)) for n in expressions.indexed_names(text)):
            return False
        others = expressions.names(text) - self.variables
        if others - self.parameters.keys() or expressions.is_list(expressions.parse(text)):
            return False
        values = (_hashable(self.parameters[name], name) for name in others)
        shapes = [value.array.shape for value in values if isinstance(value, ArrayValue)]
        return not any(
            shape == (size, size) for shape in shapes for size in (*self.dims, self.dimension)
        )

    def _varies(self, value: Any) -> bool:
        return isinstance(value, str) and bool(expressions.names(value) & self.variables)

    def as_pair(self, value: Any, *, nested: bool = True) -> tuple[Any, Any] | None:
        """Return (coefficient, operator) if a tuple or a list holds those, in either order.

        A list of two expressions may as well be a sum, unless it is `nested` in another list or
        its scalar alone varies.
        """
        if not isinstance(value, list | tuple) or len(value) != 2 or is_matrix(value):
            return None
        scalars = [self.is_scalar(part) for part in value]
        if scalars[0] == scalars[1]:
            return None
        factor, operator = value if scalars[0] else value[::-1]
        if isinstance(value, list) and not nested:
            drives = isinstance(operator, str) and self._varies(factor) > self._varies(operator)
            written = isinstance(operator, str | tuple | list) and not is_matrix(operator)
            if isinstance(factor, str) and written and not drives:
                return None
        return (callables.as_time_function(factor) if scalars[1] else factor), operator

    def _terms(self, value: Any, nested: bool = False) -> list[tuple[Formula, Any]]:
        if isinstance(value, str):
            return list(self.operator(value).terms)
        if is_matrix(value):
            self.dims.check(value)
            return [(1.0, as_matrix(value, self.dimension))]
        if callables.is_evolving(value):
            self.dims.check(value)
            parts = callables.evolving_terms(value, self.parameters)
            return [term for part in parts for term in self._terms(part)]
        if callable(value):
            if self.is_scalar(value):
                raise InputError(
                    f"{value!r:.80} returns a number, but stands where an operator belongs. Pair "
                    "it with its operator, as in [H0, (f, H1)] or [H0, [H1, f]]."
                )
            return [(1.0, MatrixFunction(*self._function(value)))]
        pair = self.as_pair(value, nested=nested)
        if pair is None and isinstance(value, tuple) and len(value) == 2:
            pair = value
        if pair:
            factor = self.coefficient(pair[0])
            return [(call("*", factor, rest), matrix) for rest, matrix in self._terms(pair[1])]
        if isinstance(value, list) and not nested:
            self._warn_of_strays(value)
            return [term for part in value for term in self._terms(part, nested=True)]
        raise InputError(
            "an operator is an expression, a matrix, a function that returns a matrix, or a list "
            f"of those and of pairs (coefficient, operator); got {value!r:.80}."
        )

    def _warn_of_strays(self, parts: list[Any]) -> None:
        spelled_sum = len(parts) > 2 and all(isinstance(part, str) for part in parts)
        for part in parts if len(parts) > 1 else ():
            if spelled_sum and not self._varies(part):
                continue
            if isinstance(part, str) and self.is_scalar(part) and self.coefficient(part):
                warnings.warn(
                    f"{expressions.quoted(part)} stands alone in a list, so it is added as a "
                    "multiple of the identity. To multiply an operator by it, write the pair "
                    "(coefficient, operator); to add it, pair it with 'I0' or the identity.",
                    HoqstWarning,
                    stacklevel=2,
                )

    def _function(self, value: Any) -> tuple[Callable[..., Any], tuple[str, ...]]:
        return callables.of_variables(value, self.variables, self.parameters)

    def _from_text(self, text: str, listed: bool) -> tuple[Operator, ...]:
        self._check_names(text)
        used = (expressions.names(text) | expressions.indexed_names(text)) & self.parameters.keys()
        values = tuple((name, _hashable(self.parameters[name], name)) for name in sorted(used))
        variables = expressions.names(text) & self.variables
        listed = listed and expressions.is_list(expressions.parse(text))
        dims = self.dims
        return _read_text(text, values, self.schedule, dims, dims.declared, variables, listed)

    def _check_names(self, text: str) -> None:
        for name in sorted(expressions.indexed_names(text) & {*LADDERS, "P"}):
            if self.dims.guessed and not is_array(self.parameters.get(name)):
                raise InputError(
                    f"{name}[...] needs the levels of its subsystem, and an array of "
                    f"{self.dimension} rows does not show them. Set `dims`, to {self.dimension} "
                    f"for one subsystem, or `qubits` to {len(self.dims)}."
                )
        for name in sorted(expressions.names(text) - self.parameters.keys() - self.variables):
            if self.dims.operator_named(name):
                continue
            sites = range(len(self.dims))
            qubits = set(self.dims) == {2} and not self.dims.declared
            families = PAULIS if qubits else PAULIS + LADDERS
            operators = [f"{family}{site}" for family in families for site in sites]
            advice = did_you_mean(name, [*self.parameters, *self.variables, *operators])
            if name in FAMILIES:
                advice = f"Did you mean {name}[0], or sum({name}[i] for i in range({len(sites)}))?"
            raise InputError(
                f"{name!r} is not a parameter, a control, `t` or an operator (X0, Y0, Z0, Sp0, "
                f"Sm0, a[0], n[0], Jz[0], ...). {advice}"
            )


def _hashable(value: Any, name: str) -> Any:
    if is_array(value):
        return array_value(value, name)
    return value if isinstance(value, numbers.Number | str) else repr(value)


@functools.lru_cache(maxsize=128)
def _read_text(
    text: str,
    parameters: tuple[tuple[str, Any], ...],
    schedule: Schedule | None,
    dims: Subsystems,
    declared: bool,  # part of the key, since equal `dims` may differ in it
    variables: frozenset[str],
    listed: bool,
) -> tuple[Operator, ...]:
    given = expressions.parse(text), dict(parameters), curves_of(schedule)
    formulas = expressions.bind_each(*given) if listed else [expressions.bind(*given)]
    if len(formulas) * dims.dimension > MAX_ENTRIES or len(formulas) > MAX_LISTED:
        raise InputError(f"the loop lists {len(formulas):,} operators, too many; shorten it.")
    arrays = {name: value for name, value in parameters if isinstance(value, ArrayValue)}
    return tuple(
        Operator(tuple(operator_terms(formula, dims, variables, arrays)), dims.dimension)
        for formula in formulas
    )

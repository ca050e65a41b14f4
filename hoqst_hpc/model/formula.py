"""Scalar formulas as immutable trees: built from text or from callables, evaluated on arrays."""

import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hoqst_hpc.digest import portable_digest
from hoqst_hpc.errors import InputError


class Name(NamedTuple):
    name: str


class Call(NamedTuple):
    function: str | Callable[..., Any]
    arguments: tuple[Any, ...]


Formula = float | complex | Name | Call


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


def _ramp(time: Any, duration: float, first: float, last: float) -> Any:
    fraction = np.minimum(np.maximum(time / duration, 0.0), 1.0)
    return first * (1 - fraction) + last * fraction  # exact at both ends


# What an expression may call, with the number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{
        name: (getattr(np, name), 1)
        for name in (
            *("sqrt", "exp", "log", "log2", "log10", "abs", "sign", "floor"),
            *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan"),
        )
    },
    "erf": (_erf, 1),
    "step": (lambda x: np.heaviside(x, 1.0), 1),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: functools.reduce(operator.add, terms),
    "*": lambda *factors: functools.reduce(operator.mul, factors),
    "/": np.divide,
    "**": np.power,
    "ramp": _ramp,
    "real": np.real,
    "imag": np.imag,
    "%": np.mod,
    "dag": np.conj,
    **{name: getattr(np, name) for name in ("conj", "angle", "arcsinh", "arccosh", "arctanh")},
    **{name: function for name, (function, _) in FUNCTIONS.items()},
}


def is_number(formula: Formula) -> bool:
    return not isinstance(formula, tuple)


def compute(formula: Formula, values: Mapping[str, Any]) -> Any:
    """Evaluate on numbers or arrays. Overflow and NaN pass silently: callers check the result."""
    with np.errstate(all="ignore"):
        return _compute(formula, values)


def _compute(formula: Formula, values: Mapping[str, Any]) -> Any:
    if isinstance(formula, Call):
        function = formula.function
        arguments = [_compute(argument, values) for argument in formula.arguments]
        if not isinstance(function, str):
            return function(*arguments)
        try:
            return _OPERATIONS[function](*arguments)
        except TypeError:
            raise InputError(f"{function} takes real numbers, but got a complex one.") from None
    return values[formula.name] if isinstance(formula, Name) else formula


def call(function: str | Callable[..., Any], *arguments: Formula) -> Formula:
    """Build a call, and reduce it to a number when its arguments are numbers."""
    node = Call(function, arguments)
    if all(map(is_number, arguments)):
        value = complex(compute(node, {}))
        return value if value.imag else value.real
    if function == "*" and any(is_number(factor) and factor == 0 for factor in arguments):
        return 0.0
    return node


def substitute(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    if isinstance(formula, Call):
        return call(formula.function, *(substitute(part, values) for part in formula.arguments))
    return values.get(formula.name, formula) if isinstance(formula, Name) else formula


def walk(formula: Formula) -> Iterator[Formula]:
    """Yield every node, children before their parent."""
    if isinstance(formula, Call):
        for argument in formula.arguments:
            yield from walk(argument)
    yield formula


def free_names(formula: Formula) -> frozenset[str]:
    return frozenset(node.name for node in walk(formula) if isinstance(node, Name))


@functools.lru_cache(maxsize=32)  # every point of a sweep asks about the same schedule
def calls_user_code(function: Hashable) -> bool:
    return portable_digest(function) is None


def user_formulas(formulas: Iterable[Formula]) -> tuple[Formula, ...]:
    """Return the calls in `formulas` that run a function of the user's."""
    calls = dict.fromkeys(node for f in formulas for node in walk(f) if isinstance(node, Call))
    return tuple(
        c for c in calls if not isinstance(c.function, str) and calls_user_code(c.function)
    )


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A user's scalar function, called on whole arrays only where that gives the same values."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        arrays = np.broadcast_arrays(*arguments)
        if not arrays[0].shape:
            return self._one_by_one(arrays)
        if self.__dict__.get("takes_arrays", True) and arrays[0].size > 2:
            values = self._at_once(arrays)
            if values is not None:
                return values
            self.__dict__["takes_arrays"] = False
        return self._one_by_one(arrays)

    def _at_once(self, arrays: tuple[np.ndarray, ...]) -> np.ndarray | None:
        try:
            values = np.asarray(self.function(*arrays)) + 0.0
        except Exception:  # whatever is wrong beyond arrays shows in the calls one by one
            return None
        if values.shape != arrays[0].shape:
            return None
        if "takes_arrays" not in self.__dict__:
            picks = [0, values.size // 2, values.size - 1]
            singly = self._one_by_one(tuple(array.flat[picks] for array in arrays))
            if not np.allclose(values.flat[picks], singly, rtol=1e-12, atol=0, equal_nan=True):
                return None
            self.__dict__["takes_arrays"] = True
        return values

    def _one_by_one(self, arrays: tuple[np.ndarray, ...]) -> np.ndarray:
        columns = [array.ravel().tolist() for array in arrays]
        values = np.array(list(map(self.function, *columns)))
        if values.shape != (arrays[0].size,) or values.dtype.kind not in "biufc":
            raise InputError(
                f"{self.function!r} must return one number, but gave {values[0]!r}. "
                "A function that returns a matrix stands alone, without a partner."
            )
        return values.reshape(arrays[0].shape) + 0.0

"""Annealing schedules: the energies a(s) and b(s), in GHz."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hoqst_hpc.errors import InputError, did_you_mean
from hoqst_hpc.model.formula import UserFunction
from hoqst_hpc.numerics.cubics import MonotoneCubics

BUILTIN_NAMES = ("dwave-two", "linear")
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Curve:
    """One energy of a schedule. It refuses any s outside its range: nothing is extrapolated."""

    function: Callable[[Any], Any]
    first: float = 0.0
    last: float = 1.0
    rows: np.ndarray | None = None  # the s of a table, where the interpolant's cubics join

    def __call__(self, s: ArrayLike) -> Any:
        s = np.asarray(s, float)
        for extreme in (s.min(initial=self.first), s.max(initial=self.last)):
            if not self.first - _ROUNDING <= extreme <= self.last + _ROUNDING:
                raise InputError(
                    f"s reaches {extreme:g}, but the schedule covers s from {self.first:g} to "
                    f"{self.last:g}. Keep the controls of every stage within that range."
                )
        return self.function(np.minimum(np.maximum(s, self.first), self.last))


@dataclass(frozen=True, eq=False)
class _Interpolant:
    s: np.ndarray
    values: np.ndarray

    @functools.cached_property
    def _cubics(self) -> Callable[[Any], Any]:
        return MonotoneCubics(self.s, self.values)

    def __call__(self, s: Any) -> Any:
        return self._cubics(s)


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """The functions `a(s)` and `b(s)` of an expression, in GHz, for s from 0 to 1.

    They multiply the operators as they are: a = A/2 and b = B/2 in D-Wave's notation.
    """

    a: Callable[[Any], Any]
    b: Callable[[Any], Any]
    name: str = field(default="custom", compare=False)
    c: np.ndarray | None = field(default=None, compare=False)  # the bias in each row of a table

    def __post_init__(self) -> None:
        for key in ("a", "b"):
            function = getattr(self, key)
            if not callable(function):
                raise InputError(f"expected a function of s, got {function!r:.80}.", key)
            if not isinstance(function, Curve):
                object.__setattr__(self, key, Curve(UserFunction(function)))

    def __repr__(self) -> str:
        return f"Schedule({self.name!r})"

    @staticmethod
    def from_table(
        s: ArrayLike, a: ArrayLike, b: ArrayLike, c: ArrayLike | None = None
    ) -> "Schedule":
        """Interpolate a table with shape-preserving cubics. Anneal offsets shift the bias `c`."""
        try:
            table = np.array([s, a, b] if c is None else [s, a, b, c], float)
        except (TypeError, ValueError):
            raise InputError("s, a and b must be lists of numbers of one length.") from None
        if table.ndim != 2 or table.shape[1] < 2 or not np.isfinite(table[:3]).all():
            raise InputError("a schedule needs at least two rows, all of finite numbers.")
        rows, *columns = table[:, np.argsort(table[0], kind="stable")]
        if (repeated := rows[1:][np.diff(rows) == 0]).size:
            raise InputError(f"s = {repeated[0]:g} appears twice; keep one row for each s.")
        first, second = (Curve(_Interpolant(rows, y), rows[0], rows[-1], rows) for y in columns[:2])
        return Schedule(first, second, f"table of {rows.size} rows", *columns[2:])

    @staticmethod
    @functools.cache
    def builtin(name: str) -> "Schedule":
        """Return `"dwave-two"` (the paper's schedule) or `"linear"` (a = 1 − s, b = s)."""
        if name == "linear":
            return Schedule(Curve(_falling), Curve(_rising), name)
        if name == "dwave-two":
            from hoqst_hpc.model import dwave_two

            return Schedule(Curve(dwave_two.a), Curve(dwave_two.b), name)
        raise InputError(f"unknown schedule {name!r}. {did_you_mean(name, BUILTIN_NAMES)}")


def _falling(s: Any) -> Any:
    return 1 - s


def _rising(s: Any) -> Any:
    return s

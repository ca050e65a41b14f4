"""The points of a sweep: its dimensions, their values, and the parameters at each point."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hoqst_hpc.errors import InputError, checked_number

CASE = "case"

Value = bool | int | float | str


@dataclass(frozen=True)
class Axes:
    """Explicit cases, if any, times a grid. Points are numbered in C order."""

    grid: Mapping[str, Sequence[Value]]
    cases: Sequence[Mapping[str, Value]] = ()

    @classmethod
    def checked(cls, grid: Mapping[str, Any], cases: Sequence[Mapping[str, Any]]) -> "Axes":
        """Return the axes with plain Python values, refusing any that cannot be coordinates."""
        axes = cls(
            {name: [_plain(v, f"sweep.{name}") for v in values] for name, values in grid.items()},
            [
                {name: _plain(value, f"cases[{number}].{name}") for name, value in case.items()}
                for number, case in enumerate(cases)
            ],
        )
        for name, values in axes.grid.items():
            if not values:
                raise InputError("has no values; give at least one.", f"sweep.{name}")
            _refuse_repeats(coordinate(values).tolist(), values, f"sweep.{name}")
            if name in axes.case_parameters:
                raise InputError("is also set by the cases; keep one of them.", f"sweep.{name}")
        _refuse_repeats([case_identity(case) for case in axes.cases], axes.cases, "cases")
        return axes

    @cached_property
    def dims(self) -> tuple[str, ...]:
        return (CASE,) * bool(self.cases) + tuple(self.grid)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (len(self.cases),) * bool(self.cases) + tuple(map(len, self.grid.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def case_parameters(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for case in self.cases for name in case))

    def parameters(self, point: int) -> dict[str, Value]:
        chosen = {}
        for name in reversed(self.dims[bool(self.cases) :]):
            point, index = divmod(point, len(self.grid[name]))
            chosen[name] = self.grid[name][index]
        return {**(self.cases[point] if self.cases else {}), **dict(reversed(chosen.items()))}

    def describe(self, point: int) -> str:
        """Return text such as "h_P = 1.2, tau_2 = 10000"; empty if nothing is swept."""
        return ", ".join(
            f"{name} = {value:.12g}" if isinstance(value, float) else f"{name} = {value!r}"
            for name, value in self.parameters(point).items()
        )


def coordinate(values: Sequence[Value | None]) -> np.ndarray:
    """Return `values` as numbers or, if one is text, as text; None becomes NaN or ""."""
    if any(isinstance(value, str) for value in values):
        return np.array(["" if value is None else str(value) for value in values])
    array = np.array([np.nan if value is None else value for value in values])
    return array.astype(float) if array.dtype == object else array


def case_identity(case: Mapping[str, Value]) -> frozenset[tuple[str, Value]]:
    return frozenset(case.items())


def _plain(value: Any, key: str) -> Value:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        number = checked_number(value, key)
        return value if isinstance(value, int) else number
    raise InputError(
        f"got {value!r}; swept values are finite real numbers or text. To sweep other things, "
        "sweep a name for each and look the name up when building the model.",
        key,
    )


def _refuse_repeats(identities: Sequence[Any], values: Sequence[Any], key: str) -> None:
    seen = set()
    for identity, value in zip(identities, values, strict=True):
        if identity in seen:
            raise InputError(f"has {value!r} twice; list each once.", key)
        seen.add(identity)

"""What is measured at each output time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hoqst_hpc.errors import InputError, checked_integer


@dataclass(frozen=True)
class Expectation:
    """The mean of a Hermitian operator, as written: no 2π. It may depend on `t` and controls."""

    operator: Any
    units: str = "1"


@dataclass(frozen=True)
class Population:
    """The population of a pure state: one of `01+-` for each qubit, or a ket."""

    state: Any


@dataclass(frozen=True)
class Level:
    """The population of an instantaneous eigenstate, counted from 0.

    Degenerate levels share their population equally.
    """

    index: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "index", checked_integer(self.index, "level", minimum=0))


@dataclass(frozen=True)
class Probability:
    """The probability of finding any of these bit strings."""

    bitstrings: Sequence[str]

    def __post_init__(self) -> None:
        listed = [self.bitstrings] if isinstance(self.bitstrings, str) else list(self.bitstrings)
        for bits in listed:
            if not isinstance(bits, str) or not bits or set(bits) - {"0", "1"}:
                raise InputError(f"{bits!r:.80} is not a bit string; write it with 0 and 1.")
        object.__setattr__(self, "bitstrings", tuple(dict.fromkeys(listed)))


@dataclass(frozen=True)
class Distribution:
    """The probability of every bit string, along the dimension `bitstring`."""


Observable = Expectation | Population | Level | Probability | Distribution

"""The subsystems of a model, and the operators that have names on them."""

import functools
import itertools
import math
import re
from typing import Any

import numpy as np

from hoqst_hpc.errors import InputError, checked_integer, did_you_mean

MAX_QUBITS = 20
MAX_DIMENSION = 1 << MAX_QUBITS

PAULIS = ("X", "Y", "Z", "Sp", "Sm")
LADDERS = ("a", "adag", "n", "Jx", "Jy", "Jz", "Jp", "Jm")
FAMILIES = (*PAULIS, "I", *LADDERS, "P")
_SHORT_NAME = re.compile(rf"({'|'.join((*PAULIS, 'I', *LADDERS))})([0-9]{{1,9}})")
_INDEXED_NAME = re.compile(r"(\w+)\[(.*)\]")


class Subsystems(tuple[int, ...]):
    """The number of levels of each subsystem; the first is the leftmost factor.

    Where the user has not `declared` them, `a0` and `n0` are more likely parameters that were
    forgotten than operators, and basis states are labelled by the dimension alone. Qubits are
    `guessed` where only the size of an array speaks for them.
    """

    declared = False
    guessed = False

    @staticmethod
    def of_dimension(dimension: int) -> "Subsystems":
        """Return qubits if the dimension allows, and otherwise one subsystem."""
        count = dimension.bit_length() - 1
        return Subsystems([2] * count if dimension == 1 << count else [dimension])

    @staticmethod
    def from_user(listed: list[Any]) -> "Subsystems":
        sizes = [checked_integer(size, "dims", minimum=2) for size in listed]
        if not sizes or math.prod(sizes[: MAX_QUBITS + 1]) > MAX_DIMENSION:
            raise InputError(
                f"got {sizes!r:.80}; give one or more sizes whose product is within the limit of "
                f"2^{MAX_QUBITS}.",
                "dims",
            )
        subsystems = Subsystems(sizes)
        subsystems.declared = True
        return subsystems

    @property
    def dimension(self) -> int:
        return math.prod(self)

    @property
    def qubits(self) -> int | None:
        plain = Subsystems.of_dimension(self.dimension) if not self.declared else self
        return len(plain) if set(plain) == {2} else None

    def is_spelled_by(self, state: str) -> bool:
        """Tell whether a state has one character for each qubit."""
        return len(state) == self.qubits and not state.strip("01+-")

    def labels(self) -> list[str]:
        """Return the name of each basis state, as a distribution has it."""
        if self.qubits:
            return [format(index, f"0{self.qubits}b") for index in range(self.dimension)]
        if not self.declared or len(self) == 1:
            return [str(index) for index in range(self.dimension)]
        levels = ([str(k) if k < 10 else f"[{k}]" for k in range(size)] for size in self)
        return ["".join(state) for state in itertools.product(*levels)]

    def check(self, value: Any) -> None:
        """Refuse a `Qobj` that divides the same dimension otherwise."""
        own = dims_of(value)
        divided = self.declared or set(self) != {2}
        if own and divided and len(self) > 1 and own != self and math.prod(own) == self.dimension:
            raise InputError(
                f"the Qobj has dims {list(own)}, but the system has {list(self)}. Put the factors "
                "of every tensor product in one order."
            )

    def diagonals(self, family: str, site: int, *levels: int) -> dict[int, np.ndarray]:
        """Return an operator on one subsystem: for each k, its entries [r, (r + k) mod d]."""
        if not 0 <= site < len(self):
            kind, key = ("qubit", "raise `qubits`") if set(self) == {2} else ("subsystem", "`dims`")
            advice = f"Change the index or {key}{self._hint}"
            if site < 0:
                advice = f"For a ring, wrap the index, as in (i - 1) % {len(self)}"
            raise InputError(
                f"{family}{site if site >= 0 else [site]} acts on {kind} {site}, but there are "
                f"{len(self)} {kind}(s), numbered from 0. {advice}."
            )
        size = self[site]
        if family in PAULIS and size != 2:
            raise InputError(
                f"{family}{site} needs a qubit, but subsystem {site} has {size} levels. Use "
                f"a[{site}], n[{site}], Jx[{site}] or a matrix{self._hint}."
            )
        if len(levels) not in ((1, 2) if family == "P" else (0,)):
            raise InputError(
                "an operator takes one index, its subsystem. Only P takes levels too: P[i, k] is "
                "|k⟩⟨k| and P[i, k, l] is |k⟩⟨l|."
            )
        if not all(0 <= level < size for level in levels):
            raise InputError(f"P{[site, *levels]} needs levels from 0 to {size - 1}.")
        if family == "P":
            return {(levels[-1] - levels[0]) % size: 1.0 * (np.arange(size) == levels[0])}
        return _diagonals(family, size)

    @property
    def _hint(self) -> str:
        hidden = self.qubits and set(self) != {2}
        return f", or set qubits={self.qubits} to ignore the dims of a Qobj" if hidden else ""

    def operator_named(self, name: str) -> tuple[str, list[int]] | None:
        """Return the family and the indices of `Z3` or `Z[3]`, or None for any other name."""
        if found := _INDEXED_NAME.fullmatch(name):
            if found[1] not in FAMILIES:
                raise InputError(
                    f"{found[1]!r} has an index, but is neither a list nor an operator. "
                    f"Give the parameter a list, as in {found[1]} = [1, 2], or name an operator. "
                    + did_you_mean(found[1], FAMILIES)
                )
            return found[1], [int(index) for index in found[2].split(",")]
        found = _SHORT_NAME.fullmatch(name)
        if found and (self.declared or set(self) != {2} or found[1] not in LADDERS):
            return found[1], [int(found[2])]
        return None


def dims_of(value: Any) -> tuple[int, ...] | None:
    """Return the subsystems of a QuTiP object that has several."""
    if not (hasattr(value, "data_as") or hasattr(value, "to_list")) or not hasattr(value, "isoper"):
        return None
    rows = value.dims[0]
    several = len(rows) > 1 and all(isinstance(size, int | np.integer) for size in rows)
    return tuple(map(int, rows)) if several and min(rows) > 1 else None


@functools.lru_cache(maxsize=16)
def _diagonals(family: str, size: int) -> dict[int, np.ndarray]:
    level = np.arange(size, dtype=float)
    if family in ("I", "X"):
        return {int(family == "X"): np.ones(1)}
    if family in ("n", "Jz", "Z"):
        spin = (size - 1) / 2 - level  # level 0 is m = +j, as Z|0⟩ = +|0⟩
        return {0: {"n": level, "Jz": spin, "Z": 2 * spin}[family]}
    if family in ("a", "adag"):
        return {1: np.sqrt(np.roll(level, -1))} if family == "a" else {size - 1: np.sqrt(level)}
    lowering = np.sqrt(level * (size - level))
    raising = np.roll(lowering, -1)
    up, down = {
        **dict.fromkeys(("Sp", "Jp"), (1, 0)),
        **dict.fromkeys(("Sm", "Jm"), (0, 1)),
        "Jx": (0.5, 0.5),
        "Jy": (-0.5j, 0.5j),
        "Y": (-1j, 1j),
    }[family]
    if size == 2:
        return {1: up * raising + down * lowering}
    parts = {1: up * raising, size - 1: down * lowering}
    return {shift: values for shift, values in parts.items() if values.any()}

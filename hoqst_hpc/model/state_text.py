"""Product states as text: `01+`, `+*`, `1 0{N - 1}`, `(01)*`, `[12] 0`."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

from hoqst_hpc.errors import InputError
from hoqst_hpc.model import expressions
from hoqst_hpc.model.subsystems import MAX_QUBITS

Letter = int | str  # a level, "+" or "-"

_MAX_PIECES = 10_000  # far more than any system has subsystems
_INSIDE = r"(?:[^\[\]]|\[[^\[\]]*\])*+"
_LETTER = rf"[0-9+-]|\[{_INSIDE}\]"
_PIECE = re.compile(
    rf"\s*+(?:(?P<one>{_LETTER})|\((?P<group>(?:\s*+(?:{_LETTER}))++)\s*\))"
    r"(?:\s*+(?:(?P<fill>\*(?!\s*[2-9]))|\{(?P<count>[^{}]*)\}))?"
)


@functools.lru_cache(maxsize=64)
def _pieces(text: str) -> Sequence[tuple[list[str], str | None]]:
    """Return each letter or group, and its count: an expression, "*" or None."""
    pieces: list[tuple[list[str], str | None]] = []
    at, end = 0, len(text.rstrip())
    while at < end or not pieces:
        found = _PIECE.match(text, at)
        if not found or len(pieces) > _MAX_PIECES:
            raise InputError(
                f"{text!r:.80} is not a state. Write one of 0, 1, + and - for each qubit, or a "
                "level for each subsystem; 0* fills the rest with 0, and 0{N} repeats it. "
                "After *, a level above 1 takes brackets, as in 0*[2]. An initial state may "
                "also be 'ground' or 'gibbs'."
            )
        count = found["fill"] or found["count"]
        pieces.append((re.findall(_LETTER, found["one"] or found["group"]), count))
        at = found.end()
    return pieces


def check_basis_state(text: Any) -> None:
    try:
        letters = [letter for group, _ in _pieces(text) for letter in group]
    except (InputError, AttributeError, TypeError):
        letters = ["+"]
    if {"+", "-"} & set(letters):
        raise InputError(
            f"{text!r:.80} is not a bit string; write it with 0 and 1, or with levels."
        )


def expressions_in(text: str) -> list[str]:
    """Return the expressions that give a state's counts and levels."""
    pieces = _pieces(text) if re.search(r"[{\[]", text) else []
    counts = [count for _, count in pieces if count not in (None, "*")]
    return [*map(str, counts), *(x[1:-1] for group, _ in pieces for x in group if x[0] == "[")]


def spelled_length(text: str, parameters: Mapping[str, Any]) -> int | None:
    """Return the number of subsystems that a state names, unless it fits any."""
    pieces = _pieces(text)
    if any(count == "*" for _, count in pieces):
        return None
    return sum(len(group) * _whole(count, parameters) for group, count in pieces)


def spelled(text: str, dims: Sequence[int], parameters: Mapping[str, Any]) -> list[Letter]:
    """Return one letter for each subsystem."""
    pieces = _pieces(text)
    fills = sum(count == "*" for _, count in pieces)
    if fills > 1:
        raise InputError(f"{text!r:.80} has * twice; give one of them a count, as in 0{{N/2}}.")
    lengths = [0 if n == "*" else len(group) * _whole(n, parameters) for group, n in pieces]
    rest = len(dims) - sum(lengths)
    if rest < 0 or (rest and not fills):
        kind = "qubit" if set(dims) == {2} else "subsystem"
        high = "" if max(dims) <= 10 else " A level past 9 takes brackets, as in [12]."
        raise InputError(
            f"{text!r:.80} describes {min(sum(lengths), 10**9)} {kind}(s), but the system has "
            f"{len(dims)} (dimension {_size(dims)}). Write one character for each {kind}, or "
            f"let one fill the rest, as in 0*.{high}"
        )
    letters: list[Letter] = []
    for (group, count), length in zip(pieces, lengths, strict=True):
        for word in (group * MAX_QUBITS)[: rest if count == "*" else length]:
            letters.append(word if word in "+-" else _whole(word, parameters))
    for site, (letter, size) in enumerate(zip(letters, dims, strict=True)):
        if isinstance(letter, int) and letter >= size:
            raise InputError(
                f"{text!r:.80} is not a state: it puts subsystem {site} into level {letter}, but "
                f"its levels run from 0 to {size - 1}."
            )
    return letters


def _size(dims: Sequence[int]) -> str:
    return str(1 << len(dims)) if set(dims) == {2} else " x ".join(map(str, dims))


def _whole(text: str | None, parameters: Mapping[str, Any]) -> int:
    if text is None:
        return 1
    if len(text) == 1 and text in "0123456789":
        return int(text)
    value = expressions.evaluate(text[1:-1] if text[:1] == "[" else text, parameters)
    if value < 0 or not value.is_integer():
        raise InputError(f"{text!r:.80} gives {value:g}; a count or a level is 0, 1, 2, ...")
    return int(value)

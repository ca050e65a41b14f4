"""The physical dimension of an expression, so that a duration in GHz is caught.

A plain number is in the file's units, whichever they are, so only quantities can be wrong.
"""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

from hoqst_hpc.errors import InputError
from hoqst_hpc.model import expressions
from hoqst_hpc.model.formula import Call, Formula, Name
from hoqst_hpc.model.parser import CONDITION, INDEX
from hoqst_hpc.units import UNITS


class Dimension(NamedTuple):
    """Powers of time and of temperature."""

    time: float = 0
    temperature: float = 0

    def __str__(self) -> str:
        return _NAMES.get(self, f"in ns^{self.time:g} mK^{self.temperature:g}")


PLAIN = Dimension()
OF_UNIT = {
    "": PLAIN,
    "ns": Dimension(time=1),
    "GHz": Dimension(time=-1),
    "1/ns": Dimension(time=-1),
    "mK": Dimension(temperature=1),
}
_NAMES = {
    PLAIN: "a plain number",
    OF_UNIT["ns"]: "a time",
    OF_UNIT["GHz"]: "a frequency",
    OF_UNIT["mK"]: "a temperature",
}
EXAMPLES = {
    "": "without a unit",
    "ns": 'in ns, or as a quantity such as "10 us"',
    "GHz": 'in GHz, or as a quantity such as "20 MHz"',
    "1/ns": 'in 1/ns, or as "1/(10 us)"',
    "mK": "in mK (1 mK is 20.84 MHz)",
}

_QUANTITY = re.compile(rf"(?<![\w.])[\d_.]+(?:[eE][-+]?\d+)?\s*({'|'.join(UNITS)})\b")
_MARK = "_unit_"


def dimension_of(
    text: str, of_parameter: Callable[[str], Dimension | None], *, strict: bool = False
) -> Dimension | None:
    """Return the dimension of an expression, or None where it cannot be told.

    `strict` is for places where a plain number is not in the file's units: there, plain
    parameters count as plain numbers, and those cannot be added to quantities.
    """
    in_loops: dict[Name, Dimension | None] = {}

    def of(formula: Formula) -> Dimension | None:
        if isinstance(formula, Name):
            if formula in in_loops:
                return in_loops[formula]
            if formula.name.startswith(_MARK):
                return OF_UNIT[formula.name.removeprefix(_MARK)]
            return of_parameter(formula.name) or (PLAIN if strict else None)
        if not isinstance(formula, Call) or (strict and formula.function in ("len", "range")):
            return PLAIN
        if formula.function == "sum" and strict:
            body, variables, source = formula.arguments
            outer = dict(in_loops)
            in_loops.update(dict.fromkeys(variables.arguments, of(source)))
            found = of(body)
            in_loops.update(outer)
            return found
        if formula.function == CONDITION:
            return of(formula.arguments[1])
        if formula.function in (INDEX, "sum"):
            return of(formula.arguments[0])
        parts = [of(argument) for argument in formula.arguments]
        if formula.function in ("+", "min", "max", "abs"):
            kinds = {part for part in parts if part is not None and (strict or part != PLAIN)}
            if len(kinds) > 1:
                one, other, *_ = sorted(kinds)
                raise InputError(
                    f"{expressions.quoted(text)} adds {one} and {other}. Give each term its unit."
                )
            return kinds.pop() if kinds else None if None in parts else PLAIN
        powers = _powers(formula)
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        if powers is None:
            return PLAIN if set(known) == {PLAIN} else None
        scaled = [[power * x for x in part] for power, part in zip(powers, known, strict=True)]
        return Dimension(*map(sum, zip(*scaled, strict=True)))

    return of(_with_marks(text))


def _powers(formula: Call) -> list[float] | None:
    """Return the power with which each argument's dimension enters a call, if that is known."""
    last = formula.arguments[-1]
    if formula.function == "*":
        return [1] * len(formula.arguments)
    if formula.function == "**" and isinstance(last, float):
        return [last, 0]
    return {"/": [1.0, -1.0], "sqrt": [0.5]}.get(str(formula.function))


@functools.lru_cache(maxsize=1024)
def _with_marks(text: str) -> Formula:
    """Parse an expression with each quantity replaced by a name for its unit."""
    expressions.parse(text)  # Errors should quote what the user wrote.
    return expressions.parse(_QUANTITY.sub(lambda found: _MARK + UNITS[found[1]][1], text))

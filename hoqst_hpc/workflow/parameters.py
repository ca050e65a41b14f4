"""The parameters' values at one point of a sweep, and what the file uses each one for."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from hoqst_hpc.errors import InputError, checked_number, did_you_mean
from hoqst_hpc.model import expressions
from hoqst_hpc.model.arrays import ArrayValue
from hoqst_hpc.model.formula import Call, Name
from hoqst_hpc.workflow.dimensions import EXAMPLES, OF_UNIT, PLAIN, Dimension, dimension_of

_MAX_CHAIN = 50

ArrayReader = Callable[[str, str | None], ArrayValue]  # from a file's name and an array's


def nested(error: InputError, key: str) -> InputError:
    """Nest the error's key under `key`, unless it already names a parameter's place."""
    is_placed = (error.key or "").startswith(("parameters.", "sweep.", "cases["))
    return error if is_placed else error.under(key)


@contextlib.contextmanager
def under(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise nested(error, key) from None


@contextlib.contextmanager
def _visiting(chain: list[str], name: str) -> Iterator[None]:
    if name in chain or len(chain) > _MAX_CHAIN:
        names = " -> ".join([*chain, name][-8:])
        raise InputError(f"its definition does not end ({names}). Give one of them a value.")
    chain.append(name)
    try:
        yield
    finally:
        chain.pop()


@dataclass
class Usage:
    """How a file uses its parameters: as numbers, as text, and in which unit."""

    numbers: set[str] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)
    units: dict[str, str] = field(default_factory=dict)
    # Expressions whose plain numbers mean µs, where the same numbers from quantities mean ns.
    microseconds: set[str] = field(default_factory=set)


class Spellings:
    """The texts that a file ever gives each parameter, and the keys where it does.

    A parameter written once as a quantity has that dimension at every point.
    """

    def __init__(self) -> None:
        self._keys: dict[str, dict[str, str]] = {}
        self._quantities: dict[str, tuple[str, Dimension] | None] = {}
        self._plain: dict[str, Any] = {}
        self._chain: list[str] = []

    def add(self, name: str, value: Any, key: str) -> None:
        if isinstance(value, str):
            self._keys.setdefault(name, {}).setdefault(value, key)
        elif value:
            self._plain[name] = value

    def key(self, name: str, value: Any, section: str) -> str:
        """Return where the file gives a parameter this value."""
        spelled = value if isinstance(value, str) else ""
        return self._keys.get(name, {}).get(spelled, f"{section}.{name}")

    def dimension(self, expression: str, *, strict: bool = False) -> Dimension | None:
        """Return the dimension of an expression, or None if it cannot be told."""

        def of_parameter(name: str) -> Dimension | None:
            found = self.quantity(name)
            if strict and found and name in self._plain:
                raise InputError(
                    f"{name} is given as {found[0]!r} and as {self._plain[name]}, which here could "
                    "be in ns or in µs. Give all its values a unit."
                )
            return found[1] if found else None

        return dimension_of(expression, of_parameter, strict=strict)

    def quantity(self, name: str) -> tuple[str, Dimension] | None:
        """Return a value of a parameter that has a dimension, and that dimension."""
        if name in self._quantities:
            return self._quantities[name]
        found: tuple[str, Dimension] | None = None
        for text, key in self._keys.get(name, {}).items():
            with under(key), _visiting(self._chain, name):
                dimension = self.dimension(text)
                if dimension == PLAIN and text.strip() != "0":
                    self._plain[name] = text
                if dimension is None or dimension == PLAIN:
                    continue
                if found and dimension != found[1]:
                    raise InputError(
                        f"{text!r} is {dimension}, but {name} is {found[1]} elsewhere "
                        f"({found[0]!r}). Give all its values the same kind of unit."
                    )
                found = found or (text, dimension)
        self._quantities[name] = found
        return found


class Parameters:
    """Values as written. Their use decides whether "ame" or "011" is text or an expression.

    `usage`, if given, is filled in, and dimensions are then checked: once is enough, since they
    are the same at every point. `shifted` gives a parameter's value in an instance of disorder.
    """

    def __init__(
        self,
        values: Mapping[str, Any],
        spellings: Spellings,
        usage: Usage | None = None,
        read_array: ArrayReader | None = None,
        shifted: Callable[[str, Any], Any] | None = None,
    ) -> None:
        self.values = values
        self.spellings = spellings
        self.numbers: dict[str, Any] = {}
        self.has_offsets = False  # whether an expression so far asks for a(s, offset)
        self._usage = usage
        self._read_array, self._shifted = read_array, shifted
        self._chain: list[str] = []

    def number(self, value: Any, unit: str | None = None) -> Any:
        """Return a number as it is and an expression's value. `unit` is what it should be in."""
        if not isinstance(value, str):
            checked_number(value, "")
            return value
        if value in self.values:
            result = self._parameter(value)
            if isinstance(result, ArrayValue):
                raise InputError(
                    f"{value} is a list, but one number belongs here. Pick an entry, as in "
                    f"{value}[0]. To sweep it, move it to [sweep]."
                )
        else:
            for name in sorted(self.mention(value)):
                advice = did_you_mean(name, self.values) if self.values else ""
                raise InputError(
                    f"{name!r} in {expressions.quoted(value)} is not a parameter. Define it under "
                    f"[parameters] or [sweep]. {advice}".strip()
                )
            result = expressions.evaluate(value, self.numbers)
        if unit is not None and self._usage is not None:
            self._check_dimension(value, unit)
            self.note_unit(value, unit)
        return result

    def entry(self, value: Any, unit: str | None = None) -> Any:
        """Return a number of a list or a matrix, which may be complex."""
        if isinstance(value, str) and value not in self.values and not self.mention(value):
            found = expressions.bind(expressions.parse(value), self.numbers)
            if isinstance(found, complex):
                return found
        return self.number(value, unit)

    def mention(self, expression: str) -> set[str]:
        """Evaluate the parameters in an expression into `numbers`; return its other names."""
        names = expressions.names(expression)
        lists = filter(self.is_array, expressions.indexed_names(expression))
        for name in sorted({*lists, *(names & self.values.keys())}):
            self._parameter(name)
        self.has_offsets |= expressions.has_offsets(expression)
        return set(names - self.values.keys())

    def is_array(self, name: Any) -> bool:
        return isinstance(name, str) and isinstance(self.values.get(name), list | dict)

    def name_for_file(self, written: Mapping[str, Any]) -> str:
        """Read `{ file = ... }` as a parameter of its own, and return that parameter's name."""
        array = self._from_file(written)
        name = "file_" + re.sub(r"\W", "_", self._word(written["file"]))
        name += "_" + re.sub(r"\W", "_", self._word(written["array"])) if "array" in written else ""
        while name in self.values or self.numbers.get(name, array) != array:
            name += "_"
        self.numbers[name] = array
        return name

    def _from_file(self, written: Mapping[str, Any]) -> ArrayValue:
        file, array = (self._word(written.get(key)) for key in ("file", "array"))
        texts = isinstance(file, str) and isinstance(array, str | None)
        if not texts or written.keys() - {"file", "array"} or not self._read_array:
            raise InputError(
                'expected { file = "H.npy" } or { file = "model.npz", array = "H" }, got '
                f"{dict(written)!r:.80}."
            )
        return self._read_array(file, array)

    def _word(self, value: Any) -> Any:
        """Return the name of a file or an array, which a parameter that is not text may share."""
        is_text = isinstance(value, str) and isinstance(self.values.get(value), str)
        return self.text(value) if is_text else value

    def _from_list(self, written: list[Any]) -> ArrayValue:
        rows = [[*map(self.entry, x)] if isinstance(x, list) else self.entry(x) for x in written]
        return ArrayValue(rows)

    def text(self, value: Any) -> Any:
        """Return what `value` stands for if it is a parameter's name, and otherwise `value`."""
        if not isinstance(value, str) or value not in self.values:
            return value
        if self._usage is not None:
            self._usage.texts.add(value)
        return self.values[value]

    def note_unit(self, expression: str, unit: str) -> None:
        """Record the unit of parameters that stand alone, or as terms, where `unit` is due."""
        if self._usage is not None:
            if unit == "µs":
                self._usage.microseconds.add(expression)
            formula = expressions.parse(expression)
            is_sum = isinstance(formula, Call) and formula.function == "+"
            for term in formula.arguments if is_sum else [formula]:  # type: ignore[union-attr]
                if isinstance(term, Name):
                    self._usage.units.setdefault(term.name, unit)

    def _parameter(self, name: str) -> Any:
        if name not in self.numbers:
            value = self.values[name]
            if type(value) is not float:
                with (
                    under(self.spellings.key(name, value, "parameters")),
                    _visiting(self._chain, name),
                ):
                    if isinstance(value, dict):
                        value = self._from_file(value)
                    elif isinstance(value, list):
                        value = self._from_list(value)
                    else:
                        value = self.number(value)
            self.numbers[name] = self._shifted(name, value) if self._shifted else value
            if self._usage is not None:
                self._usage.numbers.add(name)
        return self.numbers[name]

    def _check_dimension(self, expression: str, unit: str) -> None:
        found = self.spellings.dimension(expression)
        if found not in (None, PLAIN, OF_UNIT[unit]):
            quantity = self.spellings.quantity(expression)
            shown = f"{expression} = {quantity[0]!r}" if quantity else repr(expression)
            raise InputError(
                f"{shown} is {found}, but {OF_UNIT[unit]} belongs here. Write it {EXAMPLES[unit]}."
            )

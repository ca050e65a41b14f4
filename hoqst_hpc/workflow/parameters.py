"""The parameters' values at one point of a sweep, and what the file uses each one for."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from hoqst_hpc.errors import InputError, checked_number, did_you_mean
from hoqst_hpc.model import expressions
from hoqst_hpc.model.formula import Call, Name
from hoqst_hpc.workflow.dimensions import EXAMPLES, OF_UNIT, PLAIN, Dimension, dimension_of

_MAX_CHAIN = 50


@contextlib.contextmanager
def under(key: str) -> Iterator[None]:
    """Nest the key of an InputError under `key`, unless it already names a parameter's place."""
    try:
        yield
    except InputError as error:
        if (error.key or "").startswith(("parameters.", "sweep.", "cases[")):
            raise
        raise error.under(key) from None


@dataclass
class Usage:
    """How a file uses its parameters: as numbers, as text, and in which unit."""

    numbers: set[str] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)
    units: dict[str, str] = field(default_factory=dict)


class Parameters:
    """Values as written. Their use decides whether "ame" or "011" is text or an expression.

    `spellings` holds, for each parameter, the expressions that the file ever gives it, with their
    keys: a parameter written once as a quantity has that dimension at every point. `usage`, if
    given, is filled in, and dimensions are then checked; they are the same at every point.
    """

    def __init__(
        self,
        values: Mapping[str, Any],
        spellings: Mapping[str, Mapping[str, str]],
        usage: Usage | None = None,
    ) -> None:
        self.values = values
        self.numbers: dict[str, Any] = {}
        self._spellings = spellings
        self._usage = usage
        self._open: list[str] = []

    def number(self, value: Any, unit: str | None = None) -> Any:
        """Return a number as it is and an expression's value. `unit` is what it should be in."""
        if not isinstance(value, str):
            checked_number(value, "")
            return value
        if value in self.values:
            result = self._parameter(value)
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

    def mention(self, expression: str) -> set[str]:
        """Evaluate the parameters in an expression into `numbers`; return its other names."""
        names = expressions.names(expression)
        for name in sorted(names & self.values.keys()):
            self._parameter(name)
        return set(names - self.values.keys())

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
            formula = expressions.parse(expression)
            is_sum = isinstance(formula, Call) and formula.function == "+"
            for term in formula.arguments if is_sum else [formula]:  # type: ignore[union-attr]
                if isinstance(term, Name):
                    self._usage.units.setdefault(term.name, unit)

    def dimension(self, expression: str, *, strict: bool = False) -> Dimension | None:
        """Return the dimension of an expression, or None if it cannot be told."""
        return dimension_of(expression, self._dimension_of_parameter, strict=strict)

    def _parameter(self, name: str) -> Any:
        if name not in self.numbers:
            value = self.values[name]
            key = self._spellings.get(name, {}).get(value) if isinstance(value, str) else None
            with under(key or f"parameters.{name}"), self._visiting(name):
                self.numbers[name] = self.number(value)
            if self._usage is not None:
                self._usage.numbers.add(name)
        return self.numbers[name]

    @contextlib.contextmanager
    def _visiting(self, name: str) -> Iterator[None]:
        if name in self._open or len(self._open) > _MAX_CHAIN:
            chain = " -> ".join([*self._open, name][-8:])
            raise InputError(f"its definition does not end ({chain}). Give one of them a value.")
        self._open.append(name)
        try:
            yield
        finally:
            self._open.pop()

    def _dimension_of_parameter(self, name: str) -> Dimension | None:
        found: tuple[str, Dimension] | None = None
        for text, key in self._spellings.get(name, {}).items():
            with under(key), self._visiting(name):
                dimension = self.dimension(text)
                if dimension in (None, PLAIN):
                    continue
                if found and dimension != found[1]:
                    raise InputError(
                        f"{text!r} is {dimension}, but {name} is {found[1]} elsewhere "
                        f"({found[0]!r}). Give all its values the same kind of unit."
                    )
                found = text, dimension
        return found[1] if found else None

    def _check_dimension(self, expression: str, unit: str) -> None:
        found = self.dimension(expression)
        if found not in (None, PLAIN, OF_UNIT[unit]):
            written = [text for text in self._spellings.get(expression, {}) if self.dimension(text)]
            shown = f"{expression} = {written[0]!r}" if written else repr(expression)
            raise InputError(
                f"{shown} is {found}, but {OF_UNIT[unit]} belongs here. Write it {EXAMPLES[unit]}."
            )

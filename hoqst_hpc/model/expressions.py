"""The expression language: numbers, quantities, arithmetic and functions. Parsed, never run."""

import functools
import math
import re
from collections.abc import Callable, Mapping

from hoqst_hpc.errors import InputError, checked_number, did_you_mean
from hoqst_hpc.model.formula import FUNCTIONS, Call, Formula, Name, call, free_names
from hoqst_hpc.units import UNITS

RESERVED = frozenset({"t", "s", "pi", *FUNCTIONS})
OPERATOR_NAME = re.compile(r"(X|Y|Z|I|Sp|Sm)([0-9]{1,9})")
MAX_LENGTH = 1_000_000
MAX_DEPTH = 60

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:j\b)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<symbol>\*\*|[-+*/^(),])|(?P<other>\S))"
)
_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "×": "*", "·": "*"})


def evaluate(text: str, parameters: Mapping[str, object]) -> float:
    """Return the value of an expression of parameters, in ns, GHz or mK."""
    formula = bind(parse(text), parameters, {})
    for name in sorted(free_names(formula)):
        raise InputError(
            f"unknown parameter {name!r} in {quoted(text)}. {did_you_mean(name, parameters)}"
        )
    if not isinstance(formula, float) or not math.isfinite(formula):
        raise InputError(f"{quoted(text)} gives {formula}; it must give a finite real number.")
    return formula


@functools.lru_cache(maxsize=1024)
def names(text: str) -> frozenset[str]:
    """Return the parameters, controls and operators that an expression mentions."""
    return free_names(parse(text))


def unit_of(text: str) -> str | None:
    """Return the unit of an expression that is a quantity, or a sum or multiple of quantities."""
    unit, power = _parsed(text)[1]
    return unit if power == 1 else None


def parse(text: str) -> Formula:
    return _parsed(text)[0]


def bind(
    formula: Formula,
    parameters: Mapping[str, object],
    curves: Mapping[str, Callable[..., object]],
) -> Formula:
    """Put in the parameters' values and the schedule's curves, and fold what is then constant."""
    if isinstance(formula, Name) and formula.name in parameters:
        return checked_number(parameters[formula.name], f"parameters.{formula.name}")
    if not isinstance(formula, Call):
        return formula
    function = formula.function
    if function in ("a", "b"):
        if function not in curves:
            raise InputError(
                f"{function}(s) needs a schedule, and stands only in operators and rates. "
                "Add a schedule, for example the built-in 'dwave-two'."
            )
        function = curves[str(function)]
    return call(function, *(bind(part, parameters, curves) for part in formula.arguments))


def quoted(text: str) -> str:
    flat = " ".join(text.split())
    return repr(flat if len(flat) <= 80 else flat[:77] + "...")


# A unit and its power; a power of None means that the unit is not known.
_Unit = tuple[str | None, int | None]
_PLAIN: _Unit = (None, 0)
_UNKNOWN: _Unit = (None, None)


@functools.lru_cache(maxsize=1024)
def _parsed(text: str) -> tuple[Formula, _Unit]:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
        )
    parser = _Parser(text)
    result = parser.sum()
    if parser.tokens:
        raise parser.error("an operator such as * or +")
    return result


def _product(factors: list[Formula]) -> Formula:
    return factors[0] if len(factors) == 1 else Call("*", tuple(factors))


class _Parser:
    """Recursive descent with Python's precedence. Sums and products are flat, however long."""

    def __init__(self, text: str) -> None:
        self.text = text
        found = _TOKEN.finditer(text.translate(_TYPOGRAPHY).rstrip())
        self.tokens = [(str(match.lastgroup), match.group().strip()) for match in found][::-1]
        self.depth = 0

    def error(self, expected: str) -> InputError:
        found = repr(self.tokens[-1][1]) if self.tokens else "the end"
        hint = " Decimals take a point, as in 0.5." if found == "','" else ""
        return InputError(f"expected {expected} but found {found} in {quoted(self.text)}.{hint}")

    def take(self, *symbols: str) -> str | None:
        if self.tokens and self.tokens[-1][1] in symbols:
            return self.tokens.pop()[1]
        return None

    def sum(self) -> tuple[Formula, _Unit]:
        first, unit = self.product()
        terms = [first]
        while sign := self.take("+", "-"):
            term, other = self.product()
            terms.append(term if sign == "+" else Call("*", (-1.0, term)))
            if unit[0] and other[0] and unit[1] == other[1] and unit != other:
                raise InputError(f"{quoted(self.text)} adds {unit[0]} to {other[0]}.")
            unit = unit if unit[0] else other
        return (first if len(terms) == 1 else Call("+", tuple(terms))), unit

    def product(self) -> tuple[Formula, _Unit]:
        first, (unit, power) = self.signed()
        factors = [first]
        divisors: list[Formula] = []
        while symbol := self.take("*", "/"):
            factor, (other, other_power) = self.signed()
            (factors if symbol == "*" else divisors).append(factor)
            if power is None or other_power is None or (unit and other and unit != other):
                unit, power = _UNKNOWN
            else:
                unit, power = unit or other, power + (1 if symbol == "*" else -1) * other_power
        value = _product(factors)
        return (Call("/", (value, _product(divisors))) if divisors else value), (unit, power)

    def signed(self) -> tuple[Formula, _Unit]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"{quoted(self.text)} nests deeper than the limit of {MAX_DEPTH}.")
        if sign := self.take("+", "-"):
            value, unit = self.signed()
            value = value if sign == "+" else Call("*", (-1.0, value))
        else:
            value, unit = self.atom()
            if self.take("**", "^"):
                value = Call("**", (value, self.signed()[0]))
                unit = _PLAIN if unit == _PLAIN else _UNKNOWN
        self.depth -= 1
        return value, unit

    def atom(self) -> tuple[Formula, _Unit]:
        if self.take("("):
            inner = self.sum()
            if not self.take(")"):
                raise self.error("')' or an operator")
            return inner
        if not self.tokens or self.tokens[-1][0] not in ("number", "name"):
            raise self.error("a number, a name or '('")
        kind, word = self.tokens.pop()
        if kind == "number":
            return self.quantity(word.replace("_", ""))
        if self.take("("):
            return self.function(word)
        return (math.pi, _PLAIN) if word == "pi" else (Name(word), _UNKNOWN)

    def quantity(self, digits: str) -> tuple[Formula, _Unit]:
        if digits.endswith("j"):
            return complex(digits), _PLAIN
        if not self.tokens or self.tokens[-1][0] != "name":
            return float(digits), _PLAIN
        word = self.tokens.pop()[1]
        if word not in UNITS:
            raise InputError(
                f"{word!r} after {digits} in {quoted(self.text)} is not a unit. To multiply, write "
                f"{digits}*{word}; the units are {', '.join(filter(str.isascii, UNITS))}."
            )
        factor, unit = UNITS[word]
        # Dividing keeps "20 MHz" equal to 0.02 to the last bit.
        value = float(digits) * factor if factor >= 1 else float(digits) / round(1 / factor)
        return value, (unit, 1)

    def function(self, name: str) -> tuple[Formula, _Unit]:
        counts = {"a": 1, "b": 1} | {known: count for known, (_, count) in FUNCTIONS.items()}
        if name not in counts:
            raise InputError(
                f"unknown function {name!r} in {quoted(self.text)}. {did_you_mean(name, counts)}"
            )
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        if not self.take(")"):
            raise self.error("')' or an operator")
        if len(arguments) != counts[name]:
            raise InputError(
                f"{name} takes {counts[name]} argument(s) but has {len(arguments)} "
                f"in {quoted(self.text)}."
            )
        plain = all(unit == _PLAIN for _, unit in arguments)
        return Call(name, tuple(value for value, _ in arguments)), _PLAIN if plain else _UNKNOWN

"""From the text of an expression to a formula. It is parsed, never run."""

import functools
import math
import re

from hoqst_hpc.errors import InputError, did_you_mean
from hoqst_hpc.model.formula import FUNCTIONS, Call, Formula, Name
from hoqst_hpc.units import UNITS

MAX_LENGTH = 1_000_000
MAX_DEPTH = 60
_MAX_HEIGHT = 5 * MAX_DEPTH  # a level of brackets may take five calls
_LOOP_HEIGHT = 5

# Calls that binding resolves. A loop has the arguments (body, variables, source).
LOOPS = ("sum", "prod", "each")
INDEX, CONDITION = "[]", "if"
LOOP_MARK = "#"  # starts the name of a loop's variable, which no parameter's can

# These names are functions only before a bracket, so parameters and controls may have them too.
_UNRESERVED = {
    **dict.fromkeys(("a", "b"), (1, 2)),
    **dict.fromkeys(("real", "imag", "conj", "angle", "norm", "dag"), (1,)),
    **dict.fromkeys(("arcsinh", "arccosh", "arctanh"), (1,)),
    "on": (2,),
    "len": (1,),
}
_ARGUMENT_COUNTS = _UNRESERVED | {name: (count,) for name, (_, count) in FUNCTIONS.items()}
_QUTIP_NAMES = {"arg": "angle"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_KEYWORDS = ("for", "if", "and", "or")

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:j\b)?)"
    r"|(?:(?:np|numpy)\.(?!norm\b))?(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|//|[<>=!]=|[-+*/^(),%<>\[\]])|(?P<other>\S))"
)
_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "×": "*", "·": "*"})

# A unit and its power; a power of None means that the unit is not known.
Unit = tuple[str | None, int | None]
_PLAIN: Unit = (None, 0)
_UNKNOWN: Unit = (None, None)


def quoted(text: str) -> str:
    flat = " ".join(text.split())
    return repr(flat if len(flat) <= 80 else flat[:77] + "...")


@functools.lru_cache(maxsize=1024)
def parsed(text: str) -> tuple[Formula, Unit]:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
        )
    parser = _Parser(text)
    result = parser.sum()
    if parser.next_is("for"):
        result = parser.loops("each", result[0]), _UNKNOWN
    _check_height(result[0], text)
    if parser.tokens:
        raise parser.error("an operator such as * or +")
    return result


def _check_height(formula: Formula, text: str) -> None:
    """Refuse a tree too high to walk by recursion: % and loops add to what is parsed already."""
    pending = [(formula, 0)]
    while pending:
        node, height = pending.pop()
        if height > _MAX_HEIGHT:
            raise InputError(f"{quoted(text)} nests deeper than the limit of {MAX_DEPTH}.")
        if isinstance(node, Call):
            step = _LOOP_HEIGHT if node.function in LOOPS else 1
            pending += [(part, height + step) for part in node.arguments if isinstance(part, Call)]


def _product(factors: list[Formula]) -> Formula:
    return factors[0] if len(factors) == 1 else Call("*", tuple(factors))


def _quotient(factors: list[Formula], divisors: list[Formula]) -> Formula:
    return Call("/", (_product(factors), _product(divisors))) if divisors else _product(factors)


def _minus(left: Formula, right: Formula) -> Formula:
    return Call("+", (left, Call("*", (-1.0, right))))


def _compared(left: Formula, symbol: str, right: Formula) -> Formula:
    """Return 1 where a comparison holds and 0 elsewhere, by functions whose edges are found."""
    excess = _minus(left, right) if symbol in (">=", "<") else _minus(right, left)
    if symbol in ("==", "!="):
        holds = Call("abs", (Call("sign", (excess,)),))
    else:
        holds = Call("step", (excess,))
    return holds if symbol in (">=", "<=", "!=") else _minus(1.0, holds)


def _marked(formula: Formula, variables: list[str]) -> Formula:
    if isinstance(formula, Call):
        return Call(formula.function, tuple(_marked(a, variables) for a in formula.arguments))
    is_variable = isinstance(formula, Name) and formula.name in variables
    return Name(LOOP_MARK + formula.name) if is_variable else formula  # type: ignore[union-attr]


class _Parser:
    """Recursive descent with Python's precedence. Sums and products are flat, however long."""

    def __init__(self, text: str) -> None:
        self.text = text
        found = _TOKEN.finditer(text.translate(_TYPOGRAPHY).rstrip())
        self.tokens = [(str(m.lastgroup), m[str(m.lastgroup)]) for m in found][::-1]
        self.depth = 0

    def error(self, expected: str) -> InputError:
        found = self.tokens[-1][1] if self.tokens else None
        hint = " Decimals take a point, as in 0.5." if found == "," else ""
        if found in _COMPARISONS:
            hint = " Put each comparison in brackets of its own, as in (t > 1)*(t < 2)."
        if found in ("and", "or"):
            hint = f" `{found}` joins the conditions of a loop, and stands outside brackets."
        shown = repr(found[:80]) if found else "the end"
        return InputError(f"expected {expected} but found {shown} in {quoted(self.text)}.{hint}")

    def next_is(self, *words: str) -> bool:
        return bool(self.tokens) and self.tokens[-1][1] in words

    def take(self, *words: str) -> str | None:
        return self.tokens.pop()[1] if self.next_is(*words) else None

    def close(self, bracket: str) -> None:
        if not self.take(bracket):
            raise self.error(f"{bracket!r} or an operator")

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"{quoted(self.text)} nests deeper than the limit of {MAX_DEPTH}.")

    def comparison(self) -> tuple[Formula, Unit]:
        value, unit = self.sum()
        if symbol := self.take(*_COMPARISONS):
            value, unit = _compared(value, symbol, self.sum()[0]), _UNKNOWN
        return value, unit

    def sum(self) -> tuple[Formula, Unit]:
        first, unit = self.product()
        terms = [first]
        while sign := self.take("+", "-"):
            term, other = self.product()
            terms.append(term if sign == "+" else Call("*", (-1.0, term)))
            if unit[0] and other[0] and unit[1] == other[1] and unit != other:
                raise InputError(f"{quoted(self.text)} adds {unit[0]} to {other[0]}.")
            unit = unit if unit[0] else other
        return (first if len(terms) == 1 else Call("+", tuple(terms))), unit

    def product(self) -> tuple[Formula, Unit]:
        first, (unit, power) = self.signed()
        factors = [first]
        divisors: list[Formula] = []
        while symbol := self.take("*", "/", "//", "%"):
            factor, (other, other_power) = self.signed()
            if symbol in ("//", "%"):
                pair = _quotient(factors, divisors), factor
                whole = Call("%", pair) if symbol == "%" else Call("floor", (Call("/", pair),))
                factors, divisors, (unit, power) = [whole], [], _UNKNOWN
                continue
            (factors if symbol == "*" else divisors).append(factor)
            if power is None or other_power is None or (unit and other and unit != other):
                unit, power = _UNKNOWN
            else:
                unit, power = unit or other, power + (1 if symbol == "*" else -1) * other_power
        return _quotient(factors, divisors), (unit, power)

    def signed(self) -> tuple[Formula, Unit]:
        self.descend()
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

    def atom(self) -> tuple[Formula, Unit]:
        if self.take("("):
            inner = self.comparison()
            self.close(")")
            return inner
        if not self.tokens or self.tokens[-1][0] not in ("number", "name"):
            raise self.error("a number, a name or '('")
        kind, word = self.tokens.pop()
        if kind == "number":
            return self.quantity(word.replace("_", ""))
        if self.take("("):
            return self.function(word)
        indices: list[Formula] = []
        while self.take("["):
            indices += [value for value, _ in self.arguments("]")]
        if indices:
            return Call(INDEX, (Name(word), *indices)), _UNKNOWN
        return (math.pi, _PLAIN) if word == "pi" else (Name(word), _UNKNOWN)

    def quantity(self, digits: str) -> tuple[Formula, Unit]:
        if digits.endswith("j"):
            return complex(digits), _PLAIN
        if not self.tokens or self.tokens[-1][0] != "name" or self.next_is(*_KEYWORDS):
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

    def arguments(self, bracket: str) -> list[tuple[Formula, Unit]]:
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.close(bracket)
        return arguments

    def function(self, name: str) -> tuple[Formula, Unit]:
        if name in ("sum", "prod"):
            listed = self.take("[")
            loop = self.loops(name, self.sum()[0])
            for bracket in "])" if listed else ")":
                self.close(bracket)
            return loop, _UNKNOWN
        name = _QUTIP_NAMES.get(name, name)
        if name not in _ARGUMENT_COUNTS:
            advice = did_you_mean(name, [*_ARGUMENT_COUNTS, "sum", "prod"])
            raise InputError(f"unknown function {name!r} in {quoted(self.text)}. {advice}")
        arguments = self.arguments(")")
        if len(arguments) not in _ARGUMENT_COUNTS[name]:
            raise InputError(
                f"{name} takes {_ARGUMENT_COUNTS[name][0]} argument(s) but has {len(arguments)} "
                f"in {quoted(self.text)}."
            )
        values = tuple(value for value, _ in arguments)
        node = Call("**", (Call("abs", values), 2.0)) if name == "norm" else Call(name, values)
        return node, _PLAIN if all(unit == _PLAIN for _, unit in arguments) else _UNKNOWN

    def loops(self, kind: str, body: Formula) -> Formula:
        """Read `for i in ... if ...`, and any further loops, which run inside this one."""
        if not self.take("for"):
            raise self.error(f"'for', as in {kind}(Z[i] for i in range(N)),")
        depth = self.depth
        self.descend()
        variables, source = self.variables(), self.source()
        conditions: list[Formula] = []
        while self.take("if"):
            conditions.append(self.condition())
        if self.next_is("for"):
            body = self.loops(kind, body)
        for condition in reversed(conditions):
            body = Call(CONDITION, (condition, body))
        self.depth = depth
        _check_height(body, self.text)
        names = Call("variables", tuple(Name(LOOP_MARK + name) for name in variables))
        return Call(kind, (_marked(body, variables), names, source))

    def condition(self) -> Formula:
        """Read alternatives, each of tests that must all hold. `i < j < k` is two tests."""
        alternatives: list[Formula] = []
        while not alternatives or self.take("or"):
            tests: list[Formula] = []
            while not tests or self.take("and"):
                if self.next_is("not"):
                    raise self.error("a comparison, such as i != j,")
                left = self.sum()[0]
                tests += [] if self.next_is(*_COMPARISONS) else [left]
                while symbol := self.take(*_COMPARISONS):
                    right = self.sum()[0]
                    tests.append(_compared(left, symbol, right))
                    left = right
            alternatives.append(Call("and", tuple(tests)))
        return Call("or", tuple(alternatives))

    def variables(self) -> list[str]:
        bracketed = self.take("(")
        names: list[str] = []
        while not names or self.take(","):
            if not self.tokens or self.tokens[-1][0] != "name" or self.next_is("pi", *names[:9]):
                raise self.error("a new name for the index")
            names.append(self.tokens.pop()[1])
        if bracketed:
            self.close(")")
        if not self.take("in"):
            raise self.error("'in'")
        return names

    def source(self) -> Formula:
        words = [word for _, word in self.tokens[-2:]]
        if words != ["(", "range"]:
            if {"(", "["} & set(words):
                raise self.error("range(...), or the name of a parameter that holds a list,")
            return self.signed()[0]
        del self.tokens[-2:]
        bounds = tuple(value for value, _ in self.arguments(")"))
        if len(bounds) > 3:
            raise InputError(f"range takes a start, a stop and a step in {quoted(self.text)}.")
        return Call("range", bounds)

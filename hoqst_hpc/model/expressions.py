"""The expression language: what an expression mentions, and its value for given parameters."""

import functools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from hoqst_hpc.errors import InputError, checked_number, did_you_mean
from hoqst_hpc.model.arrays import array_value, is_array
from hoqst_hpc.model.formula import (
    FUNCTIONS,
    Call,
    Formula,
    Name,
    call,
    free_names,
    is_number,
    walk,
)
from hoqst_hpc.model.parser import CONDITION, INDEX, LOOP_MARK, LOOPS, parsed
from hoqst_hpc.model.parser import quoted as quoted

RESERVED = frozenset({"t", "s", "pi", *FUNCTIONS})
OPERATOR_NAME = re.compile(r"(X|Y|Z|I|Sp|Sm)([0-9]{1,9})")
# Numbers, names and operations that loops may write out: about a second's work, and enough for
# every term of four spins among twenty.
MAX_LOOP_NODES = 300_000

Curves = Mapping[str, Callable[[float], Callable[..., Any]]]  # "a" and "b", by anneal offset


def evaluate(text: str, parameters: Mapping[str, object]) -> float:
    """Return the value of an expression of parameters, in ns, GHz or mK."""
    return _value(bind(parse(text), parameters), text, parameters)


def evaluate_each(text: str, parameters: Mapping[str, object]) -> list[float]:
    """Return the values of `expression for i in ...`, or the one value of an expression."""
    return [_value(item, text, parameters) for item in bind_each(parse(text), parameters)]


def _value(formula: Formula, text: str, parameters: Mapping[str, object]) -> float:
    for name in sorted(free_names(formula)):
        if name in parameters:
            raise InputError(f"{name} is a list in {quoted(text)}; pick an entry, as in {name}[0].")
        advice = did_you_mean(name.partition("[")[0], parameters)
        raise InputError(f"unknown parameter {name!r} in {quoted(text)}. {advice}")
    if not isinstance(formula, float) or not math.isfinite(formula):
        raise InputError(f"{quoted(text)} gives {formula}; it must give a finite real number.")
    return formula


def names(text: str) -> frozenset[str]:
    """Return the parameters, controls and operators that an expression mentions with no index."""
    return _mentions(text)[0]


def indexed_names(text: str) -> frozenset[str]:
    """Return the lists and operators that an expression indexes, counts or loops over."""
    return _mentions(text)[1]


@functools.lru_cache(maxsize=1024)
def _mentions(text: str) -> tuple[frozenset[str], frozenset[str]]:
    plain: set[str] = set()
    indexed: set[str] = set()
    pending = [parse(text)]
    while pending:
        node = pending.pop()
        if isinstance(node, Name):
            plain.add(node.name)
        elif isinstance(node, Call) and node.function == INDEX:
            indexed.add(node.arguments[0].name)
            pending += node.arguments[1:]
        elif isinstance(node, Call):
            *others, last = node.arguments
            if node.function in (*LOOPS, "len") and isinstance(last, Name):
                indexed.add(last.name)
                pending += others
            else:
                pending += node.arguments
    first, second = (frozenset(n for n in found if n[0] != LOOP_MARK) for found in (plain, indexed))
    return first, second


@functools.lru_cache(maxsize=1024)
def has_offsets(text: str) -> bool:
    """Tell whether an expression asks for the schedule at an anneal offset."""
    calls = (node for node in walk(parse(text)) if isinstance(node, Call))
    return any(node.function in ("a", "b") and len(node.arguments) == 2 for node in calls)


def unit_of(text: str) -> str | None:
    """Return the unit of an expression that is a quantity, or a sum or multiple of quantities."""
    unit, power = parsed(text)[1]
    return unit if power == 1 else None


def parse(text: str) -> Formula:
    return parsed(text)[0]


def is_list(formula: Formula) -> bool:
    return isinstance(formula, Call) and formula.function == "each"


def bind(
    formula: Formula, parameters: Mapping[str, object], curves: Curves | None = None
) -> Formula:
    """Put in the parameters and the schedule, write out the loops, and fold what is constant.

    An indexed operator becomes a name such as `Z[3]`, and `on(M, 3)` becomes `M@3`. An array that
    stands alone keeps its name.
    """
    if is_list(formula):
        raise InputError("a bare `for` makes a list, but one value belongs here. Use sum(...).")
    return _Binder(parameters, curves).bind(formula)


def bind_each(
    formula: Formula, parameters: Mapping[str, object], curves: Curves | None = None
) -> list[Formula]:
    """Bind each item of `expression for i in ...`; any other formula is a list of one."""
    binder = _Binder(parameters, curves)
    return list(binder.items(formula, "each"))


def names_met(
    formula: Formula, parameters: Mapping[str, object], curves: Curves
) -> dict[str, bool]:
    """Return the names that binding meets, and whether each is in a term whose weight is not 0."""
    binder = _Binder(parameters, curves)
    left = {name for item in binder.items(formula, "each") for name in free_names(item)}
    return {name: name in left for name in binder.met}


class _Binder:
    def __init__(self, parameters: Mapping[str, object], curves: Curves | None) -> None:
        self.values: dict[str, Any] = dict(parameters)
        self.curves = curves
        self.open_loops = 0
        self.allowance = MAX_LOOP_NODES
        self.met: set[str] = set()

    def bind(self, formula: Formula) -> Formula:
        self.spend(1 if self.open_loops else 0)
        if isinstance(formula, Name):
            return self.name(formula)
        if not isinstance(formula, Call):
            return formula
        function, arguments = formula
        if function in LOOPS:
            items = list(self.items(formula, str(function)))
            operation, neutral = ("+", 0.0) if function == "sum" else ("*", 1.0)
            return call(operation, *items) if items else neutral
        if function == INDEX:
            return self.entry(arguments[0].name, [self.whole(index) for index in arguments[1:]])
        if function == "len":
            return float(len(self.array(arguments[0], "len(...)")))
        if function == "on":
            self.array(arguments[0], "on(matrix, subsystem)")
            return self.free(f"{arguments[0].name}@{self.whole(arguments[1])}")
        bound = [self.bind(argument) for argument in arguments]
        if function in ("a", "b"):
            curve = self.curve(str(function), *bound[1:])
            if any(isinstance(node, complex) for node in walk(bound[0])):
                raise InputError(f"{function}(s) takes a real s, but got a complex one.")
            return call(curve, bound[0])
        if function == "%" and not all(map(is_number, bound)):
            raise InputError("% takes constants only. Write x - y*floor(x/y).")
        return call(function, *bound)

    def spend(self, nodes: int) -> None:
        self.allowance -= nodes
        if self.allowance < 0:
            raise InputError(
                f"the loops write out over {MAX_LOOP_NODES:,} numbers, names and operations. "
                "Shorten their ranges."
            )

    def free(self, name: str) -> Name:
        self.met.add(name)
        return Name(name)

    def name(self, name: Name) -> Formula:
        if name.name not in self.values or is_array(value := self.values[name.name]):
            if name.name[0] == LOOP_MARK:
                raise InputError(f"{name.name[1:]} is a row of a list here; give it an index.")
            return self.free(name.name)
        if isinstance(value, complex) and np.isfinite(value):
            return call("*", complex(value))
        return checked_number(value, f"parameters.{name.name}")

    def curve(self, name: str, offset: Formula = 0.0) -> Callable[..., Any]:
        if not self.curves:
            raise InputError(
                f"{name}(s) needs a schedule, and stands only in operators and rates. "
                "Add a schedule, for example the built-in 'dwave-two'."
            )
        if not isinstance(offset, float):
            raise InputError(f"the anneal offset in {name}(s, offset) must be a real constant.")
        return self.curves[name](offset)

    def constant(self, formula: Formula) -> Any:
        value = self.bind(formula)
        for name in sorted(free_names(value)):
            known = [known.lstrip(LOOP_MARK) for known in self.values]
            raise InputError(
                f"an index, a range or a condition uses {name!r}, which is not a number from a "
                f"parameter or a loop. {did_you_mean(name, known)}"
            )
        return value

    def holds(self, test: Formula) -> bool:
        if np.isnan(value := self.constant(test)):
            raise InputError("a condition gives NaN; check divisions and square roots.")
        return bool(value)

    def whole(self, formula: Formula) -> int:
        value = self.constant(formula)
        if not isinstance(value, float) or not value.is_integer():
            raise InputError(f"an index or a range has {value}; use a whole number (// divides).")
        return int(value)

    def array(self, formula: Formula, use: str) -> np.ndarray:
        if not isinstance(formula, Name) or not is_array(self.values.get(formula.name)):
            got = f", not {formula.name.lstrip(LOOP_MARK)}" if isinstance(formula, Name) else ""
            raise InputError(
                f"{use} takes the name of a parameter that holds a list or a matrix{got}."
            )
        value = self.values[formula.name] = array_value(self.values[formula.name], formula.name)
        return value.entries

    def entry(self, name: str, indices: list[int]) -> Formula:
        spelled = f"{name.lstrip(LOOP_MARK)}[{', '.join(map(str, indices))}]"
        if not is_array(self.values.get(name)):
            return self.free(spelled)
        array = self.array(Name(name), spelled)
        # A negative index is refused: J[i - 1] at i = 0 is as often a slip as a ring.
        if len(indices) != array.ndim or not all(
            0 <= index < size for index, size in zip(indices, array.shape, strict=True)
        ):
            raise InputError(
                f"there is no {spelled}: the list has the shape {list(array.shape)}, and its "
                "entries count from 0. Lengthen it, or wrap the index with %."
            )
        return call("*", complex(array[tuple(indices)]))

    def items(self, formula: Formula, kind: str) -> Iterator[Formula]:
        """Yield the terms of a loop, with those of the loops of its kind inside it."""
        if not isinstance(formula, Call) or formula.function not in (kind, CONDITION):
            yield self.bind(formula)
        elif formula.function == CONDITION:
            alternatives = formula.arguments[0].arguments
            if any(all(map(self.holds, tests.arguments)) for tests in alternatives):
                yield from self.items(formula.arguments[1], kind)
        else:
            body, variables, source = formula.arguments
            names = [variable.name for variable in variables.arguments]
            rows, outer = self.rows(source, len(names)), self.values
            self.values = dict(outer)
            self.open_loops += 1
            for row in rows:
                self.values.update(zip(names, row if len(names) > 1 else [row], strict=True))
                yield from self.items(body, kind)
            self.open_loops -= 1
            self.values = outer

    def rows(self, source: Formula, width: int) -> list[Any]:
        if isinstance(source, Call) and source.function == "range":
            bounds = [self.whole(bound) for bound in source.arguments]
            if bounds[2:] == [0]:
                raise InputError("the step of a range cannot be 0.")
            array = np.array(range(*bounds)[: self.allowance + 1], float)
        else:
            array = self.array(source, "a loop that has no range(...)")
        self.spend(array.size)
        if width > 1 and array.size and array.shape[1:] != (width,):
            raise InputError(f"a loop over {width} names needs a list of rows of {width} numbers.")
        return array.tolist()

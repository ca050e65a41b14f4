"""From an expression in operators to a sum of scalar formulas times matrices.

An operator is kept as its diagonals. For each shift k of the subsystems' levels, an array holds the
entries [r, r + k], with one axis for each subsystem, of length 1 where the entries do not depend on
it. So Z0*Z1 is four numbers whatever the size, and a power of a sum of Z is one diagonal.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from hoqst_hpc.errors import InputError
from hoqst_hpc.model.arrays import ArrayValue
from hoqst_hpc.model.formula import Call, Formula, Name, call, is_number, walk
from hoqst_hpc.model.subsystems import Subsystems
from hoqst_hpc.numerics.matrices import DENSE_UP_TO, Matrix, largest_entry, tidy

MAX_POWER = 64
# Limits that keep any expression within some seconds and 3 GB.
MAX_PRODUCTS = 100_000
MAX_FACTORS = 1000
MAX_ENTRIES = 250_000_000
MAX_MULTIPLICATIONS = 2_000_000_000
_LARGEST_ENTRY = 1e100  # whose square does not overflow
_STORED_COST = 8  # the entries of a product take memory as well as time
_DENSE_SPEEDUP = 50  # of a product of dense matrices over one entry by entry

_Diagonals = dict[tuple[int, ...], np.ndarray]
_Part = _Diagonals | Matrix  # a user's matrix stays one
# The key lists scalar factors, by their place in `_Algebra.scalars`.
_Sum = dict[tuple[int, ...], _Part]


@np.errstate(all="ignore")
def operator_terms(
    formula: Formula, dims: Subsystems, variables: frozenset[str], arrays: Mapping[str, ArrayValue]
) -> list[tuple[Formula, Matrix]]:
    """Expand into one (coefficient, matrix) for each distinct dependence on the variables."""
    algebra = _Algebra(dims, variables, arrays)
    algebra.products -= sum(1 for _ in walk(formula))  # those that are spelled out are free
    parts = algebra.expand(formula)
    _check_entries(_count(parts) * dims.dimension)
    scalars, terms = list(algebra.scalars), []
    for key, part in parts.items():
        matrix = algebra.matrix(part)
        if not (largest := largest_entry(matrix)) < _LARGEST_ENTRY:
            raise InputError(
                f"a coefficient is NaN, infinite or over {_LARGEST_ENTRY:g}; check divisions, "
                "powers and square roots."
            )
        if largest:
            factors = [scalars[place] for place in key]
            factors = factors or [1.0]
            terms.append((factors[0] if len(key) < 2 else call("*", 1.0, *factors), tidy(matrix)))
    return terms


def _count(terms: _Sum) -> int:
    return sum(len(part) if isinstance(part, dict) else 1 for part in terms.values())


def _check_entries(count: float) -> None:
    if count > MAX_ENTRIES:
        raise InputError(
            f"the operator has about {count:.1e} entries; the limit is {MAX_ENTRIES:.1e}. Use "
            "fewer subsystems, or a lower power of operators that are not diagonal."
        )


class _Algebra:
    def __init__(
        self, dims: Subsystems, variables: frozenset[str], arrays: Mapping[str, ArrayValue]
    ) -> None:
        self.dims, self.variables, self.arrays = dims, variables, arrays
        self.scalars: dict[Formula, int] = {}
        self.no_shift = (0,) * len(dims)
        self.products = self.multiplications = 0
        self.named: dict[str, _Part] = {}

    def expand(self, formula: Formula) -> _Sum:
        if is_number(formula):
            return {(): self.multiple(formula)}
        if isinstance(formula, Call) and formula.function == "*":
            return self.product([self.expand(factor) for factor in formula.arguments])
        if isinstance(formula, Name) and formula.name not in self.variables:
            if formula.name not in self.named:
                self.named[formula.name] = self.single(formula.name)
            return {(): self.named[formula.name]}
        if self.is_scalar(formula):
            return {(self.place(formula),): self.multiple(1.0)}
        assert isinstance(formula, Call)
        first, last = formula.arguments[0], formula.arguments[-1]
        if formula.function == "+":
            listed = defaultdict(list)
            for term in formula.arguments:
                for key, part in self.expand(term).items():
                    listed[key].append(part)
            return {key: self.add(parts) for key, parts in listed.items()}
        if formula.function == "/" and self.is_scalar(last):
            return self.product([self.expand(first), self.expand(call("/", 1.0, last))])
        if formula.function == "**" and last in range(MAX_POWER + 1):
            return self.product([self.expand(first)] * int(last)) if last else self.expand(1.0)
        if formula.function == "dag":
            return self.adjoint(self.expand(first))
        raise InputError(
            f"operators can be added, multiplied and raised to whole powers up to {MAX_POWER}, but "
            "not divided by or put into a function. Write a rotation as cos(x) - 1j*sin(x)*X0."
        )

    def is_scalar(self, formula: Formula) -> bool:
        return all(node.name in self.variables for node in walk(formula) if isinstance(node, Name))

    def place(self, scalar: Formula) -> int:
        return self.scalars.setdefault(scalar, len(self.scalars))

    def multiple(self, number: Formula) -> _Diagonals:
        return {self.no_shift: np.array(number, ndmin=len(self.dims))}

    def single(self, name: str) -> _Part:
        parameter, local, place = name.partition("@")
        if parameter not in self.arrays:
            named = self.dims.operator_named(name)
            assert named, "the scope has checked the names"
            family, (site, *levels) = named
            return self.on(site, self.dims.diagonals(family, site, *levels))
        if local:
            self.dims.diagonals("I", site := int(place))
        value, size = self.arrays[parameter], self.dims[site] if local else self.dims.dimension
        if value.array.shape != (size, size):
            advice = "Check `qubits` or `dims`. A parameter M acts on one subsystem as on(M, i)."
            if value.array.ndim == 1:
                advice = f"An entry is {parameter}[i]. To sweep a list, move it to [sweep]."
            raise InputError(
                f"{parameter} has the shape {list(value.array.shape)}, but a {size} x {size} "
                f"matrix belongs here. {advice}"
            )
        if not local:
            return value.array
        rows = np.arange(size)
        found = {shift: value.entries[rows, (rows + shift) % size] for shift in range(size)}
        return self.on(site, {k: values for k, values in found.items() if values.any() or not k})

    def on(self, site: int, diagonals: dict[int, np.ndarray]) -> _Diagonals:
        before, after = site, len(self.dims) - site - 1
        return {
            (0,) * before + (shift,) + (0,) * after: values.reshape(*[1] * before, -1, *[1] * after)
            for shift, values in diagonals.items()
        }

    def spend(self, products: int, multiplications: int) -> None:
        self.products += products
        self.multiplications += multiplications
        if self.products > MAX_PRODUCTS or self.multiplications > MAX_MULTIPLICATIONS:
            raise InputError(
                f"the expression expands to over {MAX_PRODUCTS:,} products, or to "
                f"{MAX_MULTIPLICATIONS:.0e} operations on entries; shorten it."
            )

    def add(self, parts: list[_Part]) -> _Part:
        if len(parts) == 1:
            return parts[0]
        by_shift = defaultdict(list)
        for part in parts:
            for shift, values in part.items() if isinstance(part, dict) else ():
                by_shift[shift].append(values)
        total = {shift: self.total(arrays) for shift, arrays in by_shift.items()}
        matrices = [part for part in parts if not isinstance(part, dict)]
        self.spend(0, sum(matrix.size for matrix in matrices))
        if not matrices:
            return total
        return sum(matrices[1:], matrices[0] + self.matrix(total) if total else matrices[0])

    def total(self, arrays: list[np.ndarray], axis: int = 0) -> np.ndarray:
        """Add arrays in groups that share their leading axes, so that few sums are of full size."""
        if len(arrays) == 1 or axis == len(self.dims):
            self.spend(0, len(arrays) * arrays[0].size)
            return sum(arrays[1:], arrays[0])
        flat, varying = ([a for a in arrays if (a.shape[axis] > 1) == on] for on in (False, True))
        if not flat or not varying:
            return self.total(arrays, axis + 1)
        both = self.total(flat, axis + 1) + self.total(varying, axis + 1)
        self.spend(0, both.size)
        return both

    def product(self, sums: list[_Sum]) -> _Sum:
        result = sums[0]
        for right in sums[1:]:
            self.spend(_count(result) * _count(right), 0)
            listed = defaultdict(list)
            for key, part in result.items():
                for more, other in right.items():
                    if len(key + more) > MAX_FACTORS:
                        raise InputError(
                            f"a term has over {MAX_FACTORS} factors that vary in time."
                        )
                    listed[tuple(sorted(key + more))].append(self.multiply(part, other))
            result = {key: self.add(parts) for key, parts in listed.items()}
        return result

    def multiply(self, left: _Part, right: _Part) -> _Part:
        if not (isinstance(left, dict) and isinstance(right, dict)):
            return self.multiply_matrices(left, right)
        terms = []
        for shift, values in left.items():
            for other_shift, other in right.items():
                self.spend(0, _STORED_COST * math.prod(map(max, values.shape, other.shape)))
                moved = [k for k, step in enumerate(shift) if step and other.shape[k] > 1]
                shifted = np.roll(other, [-shift[k] for k in moved], moved) if moved else other
                both = zip(shift, other_shift, self.dims, strict=True)
                terms.append({tuple((a + b) % size for a, b, size in both): values * shifted})
        return self.add(terms)

    def multiply_matrices(self, left: _Part, right: _Part) -> Matrix:
        for one, other in ((left, right), (right, left)):
            if (
                isinstance(one, dict)
                and list(one) == [self.no_shift]
                and one[self.no_shift].size == 1
            ):
                self.spend(1, _STORED_COST * other.size)  # type: ignore[union-attr]
                return one[self.no_shift].item() * other
        left, right = self.matrix(left), self.matrix(right)
        work = left.size * right.size // self.dims.dimension
        dense = not (sparse.issparse(left) or sparse.issparse(right))
        self.spend(1, work // _DENSE_SPEEDUP if dense else _STORED_COST * work)
        return left @ right

    def adjoint(self, terms: _Sum) -> _Sum:
        scalars = list(self.scalars)
        return {
            tuple(sorted(self.place(call("conj", scalars[place])) for place in key)): (
                self.matrix(part).conj().T
            )
            for key, part in terms.items()
        }

    def matrix(self, part: _Part) -> Matrix:
        if not isinstance(part, dict):
            return part
        size = self.dims.dimension
        _check_entries(size * len(part))
        real = not any(values.imag.any() for values in part.values() if values.dtype == complex)
        data: np.ndarray = np.empty((len(part), *self.dims), float if real else complex)
        for place, values in enumerate(part.values()):
            data[place] = values.real if real else values
        if size <= DENSE_UP_TO:
            matrix = np.zeros((size, size), data.dtype)
            matrix.put(_dense_places(self.dims, tuple(part)), data)
            return matrix
        columns = _columns(self.dims, tuple(part)).T.ravel()
        data = data.reshape(-1, size).T.ravel()
        starts = np.arange(size + 1, dtype=np.int32) * np.int32(len(part))
        result = sparse.csr_array((data, columns, starts), shape=(size, size))
        result.eliminate_zeros()
        result.sort_indices()
        return result


def _columns(dims: Subsystems, shifts: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """Return, for each shift, the column of its entry in each row."""
    rows = np.arange(dims.dimension, dtype=np.int32)
    columns = np.empty((len(shifts), len(rows)), np.int32)
    for place, shift in enumerate(shifts):
        moved: np.ndarray = rows
        for axis in np.flatnonzero(shift):
            moved = np.roll(moved.reshape(math.prod(dims[:axis]), dims[axis], -1), -shift[axis], 1)
        columns[place] = moved.ravel()
    return columns


# The points of a sweep have the same terms, with other weights.
@functools.lru_cache(maxsize=128)
def _dense_places(dims: Subsystems, shifts: tuple[tuple[int, ...], ...]) -> np.ndarray:
    return _columns(dims, shifts) + dims.dimension * np.arange(dims.dimension)

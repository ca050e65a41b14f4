"""Solving x′ + λ(t) x = g(t) by a polynomial, for every element of a matrix at once.

Where a step holds many periods, the equation has just one smooth solution, and Levin's method
finds it with no initial value. The oscillating rest is a known phase, which the caller adds.
"""

import functools

import numpy as np

from hoqst_hpc.numerics.compiled import kernel, subroutine
from hoqst_hpc.numerics.lanes import LANES, filled, load, store
from hoqst_hpc.numerics.rules import LobattoRule
from hoqst_hpc.numerics.thinning import squares, that_matter

SLOW = 0  # starts from a given value
MEDIUM = 1  # starts near its smooth solution, at g/λ
FAST = 2  # smooth throughout
FAST_FROM = 0.3  # radians per half step and node: below it, Levin's system is nearly singular
_MEDIUM_FROM = 1  # radians per half step: below it, g/λ is larger than what g adds in a step
_BEYOND = 3  # degrees past |λ|, where e^(−λτ) still has about a tenth of its largest Legendre term
_CELL = 2 * LANES  # doubles: one entry of a block of elements, real parts first
_PIVOT_GAIN = 8  # a row is swapped in only if it is this much the better pivot: swaps are slow


def classify(frequencies: np.ndarray, rule: LobattoRule) -> np.ndarray:
    """Sort elements by their frequencies (n, d, d), given in radians per half step."""
    others = np.where(np.abs(frequencies[0]) > _MEDIUM_FROM, MEDIUM, SLOW)
    return np.where(is_fast(frequencies, rule), FAST, others)


def is_fast(frequencies: np.ndarray, rule: LobattoRule) -> np.ndarray:
    resolved = FAST_FROM * rule.order
    return (frequencies.min(axis=0) > resolved) | (frequencies.max(axis=0) < -resolved)


def obeys_first_node(kinds: np.ndarray, highest: np.ndarray, rule: LobattoRule) -> np.ndarray:
    """Mark the elements that are sure to be solved by their own equation at every node."""
    return (kinds == FAST) & (highest + _BEYOND >= rule.order - 1)


class ElementSolver:
    """The equations for rates λ (n, d, d), where λ_ba is the conjugate of λ_ab.

    An element is factorised when it first has a source. The smallest sources are left out, up to
    the norm `negligible`.
    """

    def __init__(
        self, rates: np.ndarray, kinds: np.ndarray, rule: LobattoRule, negligible: float = 0.0
    ) -> None:
        self._negligible, size = negligible, len(kinds)
        self._columns = np.arange(size)
        self._equations = (
            rule.derivative,
            rule.to_legendre,
            rule.penalty,
            np.ascontiguousarray(rates, complex),
            kinds,
        )
        # numpy asks for large pages, where numba's own arrays would fault on every small one.
        shape = -(-size * (size + 1) // (2 * LANES)), rule.order
        self._factors = (
            np.empty((*shape, rule.order, 2, LANES)),
            np.empty((*shape, LANES), np.uint8),
            np.empty(shape[0] * LANES, complex),  # the weight of the source at the first node
        )
        # The row and column of each element that is factorised, on or above the diagonal.
        self._listed, self._count = np.empty((shape[0] * LANES + 1, 2), np.int64), 0
        self._is_listed = np.zeros((size, size), bool)

    def solve(
        self, sources: np.ndarray, hermitian: bool, columns: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve for sources g (m, n, d, columns), in which any initial value has been entered."""
        size, width = sources.shape[2:]
        if self._negligible:
            wanted = that_matter(squares(sources), self._negligible)
        else:
            wanted = _everything(size, width)
        places = np.empty((size, size), np.int64)
        before = self._count
        columns = self._columns if columns is None else columns
        self._count = _choose(wanted, columns, places, self._is_listed, self._listed, before)
        listed = self._listed[: self._count]
        if self._count > before:
            _factorise(*self._equations, listed, before // LANES, *self._factors)
        flat = np.ascontiguousarray(sources).reshape(*sources.shape[:2], -1)
        solved = np.zeros(flat.shape, complex)
        _solve(*self._factors, listed, places, flat, solved, hermitian)
        return solved.reshape(sources.shape)


@functools.lru_cache(64)
def _everything(height: int, width: int) -> np.ndarray:
    return np.ones((height, width), bool)


@kernel
def _choose(
    wanted: np.ndarray,
    columns: np.ndarray,
    places: np.ndarray,
    is_listed: np.ndarray,
    listed: np.ndarray,
    count: int,
) -> int:
    """List the wanted elements that are new, and give each its flat place in the sources, or −1."""
    places.fill(-1)
    for a in range(len(wanted)):
        for k in range(len(columns)):
            b = columns[k]
            if wanted[a, k] or a == b:  # the trace is kept
                places[a, b] = a * len(columns) + k
                listed[count, 0], listed[count, 1] = min(a, b), max(a, b)
                count += not is_listed[min(a, b), max(a, b)]
                is_listed[min(a, b), max(a, b)] = True
    return count


@subroutine
def still_degree(kind: int, rates: np.ndarray) -> int:
    """Return the degree of the Legendre term that an element with these rates is to lack, or 0.

    That rids it of e^(−λτ), which Levin's system cannot do where the nodes resolve that function.
    """
    largest = 0.0
    for rate in rates:
        largest = max(largest, rate.real**2 + rate.imag**2)
    is_resolved = np.sqrt(largest) + _BEYOND < len(rates) - 1
    return int(np.sqrt(largest)) + _BEYOND if is_resolved and kind != SLOW else 0


@subroutine
def _less_products(
    a: np.ndarray, left: int, b: np.ndarray, right: int, stride: int, count: int, at: int
) -> None:
    """Subtract from the cell b[at] the products of a run of cells in `a` and a run in `b`."""
    real, imaginary = load(b, at), load(b, at + LANES)
    crossed = other = filled(0.0)
    for k in range(count):
        x, y = load(a, left + k * _CELL), load(a, left + k * _CELL + LANES)
        u, v = load(b, right + k * stride), load(b, right + k * stride + LANES)
        real, imaginary = real - x * u, imaginary - x * v
        crossed, other = crossed + y * v, other + y * u
    store(b, at, real + crossed)
    store(b, at + LANES, imaginary - other)


@subroutine
def _multiply(a: np.ndarray, factor: int, b: np.ndarray, at: int) -> None:
    x, y, u, v = load(a, factor), load(a, factor + LANES), load(b, at), load(b, at + LANES)
    store(b, at, x * u - y * v)
    store(b, at + LANES, x * v + y * u)


@subroutine
def _pivot(a: np.ndarray, rows: np.ndarray, k: int, lane: int) -> None:
    best, largest = k, _PIVOT_GAIN * (abs(a[k, k, 0, lane]) + abs(a[k, k, 1, lane]))
    for i in range(k + 1, len(a)):
        size = abs(a[i, k, 0, lane]) + abs(a[i, k, 1, lane])
        if size > largest:
            best, largest = i, size
    rows[k, lane], rows[best, lane] = rows[best, lane], rows[k, lane]
    for j in range(len(a) if best != k else 0):
        a[k, j, 0, lane], a[best, j, 0, lane] = a[best, j, 0, lane], a[k, j, 0, lane]
        a[k, j, 1, lane], a[best, j, 1, lane] = a[best, j, 1, lane], a[k, j, 1, lane]


@kernel
def _factorise(
    derivative: np.ndarray,
    to_legendre: np.ndarray,
    penalty: float,
    rates: np.ndarray,
    kinds: np.ndarray,
    listed: np.ndarray,
    first_block: int,
    factors: np.ndarray,
    order: np.ndarray,
    first_weights: np.ndarray,
) -> None:
    """Fill in LU factors (block, i, j, part, lane) with inverted pivots, and the rows' order."""
    count = len(rates)
    row, excess = count * _CELL, np.empty(LANES)
    for block in range(first_block, -(-len(listed) // LANES)):
        a, rows = factors[block], order[block]
        for i in range(count):
            for j in range(count):
                store(a, i * row + j * _CELL, filled(derivative[i, j]))
                store(a, i * row + j * _CELL + LANES, filled(0.0))
        for lane in range(LANES):
            element = min(block * LANES + lane, len(listed) - 1)
            top, side = listed[element, 0], listed[element, 1]
            for i in range(count):
                a[i, i, 0, lane] += rates[i, top, side].real
                a[i, i, 1, lane] = rates[i, top, side].imag
                rows[i, lane] = i
            kind = kinds[top, side]
            degree = still_degree(kind, rates[:, top, side])
            first_weights[element] = 1
            if degree:
                first_weights[element] = 0
                for j in range(count):
                    a[0, j, 0, lane], a[0, j, 1, lane] = penalty * to_legendre[degree, j], 0
            elif kind != FAST:
                a[0, 0, 0, lane] += penalty
                if kind == MEDIUM:
                    first_weights[element] += penalty / rates[0, top, side]
        for k in range(count):
            column, diagonal, norms = k * _CELL, k * (row + _CELL), filled(0.0)
            for i in range(k, count):
                _less_products(a, i * row, a, column, row, k, i * row + column)
                x, y = load(a, i * row + column), load(a, i * row + column + LANES)
                norms = norms + (x * x + y * y) * filled(1.0 if i > k else -(_PIVOT_GAIN**2))
            store(excess, 0, norms)
            for lane in range(LANES):
                if excess[lane] > 0:
                    _pivot(a, rows, k, lane)
            x, y = load(a, diagonal), load(a, diagonal + LANES)
            store(a, diagonal, x / (x * x + y * y))
            store(a, diagonal + LANES, filled(-1.0) * y / (x * x + y * y))
            for i in range(k + 1, count):
                _multiply(a, diagonal, a, i * row + column)
                _less_products(a, k * row, a, i * _CELL, row, k, k * row + i * _CELL)


@kernel
def _solve(
    factors: np.ndarray,
    order: np.ndarray,
    first_weights: np.ndarray,
    listed: np.ndarray,
    places: np.ndarray,
    sources: np.ndarray,
    out: np.ndarray,
    hermitian: bool,
) -> None:
    """An element below the diagonal solves the conjugate of the equation of the one above."""
    count, size = order.shape[1], len(places)
    x, row, chosen = np.zeros((count, 2, LANES)), count * _CELL, np.empty((LANES, 3), np.uint32)
    for m in range(len(sources)):
        given, solved = sources[m], out[m]
        for first in range(0, len(listed), LANES):
            a, rows = factors[first // LANES], order[first // LANES]
            for side in range(1 if hermitian else 2):
                sign, used = -1.0 if side else 1.0, 0
                for lane in range(min(LANES, len(listed) - first)):
                    own, other = listed[first + lane, side], listed[first + lane, 1 - side]
                    if places[own, other] >= 0:
                        chosen[used, 0], chosen[used, 1] = lane, places[own, other]
                        chosen[used, 2] = other * size + own
                        used += 1
                if not used:
                    continue
                x.fill(0)
                for i in range(count):
                    for k in range(used):
                        lane, place = chosen[k, 0], chosen[k, 1]
                        source = given[rows[i, lane], place]
                        source = complex(source.real, sign * source.imag)
                        if rows[i, lane] == 0:
                            source *= first_weights[first + lane]
                        x[i, 0, lane], x[i, 1, lane] = source.real, source.imag
                for i in range(1, count):
                    _less_products(a, i * row, x, 0, _CELL, i, i * _CELL)
                for i in range(count - 1, -1, -1):
                    at = i * _CELL
                    _less_products(a, i * row + at + _CELL, x, at + _CELL, _CELL, count - 1 - i, at)
                    _multiply(a, i * row + at, x, at)
                for i in range(count):
                    for k in range(used):
                        real, imaginary = x[i, 0, chosen[k, 0]], sign * x[i, 1, chosen[k, 0]]
                        if hermitian:
                            solved[i, chosen[k, 2]] = complex(real, -imaginary)
                        solved[i, chosen[k, 1]] = complex(real, imaginary)

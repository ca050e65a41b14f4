"""Products of stacks of matrices that leave out the elements too small to matter.

An element is left out of all matrices of a stack or of none, so a smooth function stays smooth.
What is left out is measured by its norm over the whole stack.
"""

import functools
from typing import NamedTuple

import numpy as np

from hoqst_hpc.numerics.compiled import kernel, subroutine
from hoqst_hpc.numerics.lanes import LANES, filled, load, store, times_i
from hoqst_hpc.numerics.matrices import times

THIN_FROM = 20  # rows; with fewer, finding the small elements saves nothing
_WEIGHED_FROM = 40  # the same for a single product, which must look at both of its factors
_DENSE_ABOVE = 0.4  # of the elements: with more of them, BLAS is faster
_RUN = 4 * LANES  # doubles of a row that are summed at once, in eight registers


def squares(matrices: np.ndarray) -> np.ndarray:
    """Return each element's squared modulus, summed over a stack (..., rows, columns)."""
    out = np.empty(matrices.shape[-2:])
    _squares(_parts(matrices).reshape(-1, out.size * matrices.itemsize // 8), out.ravel())
    return out


def that_matter(squared: np.ndarray, negligible: float) -> np.ndarray:
    """Mark elements by their `squares`, so that the others have a norm below `negligible`."""
    return _that_matter(squared, negligible**2)


class Factor:
    """The left factor (n, d, d) of products."""

    def __init__(self, matrices: np.ndarray) -> None:
        self._matrices = matrices

    def times(self, right: np.ndarray, negligible: float = 0.0) -> np.ndarray:
        """Return the product with `right` (..., n, d, k), to within about `negligible`."""
        left, lists = self._matrices, None
        if left.shape[-1] >= THIN_FROM and right.dtype == complex and 2 * right.shape[-1] >= _RUN:
            if not negligible:
                lists = self._nonzero
            elif left.shape[-1] >= _WEIGHED_FROM:
                carried = self._squared * (squares(right).sum(axis=1) / len(left))
                lists = self._if_few(that_matter(carried, negligible))
        if lists is None:
            return times(left, right)
        out = np.empty(right.shape, complex)
        _product(_parts(left), _parts(right), lists, _parts(out))
        return out

    @functools.cached_property
    def _squared(self) -> np.ndarray:
        return squares(self._matrices)

    @functools.cached_property
    def _nonzero(self) -> np.ndarray | None:
        return self._if_few(self._squared != 0)

    def _if_few(self, kept: np.ndarray) -> np.ndarray | None:
        share = _DENSE_ABOVE if self._matrices.dtype == complex else _DENSE_ABOVE / 2
        return _listed(kept) if np.count_nonzero(kept) < share * kept.size else None


class KeptTerms(NamedTuple):
    """The elements of U and of R that R U R† takes, as `_listed` gives them."""

    first: np.ndarray
    second: np.ndarray

    @property
    def is_thin(self) -> bool:
        count = self.first[:, 0].sum() + self.second[:, 0].sum()
        return bool(count < 2 * _DENSE_ABOVE * len(self.first) ** 2)


class Rotation:
    """Unitary matrices R (n, d, d), given with their adjoints and their mean `squares`.

    It turns matrices Y + Y†, and d is at least 16.
    """

    def __init__(self, matrices: np.ndarray, adjoints: np.ndarray, mixing: np.ndarray) -> None:
        self._matrices, self._mixing = (_parts(matrices), _parts(adjoints)), mixing

    def plan(self, halves: np.ndarray, negligible: float) -> KeptTerms:
        """Choose what turns the Y (m, n, d, d) to within about `negligible`."""
        return KeptTerms(*map(_listed, _plan(squares(halves), self._mixing, negligible**2)))

    def __call__(
        self, halves: np.ndarray, factor: float, kept: KeptTerms
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return factor R (Y + Y†) R†, and its `squares`."""
        out, squared = np.empty(halves.shape, complex), np.empty(self._mixing.shape)
        _rotate(*self._matrices, _parts(halves), factor, *kept, _parts(out), squared)
        return out, squared


def _parts(matrices: np.ndarray) -> np.ndarray:
    """View a stack as (k, rows, doubles), with real and imaginary parts side by side."""
    return np.ascontiguousarray(matrices).reshape(-1, *matrices.shape[-2:]).view(float)


@kernel
def _squares(parts: np.ndarray, out: np.ndarray) -> None:
    sums, step = np.zeros(parts.shape[1]), parts.shape[1] // len(out)
    for row in range(len(parts)):
        for k in range(len(sums)):
            sums[k] += parts[row, k] * parts[row, k]
    for k in range(len(out)):
        out[k] = sums[step * k] + (sums[step * k + 1] if step > 1 else 0.0)


@subroutine
def _mark(squared: np.ndarray, allowed: float, kept: np.ndarray) -> None:
    """Lower a cut until the squares below it sum to less than `allowed`. That needs no sorting."""
    cut, dropped = 3 * allowed, np.inf
    while dropped > allowed:
        cut, dropped = cut / 3, 0.0
        for a in range(len(squared)):
            for b in range(squared.shape[1]):
                dropped += squared[a, b] if squared[a, b] <= cut else 0.0
    for a in range(len(squared)):
        for b in range(squared.shape[1]):
            kept[a, b] = not squared[a, b] <= cut


@kernel
def _that_matter(squared: np.ndarray, allowed: float) -> np.ndarray:
    kept = np.empty(squared.shape, np.bool_)
    _mark(squared, allowed, kept)
    return kept


@kernel
def _listed(kept: np.ndarray) -> np.ndarray:
    """Return for each row the number of its marked columns, and then those columns."""
    lists = np.empty((len(kept), kept.shape[1] + 1), np.uint32)
    for a in range(len(kept)):
        count = 0
        for b in range(kept.shape[1]):
            lists[a, count + 1] = b
            count += kept[a, b]
        lists[a, 0] = count
    return lists


@subroutine
def _combine(
    factors: np.ndarray, rows: np.ndarray, right: np.ndarray, width: int, out: np.ndarray
) -> None:
    """Fill `out` with the sum of the listed rows of `right`, times complex factors (terms, 2)."""
    for run in range(0, width, _RUN):
        at = min(run, width - _RUN)  # the last run overlaps the one before it
        a = b = c = d = ia = ib = ic = id_ = filled(0.0)
        for term in range(rows[0]):
            x, y = filled(factors[term, 0]), filled(factors[term, 1])
            place = rows[term + 1] * right.shape[1] + at
            s, t = load(right, place), load(right, place + LANES)
            u, v = load(right, place + 2 * LANES), load(right, place + 3 * LANES)
            a, b, c, d = a + x * s, b + x * t, c + x * u, d + x * v
            ia, ib, ic, id_ = ia + y * s, ib + y * t, ic + y * u, id_ + y * v
        store(out, at, a + times_i(ia))
        store(out, at + LANES, b + times_i(ib))
        store(out, at + 2 * LANES, c + times_i(ic))
        store(out, at + 3 * LANES, d + times_i(id_))


@subroutine
def _rows_times(
    left: np.ndarray,
    lists: np.ndarray,
    right: np.ndarray,
    width: int,
    factors: np.ndarray,
    out: np.ndarray,
    every: bool,
) -> None:
    """Multiply by the listed elements of `left`. Unless `every`, a row with none is not written."""
    step = left.shape[1] // len(left)
    for a in range(len(left)):
        for term in range(lists[a, 0]):
            place = step * lists[a, term + 1]
            factors[term, 0] = left[a, place]
            factors[term, 1] = left[a, place + 1] if step > 1 else 0.0
        if every or lists[a, 0]:
            _combine(factors, lists[a], right, width, out[a])


@kernel
def _product(left: np.ndarray, right: np.ndarray, lists: np.ndarray, out: np.ndarray) -> None:
    factors = np.empty((len(lists), 2))
    for k in range(len(out)):
        _rows_times(left[k % len(left)], lists, right[k], out.shape[2], factors, out[k], True)


@kernel
def _plan(halves: np.ndarray, mixing: np.ndarray, allowed: float) -> tuple[np.ndarray, np.ndarray]:
    """By the squares of Y and R, mark the elements of U and R in R U R†, for U + U† = Y + Y†."""
    size = len(halves)
    squared, rows, carried = np.empty((size, size)), np.zeros(size), np.zeros(size)
    first, second = np.empty((size, size), np.bool_), np.empty((size, size), np.bool_)
    for a in range(size):
        for b in range(size):
            squared[a, b] = 2 * (halves[a, b] + halves[b, a])
            rows[a] += squared[a, b]
    _mark(squared, allowed, first)
    for a in range(size):
        # Of two mirrored elements, that in the larger row stands for both. So few rows are left.
        for b in range(size):
            first[a, b] &= (rows[a] > rows[b]) | (not rows[a] < rows[b]) & (a <= b)
            carried[a] += squared[a, b] * first[a, b]
    for a in range(size):
        for b in range(size):
            squared[a, b] = mixing[a, b] * carried[b]
    _mark(squared, allowed / 2, second)
    return first, second


@kernel
def _rotate(
    rotations: np.ndarray,
    adjoints: np.ndarray,
    halves: np.ndarray,
    factor: float,
    first: np.ndarray,
    second: np.ndarray,
    out: np.ndarray,
    squared: np.ndarray,
) -> None:
    """Form Z = R (U R†), and then Z + Z†."""
    size, width = out.shape[1:]
    # The padding keeps a column from falling into one set of the cache.
    inner, outer = np.zeros((size, width + LANES)), np.zeros((size, width + LANES))
    factors, used, count = np.empty((size, 2)), np.empty(size, np.uint32), 0
    for a in range(size):
        used[count] = a
        count += second[a, 0] > 0
    sums = np.zeros((size, width))
    for k in range(len(out)):
        node = k % len(rotations)
        _first_product(halves[k], factor, first, adjoints[node], factors, inner)
        _rows_times(rotations[node], second, inner, width, factors, outer, False)
        _with_adjoint(outer, used[:count], out[k], sums)
    for a in range(size):
        for b in range(size):
            squared[a, b] = sums[a, 2 * b] + sums[a, 2 * b + 1]


@subroutine
def _first_product(
    half: np.ndarray,
    factor: float,
    lists: np.ndarray,
    adjoint: np.ndarray,
    factors: np.ndarray,
    out: np.ndarray,
) -> None:
    for a in range(len(half)):
        for term in range(lists[a, 0]):
            b = lists[a, term + 1]
            share = factor / 2 if a == b else factor
            factors[term, 0] = share * (half[a, 2 * b] + half[b, 2 * a])
            factors[term, 1] = share * (half[a, 2 * b + 1] - half[b, 2 * a + 1])
        if lists[a, 0]:
            _combine(factors, lists[a], adjoint, half.shape[1], out[a])


@subroutine
def _with_adjoint(half: np.ndarray, used: np.ndarray, out: np.ndarray, sums: np.ndarray) -> None:
    """Only the rows `used` of the half are not 0. The squares of the parts go into `sums`."""
    for a in range(len(out)):
        for j in range(out.shape[1]):
            out[a, j] = half[a, j]
        for b in used:
            out[a, 2 * b] += half[b, 2 * a]
            out[a, 2 * b + 1] -= half[b, 2 * a + 1]
        for j in range(out.shape[1]):
            sums[a, j] += out[a, j] ** 2

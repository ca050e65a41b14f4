"""Products with a real matrix Σ_t diag(w_t) P_t, where P_t flips some bits of the index.

An operator on qubits has few such terms, and most w_t are constant. So the matrix takes almost no
memory, and one vector stays in the cache through a whole polynomial. This imports numba.
"""

# An intrinsic cannot be annotated, and numba hides its first argument from callers.
# mypy: allow-untyped-defs, allow-untyped-calls, disable-error-code="call-arg"

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hoqst_hpc.numerics.aligned import aligned_empty
from hoqst_hpc.numerics.compiled import kernel, subroutine
from hoqst_hpc.numerics.matrices import Matrix

_LANES, _SUMS = 16, 4  # four sums at once hide the latency of an addition
_TILE = _LANES * _SUMS
_ENTRY_COST = 3  # of a varying weight, or an entry in CSR form, against that of a constant weight
_STAGGER = 5 * _TILE  # between work vectors, or they would compete for the same sets of the cache

Terms = tuple[np.ndarray, np.ndarray, np.ndarray]  # masks, the constant w_t, and then the others


class BitFlips:
    """Has the methods of `SparseRows`, and is several times faster."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    @staticmethod
    def of(matrix: Matrix) -> "BitFlips | None":
        """Return this form of a CSR matrix, unless it has so many terms that it would be slower."""
        size = matrix.shape[0]
        if size < _TILE or size & (size - 1):
            return None
        # Unsigned indices spare the kernels a test for negative ones.
        rows = *(a.view(f"u{a.itemsize}") for a in (matrix.indptr, matrix.indices)), matrix.data
        counts, values = _survey(*rows)
        constant = np.flatnonzero(counts == size)
        varying = np.flatnonzero((counts != size) & (counts != 0))
        if size * (len(constant) + _ENTRY_COST * len(varying)) > _ENTRY_COST * matrix.nnz:
            return None
        weights, places = aligned_empty((len(varying), size), matrix.dtype), np.full(size, -1)
        weights[:], places[varying] = 0, range(len(varying))
        _gather(*rows, places, weights)
        return BitFlips((np.append(constant, varying), values[constant], weights))

    def residuals(self, vectors: np.ndarray, levels: np.ndarray, out: np.ndarray) -> np.ndarray:
        return _residuals(self.terms, vectors, levels, out)

    def filter(
        self,
        vectors: np.ndarray,
        residuals: np.ndarray,
        factor: float,
        offset: float,
        heights: np.ndarray,
        degrees: np.ndarray,
    ) -> None:
        masks, constants, weights = self.terms
        # The diagonal may nearly cancel the offset, so they are added before they are rounded.
        offsets = np.split(offset * (masks == 0), [len(constants)])
        single = aligned_empty(weights.shape, np.dtype("f4"))
        single[:] = factor * weights + offsets[1][:, None]
        terms = masks, (factor * constants + offsets[0]).astype("f4"), single
        offset = offset if masks.all() else 0.0
        work = aligned_empty((3, vectors.shape[1] + _STAGGER), single.dtype)
        _filter(terms, vectors, residuals, factor, offset, heights, degrees, work)


@kernel
def _survey(starts: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> tuple:
    """For each mask, count its entries while they are equal and one a row, and give the last."""
    size = len(starts) - 1
    counts, values = np.zeros(size, np.int64), np.zeros(size)
    for row in range(size):
        for at in range(starts[row], starts[row + 1]):
            mask = np.uint64(row) ^ columns[at]
            is_even = counts[mask] == row and (row == 0 or values[mask] == entries[at])
            counts[mask], values[mask] = row + 1 if is_even else -1, entries[at]
    return counts, values


@kernel
def _gather(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
) -> None:
    for row in range(len(starts) - 1):
        for at in range(starts[row], starts[row + 1]):
            place = places[np.uint64(row) ^ columns[at]]
            if place >= 0:
                weights[place, row] += entries[at]


@kernel
def _residuals(
    terms: Terms, vectors: np.ndarray, levels: np.ndarray, out: np.ndarray
) -> np.ndarray:
    squares = np.zeros(len(vectors))
    for k in range(len(vectors)):
        squares[k] = _squared_norm(vectors[k])  # only to fetch it in order, which is faster
        _combine(terms, vectors[k], -levels[k], None, None, 0.0, out[k])
        squares[k] = _squared_norm(out[k])
    return np.sqrt(squares)


@subroutine
def _squared_norm(vector: np.ndarray) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * vector[i]
    return total


@kernel
def _filter(
    terms: Terms,
    vectors: np.ndarray,
    residuals: np.ndarray,
    factor: float,
    offset: float,
    heights: np.ndarray,
    degrees: np.ndarray,
    work: np.ndarray,
) -> None:
    size = vectors.shape[1]
    source, now, before = work[0, :size], work[1, :size], work[2, :size]
    for k in np.flatnonzero(degrees):
        vector, residual = vectors[k], residuals[k]
        for i in range(size):
            source[i] = factor * residual[i]
            now[i], before[i] = heights[k, 0] * source[i], 0
        for step in range(1, degrees[k]):
            _combine(terms, now, offset, before, source, heights[k, step], before)
            now, before = before, now
        for i in range(size):
            vector[i] = heights[k, degrees[k]] * vector[i] + now[i]


@intrinsic
def _combine(typing, terms, vector, offset, less, source, drive, out):
    """Set `out` to (M + offset) vector − less + drive · source. `less` and `source` may be None."""

    def generate(context: Any, code: Any, signature: Any, values: Any) -> Any:
        def array(kind: Any, value: Any) -> Any:
            return context.make_array(kind)(context, code, value)

        masks, constants, weights = map(array, terms, cgutils.unpack_tuple(code, values[0]))
        given, result = array(vector, values[1]), array(out, values[6])
        lanes = ir.VectorType(context.get_value_type(vector.dtype), _LANES)
        order, index = ir.VectorType(ir.IntType(32), _LANES), given.nitems.type

        def place(array: Any, start: Any) -> Any:
            return code.bitcast(code.gep(array.data, [start]), lanes.as_pointer())

        def load(array: Any, start: Any) -> Any:
            return code.load(place(array, start), align=4)

        def spread(number: Any) -> Any:
            first = code.insert_element(lanes(None), number, ir.IntType(32)(0))
            return code.shuffle_vector(first, first, order(None))

        def add(total: Any, left: Any, right: Any) -> None:
            product = code.fmul(left, right, flags=["contract"])
            code.store(code.fadd(code.load(total), product, flags=["contract"]), total)

        def add_term(number: Any, factors: list[Any]) -> None:
            mask = code.load(code.gep(masks.data, [number]))
            far, near = code.and_(mask, index(-_LANES)), code.and_(mask, index(_LANES - 1))
            loaded = [load(given, code.xor(start, far)) for start in starts]
            # A shuffle must be known when it is compiled, so there is a case for each.
            with code.if_else(code.icmp_unsigned("==", near, index(0)), likely=True) as (no, yes):
                with no:
                    for total, factor, part in zip(totals, factors, loaded, strict=True):
                        add(total, factor, part)
                with yes:
                    cases = code.switch(near, done := code.append_basic_block())
                    for bits in range(1, _LANES):
                        cases.add_case(bits, block := code.append_basic_block())
                        code.position_at_end(block)
                        turn = order([lane ^ bits for lane in range(_LANES)])
                        for total, factor, part in zip(totals, factors, loaded, strict=True):
                            add(total, factor, code.shuffle_vector(part, part, turn))
                        code.branch(done)
                    code.position_at_end(done)

        totals = [cgutils.alloca_once(code, lanes) for _ in range(_SUMS)]
        with cgutils.for_range_slice(code, index(0), given.nitems, index(_TILE)) as (tile, _):
            starts = [code.add(tile, index(_LANES * k)) for k in range(_SUMS)]
            for total, start in zip(totals, starts, strict=True):
                code.store(code.fmul(spread(values[2]), load(given, start)), total)
                if less != types.none:
                    add(total, lanes([-1] * _LANES), load(array(less, values[3]), start))
                    add(total, spread(values[5]), load(array(source, values[4]), start))
            with cgutils.for_range(code, constants.nitems) as term:
                factor = spread(code.load(code.gep(constants.data, [term.index])))
                add_term(term.index, [factor] * _SUMS)
            with cgutils.for_range(code, masks.nitems, constants.nitems) as term:
                row = code.mul(code.sub(term.index, constants.nitems), given.nitems)
                add_term(term.index, [load(weights, code.add(row, start)) for start in starts])
            for total, start in zip(totals, starts, strict=True):
                code.store(code.load(total), place(result, start), align=4)
        return context.get_dummy_value()

    return types.void(terms, vector, vector.dtype, less, source, vector.dtype, out), generate

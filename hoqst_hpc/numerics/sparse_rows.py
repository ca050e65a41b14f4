"""Products of any real sparse matrix with many vectors, and Chebyshev's recurrence for them.

The recurrence takes 16 vectors side by side. Entering a compiler's vectorised loop would cost
several times its work, so the sum over a row is spelled out in LLVM's vector type.
"""

# An intrinsic cannot be annotated, and numba hides its first argument from callers.
# mypy: allow-untyped-defs, allow-untyped-calls, disable-error-code="call-arg"

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import sparse

from hoqst_hpc.numerics.aligned import aligned_empty
from hoqst_hpc.numerics.compiled import kernel
from hoqst_hpc.numerics.matrices import Matrix

_LANES = 16  # in single precision, they fill a cache line


class SparseRows:
    """A matrix M in CSR form. The vectors that it acts on are the rows of an array."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def residuals(self, vectors: np.ndarray, levels: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Set `out` to M v − level · v, and return the norms of that."""
        for first in range(0, len(vectors), _LANES):
            part = slice(first, first + _LANES)
            out[part] = (self.matrix @ vectors[part].T).T
            out[part] -= levels[part, None] * vectors[part]
        return np.sqrt(np.einsum("ki,ki->k", out, out))

    def filter(
        self,
        vectors: np.ndarray,
        residuals: np.ndarray,
        factor: float,
        offset: float,
        heights: np.ndarray,
        degrees: np.ndarray,
    ) -> None:
        """Replace each v by h_d v + z_d, where d is its degree, h its heights and r its residual.

        From z_0 = 0, z_(k+1) = (factor · M + offset) z_k − z_(k−1) + factor · h_k r.
        """
        matrix = factor * self.matrix + offset * sparse.eye_array(vectors.shape[1], format="csr")
        # Unsigned indices spare the kernel a test for negative ones.
        rows = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32)
        entries = matrix.data.astype("f4")
        chosen = np.flatnonzero(degrees)
        for part in (chosen[first : first + _LANES] for first in range(0, len(chosen), _LANES)):
            source, now, before = work = aligned_empty((3, vectors.shape[1], _LANES), entries.dtype)
            work[:] = 0
            source[:, : len(part)] = residuals[part].T
            weight = np.zeros(_LANES, "f4")
            for step in range(degrees[part].max()):
                weight[: len(part)] = factor * heights[part, step]
                _recur(*rows, entries, source, weight, now, before)
                now, before = before, now
                for lane in np.flatnonzero(degrees[part] == step + 1):
                    vectors[part[lane]] *= heights[part[lane], step + 1]
                    vectors[part[lane]] += now[:, lane]


@kernel
def _recur(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    source: np.ndarray,
    weight: np.ndarray,
    now: np.ndarray,
    before: np.ndarray,
) -> None:
    """Replace `before` by M · now − before + source · weight."""
    for row in range(len(now)):
        first, end = np.int64(starts[row]), np.int64(starts[row + 1])
        _recur_row(row, first, end, columns, entries, source, weight, now, before)


@intrinsic
def _recur_row(typing, row, first, end, columns, entries, source, weight, now, before):
    vector, fused = ir.VectorType(ir.FloatType(), _LANES), ("contract",)

    def generate(context: Any, code: Any, signature: Any, values: Any) -> Any:
        row, first, end = values[:3]
        columns, entries, source, weight, now, before = (
            context.make_array(kind)(context, code, value)
            for kind, value in zip(signature.args[3:], values[3:], strict=True)
        )

        def place(array: Any, row: Any) -> Any:
            return code.gep(code.bitcast(array.data, vector.as_pointer()), [row])

        def load(array: Any, row: Any) -> Any:
            return code.load(place(array, row), align=4)

        def add(number: Any, other: Any) -> None:
            single = code.insert_element(vector(None), number, ir.IntType(32)(0))
            spread = code.shuffle_vector(
                single, single, ir.VectorType(ir.IntType(32), _LANES)(None)
            )
            term = code.fmul(spread, load(now, other), flags=fused)
            code.store(code.fadd(code.load(total), term, flags=fused), total)

        driven = code.fmul(load(source, row), load(weight, row.type(0)), flags=fused)
        total = cgutils.alloca_once_value(code, code.fsub(driven, load(before, row), flags=fused))
        with cgutils.for_range(code, end, first) as loop:
            other = code.zext(code.load(code.gep(columns.data, [loop.index])), row.type)
            add(code.load(code.gep(entries.data, [loop.index])), other)
        code.store(code.load(total), place(before, row), align=4)
        return context.get_dummy_value()

    arrays = columns, entries, source, weight, now, before
    return types.void(row, first, end, *arrays), generate

"""The operators of a stage in small bases, for much less than two products with each."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hoqst_hpc.loading import loading
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.numerics.matrices import Matrix, TwoValued, dagger
from hoqst_hpc.numerics.overlaps import overlaps

if TYPE_CHECKING:
    from hoqst_hpc.numerics.ritz_block import Form

_LONG_VECTORS = 1024  # rows, from which the shortcuts repay looking for them
_CLASS_BITS = 8  # at most; and a class has about 2**8 rows or more, to be worth a call of BLAS


class _Masks:
    """Several sets of rows. Rows that belong to the same ones of them form a class."""

    def __init__(self, masks: Sequence[np.ndarray]) -> None:
        classes = np.packbits(masks, axis=0)[0]
        self.order = np.argsort(classes, kind="stable")
        starts = np.unique(classes[self.order], return_index=True)[1]
        self.parts = list(map(slice, starts, [*starts[1:], None]))
        self.members = np.array(masks)[:, self.order[starts]]

    def grams(self, basis: np.ndarray, work: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of the rows in each set, for the work of one over all rows."""
        rows = basis.T.take(self.order, axis=1, out=work, mode="clip")  # "raise" would buffer
        totals = np.zeros((len(self.members), len(rows), len(rows)), rows.dtype)
        for part, members in zip(self.parts, self.members.T, strict=True):
            gram = rows[:, part].conj() @ rows[:, part].T
            for number in np.flatnonzero(members):
                totals[number] += gram
        return totals


class Projector:
    """Knows the matrices of a segment by their identity, which its windows keep."""

    def __init__(self, segment: Segment) -> None:
        size = segment.hamiltonian.dimension
        matrices = [matrix for operator in segment.operators for matrix in operator.matrices]
        self._long = {id(m): m for m in matrices if size >= _LONG_VECTORS and sparse.issparse(m)}
        self._two_valued = {
            key: form for key, matrix in self._long.items() if (form := TwoValued.of(matrix))
        }
        others = (m for key, m in self._long.items() if key not in self._two_valued)
        self._hermitian = {id(m) for m in others if not (m != m.conj().T).nnz}
        self._masks: dict[int, tuple[_Masks, int]] = {}
        keys, bits = list(self._two_valued), np.clip(size.bit_length() - 9, 1, _CLASS_BITS)
        for group in (keys[first : first + bits] for first in range(0, len(keys), bits)):
            masks = _Masks([self._two_valued[key].mask for key in group])
            self._masks |= {key: (masks, number) for number, key in enumerate(group)}
        self._forms: dict[tuple[int, bool], Form] = {}
        self._memory = np.empty(0, np.uint8)

    def onto(
        self, basis: np.ndarray, mix: np.ndarray | None = None
    ) -> Callable[[Matrix], np.ndarray]:
        """Return the map from M to B† M B, for the orthonormal columns B = basis · mix."""
        grams: dict[_Masks, np.ndarray] = {}

        def mixed(small: np.ndarray) -> np.ndarray:
            return small if mix is None else dagger(mix) @ small @ mix

        def project(matrix: Matrix) -> np.ndarray:
            if not (form := self._two_valued.get(id(matrix))):
                return mixed(
                    overlaps(basis, self._times(matrix, basis), id(matrix) in self._hermitian)
                )
            masks, number = self._masks[id(matrix)]
            if masks not in grams:
                grams[masks] = masks.grams(basis, self._work(basis.T))
            return form.base * np.eye(basis.shape[1]) + form.step * mixed(grams[masks][number])

        return project

    def strengths(self, basis: np.ndarray, count: int) -> Callable[[Matrix], np.ndarray]:
        """Return the map from M to |⟨a|M|b⟩|², for the first `count` columns b.

        A last row has the sum over all states a outside the basis.
        """
        project = self.onto(basis)

        def of(matrix: Matrix) -> np.ndarray:
            if form := self._two_valued.get(id(matrix)):
                elements = project(matrix)[:, :count]
                masked = ((elements.diagonal() - form.base) / form.step).real
                whole = (1 - masked) * abs(form.base) ** 2 + masked * abs(
                    form.base + form.step
                ) ** 2
            else:
                moved = self._times(matrix, basis[:, :count])
                elements = overlaps(basis, moved)
                whole = np.einsum("ik,ik->k", moved.conj(), moved).real
            known = np.abs(elements) ** 2
            return np.vstack([known, (whole - known.sum(axis=0) - 1e-14 * whole).clip(0)])

        return of

    def _work(self, like: np.ndarray) -> np.ndarray:
        """Return an array that lasts until the next call. Fresh memory costs more than its use."""
        if self._memory.size < like.nbytes:
            self._memory = np.empty(like.nbytes, np.uint8)
        return self._memory[: like.nbytes].view(like.dtype).reshape(like.shape)

    def _times(self, matrix: Matrix, columns: np.ndarray) -> np.ndarray:
        if id(matrix) not in self._long:
            return matrix @ columns
        rows = np.ascontiguousarray(columns.T, np.result_type(matrix.dtype, columns))
        if (key := (id(matrix), np.iscomplexobj(rows))) not in self._forms:
            with loading():
                from hoqst_hpc.numerics.ritz_block import fastest_form

            self._forms[key] = fastest_form(matrix, np.iscomplexobj(rows))
        images = self._work(rows)
        self._forms[key].residuals(rows.view(float), np.zeros(len(rows)), images.view(float))
        return images.T

"""A step's dissipator, acting on matrices that are given in the step's frame."""

import functools

import numpy as np

from hoqst_hpc.equations.local.dissipator import Dissipator, Sandwich
from hoqst_hpc.numerics.compiled import kernel
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.thinning import KeptTerms, Rotation, squares, that_matter
from hoqst_hpc.solvers.local.steppers.work import spend

_SINGLE_PRECISION_FROM = 24  # levels; with fewer, converting costs more than it saves
_THIN_COST = 0.3  # of an application to all elements


class InFrame:
    """The dissipator, per half step, acting on Hermitian matrices (m, n, d, d) in a rotated basis.

    Each product may leave out what changes the result by `negligible`, and so the elements of a
    matrix up to the norm `unfelt`. Where that leaves most of them, matrices with a norm below
    `small` are rotated in single precision, which is twice as fast.
    Costs are estimated nanoseconds.
    """

    def __init__(
        self,
        dissipator: Dissipator,
        rotation: np.ndarray,
        half: float,
        small: float,
        negligible: float = 0.0,
    ) -> None:
        self.dissipator, self.rotation, self.half = dissipator, rotation, half
        self.small = small if rotation.shape[-1] >= _SINGLE_PRECISION_FROM else 0.0
        self.negligible = negligible
        self.unfelt = negligible and negligible / (half * dissipator.largest_rate + 1e-30)
        self._by_type: dict[type, tuple[np.ndarray, np.ndarray]] = {}
        self._sandwiches = [gain for gain in dissipator.gains if isinstance(gain, Sandwich)]
        self._is_factored = len(self._sandwiches) == len(dissipator.gains)
        products = 4 + 2 * sum(len(gain.left) for gain in self._sandwiches)
        # Sandwiches are never thinned, and take longer than the thin rotations save.
        self._thin_cost = 1.0 if self._sandwiches else _THIN_COST
        self._per_matrix = products * rotation.size * (12 + 0.3 * rotation.shape[-1])
        self.cost = 1e5 + self._per_matrix
        self.column_cost = (
            rotation.size * (8 + products / 2) if self._is_factored else 2 * self._per_matrix
        )

    def __call__(self, rhos: np.ndarray) -> np.ndarray:
        cost = self.cost + (len(rhos) - 1) * self._per_matrix
        if self.negligible and (kept := self._turns[0].plan(rhos, self.unfelt * 2)).is_thin:
            spend(self._thin_cost * cost)
            return self._thinly(rhos, kept)
        spend(cost)
        kind = np.complex64 if self.small and np.linalg.norm(rhos) < self.small else np.complex128
        rotation, adjoint = self._in_type(kind)
        inside = (rotation @ rhos.astype(kind, copy=False) @ adjoint).astype(complex, copy=False)
        half = adjoint @ self.dissipator.half(inside).astype(kind, copy=False) @ rotation
        return _hermitian_sum(half.reshape(-1, *half.shape[2:]), self.half).reshape(half.shape)

    def _thinly(self, rhos: np.ndarray, kept: KeptTerms) -> np.ndarray:
        into, back = self._turns
        inside, squared = into(rhos, 0.5, kept)
        half = self.dissipator.half(inside, that_matter(squared, self.unfelt))
        slopes, squared = back(half, self.half, back.plan(half, self.negligible / self.half))
        # The smallest flows of population, which were left out, must not change the trace.
        lost = 2 * self.half * np.einsum("mnaa->mn", half) - np.einsum("mnaa->mn", slopes)
        busiest = squared.diagonal().argmax()
        slopes[..., busiest, busiest] += lost.real
        return slopes

    def _in_type(self, kind: type) -> tuple[np.ndarray, np.ndarray]:
        if kind not in self._by_type:
            rotation: np.ndarray = self.rotation.astype(kind, copy=False)
            self._by_type[kind] = rotation, np.conjugate(rotation.swapaxes(1, 2), order="C")
        return self._by_type[kind]

    @functools.cached_property
    def _turns(self) -> tuple[Rotation, Rotation]:
        rotation, adjoint = self._in_type(np.complex128)
        mixing = squares(rotation) / len(rotation)
        return Rotation(rotation, adjoint, mixing), Rotation(adjoint, rotation, mixing.T.copy())

    def at_ends(self, rhos: np.ndarray) -> np.ndarray:
        """Apply it to matrices (m, 2, d, d) at the first node and at the last."""
        inside = np.zeros((len(rhos), *self.rotation.shape), complex)
        if self.negligible:
            inside[:, [0, -1]] = rhos
            return self(inside)[:, [0, -1]]
        spend(self.cost / 3)
        rotation = self.rotation[[0, -1]]
        inside[:, [0, -1]] = rotation @ rhos @ dagger(rotation)
        half = dagger(rotation) @ self.dissipator.half(inside)[:, [0, -1]] @ rotation
        return self.half * (half + dagger(half))

    def rotated(self, rotation: np.ndarray) -> "InFrame":
        return InFrame(self.dissipator, rotation, self.half, self.small, self.negligible)

    def images(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the images (k, n, d, d) of the k matrices |row⟩⟨column|."""
        if self._is_factored:
            spend(len(rows) * self.column_cost)
            left, right = self._factors
            return left[rows] @ right[columns]
        probes = np.zeros((2, len(rows), *self.rotation.shape), complex)
        probes[:, np.arange(len(rows)), :, rows, columns] = np.array([[0.5], [0.5j]])
        probes += dagger(probes)
        in_double = InFrame(self.dissipator, self.rotation, self.half, 0.0)
        return in_double(probes[0]) - 1j * in_double(probes[1])

    @functools.cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The whole map as Σ left ρ right: (column, n, row, term) and (row, n, term, column)."""
        one = np.broadcast_to(np.eye(self.rotation.shape[-1]), self.rotation.shape)[None]
        left, right = (
            dagger(self.rotation) @ np.concatenate(stacks) @ self.rotation
            for stacks in (
                [-self.dissipator.loss[None], *(gain.left for gain in self._sandwiches)],
                [one, *(gain.right for gain in self._sandwiches)],
            )
        )
        left, right = np.concatenate([left, dagger(right)]), np.concatenate([right, dagger(left)])
        return (self.half * left).transpose(3, 1, 2, 0).copy(), right.transpose(2, 1, 0, 3).copy()


@kernel
def _hermitian_sum(matrices: np.ndarray, factor: float) -> np.ndarray:
    """Return factor (Y + Y†) in double precision, in one pass where numpy takes three."""
    out = np.empty(matrices.shape, np.complex128)
    for k in range(len(matrices)):
        for a in range(matrices.shape[1]):
            for b in range(matrices.shape[2]):
                own, mirrored = matrices[k, a, b], matrices[k, b, a]
                real, imaginary = own.real + mirrored.real, own.imag - mirrored.imag
                out[k, a, b] = complex(factor * real, factor * imaginary)
    return out

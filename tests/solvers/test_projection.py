import numpy as np
import pytest
from scipy import sparse

import hoqst_hpc as hq
from hoqst_hpc.solvers.truncated.bases import extended, orthonormaliser
from hoqst_hpc.solvers.truncated.projection import Projector


def orthonormal(rows, columns, kind, seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, rows, columns))
    return np.asfortranarray(np.linalg.qr(parts[0] + (1j * parts[1] if kind is complex else 0))[0])


@pytest.mark.parametrize("kind", [float, complex])
def test_long_vectors_give_the_plain_products(kind):
    driver = " + ".join(f"X{i} + s*{i}*Z{i}" for i in range(11))
    scattered = sparse.random_array((2048, 2048), density=1e-3, rng=np.random.default_rng(0))
    jumps = ["2*Z3 + 1", "Z0*Z9", "1j*Z4 + 0.5", "Y2", "X1 + 1j*Y1", scattered]
    noise = [
        hq.Noise("Z", hq.Ohmic(1e-4, 4, 12)),
        *(hq.Noise([jump], hq.Lindblad(1)) for jump in jumps),
    ]
    segment = hq.Model(driver, "0" * 11, 1, noise).segments[0]
    basis, projector = orthonormal(2048, 7, kind), Projector(segment)
    project, strengths = projector.onto(basis), projector.strengths(basis, 4)
    skew = np.asfortranarray(basis @ (np.eye(7) + np.triu(np.full((7, 7), basis[0, 0] * 9), 1)))
    project_skew = projector.onto(skew, orthonormaliser(skew))
    for matrix in (m for operator in segment.operators for m in operator.matrices):
        moved = matrix @ basis
        elements = basis.conj().T @ moved
        np.testing.assert_allclose(project(matrix), elements, atol=1e-11)
        np.testing.assert_allclose(project_skew(matrix), elements, atol=1e-11)
        rest = np.linalg.norm(moved - basis @ elements, axis=0) ** 2
        right = np.vstack([np.abs(elements) ** 2, rest])[:, :4]
        np.testing.assert_allclose(strengths(matrix), right, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("kind", [float, complex])
def test_a_basis_grows_by_the_leading_singular_vectors_of_what_it_misses(kind):
    basis, first, second = (orthonormal(5000, 4, kind, seed) for seed in range(3))
    roots = np.geomspace(1, 1e-7, 8)
    grown = extended(basis, [(first, roots[::2]), (second, roots[1::2])], 20, 2e-12)
    columns = np.hstack([first * roots[::2], second * roots[1::2]])
    leading = np.linalg.svd(columns - basis @ (basis.conj().T @ columns), False)[0][:, :6]
    assert grown.shape == (5000, 10)
    np.testing.assert_array_equal(grown[:, :4], basis)
    np.testing.assert_allclose(grown.conj().T @ grown, np.eye(10), atol=1e-14)
    np.testing.assert_allclose(np.linalg.norm(grown.conj().T @ leading, axis=0), 1, atol=1e-6)

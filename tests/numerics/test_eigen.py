import numpy as np
import pytest
from scipy import sparse
from support.local_reference import chain

import hoqst_hpc as hq
from hoqst_hpc.numerics.bit_flips import BitFlips
from hoqst_hpc.numerics.eigen import lowest_eigenpairs
from hoqst_hpc.numerics.filtered_subspace import spectral_bounds
from hoqst_hpc.numerics.sparse_rows import SparseRows


def on_ring(term, more="0"):
    terms = " + ".join(term.format(i=i, j=(i + 1) % 9) for i in range(9))
    return hq.Model(f"{terms} + {more}*Z0", "0" * 9, 1).segments[0].hamiltonian.matrix_at(0.0)


def scattered(dtype):
    half = sparse.random_array((500, 500), density=0.01, rng=np.random.default_rng(1), dtype=dtype)
    return sparse.csr_array(half + half.conj().T)


def well():
    hops, potential = -np.ones(599), 2 + 0.01 * np.linspace(-1, 1, 600) ** 2
    return sparse.diags_array([hops, potential, hops], offsets=[-1, 0, 1]).tocsr()


MATRICES = {
    "a level that the block divides": lambda: on_ring("X{i}"),
    "a narrow band that the block divides": lambda: on_ring("X{i} + 1e-4*Z{i}*Z{j}"),
    "nearly diagonal": lambda: on_ring("1e-7*X{i} + Z{i}*Z{j}"),
    "two levels in all": lambda: on_ring("0*Z{i}", "X3"),
    "exchange": lambda: on_ring("X{i}*X{j} + Y{i}*Y{j} + Z{i}*Z{j}"),
    "complex": lambda: on_ring("X{i} + 0.1*{i}*Y{i} + Z{i}*Z{j}"),
    "far from zero": lambda: on_ring("X{i} + Z{i}*Z{j}") + 1e4 * sparse.eye_array(512),
    "three levels far below": lambda: (
        on_ring("X{i} + 0.1*{i}*Z{i}") - sparse.diags_array(1e4 * (np.arange(512) < 3))
    ),
    "no qubits": lambda: scattered(float),
    "no qubits, complex": lambda: scattered(complex),
    "tiny gaps": well,
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_lowest_levels_are_those_of_a_dense_solve(name):
    matrix = sparse.csr_array(MATRICES[name]())
    width = np.ptp(spectral_bounds(matrix))
    values, vectors = lowest_eigenpairs(matrix, 14)
    right = np.linalg.eigvalsh(matrix.toarray())
    np.testing.assert_allclose(values[:14], right[:14], rtol=0, atol=1e-10 * width)
    assert np.linalg.norm(matrix @ vectors - vectors * values, axis=0)[:14].max() < 2e-11 * width
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(len(values)), atol=1e-10)


@pytest.mark.parametrize("time", [0.0, 40.0, 55.0, 100.0])
def test_the_iterative_eigensolver_finds_every_member_of_degenerate_levels(time):
    matrix = chain(9).segments[0].hamiltonian.matrix_at(time)
    values, vectors = lowest_eigenpairs(matrix, 14, accuracy=1e-9)
    np.testing.assert_allclose(values[:14], np.linalg.eigvalsh(matrix.toarray())[:14], atol=1e-6)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-10)


def test_the_iterative_eigensolver_takes_a_complex_matrix_and_a_guess():
    driver = " + ".join(f"X{i} + {0.1 * i}*Z{i}" for i in range(9))
    hamiltonian = hq.Model(f"{driver} + s*Y0*Z1", "0" * 9, 1).segments[0].hamiltonian
    guess = lowest_eigenpairs(hamiltonian.matrix_at(0.0), 8)[1]
    matrix = hamiltonian.matrix_at(0.2)
    values, vectors = lowest_eigenpairs(matrix, 8, guess=guess)
    np.testing.assert_allclose(values[:8], np.linalg.eigvalsh(matrix.toarray())[:8], atol=1e-9)
    np.testing.assert_allclose(matrix @ vectors[:, :8], vectors[:, :8] * values[:8], atol=1e-8)


@pytest.mark.parametrize("lacking", [[0], [7], [3, 4, 5, 6, 7]])
def test_an_exact_guess_that_lacks_some_levels_does_not_hide_them(lacking):
    matrix = on_ring("(1 + 0.1*{i})*X{i} + Z{i}*Z{j}")
    right, vectors = np.linalg.eigh(matrix.toarray())
    guess = np.delete(vectors, lacking, axis=1)[:, :14]
    values, _ = lowest_eigenpairs(matrix, 8, guess=guess, accuracy=1e-5)
    np.testing.assert_allclose(values[:8], right[:8], atol=1e-4)


@pytest.mark.parametrize("term", ["0.7*X{i} + Z{i}*Z{j}", "(1 + 0.1*{i})*X{i} + Z{i}*Z{j}"])
def test_a_guess_may_lack_more_of_the_highest_levels_than_there_are_vectors_of_noise(term):
    matrix = on_ring(term)
    right, vectors = np.linalg.eigh(matrix.toarray())
    for count in range(4, 30):
        guess = np.delete(vectors, count - np.arange(1, 4), axis=1)[:, : count + 9]
        values, _ = lowest_eigenpairs(matrix, count, guess=guess, accuracy=1e-5)
        np.testing.assert_allclose(values[:count], right[:count], atol=1e-3)


def test_a_guess_may_repeat_a_vector():
    matrix = on_ring("(1 + 0.1*{i})*X{i} + Z{i}*Z{j}")
    right, vectors = np.linalg.eigh(matrix.toarray())
    values, _ = lowest_eigenpairs(matrix, 8, guess=vectors[:, [*range(13), 12]], complete=True)
    np.testing.assert_allclose(values[:8], right[:8], atol=1e-9)


@pytest.mark.parametrize("form", [BitFlips.of, SparseRows])
def test_both_forms_of_a_matrix_give_its_polynomials(form):
    random = np.random.default_rng(0)
    rows, masks = np.arange(128), [*range(17), 37, 64, 127, 5]  # the last stands twice in each row
    entries = random.uniform(-0.08, 0.08, (128, len(masks)))
    entries[:, 1:15] = entries[0, 1:15]
    places = (rows[:, None] ^ masks).ravel(), len(masks) * np.arange(129)
    matrix = sparse.csr_array((entries.ravel(), *places))
    vectors, levels = random.normal(size=(19, 128)), random.uniform(-1, 1, 19)
    degrees, residuals = np.arange(19) % 6, np.empty_like(vectors)
    norms = form(matrix).residuals(vectors, levels, residuals)
    np.testing.assert_allclose(norms, np.linalg.norm(residuals, axis=1))
    np.testing.assert_allclose(
        residuals, vectors @ matrix.T - levels[:, None] * vectors, atol=1e-14
    )

    x = 0.6 * matrix.toarray() + 0.1 * np.eye(128)
    powers = [np.eye(128), x]
    while len(powers) < 6:
        powers.append(2 * x @ powers[-1] - powers[-2])
    right = [powers[degree] @ vector for degree, vector in zip(degrees, vectors, strict=True)]
    heights = np.polynomial.chebyshev.chebvander(0.6 * levels + 0.1, 5) / [2, 1, 1, 1, 1, 1]
    form(matrix).filter(vectors, residuals, 1.2, 0.2, heights.copy(), degrees)
    np.testing.assert_allclose(vectors, right, atol=2e-5)

import itertools
import pickle

import dimod
import numpy as np
import pytest
from scipy.linalg import expm

from hoqst_hpc.errors import InputError
from hoqst_hpc.model.anneal import anneal_stages
from hoqst_hpc.model.ising import Ising
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.observables import Distribution
from hoqst_hpc.solvers.solve import solve

LABELS = [7, "q10", "q2", (0, 1), -1]


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
@pytest.mark.parametrize("seed", range(5))
def test_energies_and_ground_states_agree_with_dimod(vartype, seed):
    rng = np.random.default_rng(seed)
    h = {label: rng.integers(-1, 2) / 10 for label in LABELS[1:]}
    couplings = {pair: rng.integers(-1, 2) / 10 for pair in itertools.permutations(LABELS, 2)}
    bqm = dimod.BQM(h, couplings, 0.7, vartype)
    problem = Ising(h, couplings, offset=0.7, vartype=bqm.vartype)

    samples = [problem.sample(f"{state:05b}") for state in range(32)]
    np.testing.assert_allclose(problem.energies, [bqm.energy(x) for x in samples], atol=1e-12)
    lowest = dimod.ExactSolver().sample(bqm).lowest().samples()
    assert set(problem.ground_states) == {problem.bitstring(dict(sample)) for sample in lowest}
    spins = bqm.change_vartype("SPIN", inplace=False)
    assert dict(problem.h) == pytest.approx(dict(spins.linear))


def test_labels_are_sorted_naturally():
    assert Ising(dict.fromkeys(LABELS, 1)).labels == (-1, 7, "q2", "q10", (0, 1))


def test_a_positive_field_favours_the_bit_one():
    assert Ising([1.0, -1.0]).ground_states == ("10",)
    assert Ising([1.0, -1.0]).sample("10") == {0: -1, 1: 1}


def test_a_qubo_has_its_linear_terms_on_the_diagonal():
    problem = Ising(J={("x", "x"): -1, ("y", "y"): -1, ("x", "y"): 2}, vartype="binary")
    assert [problem.sample(bits) for bits in problem.ground_states] == [
        {"x": 1, "y": 0},
        {"x": 0, "y": 1},
    ]
    assert problem.energies.min() == -1


def test_rounding_in_a_file_does_not_split_ground_states():
    assert len(Ising({0: 1e-4}, {(0, 1): -1}).ground_states) == 1
    assert len(Ising({0: 1 / 3, 1: -0.333333}, {(0, 1): -1}).ground_states) == 2


def test_an_anneal_matches_a_product_of_exponentials():
    problem = Ising({"a": 0.3, "b": -0.1}, {("a", "b"): 0.5}, offset=2.0)
    points = [[0, 0], [0.001, 0.6], [0.002, 0.6], [0.0025, 1]]
    model = Model(problem.hamiltonian, "++", anneal_stages(points), schedule="linear")
    observables = {"ok": problem.success, "E": problem.energy, "P": Distribution()}
    result = solve(model, "schrodinger", observables=observables)

    x, z, one = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2)
    cost = 0.3 * np.kron(z, one) - 0.1 * np.kron(one, z) + 0.5 * np.kron(z, z)
    ket, step = np.full(4, 0.5), 2.5 / 2000
    for s in np.interp(step * (np.arange(2000) + 0.5), [0, 1, 2, 2.5], [0, 0.6, 0.6, 1]):
        hamiltonian = -(1 - s) * (np.kron(x, one) + np.kron(one, x)) + s * cost
        ket = expm(-2j * np.pi * step * hamiltonian) @ ket
    expected = np.abs(ket) ** 2
    np.testing.assert_allclose(result.P, expected, atol=1e-5)
    assert float(result.ok) == pytest.approx(expected[0b10], abs=1e-5)
    assert float(result.E) == pytest.approx(expected @ np.diag(cost) + 2, abs=1e-5)


def test_survives_pickling():
    problem = Ising({"a": 1}, {("a", "b"): -2}, offset=0.5, vartype="BINARY")
    copy = pickle.loads(pickle.dumps(problem))
    np.testing.assert_array_equal(copy.energies, problem.energies)
    assert copy.sample("01") == problem.sample("01")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ising({0: float("nan")}), "finite"),
        (lambda: Ising({}, {(0, 0): 1}), "couple to itself"),
        (lambda: Ising({}, {0: 1}), "pair of labels"),
        (lambda: Ising(), "0 variables"),
        (lambda: Ising([1] * 5000), "5,000 variables"),
        (lambda: Ising([1], vartype="spins"), "Did you mean 'SPIN'"),
        (lambda: Ising([1]).bitstring({0: 0}), "give it 1 or -1"),
        (lambda: anneal_stages([[1, 0], [2, 1]]), "start it at 0"),
        (lambda: anneal_stages([[0, 0], [5, 0.5], [2, 1]]), "make them increase"),
        (lambda: anneal_stages([[0, 0], [0, 1]]), "make them increase"),
        (lambda: anneal_stages([[0, 0], [1, 20]]), "at most 1"),
        (lambda: anneal_stages([0, 1]), "two or more points"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()

import numpy as np
import pytest
from scipy import linalg, sparse
from support.local_reference import chain
from support.truncation import always_truncated  # noqa: F401

import hoqst_hpc as hq
from hoqst_hpc.numerics.eigen import lowest_with_residuals
from hoqst_hpc.solvers.truncated import levels

quiet = pytest.mark.filterwarnings("ignore::hoqst_hpc.HoqstWarning")


@quiet
@pytest.mark.parametrize("equation", ["ame", "one_sided_ame"])
def test_few_levels_give_the_full_answer_and_keep_the_symmetry(equation):
    observables = {"up": hq.Population("0000"), "down": hq.Population("1111"), "G": hq.Level(0)}
    full = hq.solve(chain(4, 20), equation, observables, samples=3, tolerance=1e-5)
    few = hq.solve(chain(4, 20), equation, observables, samples=3, levels=7, tolerance=1e-5)
    doubt = few.lost_population + few.truncation_error
    assert abs(few.G - full.G).max() < doubt < 1e-3
    assert few.up[-1] == pytest.approx(full.up[-1].item(), abs=5e-5)
    assert few.up[-1] == pytest.approx(few.down[-1].item(), abs=1e-6)


@quiet
def test_six_qubits_agree_with_the_untruncated_result():
    result = hq.solve(chain(6), "ame", {"P": hq.Population("0" * 6)}, levels=10)
    assert result.P.item() == pytest.approx(0.499618, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*out of its range")
def test_lost_population_is_recorded_and_not_renormalised():
    with pytest.warns(hq.HoqstWarning, match="was lost"):
        result = hq.solve(chain(5, 1), "ame", levels=4)
    assert result.lost_population > 0.1
    assert np.trace(result.rho).real == pytest.approx(1 - result.lost_population.item(), abs=1e-12)


@quiet
def test_excitation_beyond_the_levels_shows_in_the_estimate():
    model = hq.Model("-0.1*(Z0 + Z1 + Z2)", "000", 5, hq.Noise("X", hq.Ohmic(1e-3, 4, 40)))
    ground = {"P": hq.Population("000")}
    few = hq.solve(model, "ame", ground, levels=2)
    error = abs(few.P - hq.solve(model, "ame", ground).P)
    assert 1e-3 < error < few.truncation_error < 5 * error


@quiet
def test_a_large_sparse_system_with_a_pulse_and_a_users_eigensolver():
    size = 300
    hopping = sparse.diags_array([-np.ones(size - 1)] * 2, offsets=[1, -1])
    x = np.linspace(-1, 1, size)
    terms = [20 * hopping, sparse.diags_array(200 * x**2), ("s", sparse.diags_array(20 * x))]
    stages = [hq.Stage(10), hq.Stage(10, pulse=sparse.diags_array(np.exp(0.2j * x)))]
    model = hq.Model(terms, "ground", stages, energy_unit="rad/ns")
    position = {"x": sparse.diags_array(x)}
    expected = hq.solve(model, "schrodinger", position, samples=5).x

    def tridiagonal(matrix, count):
        bands = matrix.diagonal(), matrix.diagonal(1)
        return linalg.eigh_tridiagonal(*bands, select="i", select_range=(0, count - 1))

    for eigensolver in (None, tridiagonal):
        few = hq.solve(model, "schrodinger", position, samples=5, levels=6, eigensolver=eigensolver)
        np.testing.assert_allclose(few.x, expected, atol=1e-6)


@pytest.mark.parametrize("field", ["6*s", "24*s*(1 - s)"])
def test_levels_between_known_times_include_those_that_dive_in_from_another_sector(field):
    # Z8 is conserved, and the field brings its upper sector down through the other.
    driver = " + ".join(f"{0.1 + 0.013 * i}*X{i} + 0.05*s*Z{i}*Z{(i + 1) % 8}" for i in range(8))
    model = hq.Model(f"{driver} + (3 - {field})*Z8", "0" * 9, 1)
    hamiltonian = model.segments[0].hamiltonian
    path = levels.LevelPath(hamiltonian, 20, None, share=False)
    for time in (0.0, 1.0, 0.5, 0.25, 0.75, 0.375, 0.4375, 0.46875, 0.125, 0.1875, 0.15625):
        found = path.at(time, np.array([1e-9] * 10 + [1e-7]))
        right = np.linalg.eigvalsh(hamiltonian(time))[:20]
        np.testing.assert_allclose(found.energies[:20], right, atol=1e-7)
        vectors = found.vectors
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-10)


def signature(core, duration):
    """The quantum signature problem: a ring of `core` qubits, each with an ancilla."""
    terms = [f"Z{core + i} - Z{i} - Z{i}*Z{(i + 1) % core} - Z{i}*Z{core + i}" for i in range(core)]
    driver = " + ".join(f"X{i}" for i in range(2 * core))
    hamiltonian = f"-a(s)*({driver}) + b(s)*({' + '.join(terms)})"
    noise = hq.Noise("Z", hq.Ohmic(1.27e-4, 4, 17))
    return hq.Model(hamiltonian, "ground", duration, noise, schedule="dwave-two")


@quiet
def test_the_isolated_state_of_the_signature_problem_is_not_mixed_with_the_cluster():
    # The expected value is that of a plain rate equation over all 256 levels.
    isolated = {"P": hq.Population("1" * 8)}
    result = hq.solve(signature(4, 20_000), "ame", isolated, levels=22, tolerance=1e-4)
    assert result.P.item() == pytest.approx(0.002639, abs=3e-5)
    assert result.lost_population + result.truncation_error < 2e-3


@quiet
def test_a_symmetry_that_is_no_flip_is_kept():
    ring = "Z0*Z1 + Z1*Z2 + Z2*Z3 + Z3*Z4 + Z4*Z0 + 0.3*(Z0 + Z1 + Z2 + Z3 + Z4)"
    noise = hq.Noise("Z", hq.Ohmic(1e-3, 4, 20))
    model = hq.Model(f"-(1.1 - s)*(X0 + X1 + X2 + X3 + X4) + s*({ring})", "ground", 20, noise)
    spins = {f"Z{i}": f"Z{i}" for i in range(5)}
    result = hq.solve(model, "ame", spins, levels=7, tolerance=1e-4)
    assert np.ptp([result[name].item() for name in spins]) < 1e-7


@quiet
def test_transitions_of_equal_frequency_interfere_as_in_the_full_equation():
    # Independent qubits: qubit 0 keeps its coherence when another decays, only because its gap is
    # the same, to `secular_tolerance`, whatever the others' state.
    fields = "-(1 + s)*X0 - Z0 - 1.2*Z1 - 0.7*s*X1 - 9*Z2 - 10*Z3 - 11*Z4 - 2*s*(X2 + X3 + X4)"
    model = hq.Model(fields, "01000", 10, hq.Noise("X1", hq.Ohmic(2e-3, 4, 10), lamb_shift=False))
    alone = hq.solve(hq.Model("-(1 + s)*X0 - Z0", "0", 10), "schrodinger", {"Y": "Y0"})
    few = hq.solve(model, "ame", {"Y": "Y0"}, levels=4, tolerance=1e-4)
    assert abs(alone.Y) > 0.1
    assert few.Y.item() == pytest.approx(alone.Y.item(), abs=3e-3)


@quiet
def test_a_second_point_of_a_sweep_finds_no_levels_again(monkeypatch):
    def solve(duration):
        model = hq.Model(f"-(1.03 - s)*({driver}) - s*({fields})", "ground", duration)
        return hq.solve(model, "schrodinger", {"Z": "Z0"}, levels=3, tolerance=1e-3)

    def counted(*arguments):
        calls.append(1)
        return lowest_with_residuals(*arguments)

    driver = " + ".join(f"X{i}" for i in range(9))
    fields, calls = " + ".join(f"{1 + 0.13 * i}*Z{i}" for i in range(9)), []
    monkeypatch.setattr(levels, "lowest_with_residuals", counted)
    solve(50)
    first = len(calls)
    assert solve(70).Z > 0.99
    assert len(calls) - first < first / 4

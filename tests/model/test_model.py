import numpy as np
import pytest
from scipy import sparse
from support.local_reference import word

import hoqst_hpc as hq

X, Z = word("X"), word("Z")
BATH = hq.Ohmic(1e-3, 4, 16)


def final_state(hamiltonian, equation):
    noise = hq.Noise([Z], BATH) if equation != "schrodinger" else []
    model = hq.Model(hamiltonian, "+", 3, noise)
    return hq.solve(model, equation, tolerance=1e-8, positivity="ignore").rho.values


@pytest.mark.filterwarnings("ignore:.*out of its range")
@pytest.mark.parametrize("equation", ["schrodinger", "ame", "one_sided_ame", "redfield"])
@pytest.mark.parametrize(
    ("text", "other"),
    [
        ("X0 + Z0", X + Z),
        ("X0 + Z0", sparse.csr_array(X + Z)),
        ("X0 + Z0", lambda t: X + Z),
        ("(1 - s)*X0 + s*Z0", [(lambda s: 1 - s, X), (lambda t: t / 3, sparse.csr_array(Z))]),
        ("(1 - s)*X0 + s*Z0", lambda s: (1 - s) * X + s * Z),
        ("X0 + max(s, 0.4)*Z0", [X, (lambda s: max(s, 0.4), "Z0")]),
    ],
    ids=["dense", "sparse", "constant function", "pairs", "matrix function", "scalar function"],
)
def test_every_form_of_a_hamiltonian_gives_one_answer(text, other, equation):
    np.testing.assert_allclose(final_state(other, equation), final_state(text, equation), atol=1e-7)


def test_large_sparse_and_dense_matrices_give_one_answer():
    hopping = sparse.diags_array([np.ones(199), np.ones(199)], offsets=[1, -1])
    forms = [[hopping, ("s", sparse.diags_array(np.arange(200) / 50))]]
    forms.append([forms[0][0].toarray(), ("s", forms[0][1][1].toarray())])
    start = np.eye(200)[100]
    first, second = (hq.solve(hq.Model(form, start, 2), "schrodinger").rho for form in forms)
    assert first[100, 100].real < 0.1
    np.testing.assert_allclose(first, second, atol=1e-9)


def test_controls_ramp_and_hold():
    stages = [hq.Stage(2, {"g": (0, 4), "s": 1}), hq.Stage(0, {"s": (1, 3)}), hq.Stage("1 us")]
    model = hq.Model("g*X0 + s*Z0", "0", stages, energy_unit="rad/ns")
    np.testing.assert_allclose(model.segments[0].hamiltonian(0.5), X + Z)
    np.testing.assert_allclose(model.segments[2].hamiltonian(7.0), 4 * X + 3 * Z)
    assert (model.duration, model.locate(2.0)) == (1002, (2, 0.0))


def test_energies_in_gigahertz_get_two_pi_and_couplings_do_not():
    (segment,) = hq.Model("Z0", "0", 1, hq.Noise("X0", BATH)).segments
    np.testing.assert_allclose(segment.hamiltonian(0.0), 2 * np.pi * Z)
    np.testing.assert_allclose(segment.channels[0].operators[0](0.0), X)


def test_the_polaron_transform_moves_the_tunnelling_into_the_couplings():
    noise = hq.Noise("Z0", hq.Ohmic(0.5, 4, 12), polaron=True)
    (segment,) = hq.Model("s*X0 + X1 + Z0*Z1", "00", 2, noise, energy_unit="rad/ns").segments
    np.testing.assert_allclose(segment.hamiltonian(1.0), word("IX") + word("ZZ"))
    couplings = [operator(1.0) for operator in segment.channels[0].operators]
    np.testing.assert_allclose(couplings, [word("XI") / 2, word("YI") / 2])


POLARON = hq.Noise("Z", BATH, polaron=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hamiltonian": "Sp0"}, "hamiltonian: the operator is not Hermitian"),
        ({"hamiltonian": "Z0 + exp(-(t - 0.3)**2/1e-9)*Sp0"}, "not Hermitian"),
        ({"hamiltonian": "X2"}, "qubit 2, but there are 2"),
        ({"hamiltonian": "x0"}, "Did you mean 'X0'"),
        ({"hamiltonian": "sin(X0)"}, "into a function"),
        ({"hamiltonian": "X0*sqrt(s - 0.5)"}, "NaN"),
        ({"hamiltonian": np.full((4, 4), np.nan)}, "NaN"),
        ({"hamiltonian": np.eye(3)}, "dimension 3"),
        ({"hamiltonian": [(lambda time: time, "X0")]}, "'time' is neither"),
        ({"hamiltonian": [["X0", "Z0"]]}, "pairs"),
        ({"hamiltonian": "a(s)*X0"}, "needs a schedule"),
        ({"hamiltonian": "a(2*s)*X0", "schedule": "linear"}, "s reaches 2"),
        ({"schedule": "linear", "energy_unit": "rad/ns"}, "remove one"),
        ({"initial": "0", "qubits": 2}, "initial: .*one character for each qubit"),
        ({"initial": [1, 1, 0, 0]}, "norm"),
        ({"initial": np.diag([2, -1, 0, 0])}, "positive"),
        ({"qubits": 400}, "limit is 20"),
        ({"stages": -1}, r"stages\[0\].duration: got -1"),
        ({"stages": "3 GHz"}, "not a time"),
        ({"stages": hq.Stage(1, pulse="X0 + Z0")}, "not unitary"),
        ({"hamiltonian": "g*X0", "stages": [hq.Stage(1), hq.Stage(1, {"g": 1})]}, "no value yet"),
        ({"parameters": {"t": 1}}, "rename"),
        ({"noise": hq.Noise(["Z0", "Sp1"], BATH)}, r"noise\[0\].operators\[1\]: .*not Hermitian"),
        ({"noise": hq.Noise("Z0", hq.HybridOhmic(1e-3, 4, 16, 3))}, "polaron = true"),
        ({"noise": hq.Noise("X0", BATH, polaron=True)}, "one qubit's Z"),
        ({"noise": POLARON, "hamiltonian": "X0*X1"}, "two polaron qubits"),
        ({"noise": [POLARON, hq.Noise("X0", BATH)]}, "flips a polaron qubit"),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(hq.InputError, match=message):
        hq.Model(**{"hamiltonian": "X0 + Z1", "initial": "00", "stages": 1} | changes)


@pytest.mark.parametrize("field", ["s", "t"])
def test_pauses_in_the_polaron_frame_keep_their_own_length_and_time(field):
    noise = hq.Noise("Z0", hq.HybridOhmic(1e-2, 4, 12, 3), polaron=True, lamb_shift=False)
    stages = [hq.Stage(2, {"s": 0.5}), hq.Stage(3)]
    model = hq.Model(f"0.01*X0 + {field}*Z0", "0", stages, noise, energy_unit="rad/ns")
    for segments in (model.segments, model.snapshot.segments):
        assert [segment.duration for segment in segments] == [2, 3]
        fields = [segment.hamiltonian(1.0)[0, 0] for segment in segments]
        assert fields == pytest.approx([0.5, 0.5] if field == "s" else [1, 3])

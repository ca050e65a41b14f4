"""Loops, indices, subsystems that are not qubits, and states that fit any size."""

import numpy as np
import pytest
import qutip
from scipy import sparse

import hoqst_hpc as hq
from hoqst_hpc.model.expressions import evaluate


def matrix(text, time=0.0, **keywords):
    model = hq.Model("0", "0*", 2, hq.Noise([text], hq.Lindblad(1)), **keywords)
    (jump,) = model.segments[0].jumps
    return jump(time)


@pytest.mark.parametrize(
    "text",
    [
        "sum(i*i for i in range(N))",
        "prod(i + 0.5 for i in range(1, N, 2))",
        "sum(i*j for i in range(N) for j in range(i + 1, N))",
        "sum(sum(i - j for j in range(i)) for i in range(N - 1, 0, -1))",
        "sum([2**i for i in range(N) if i % 2 == 0 and i != 2])",
        "sum(2**i for i in range(N) if i == 0 or 1 < i <= 3 and i % 2 or i > 3 if i != 1)",
        "sum(2**i for i in range(N) if i >= len(J) or J[i] < 0)",
        "sum(2**i for i in range(3) if J[i] + 1)",
        "sum(J[(i + 1) % len(J)]*i for i in range(N))",
        "sum(i*x for i, x in edges) + sum(x for x in J) + edges[1][0]",
        "sum(i for i in range(0)) + prod(i for i in range(0))",
        "7 // 2 * 3 + -7 % 3 + 2*N % 4 / 2",
        "sum(i for i in range(i)) + i",
        "sum(sum(i for i in range(i)) for i in range(N))",
        "(N > 5) + 2*(N >= 5) + 4*(N < 5) + 8*(N <= 5) + 16*(N > 4)",
    ],
)
def test_loops_and_indices_mean_what_they_do_in_python(text):
    parameters = {"N": 5, "i": 3, "J": [0.5, -1, 2], "edges": [[1, 2], [3, 4]]}
    expected = eval(text, {"prod": lambda items: np.prod(list(items)), **parameters})
    assert evaluate(text, parameters) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "written_out"),
    [
        ("sum(J[i]*Z[i]*Z[(i + 1) % N] for i in range(N))", "Z0*Z1 + 2*Z1*Z2 - Z2*Z0"),
        ("prod(X[i] for i in range(N))", "X0*X1*X2"),
        ("prod(X[0] + i*Z[0] for i in range(N))", "X0*(X0 + Z0)*(X0 + 2*Z0)"),
        ("sum(cos(i*t)*Y[i] for i in range(N))", "Y0 + cos(t)*Y1 + cos(2*t)*Y2"),
        ("dag(exp(1j*t)*Sp[0]*Y[1])", "exp(-1j*t)*Sm0*Y1"),
    ],
)
def test_loops_over_operators(text, written_out):
    keywords = {"qubits": "N", "parameters": {"N": 3, "J": [1, 2, -1]}, "time": 0.7}
    np.testing.assert_allclose(
        matrix(text, **keywords), matrix(written_out, **keywords), atol=1e-14
    )


def named_operators(size):
    ladder = {"a": qutip.destroy(size), "adag": qutip.create(size), "n": qutip.num(size)}
    spin = {
        f"J{name}": qutip.jmat((size - 1) / 2, axis)
        for name, axis in zip("xyzpm", "xyz+-", strict=True)
    }
    paulis = {
        "X": qutip.sigmax(),
        "Y": qutip.sigmay(),
        "Z": qutip.sigmaz(),
        "Sp": qutip.sigmap(),
        "Sm": qutip.sigmam(),
    }
    return ladder | spin | (paulis if size == 2 else {})


@pytest.mark.parametrize("dims", [[3, 2, 4], [2, 2], [13, 2, 6]], ids=str)
def test_random_polynomials_equal_qutips(dims):
    random = np.random.default_rng(1)
    known = {
        f"{name}{site}": qutip.expand_operator(local, dims, site).full()
        for site, size in enumerate(dims)
        for name, local in named_operators(size).items()
    }
    whole = random.normal(size=known["n0"].shape)
    local = random.normal(size=(dims[-1],) * 2) * 1j
    known |= {"M": whole, "S": whole.T, "dag(M)": whole.T}
    known[f"on(L, {len(dims) - 1})"] = np.kron(np.eye(len(whole) // dims[-1]), local)
    known["P[0, 1, 0]"] = np.kron(
        qutip.projection(dims[0], 1, 0).full(), np.eye(len(whole) // dims[0])
    )
    parameters = {"M": whole, "S": sparse.csr_array(whole.T), "L": local}
    names = [*known, *random.choice(list(known), 5 * 30 - len(known))]
    for p, q, r, u, v in np.reshape(names, (-1, 5)):
        expected = (known[p] + 0.3 * known[q]) @ np.linalg.matrix_power(known[r] - 2j * known[u], 3)
        got = matrix(
            f"({p} + t*{q})*({r} - 2j*{u})**3 + {v}", 0.3, dims=dims, parameters=parameters
        )
        np.testing.assert_allclose(got, expected + known[v], atol=1e-11 * (1 + abs(expected).max()))


def test_a_power_of_twenty_spins_is_one_diagonal():
    scope = hq.Model("0", "0*", 1, qubits=20, parameters={"N": 20}).scope
    ((_, power),) = scope.operator("(sum(Z[i] for i in range(N))/N)**11").terms
    expected = (1 - np.bitwise_count(np.arange(2**20)) / 10) ** 11
    assert power.nnz <= 2**20
    np.testing.assert_allclose(power.diagonal(), expected, atol=1e-14)


def test_a_collective_spin_anneals_as_its_qubits_do():
    def magnetisation(x, z, **size):
        model = hq.Model(f"-(1 - s)*{x} - s*N*({z}/N)**3", "ground", 1, parameters={"N": 5}, **size)
        return hq.solve(model, "schrodinger", {"m": f"{z}/N"}).m.item()

    qubits = magnetisation("sum(X[i] for i in range(N))", "sum(Z[i] for i in range(N))")
    assert magnetisation("2*Jx0", "(2*Jz0)", dims="N + 1") == pytest.approx(qubits, abs=1e-5)


def test_a_transmon_and_a_resonator_agree_with_qutip():
    text = "-0.1*n0*(n0 - 1) + 0.05*n1 + 0.02*(adag0*a1 + a0*adag1)"
    model = hq.Model(text, "20", 20, hq.Noise("a", hq.Lindblad(0.01)), dims=[3, 4])
    wanted = {
        "P": hq.Distribution(),
        "low": hq.Probability(["00", "0*", "10"]),
        "p": hq.Population("11"),
    }
    result = hq.solve(model, "lindblad", wanted, states=True)
    a, b = qutip.destroy(3) & qutip.qeye(4), qutip.qeye(3) & qutip.destroy(4)
    energy = -0.1 * a.dag() ** 2 * a**2 + 0.05 * b.dag() * b + 0.02 * (a.dag() * b + a * b.dag())
    start, options = qutip.basis([3, 4], [2, 0]), {"atol": 1e-10, "rtol": 1e-9}
    final = qutip.mesolve(
        2 * np.pi * energy, start, [0, 20], [a / 10, b / 10], options=options
    ).states[-1]
    populations = final.diag().reshape(3, 4)
    np.testing.assert_allclose(hq.partial_trace(result, 1), final.ptrace(1).full(), atol=2e-6)
    assert result.P.sel(bitstring="11") == result.p == pytest.approx(populations[1, 1], abs=2e-6)
    assert result.low.item() == pytest.approx(populations[:2, 0].sum(), abs=2e-6)
    assert model.with_noise([]).dims.labels() == model.dims.labels()


def test_a_loop_lists_separate_noise_operators():
    noise = hq.Noise("Z[i]*Z[i + 1] for i in range(2)", hq.Lindblad(1))
    jumps = hq.Model("X0", "000", 1, noise).segments[0].jumps
    for jump, text in zip(jumps, ["Z0*Z1", "Z1*Z2"], strict=True):
        np.testing.assert_array_equal(jump(0.0), matrix(text, qubits=3))


@pytest.mark.parametrize(
    ("short", "spelled"),
    [
        ("+*", "+++++"),
        ("10*", "10000"),
        ("0*1", "00001"),
        ("(01)*", "01010"),
        ("1{N // 2} -* [N - 4]", "11--1"),
        ("(+0){2}1", "+0+01"),
    ],
)
def test_states_need_not_spell_out_the_size(short, spelled):
    model = hq.Model("sum(Z[i] for i in range(N))", short, 1, parameters={"N": 5})
    np.testing.assert_array_equal(model.initial, hq.Model("Z0", spelled, 1).initial)


def test_a_matrix_that_is_switched_off_is_no_coefficient():
    noise = hq.Noise(["V", "g*cos(t)*V"], hq.Lindblad(1))
    model = hq.Model("Z0", "0", 1, noise, parameters={"V": np.eye(2, k=1), "g": 0})
    assert [jump(0.0).sum() for jump in model.segments[0].jumps] == [1, 0]


@pytest.mark.parametrize(
    "text",
    [
        "sum(h[i]*Z[i] for i in range(3))",
        "sum((i < 1)*Z[i]*Z[i + 1] for i in range(2))",
        "X0 + g*on(L, 2)",
    ],
)
def test_a_weight_of_zero_does_not_decide_the_size(text):
    parameters = {"h": [1, 2, 0], "g": 0, "M": np.eye(8), "L": np.eye(2)}
    with pytest.raises(hq.InputError, match="qubit 2 has the weight 0"):
        hq.Model(text, "0*1", 1, parameters=parameters)
    for clear in (f"{text} + X2", f"{text} + g*M"):
        assert hq.Model(clear, "0*1", 1, parameters=parameters).qubits == 3
    assert hq.Model(text, "001", 1, parameters=parameters).qubits == 3


def test_four_levels_are_not_taken_for_two_qubits_by_a_ladder_operator():
    def number(initial, **size):
        model = hq.Model(np.diag([0, 1, 2, 3]), initial, 1, **size)
        return hq.solve(model, "schrodinger", {"n": "n[0]"}).n.item()

    top = np.eye(4)[3]
    with pytest.raises(hq.InputError, match="Set `dims`, to 4"):
        number(top)
    with pytest.raises(hq.InputError, match="Set `dims`, to 8"):
        hq.Model("H + X0*(a[1] + adag[1])", "ground", 1, parameters={"H": np.eye(8)})
    found = [number(top, dims=4), number(top, qubits=2), number("11")]
    assert found == pytest.approx([3, 1, 1])


def test_a_matrix_with_the_name_of_a_pauli_is_the_noise_operator():
    collective = matrix("Sm0 + Sm1", qubits=2)
    np.testing.assert_array_equal(matrix("Sm", qubits=2, parameters={"Sm": collective}), collective)
    for other in (3, [1, 2]):
        np.testing.assert_array_equal(
            matrix("Z", qubits=1, parameters={"Z": other}), [[1, 0], [0, -1]]
        )


def test_a_number_that_hides_a_noise_operator_is_reported():
    with pytest.warns(hq.HoqstWarning, match=r"write 'Jz\[i\] for i in range\(2\)'"):
        matrix("Jz", dims=[3, 3], parameters={"Jz": 0.5})


@pytest.mark.parametrize("weight", ["len(edges)", "sum(i + 1/2 for i, j in edges)"])
def test_a_list_of_two_pairs_is_no_matrix_where_it_is_counted(weight):
    noise = hq.Noise((weight, "Z0"), hq.Lindblad(1))
    model = hq.Model("Z0", "0", 1, noise, parameters={"edges": [[0, 1], [1, 2]]})
    (jump,) = model.segments[0].jumps
    np.testing.assert_array_equal(jump(0.0), [[2, 0], [0, -2]])


def test_a_polaron_qubit_may_follow_other_subsystems():
    def relaxed(text, initial, **size):
        noise = hq.Noise("Z", hq.Ohmic(0.05, 4, 20), polaron=True)
        model = hq.Model(text, initial, 200, noise, **size)
        return hq.solve(model, "ame", {"p": hq.Population(initial)}).p.item()

    alone = relaxed("0.02*X0 + 0.7*Z0", "0")
    assert alone < 0.95
    beside = relaxed("0.02*X1 + (0.3 + 0.2*n0)*Z1", "20", dims=[3, 2])
    assert beside == pytest.approx(alone, abs=2e-6)
    with pytest.raises(hq.InputError, match="qubits last"):
        relaxed("0.02*X0 + (0.3 + 0.2*n1)*Z0", "02", dims=[2, 3])


def test_high_levels_take_brackets():
    assert hq.Model("n0", "[12] 1", 1, dims=[20, 2]).initial[25] == 1


@pytest.mark.parametrize("as_control", [False, True])
@pytest.mark.parametrize("name", "sum prod N n0 a0 X Z i range Jz Jz0 len real P on for a".split())  # noqa: SIM905
def test_parameters_and_controls_keep_their_names(name, as_control):
    stage, parameters = (
        hq.Stage(1, {name: 3} if as_control else {}),
        {} if as_control else {name: 3},
    )
    text = f"{name}*sum(Z[i] for i in range(1))"
    model = hq.Model(text, "0", stage, parameters=parameters, dims=[2], energy_unit="rad/ns")
    np.testing.assert_array_equal(model.segments[0].hamiltonian(0.0), np.diag([3, -3]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hamiltonian": "sum(Z[0] for i in range(10**9))"}, "Shorten their ranges"),
        ({"hamiltonian": "sum(Z[0] for i in range(10**300))"}, "Shorten their ranges"),
        (
            {"hamiltonian": "sum(1 for i in range(999) for j in range(999) for k in range(999))"},
            "Shorten",
        ),
        ({"hamiltonian": "sum(X[i] for i in range(20))**5", "qubits": 20}, "limit|shorten"),
        ({"hamiltonian": "Z0**1e9"}, "whole powers"),
        ({"hamiltonian": "sum(Z[i + 1] for i in range(2))"}, "qubit 2, but there are 2"),
        ({"hamiltonian": "Z[-1]"}, "numbered from 0"),
        ({"hamiltonian": "sum(Z[i - 1] for i in range(2))"}, "wrap the index"),
        ({"hamiltonian": "sum(Z[i] for i in [0, 1])"}, "parameter that holds a list"),
        ({"hamiltonian": "sum(Z[i] for i in range(2) if not i)"}, "such as i != j"),
        ({"hamiltonian": "sum(Z[i] for i in range(2) if (i or i))"}, "outside brackets"),
        ({"hamiltonian": "sum(Z[i] for i in range(2) if i/i > 0)"}, "condition gives NaN"),
        ({"hamiltonian": "sum(Z[i] for i in sites)"}, "a list or a matrix, not sites"),
        ({"hamiltonian": "Z[1/2]"}, "whole number"),
        ({"hamiltonian": "Z[t]"}, "uses 't'"),
        ({"hamiltonian": "J[2]*Z0"}, r"there is no J\[2\]"),
        ({"hamiltonian": "J[-1]*Z0"}, r"there is no J\[-1\]"),
        ({"hamiltonian": "J*Z0"}, r"An entry is J\[i\]"),
        ({"hamiltonian": "K[0]*Z0"}, "neither a list nor an operator"),
        ({"hamiltonian": "Z[i] for i in range(2)"}, "Use sum"),
        ({"hamiltonian": "n0*Z0"}, "'n0' is not a parameter"),
        ({"hamiltonian": "n[0] + X[0]", "qubits": None}, "Set `dims`"),
        ({"hamiltonian": "X0", "qubits": None, "dims": [3, 2]}, "needs a qubit"),
        ({"qubits": None, "dims": [10**6, 10**6]}, "limit"),
        ({"dims": [3, 2]}, "Give only `dims`"),
        ({"initial": "0{10**12}"}, "describes"),
        ({"initial": "0*1*"}, "twice"),
        ({"initial": "02"}, "levels run from 0 to 1"),
        ({"initial": "0*N"}, "not a state"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_slips_and_hostile_sizes_are_refused(changes, message):
    given = {"hamiltonian": "Z0", "initial": "0*", "stages": 1, "qubits": 2}
    with pytest.raises(hq.InputError, match=message):
        hq.Model(**given | changes, parameters={"J": [1, 2]})

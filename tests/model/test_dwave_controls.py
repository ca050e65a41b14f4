"""Anneal offsets and h gain, against D-Wave's formulas integrated with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support.local_reference import word
from support.workflows import write_workflow

import hoqst_hpc as hq
from hoqst_hpc.workflow.load import load_workflow

H, J = {"p": 0.3, "q": -0.2, "r": 0.0}, {("p", "q"): -1.0, ("q", "r"): 0.5, ("p", "r"): 0.2}
OFFSETS = {"p": 0.1, "r": -0.15}
ANNEAL = [[0, 0], [0.0008, 0.45], [0.0012, 0.45], [0.002, 1]]
GAINS = [[0, 1], [0.0005, 2], [0.0012, -1], [0.002, 0.5]]

WORKFLOW = f"""
[parameters]
delay = -0.15

[schedule]
file = "device.csv"
anneal_schedule = {ANNEAL}

[problem]
h = {{ p = 0.3, q = -0.2 }}
J = [["p", "q", -1], ["q", "r", 0.5], ["p", "r", 0.2]]
anneal_offsets = {{ p = 0.1, r = "delay" }}
h_gain_schedule = [[0, 1], ["0.5 ns", 2], [0.0012, -1], [0.002, 0.5]]

[system]
initial = "+*"

[solver]
equation = "schrodinger"
"""


def big_a(s):
    return 3 * (1 - s) ** 2


def big_b(s):
    return 0.1 + 2 * s**2


def bias(s):
    return s + 0.1 * np.sin(2 * np.pi * s)


def reference_hamiltonian(t, bias=bias):
    s, gain = (np.interp(t / 1000, *np.transpose(points)) for points in (ANNEAL, GAINS))
    own = {}
    for label in H:
        c = bias(s) + OFFSETS.get(label, 0)
        own[label] = brentq(lambda x, c: bias(x) - c, 0, 1, (c,)) if 0 < c < 1 else float(c > 0)

    def on(letter, *labels):
        return word("".join(letter if label in labels else "I" for label in H))

    total = sum(-big_a(own[i]) * on("X", i) + gain * big_b(own[i]) * H[i] * on("Z", i) for i in H)
    for (i, j), coupling in J.items():
        total = total + np.sqrt(big_b(own[i]) * big_b(own[j])) * coupling * on("Z", i, j)
    return np.pi * total


def write_table(folder, bias=bias, heading="c (normalized)"):
    s = np.linspace(0, 1, 501)
    header = f"s,A(s) (GHz),B(s) (GHz),{heading}"
    table = np.transpose([s, big_a(s), big_b(s), bias(s)])
    np.savetxt(folder / "device.csv", table, delimiter=",", header=header, comments="")
    return folder / "device.csv"


def python_model(path):
    hamiltonian = hq.Ising(H, J).hamiltonian_with(OFFSETS, h_gain=True)
    stages = hq.anneal_stages(ANNEAL, GAINS)
    return hq.Model(hamiltonian, "+++", stages, schedule=hq.read_schedule(path))


def assert_follows(model, **keywords):
    for time in np.linspace(0, 2, 201):
        stage, local = model.locate(time)
        expected = reference_hamiltonian(time, **keywords)
        np.testing.assert_allclose(model.segments[stage].hamiltonian(local), expected, atol=2e-5)


def test_a_workflow_and_python_give_dwaves_hamiltonian(tmp_path):
    assert_follows(python_model(write_table(tmp_path)))
    assert_follows(load_workflow(write_workflow(tmp_path, WORKFLOW)).study.build().model)


def test_the_anneal_agrees_with_a_plain_integration(tmp_path):
    def derivative(t, ket):
        return -1j * reference_hamiltonian(t) @ ket

    start = np.full(8, 8**-0.5, complex)
    ket = solve_ivp(derivative, (0, 2), start, "DOP853", rtol=1e-8, atol=1e-8).y[:, -1]
    rho = hq.solve(python_model(write_table(tmp_path)), "schrodinger").rho
    np.testing.assert_allclose(rho, np.outer(ket, ket.conj()), atol=3e-6)


def test_without_a_bias_the_offsets_shift_s_and_say_so(tmp_path):
    with pytest.warns(hq.HoqstWarning, match="shift s itself"):
        model = python_model(write_table(tmp_path, heading="other"))
    assert_follows(model, bias=lambda s: s)


def test_the_bias_is_part_of_a_study_only_with_offsets(tmp_path):
    def files(bias, *changes):
        write_table(tmp_path, bias)
        return load_workflow(write_workflow(tmp_path, WORKFLOW, *changes)).study.definition["files"]

    assert files(bias) != files(np.sqrt)
    assert files(bias, ("anneal_offsets", "#")) == files(np.sqrt, ("anneal_offsets", "#"))


def test_a_list_of_offsets_may_be_dwaves_own():
    problem = hq.Ising({}, {(2, 5): -1})
    named = problem.hamiltonian_with({5: 0.1})
    assert problem.hamiltonian_with([0, 0.1]) == named
    assert problem.hamiltonian_with([0.3, 0, 0, 0, 0, 0.1, 0]) == named
    assert problem.hamiltonian_with(pd.Series({5: 0.1, 2: 0})) == named
    assert problem.hamiltonian_with([0, 0]) == problem.hamiltonian


@pytest.mark.parametrize(
    ("end", "ns"),
    [
        ("sum(x for x in T)", 3),
        ("sum(T[i] for i in range(2) if i > 0)", 2),
        ("sum(sum(x for x in range(2))*x for x in T)/len(T)", 1.5),
        ("sum(x for x in plain)", 3000),
    ],
)
def test_a_sum_of_times_keeps_their_unit(tmp_path, end, ns):
    write_table(tmp_path)
    changes = [
        ("[parameters]", '[parameters]\nT = ["1 ns", "2 ns"]\nplain = [1, 2]'),
        (str(ANNEAL), str([[0, 0], [end, 1]])),
        ("h_gain_schedule", "#"),
    ]
    model = load_workflow(write_workflow(tmp_path, WORKFLOW, *changes)).study.build().model
    assert model.duration == pytest.approx(ns)


def test_fields_and_offsets_may_be_lists_that_parameters_hold(tmp_path):
    write_table(tmp_path)
    np.save(tmp_path / "offsets.npy", [0.1, 0, -0.15, 0.3])
    changes = [
        ("delay = -0.15", 'offsets = { file = "offsets.npy" }\nfields = [0.3, -0.2]'),
        ("{ p = 0.3, q = -0.2 }", '"fields"'),
        ('{ p = 0.1, r = "delay" }', '"offsets"'),
        (
            '["p", "q", -1], ["q", "r", 0.5], ["p", "r", 0.2]',
            "[0, 1, -1], [1, 2, 0.5], [0, 2, 0.2]",
        ),
    ]
    assert_follows(load_workflow(write_workflow(tmp_path, WORKFLOW, *changes)).study.build().model)


def test_a_label_is_read_alike_in_fields_and_offsets(tmp_path):
    write_table(tmp_path)
    text = WORKFLOW.replace("{ p =", "{ 01 =").replace('"p"', '"01"')
    assert_follows(load_workflow(write_workflow(tmp_path, text)).study.build().model)


def test_a_parameter_named_as_the_gain_is_told_where_it_stands(tmp_path):
    write_table(tmp_path)
    changes = [("[parameters]", "[parameters]\nh_gain = 1"), ("[[0, 1],", '[[0, "h_gain"],')]
    with pytest.raises(hq.InputError, match=r"parameters\.h_gain: .*Rename"):
        load_workflow(write_workflow(tmp_path, WORKFLOW, *changes))


def test_a_gain_that_nothing_uses_is_reported():
    stages = hq.anneal_stages(ANNEAL, GAINS)
    with pytest.warns(hq.HoqstWarning, match="does not use it"):
        hq.Model(hq.Ising(H, J).hamiltonian, "ground", stages, schedule="linear")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("p = 0.1,", "pp = 0.1,", "problem.anneal_offsets: 'pp' is not a variable"),
        ("-0.15", "-15", "problem.anneal_offsets.*at least -1"),
        ('{ p = 0.1, r = "delay" }', "[0.1]", "1 offsets for 3 variables"),
        ("[0.002, 0.5]", "[2, 0.5]", "problem.h_gain_schedule: it ends at 2 µs"),
        ('"0.5 ns"', '"5 ns"', r"problem.h_gain_schedule\[2\].*increase"),
        (f"anneal_schedule = {ANNEAL}", "[[stages]]\nduration = 2", "set the control h_gain"),
    ],
)
def test_slips_are_refused(tmp_path, old, new, message):
    write_table(tmp_path)
    with pytest.raises(hq.InputError, match=message):
        load_workflow(write_workflow(tmp_path, WORKFLOW, (old, new)))


def test_a_faulty_bias_matters_only_to_offsets(tmp_path):
    for faulty in (np.cos, lambda s: s * np.nan):
        path = write_table(tmp_path, faulty)
        assert hq.read_schedule(path).a(0) == 1.5
        with pytest.raises(hq.InputError, match="rise with s"):
            python_model(path)

"""Each format is written by its own library where there is one, and energies are summed by hand."""

import gzip
import itertools
import json
import pickle
import re

import dimod
import numpy as np
import pandas as pd
import pytest
import scipy.io
from dimod.serialization.coo import loads
from scipy import sparse
from support.workbooks import workbook
from support.workflows import PROBLEM, write_workflow

import hoqst_hpc as hq
from hoqst_hpc.workflow.load import load_workflow
from hoqst_hpc.workflow.problems import coo


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        path = tmp_path / "problem"
        if callable(content):
            with path.open("wb") as file:
                content(file)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return hq.read_ising(path, **keys)

    return read


def assert_energies(problem, count, energy):
    """`energy` takes the variables' values in the order of their labels."""
    assert problem.qubits == count
    bitstrings = map("".join, itertools.product("01", repeat=count))
    expected = [energy(np.array([*problem.sample(bits).values()])) for bits in bitstrings]
    np.testing.assert_allclose(problem.energies, expected, atol=1e-12)


def book(**sheets):
    return lambda file: workbook(file, sheets)


def random_matrix(size):
    return np.random.default_rng(size).integers(-40, 40, (size, size)) / 16 + 1 / 32


MATRIX_WRITERS = {
    "savetxt": lambda m: lambda file: np.savetxt(file, m, header="a matrix"),
    "commas": lambda m: lambda file: np.savetxt(file, m, "%.5f", ","),
    "size above": lambda m: lambda file: np.savetxt(file, m, header=str(len(m)), comments=""),
    "pandas": lambda m: pd.DataFrame(m).to_csv(),
    "pandas, no index": lambda m: pd.DataFrame(m).to_csv(index=False),
    "decimal commas": lambda m: pd.DataFrame(m).to_csv(
        sep=";", decimal=",", header=False, index=False
    ),
    "npy": lambda m: lambda file: np.save(file, m),
    "sparse": lambda m: lambda file: sparse.save_npz(file, sparse.csr_array(m)),
    "json": lambda m: json.dumps(m.tolist()),
    "workbook": lambda m: book(Q=[["My QUBO"], [], *([None, *row] for row in m.tolist())]),
    "mtx array": lambda m: lambda file: scipy.io.mmwrite(file, m),
    "mtx coordinate": lambda m: lambda file: scipy.io.mmwrite(file, sparse.coo_array(m)),
}


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize("writer", MATRIX_WRITERS.values(), ids=MATRIX_WRITERS)
def test_a_matrix_gives_its_quadratic_form(read, writer, size):
    full = random_matrix(size)
    upper, symmetric = np.triu(full), full + full.T
    assert_energies(read(writer(upper), vartype="BINARY"), size, lambda x: x @ upper @ x)
    with pytest.raises(hq.InputError, match=r'sum_over = "pairs".*sum_over = "entries"'):
        read(writer(symmetric), vartype="BINARY")
    problem = read(writer(symmetric), vartype="BINARY", sum_over="entries", objective="maximize")
    assert_energies(problem, size, lambda x: -x @ symmetric @ x)
    problem = read(writer(symmetric), vartype="SPIN", sum_over="pairs")
    assert_energies(
        problem, size, lambda s: s @ np.triu(symmetric, 1) @ s + symmetric.diagonal() @ s
    )
    problem = read(writer(full), vartype="BINARY", sum_over="entries", layout="matrix")
    assert_energies(problem, size, lambda x: x @ full @ x)
    with pytest.raises(hq.InputError, match="has no one value"):
        read(writer(full), vartype="BINARY", sum_over="pairs", layout="matrix")


@pytest.mark.parametrize("index", [True, False])
def test_a_matrix_keeps_its_labels(read, index):
    table = pd.DataFrame([[1, -2, 0], [0, 0, 3], [0, 0, -1]], [*"zyx"], [*"zyx"])
    problem = read(table.to_csv(index=index), vartype="SPIN")
    assert dict(problem.h) == {"z": 1, "y": 0, "x": -1}
    assert dict(problem.J) == {("y", "z"): -2, ("x", "y"): 3}


TERMS = [(0, 0, 0.25), (0, 1, -1.0), (1, 12, 0.5), (12, 12, 2.0)]
TERM_WRITERS = {
    "savetxt": lambda file: np.savetxt(file, TERMS),
    "npy": lambda file: np.save(file, TERMS),
    "json": json.dumps(TERMS),
    "workbook": book(terms=TERMS, about=[["A note"]]),
    "headings": book(terms=[("Bias", "i", "j"), *((b, i, j) for i, j, b in TERMS)]),
    "other headings": pd.DataFrame(TERMS, columns=["i", "j", "J"]).to_csv(index=False),
    "very long": "#\n\n" * 30_000 + "".join(f"{i} {j} {b / 512}\n" for i, j, b in TERMS) * 512,
}


@pytest.mark.parametrize("content", TERM_WRITERS.values(), ids=TERM_WRITERS)
def test_terms_read_the_same_from_any_container(read, content):
    problem = read(content, vartype="SPIN")
    assert problem.labels == (0, 1, 12)
    assert_energies(problem, 3, lambda s: s[0] / 4 - s[0] * s[1] + s[1] * s[2] / 2 + 2 * s[2])


QUBO = "c an example\np qubo 0 9 2 2\nc diagonal\n0 0 1\n8 8 -2.5\nc couplers\n0 4 -1\n4 8 3\n"


def test_qbsolv_files_mean_what_dimod_takes_them_for(read):
    bqm = loads(QUBO, vartype="BINARY")

    def energy(x):
        return bqm.energy(dict(zip([0, 4, 8], x, strict=True)))

    assert_energies(read(QUBO), 3, energy)
    assert_energies(read("c scale : 2\nc offset : 1.5\n" + QUBO), 3, lambda x: 2 * energy(x) + 3)


EDGES = [(1, 2), (2, 3), (1, 3), (3, 4)]  # and vertex 5 has none
ADJACENCY = np.zeros((5, 5), int)
for i, j in EDGES:
    ADJACENCY[i - 1, j - 1] = ADJACENCY[j - 1, i - 1] = 1
GRAPHS = {
    "Gset": "5 4 \n" + "".join(f"{i} {j} 1\n" for i, j in EDGES),
    "from zero": "# a graph\n5 4\n" + "".join(f"{i - 1} {j - 1} 1\n" for i, j in EDGES),
    "no weights": "5 4\n" + "".join(f"{i} {j}\n" for i, j in EDGES),
    "both directions": "5 8\n" + "".join(f"{i} {j} 1\n{j} {i} 1\n" for i, j in EDGES),
    "DIMACS": "c a graph\np edge 5 4\n" + "".join(f"e {i} {j}\n" for i, j in EDGES),
    "DIMACS, twice": "p edge 5 4\n" + "".join(f"e {i} {j}\ne {j} {i}\n" for i, j in EDGES),
    "pattern": lambda file: scipy.io.mmwrite(file, sparse.coo_array(ADJACENCY), field="pattern"),
    "adjacency": lambda file: np.save(file, ADJACENCY.astype(bool)),
}


@pytest.mark.parametrize("content", GRAPHS.values(), ids=GRAPHS)
def test_the_lowest_energy_is_the_largest_cut(read, content):
    with pytest.raises(hq.InputError, match='objective = "max-cut"'):
        read(content)
    problem = read(content, objective="max-cut")
    assert_energies(problem, 5, lambda s: 4 - 2 * sum(s[i - 1] != s[j - 1] for i, j in EDGES))


def test_an_edge_list_may_be_half_of_a_symmetric_matrix_or_the_terms(read):
    text, matrix = (
        "3 3\n1 1 4\n1 3 -2\n2 3 0.5\n",
        np.array([[4, 0, -2], [0, 0, 0.5], [-2, 0.5, 0]]),
    )
    keys = {"vartype": "BINARY", "objective": "minimize"}
    with pytest.raises(hq.InputError, match=r"Biq Mac.*sum_over"):
        read(text, **keys)
    assert_energies(read(text, sum_over="entries", **keys), 3, lambda x: x @ matrix @ x)
    assert_energies(read(text, sum_over="pairs", **keys), 3, lambda x: x @ np.triu(matrix) @ x)
    qubist = read("2048 2\n304 304 1\n304 308 -1\n", vartype="SPIN", objective="minimize")
    assert_energies(qubist, 2, lambda s: s[0] - s[0] * s[1])


def test_three_rows_of_three_are_settled_by_the_layout(read):
    text, keys = "0 1 1\n1 0 1\n1 1 0\n", {"vartype": "SPIN", "sum_over": "entries"}
    with pytest.raises(hq.InputError, match='layout = "matrix" or layout = "terms"'):
        read(text, **keys)
    assert read(text, layout="matrix", **keys).qubits == 3
    assert dict(read(text, layout="terms", **keys).J) == {(0, 1): 2}


CHAIN = "0 0 0.3\n0 1 -1\n1 2 0.5\n2 3 1\n"
DOUBTFUL = {
    "3 × 3 matrix": ("0 0 1\n0 1 1\n1 1 -2\n", {"layout": "terms"}),
    "line 5: '3 aux 1' has a word": (CHAIN + "3 aux 1\n", {"layout": "terms"}),
    "line 4: 'best energy -2' shares no": (
        "a a 1\na b 1\nb c 1\nbest energy -2\n",
        {"layout": "terms"},
    ),
    "line 2: '4 4 4' may give the size": ("# vartype=SPIN\n4 4 4\n" + CHAIN, {"layout": "terms"}),
    "lists every coupling": ("0 1 -1\n1 0 -1\n1 2 2\n2 1 2\n", {"sum_over": "entries"}),
}


@pytest.mark.parametrize(("message", "case"), DOUBTFUL.items(), ids=DOUBTFUL)
def test_odd_terms_are_read_with_a_warning_that_a_key_ends(read, message, case):
    text, keys = case
    with pytest.warns(hq.HoqstWarning, match=f"problem: .*{message}"):
        problem = read(text, vartype="SPIN")
    assert repr(problem) == repr(read(text, vartype="SPIN", **keys))


def binary_file(model):
    with model.to_file() as file:
        return file.read()


MTX = "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n1 1 1\n2 1 1\n"
BQM = dimod.BQM({0: 1}, {(0, 1): 2}, 0, "BINARY")
REFUSED = {
    "line 5: 'ground energy -1.8' may be a title or a note": CHAIN + "ground energy -1.8\n",
    "line 1: 'N' and '=' are not both labels": "N = 3\nseed = 42\n" + CHAIN,
    "line 1: '4 4 4' may give the size": "4 4 4\n" + CHAIN,
    "line 1: '4 1 3' may give the size": "4 1 3\n" + CHAIN,
    "line 1: '0 1 2' may be the numbers of the columns": "0 1 2\n" + CHAIN,
    "line 1: expected `i j bias`.*'4'": "4\n" + CHAIN,
    "line 1: expected `i j bias`.*'J 0 1 -1'": "J 0 1 -1\nh 0 0.3\nh 1 0.1\n",
    "line 2: '-1 1 2' has a negative label": "1 0 1\n-1 1 2\n",
    "announces 2 couplers, but 1 follow": QUBO.removesuffix("4 8 3\n"),
    "announces 5 lines, but 4 follow": "4 5\n" + CHAIN,
    "announces 2 entries, but 3 follow": MTX + "3 3 1\n",
    "line 8: '4 9 3' has an index outside 0 to 8": QUBO.replace("4 8 3", "4 9 3"),
    "line 8: '4 0 3' repeats the entry of line 7": QUBO.replace("4 8 3", "4 0 3"),
    "line 4: '0 1 1' has an index outside 1 to 3": MTX.replace("2 1 1", "0 1 1"),
    "must come before all terms": "1 1 1\n" + QUBO,
    "real, integer or pattern": MTX.replace("real", "complex"),
    "3 × 4": MTX.replace("3 3 2", "3 4 2"),
    "2 rows of 4 numbers": "1 2 3 4\n5 6 7 8\n",
    "line 2: expected a row of a matrix": "1,2,3,4\n,6,7,8\n0,0,1,2\n0,0,0,1\n",
    "line 1: expected a row": "nan,2,3,4\n2,1,5,6\n3,5,1,7\n4,6,7,1\n",
    "line 2: '#REF!' and 1 are not both labels": "0,0,1\n#REF!,1,-1\n",
    "more than 20 variables": lambda file: np.savetxt(file, np.eye(21)),
    "21 variables": lambda file: np.save(file, np.eye(21)),
    "800 variables": "p edge 800 1\ne 1 2\n",
    "complex128": lambda file: np.save(file, 1j * np.eye(2)),
    r"2 arrays.*Ising\(h, J\)": lambda file: np.savez(file, h=[1, 2], J=np.eye(2)),
    "'h', 'J'. Choose one with `sheet`": book(h=TERMS, J=TERMS),
    "sheet 'Q', row 2: expected `i j bias`": book(Q=[(0, 0, 1), (0, 1, "x")]),
    "dimod's binary format.*from_file": binary_file(BQM),
    "constrained.*cqm_to_bqm": binary_file(dimod.CQM.from_bqm(BQM)),
    "LP format.*dimod.lp.load": dimod.lp.dumps(
        dimod.CQM.from_bqm(BQM.relabel_variables({0: "x", 1: "y"}, False))
    ),
    "clauses": "p cnf 3 1\n1 -2 0\n",
    "printed Python dictionary": str({(0, 1): -1.0}),
    "printed Python": "(0, 1): -1.0\n(0, 0): 0.3\n",
    "compressed.*Unpack": gzip.compress(CHAIN.encode()),
    "pickle": pickle.dumps({(0, 1): -1.0}),
}


@pytest.mark.parametrize(("message", "content"), REFUSED.items(), ids=REFUSED)
def test_what_is_no_problem_is_refused_with_the_cause(read, message, content):
    with pytest.raises(hq.InputError, match=f"problem.*{message}"):
        read(content, vartype="BINARY")


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (QUBO, {"vartype": "SPIN"}, "qbsolv.*BINARY, not SPIN"),
        (QUBO, {"objective": "max-cut"}, "these variables are BINARY"),
        (CHAIN, {"objective": "max-cut"}, "0 has a term of its own"),
        (CHAIN, {"objective": "maxcut"}, "objective: .*Did you mean 'max-cut'"),
        (CHAIN, {"layout": "matrix"}, "4 rows of 3 numbers"),
        (CHAIN, {"sheet": "Q"}, "no workbook"),
    ],
)
def test_keys_that_do_not_fit_are_refused(read, text, keys, message):
    with pytest.raises(hq.InputError, match=message):
        read(text, **keys)


def test_a_large_file_is_not_read_to_its_end(read, monkeypatch):
    read_so_far, label = [], coo.label_from_text
    monkeypatch.setattr(
        coo, "label_from_text", lambda text: read_so_far.append(text) or label(text)
    )
    with pytest.raises(hq.InputError, match="more than 20 variables"):
        read("".join(f"{i} {i + 1} 1\n" for i in range(100_000)), vartype="SPIN")
    assert len(read_so_far) < 100


def test_a_workflow_takes_the_keys_and_can_sweep_them(tmp_path):
    with (tmp_path / "Q.xlsx").open("wb") as file:
        book(notes=[["none"]], Q=[(0, 1), (1, 0)])(file)
    keys = 'file = "Q.xlsx"\nsheet = "Q"\nvartype = "SPIN"\nsum_over = "sum"'
    text = PROBLEM + '[sweep]\nsum = ["pairs", "entries"]\n'
    path = write_workflow(tmp_path, text, ('h = { a = 0.3 }\nJ = [["a", "b", -1]]', keys))
    assert [problem.J[0, 1] for problem in load_workflow(path).problems] == [1, 2]
    with pytest.raises(hq.InputError, match=re.escape("problem.layout: 'dense' is not known")):
        load_workflow(path, ["problem.layout=dense"])
    with pytest.raises(
        hq.InputError, match=r"problem\.objective: this applies to a problem `file`"
    ):
        load_workflow(write_workflow(tmp_path, PROBLEM), ["problem.objective=maximize"])

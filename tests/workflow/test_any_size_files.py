"""Workflows with loops, lists, subsystems and arrays from files."""

import io
import pickle
import zipfile

import numpy as np
import pytest
from scipy import sparse
from support.local_reference import word
from support.workflows import write_workflow

import hoqst_hpc as hq
from hoqst_hpc.cli.main import main
from hoqst_hpc.workflow.array_file import read_array
from hoqst_hpc.workflow.load import load_workflow

# Each spin turns about X by its own field, and nothing couples them.
SPINS = """
[parameters]
h = ["100 MHz", "2*g", 0.3]
g = 0.02

[sweep]
N = [1, 2, 3]

[system]
qubits = "N"
hamiltonian = "sum(h[i]*X[i] for i in range(N))"
initial = "10*"

[[stages]]
duration = 1

[solver]
equation = "schrodinger"

[output.observables]
stay = { population = "1 0{N - 1}" }
"""

MATRICES = """
[parameters]
V = { file = "model.npz", array = "drive" }

[system]
hamiltonian = { file = "H.npy" }
initial = { file = "model.npz", array = "start" }
energy_unit = "rad/ns"

[[stages]]
duration = 1

[[noise]]
operators = ["cos(t)*V", "dag(V)"]
bath = { kind = "lindblad", rate = 4 }

[solver]
equation = "lindblad"
"""


def stored(folder, text, *changes):
    path = write_workflow(folder, text, *changes)
    assert main(["run", str(path), "--out", str(folder / "out.zarr"), "--workers", "1"]) == 0
    return hq.open_store(folder / "out.zarr")


def test_the_size_can_be_swept(tmp_path):
    expected = np.cumprod(np.cos(2 * np.pi * np.array([0.1, 0.04, 0.3])) ** 2)
    np.testing.assert_allclose(stored(tmp_path, SPINS).stay, expected, atol=2e-6)


def test_a_list_is_set_whole_and_is_part_of_the_study(tmp_path):
    path = write_workflow(tmp_path, SPINS)
    study = load_workflow(path, ["h=[1, 2, 3]"]).study
    assert list(study.grid) == ["N"]
    assert study.definition != load_workflow(path).study.definition
    assert load_workflow(path, ["g=1"]).study.definition != load_workflow(path).study.definition
    np.testing.assert_allclose(
        study.build(N=1).model.segments[0].hamiltonian(0.0), 2 * np.pi * word("X")
    )


def test_a_store_knows_its_subsystems(tmp_path):
    changes = [
        ("[1, 2, 3]", "[2]"),
        ('qubits = "N"', 'dims = ["3 for i in range(N - 1)", "N"]'),
        ("X[i]", "n[i]"),
        ("[output.observables]", "[output]\nstates = true\n[output.observables]"),
    ]
    first = hq.partial_trace(stored(tmp_path, SPINS, *changes), 0).squeeze()
    np.testing.assert_allclose(first, np.diag([0, 1, 0]), atol=1e-9)


def save_model(folder, energy=(0, 1, 3)):
    np.save(folder / "H.npy", np.diag(energy))
    np.savez_compressed(folder / "model.npz", drive=np.eye(3, k=1) * 1j, start=[0, 0.6, 0.8])


def test_matrices_and_states_come_from_files(tmp_path):
    save_model(tmp_path)
    study = load_workflow(write_workflow(tmp_path, MATRICES)).study
    (tmp_path / "H.npy").unlink()  # workers need not see the files
    model = pickle.loads(pickle.dumps(study.build))().model
    (segment,) = model.segments
    np.testing.assert_array_equal(segment.hamiltonian(0.0), np.diag([0, 1, 3]))
    np.testing.assert_allclose(segment.jumps[0](1.0), 2j * np.cos(1) * np.eye(3, k=1))
    np.testing.assert_allclose(segment.jumps[1](1.0), -2j * np.eye(3, k=-1))
    np.testing.assert_allclose(model.initial, [0, 0.6, 0.8])


def test_a_parameter_may_have_the_name_of_an_array(tmp_path):
    save_model(tmp_path)
    text = MATRICES.replace("V", "drive").replace("[parameters]", "[parameters]\nstart = 2")
    model = load_workflow(write_workflow(tmp_path, text, ("= 1", '= "start"'))).study.build().model
    np.testing.assert_allclose(model.segments[0].jumps[1](1.0), -2j * np.eye(3, k=-1))
    np.testing.assert_allclose(model.initial, [0, 0.6, 0.8])


def test_a_study_changes_with_the_numbers_in_a_file_and_not_with_their_type(tmp_path):
    def definition(energy):
        save_model(tmp_path, energy)
        return load_workflow(write_workflow(tmp_path, MATRICES)).study.definition

    first = definition([0, 1, 3])
    assert first == definition(np.array([-0.0, 1, 3], ">c8")) != definition([0, 1, 3.000001])


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "dia"])
def test_sparse_matrices_stay_sparse(tmp_path, kind):
    hopping = sparse.diags_array([np.ones(4999)] * 2, offsets=[1, -1], format=kind)
    sparse.save_npz(tmp_path / "H.npz", hopping)
    read = read_array(tmp_path / "H.npz", None).array
    assert read.nnz == 9998
    assert not (read - hopping).count_nonzero()


def test_a_matrix_that_is_typed_in_may_be_complex(tmp_path):
    changes = [("g = 0.02", 'g = 0.02\nM = [[0, "-1j*g"], ["1j*g", 0]]'), ("X[i]", "on(M, i)")]
    model = load_workflow(write_workflow(tmp_path, SPINS, *changes)).study.build(N=1).model
    np.testing.assert_allclose(model.segments[0].hamiltonian(0.0), 0.004 * np.pi * word("Y"))


START = '{ file = "model.npz", array = "start" }'
MEASURED = 'equation = "lindblad"\n[output.observables]\no = { %s = { file = "large.npz" } }'


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([('{ file = "H.npy" }', '"H.npy"')], "system.hamiltonian: to read a file, write"),
        ([(START, '"model.npz"')], "system.initial: to read a file, write"),
        ([(START, "[0, 0.6, 0.8]")], r"system.initial: .*under \[parameters\]"),
        ([('"H.npy"', '"rounded.npy"')], "system.hamiltonian: .*rounding"),
        ([(START, '{ file = "large.npz" }\ndims = 3')], "system.initial: .*has dimension 3"),
        ([('equation = "lindblad"', MEASURED % "population")], "has dimension 3"),
        ([('equation = "lindblad"', MEASURED % "gate_error")], "the gate has shape"),
        ([('["cos(t)*V", "dag(V)"]', '{ file = "large.npz" }')], "a 3 x 3 matrix belongs here"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_slips_with_arrays_say_what_to_do(tmp_path, changes, message):
    save_model(tmp_path)
    np.save(tmp_path / "rounded.npy", np.eye(3) + 1e-7 * np.eye(3, k=1))
    sparse.save_npz(tmp_path / "large.npz", sparse.eye_array(2**17), compressed=False)
    with pytest.raises(hq.InputError, match=message):
        load_workflow(write_workflow(tmp_path, MATRICES, *changes)).study.build()


def test_a_sparse_density_matrix_is_refused_before_it_is_written_out():
    with pytest.raises(hq.InputError, match=r"initial: .*the limit is"):
        hq.Model("Z0", sparse.eye_array(2**17) / 2**17, 1)


def test_an_error_in_a_sum_of_baths_names_its_entry_of_the_file(tmp_path):
    save_model(tmp_path)
    bath = '{ kind = "lindblad", rate = 4 }'
    path = write_workflow(
        tmp_path, MATRICES, (bath, f"[{bath}, {bath.replace('4', repr('slip'))}]")
    )
    with pytest.raises(hq.InputError, match=r"noise\[0\].bath.rate: 'slip'"):
        load_workflow(path).study.build()


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("H.npy", content)
    return file.getvalue()


HUGE = saved(
    np.lib.format.write_array_header_1_0,
    {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)},
)
PICKLED = saved(np.save, np.array([{}], object))
STRAY_INDEX = {
    "format": "csr",
    "shape": [2, 2],
    "data": [1.0],
    "indices": [10**8],
    "indptr": [0, 1, 1],
}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PICKLED, "never read"),
        (zipped(PICKLED), "never read"),
        (pickle.dumps(np.eye(3)), "not an .npy"),
        (HUGE, "the limit is"),
        (zipped(HUGE), "the limit is"),
        (saved(np.savez, **STRAY_INDEX | {"shape": [10**12] * 2}), "the limit is"),
        (saved(np.savez, **STRAY_INDEX), "damaged"),
        (saved(np.save, np.eye(3))[:-5], "damaged"),
        (saved(np.save, np.eye(3)) * 2, "several arrays"),
        (saved(np.save, np.full((3, 3), np.nan)), "NaN"),
        (saved(np.save, ["1", "2"]), "of numbers"),
        (saved(np.savez, one=[1], two=[2]), "choose one.*one, two"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_array_files_are_refused(tmp_path, content, message):
    save_model(tmp_path)
    (tmp_path / "H.npy").write_bytes(content)
    with pytest.raises(hq.InputError, match=f"system.hamiltonian: .*H.npy: .*{message}"):
        load_workflow(write_workflow(tmp_path, MATRICES))

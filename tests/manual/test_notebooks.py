"""Every notebook runs from top to bottom in an empty folder, and ends in a figure."""

import re
import sys
import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

import hoqst_hpc

NOTEBOOKS = sorted(Path(__file__).parents[2].glob("workflows/notebooks/*.ipynb"))
EXPECTED_WARNINGS = {"11_entanglement_witness": "secular approximation fails"}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def execute(notebook, folder):
    # A socket's path may be only about 100 characters long, which pytest's folders can pass.
    with tempfile.TemporaryDirectory() as sockets:
        kernel = AsyncKernelManager(
            transport="ipc",
            ip=f"{sockets}/kernel",
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
        )
        assert kernel.kernel_spec.argv[0] == sys.executable
        client = NotebookClient(notebook, kernel, timeout=900)
        client.execute(cwd=str(folder), cleanup_kc=True)


def test_there_is_a_notebook_for_each_topic():
    assert len(NOTEBOOKS) >= 12


@each_notebook
def test_it_is_saved_without_outputs_and_uses_only_public_names(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))
    code = "\n".join(cell.source for cell in code_cells(notebook))
    assert re.findall(r".*hoqst_hpc.*", code) == ["import hoqst_hpc as hq"]
    assert set(re.findall(r"\bhq\.(\w+)", code)) <= set(hoqst_hpc.__all__)


@each_notebook
def test_it_runs_and_ends_in_a_figure(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(path, as_version=4)
    execute(notebook, tmp_path)

    assert "image/png" in notebook.cells[-1].outputs[-1].get("data", {})
    for cell in code_cells(notebook):
        errors = "".join(out.text for out in cell.outputs if out.get("name") == "stderr")
        for warning in re.findall(r"\w*Warning: .*", errors):
            assert path.stem in EXPECTED_WARNINGS, warning
            assert EXPECTED_WARNINGS[path.stem] in warning
        if "hq.sweep(" in cell.source:
            shares = re.findall(r"\r\[[#-]+\] +(\d+)%", errors)
            assert (shares[0], shares[-1]) == ("0", "100")

"""A store written by version 0.1 opens and resumes."""

import shutil
from pathlib import Path

import numpy as np
import xarray as xr

from hoqst_hpc.store.reading import open_store
from hoqst_hpc.store.status import read_status
from hoqst_hpc.sweeps.driver import run_study
from hoqst_hpc.workflow.load import load_workflow

STORE = Path(__file__).parents[1] / "fixtures" / "format_1.zarr"


def assert_decay(dataset):
    excited = xr.DataArray([1, 0.5], {"start": ["1", "+"]})
    error = abs(dataset["P"] - excited * np.exp(-dataset["rate"] * dataset["t"]))
    assert ((error <= 4.5 * dataset["P_stderr"] + 1e-9) == (dataset["status"] == "done")).all()


def resume(path, *settings, **keywords):
    study = load_workflow(STORE.with_suffix(".toml"), settings).study
    return run_study(study, path, profile="serial", progress=False, **keywords)


def test_it_opens_with_and_without_the_package():
    dataset = open_store(STORE)
    xr.testing.assert_identical(dataset, xr.open_zarr(STORE))
    assert_decay(dataset)
    summary = read_status(STORE)
    assert (summary.done, summary.failed, summary.left) == (3, 1, 0)
    assert str(summary.failures[0]).startswith("at start = '+', rate = 1: out of memory")


def test_it_resumes_grows_and_takes_more_trajectories(tmp_path):
    path = shutil.copytree(STORE, tmp_path / "copy.zarr")
    assert resume(path, retry_failed=True).computed == 1
    wider = "sweep.rate=[0.5, 0.75, 1.0]"
    assert resume(path, wider).computed == 2
    kept = {"start": "1", "rate": [0.5, 1.0]}
    xr.testing.assert_equal(open_store(path)["P"].sel(kept), open_store(STORE)["P"].sel(kept))
    assert resume(path, wider, "solver.trajectories=2500").done == 6
    dataset = open_store(path)
    assert (dataset["trajectories"] == 2500).all()
    assert dataset.attrs["seed"] == open_store(STORE).attrs["seed"]
    assert_decay(dataset)

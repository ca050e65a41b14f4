"""Small studies with closed-form results, for the tests of sweeps and stores."""

import functools
import time
from pathlib import Path

import numpy as np
import xarray as xr

from hoqst_hpc.baths.lindblad import Lindblad
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.noise import Noise
from hoqst_hpc.model.observables import Population
from hoqst_hpc.model.stages import Stage
from hoqst_hpc.solvers.solve import make_problem
from hoqst_hpc.sweeps.driver import run_study
from hoqst_hpc.sweeps.study import Study


def rabi_model(f=0.1, wait=1.0):
    """A qubit that turns at `f` GHz for 1 ns plus `wait`."""
    stages = [Stage(1, controls={"s": 1}), Stage(wait)]
    return Model("f*X0", "0", stages, parameters={"f": f})


def rabi_population(f, wait):
    return np.cos(2 * np.pi * f * (1 + wait)) ** 2


def decay_model(rate=0.5):
    """An excited qubit that is left with exp(-rate) after its 1 ns."""
    return Model("0.1*Z0", "1", 1, Noise("Sp0", Lindblad(rate)))


def _rabi_problem(keywords, /, **parameters):
    observables = {"P": Population("0")}
    model = rabi_model(**parameters)
    return make_problem(model, equation="schrodinger", observables=observables, **keywords)


def _decay_problem(solver, delay, /, rate=0.5, kind="ensemble"):
    time.sleep(delay)
    solver = solver if kind == "ensemble" else {}
    observables = {"P": Population("1")}
    return make_problem(decay_model(rate), equation="lindblad", observables=observables, **solver)


def rabi_study(grid, cases=(), analyses=None, **keywords):
    build = functools.partial(_rabi_problem, keywords)
    definition = {"system": "rabi", "solver": keywords, "analysis": sorted(analyses or {})}
    return Study(build, grid, cases, definition, {"f": "GHz", "wait": "ns"}, analyses or {})


def decay_study(grid, delay=0.0, analyses=None, **solver):
    """An ensemble, except where the swept `kind` is "exact"."""
    build = functools.partial(_decay_problem, solver, delay)
    return Study(build, grid, (), {"system": "decay", "solver": solver}, analyses=analyses or {})


def total(dataset):
    """An analysis that any missing point spoils."""
    return xr.Dataset({"total": dataset["P"].sum(skipna=False)})


def run(study, path, **keywords):
    return run_study(study, path, **{"profile": "serial", "progress": False, **keywords})


def read(path):
    """Read a store as users without this package do."""
    return xr.open_zarr(path, chunks=None).load()


def assert_same_numbers(found, expected):
    xr.testing.assert_equal(found.drop_vars("solve_seconds"), expected.drop_vars("solve_seconds"))


def assert_done_points_match(found, expected):
    done = found["status"] == "done"
    expected = expected.sel({dim: found[dim] for dim in done.dims})
    for name in expected.data_vars:
        if name != "solve_seconds" and set(expected[name].dims) >= set(done.dims):
            xr.testing.assert_equal(found[name].where(done), expected[name].where(done))


def contents(folder: Path):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}

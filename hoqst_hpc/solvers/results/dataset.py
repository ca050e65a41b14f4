"""A solution as an xarray dataset."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hoqst_hpc.loading import loading
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.results.fields import COORDINATE_LABELS, coordinates, fields
from hoqst_hpc.solvers.results.solution import Solution
from hoqst_hpc.versions import version_of

if TYPE_CHECKING:
    import xarray as xr


def to_dataset(problem: Problem, solution: Solution) -> "xr.Dataset":
    with loading():
        import xarray as xr

    def variable(dims: Any, values: Any, attrs: Any) -> xr.Variable:
        # Without `fastpath`, xarray imports all of dask.array to see that this is not one.
        return xr.Variable(dims, np.asarray(values), attrs, fastpath=True)

    variables = {
        name: variable(f.dims, solution.values[name], f.attrs)
        for name, f in fields(problem).items()
    }
    labels = {"units": "s", "long_name": "solver time"}
    variables["solve_seconds"] = variable((), solution.seconds, labels)
    coords = {
        name: variable(name, axis, COORDINATE_LABELS.get(name))
        for name, axis in coordinates(problem).items()
    }
    if "t" in variables:
        coords["t"] = variables.pop("t")
    options = problem.options
    attributes = {
        "equation": options.equation,
        "tolerance": float(options.tolerance),
        "dims": list(problem.model.dims),
        "version": version_of("hoqst-hpc"),
    }
    if options.trajectories:
        attributes["seed"] = options.seed
    if solution.warnings:
        attributes["warnings"] = "\n".join(solution.warnings)
    return xr.Dataset(variables, coords, attributes)

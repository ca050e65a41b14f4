"""The variable that steers a study, an observable or an analysis, and how noisy it is."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hoqst_hpc.errors import InputError, RunError, did_you_mean
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.steering.measurements import STDERR
from hoqst_hpc.store.definition import DISORDER
from hoqst_hpc.store.layout import Layout
from hoqst_hpc.sweeps.failures import reason
from hoqst_hpc.sweeps.study import Study

Analysis = Callable[[xr.Dataset], xr.Dataset]

# How often an analysis is repeated on shaken results. A solver's noise need only be known roughly.
_SOLVER_DRAWS, _ENSEMBLE_DRAWS = 2, 16


class Results:
    """A study's dataset. `problem` is one of its points, which tells the tolerance."""

    def __init__(self, study: Study, problem: Problem, dataset: xr.Dataset) -> None:
        self._analyses, self.dataset = study.analyses, dataset
        self._tolerance = problem.options.tolerance
        self._observables = [name for name in problem.output.observables if name in dataset]
        self.is_ensemble = any(name + STDERR in dataset for name in self._observables)
        self.is_rough = bool(problem.options.trajectories)
        self.shares_instances = DISORDER in study.definition
        self._derived: dict[str, xr.Dataset] = {}

    def holder(self, name: str) -> xr.Dataset:
        """Return a dataset with the variable and its companions, such as `NAME_stderr`."""
        if name not in self._analyses or name in self.dataset:
            return self.dataset
        if name not in self._derived:
            self._derived[name] = self._analysed(name, self.dataset)
        return self._derived[name]

    def values(self, name: str, key: str | None = None) -> xr.DataArray:
        found = self.holder(name)
        if name not in found.data_vars or found[name].dtype.kind != "f":
            advice = did_you_mean(name, [*self._observables, *self._analyses])
            raise InputError(f"{name!r} is neither an observable nor an analysis. {advice}", key)
        return found[name]

    def solver_noise(self, name: str) -> xr.DataArray:
        """Return how far the solver's tolerance lets the variable be off."""
        if name in self._analyses:
            return self._propagated(name, self.solver_noise, _SOLVER_DRAWS)
        values = self.dataset[name]
        largest = float(np.abs(np.nan_to_num(values.values)).max())
        # A large Pauli problem may stop short of the tolerance, and its nodes vary between points.
        error = np.fmax(self._tolerance, self.dataset.get("grid_error", 0.0))
        return xr.zeros_like(values, float) + error * max(1, largest)

    def stderr(self, name: str) -> xr.DataArray:
        """Return the standard error that an ensemble leaves in the variable, or else zeros."""
        found = self.holder(name)
        if self.is_ensemble and name + STDERR in found:
            return found[name + STDERR].fillna(0)
        if self.is_ensemble and name in self._analyses:
            return self._propagated(name, self.stderr, _ENSEMBLE_DRAWS)
        return xr.zeros_like(self.values(name))

    def _analysed(self, name: str, dataset: xr.Dataset) -> xr.Dataset:
        try:
            return self._analyses[name](dataset).compute()
        except Exception as error:
            raise RunError(
                f"The analysis {name} failed: {reason(error)} What was solved is stored."
            ) from error

    def _propagated(
        self, name: str, noise: Callable[[str], xr.DataArray], draws: int
    ) -> xr.DataArray:
        random, values = np.random.default_rng(0), self.values(name)
        squares = xr.zeros_like(values)
        for _ in range(draws):
            shaken = self.dataset.copy()
            for key in self._observables:
                shift = random.standard_normal(shaken[key].shape)
                if shaken[key].dtype.kind == "c":
                    shift = (shift + 1j * random.standard_normal(shift.shape)) / np.sqrt(2)
                shift = noise(key).values * shift
                shaken[key] = shaken[key].copy(data=shaken[key].values + shift)
            with contextlib.suppress(RunError):  # a shaken probability may be out of its range
                change = self._analysed(name, shaken)[name] - values
                squares = squares + change.where(np.isfinite(change), 0) ** 2
        return (squares / draws) ** 0.5


@contextlib.contextmanager
def rehearsed(study: Study, problem: Problem, layout: Layout) -> Iterator[Results]:
    """Lend results that are all NaN, so that names, units and dimensions are checked unsolved.

    A user's analysis may not work on those. The checks then wait for the first round.
    """
    axes, arrays = layout.axes, {}
    for name, variable in layout.results.items():
        blank = np.nan if np.dtype(variable.dtype).kind == "f" else np.zeros((), variable.dtype)
        values = np.broadcast_to(blank, axes.shape + variable.shape)
        arrays[name] = (axes.dims + variable.dims, values, dict(variable.attrs))
    coords = {name: (c.dims, c.values, c.attrs) for name, c in layout.all_coordinates().items()}
    dataset = xr.Dataset(arrays, coords).set_coords(layout.auxiliary_coordinates())
    with contextlib.suppress(RunError):
        yield Results(study, problem, dataset)


def named_analyses(given: Mapping[str, Callable[[xr.Dataset], Any]] | None) -> dict[str, Analysis]:
    """Check the analyses of a call from Python, which may each return a single variable."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(map(callable, given.values())):
        raise InputError(
            f"expected a dict from names to functions of the dataset, got {given!r:.60}.",
            "analyses",
        )
    return {name: functools.partial(_named, name, function) for name, function in given.items()}


def _named(name: str, function: Callable[[xr.Dataset], Any], dataset: xr.Dataset) -> xr.Dataset:
    result = function(dataset)
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=name)
    if not isinstance(result, xr.Dataset) or name not in result:
        raise InputError(f"it must return a DataArray, or a Dataset with the variable {name!r}.")
    return result

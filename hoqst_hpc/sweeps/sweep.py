"""`sweep`: from a Python function that builds models to a stored dataset."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hoqst_hpc.clusters.supervised import local_head_start
from hoqst_hpc.errors import HoqstWarning, InputError, did_you_mean
from hoqst_hpc.model.model import Model
from hoqst_hpc.solvers.disorder.distributions import Disorder
from hoqst_hpc.solvers.problem.options import DECLARED, TABLES
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.solve import make_problem
from hoqst_hpc.store.definition import DISORDER, FUNCTION, PYTHON_OBJECT
from hoqst_hpc.store.status import Summary
from hoqst_hpc.sweeps.driver import run_study
from hoqst_hpc.sweeps.plan import checked_axes
from hoqst_hpc.sweeps.random_arguments import PERTURBED, Perturbation, averaged, checked_disorder
from hoqst_hpc.sweeps.study import Study

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

_WARNINGS_SHOWN = 10
# Options that are common names for a model's own parameters. A `build(**parameters)` gets them.
_ALSO_PARAMETERS = {"period", "phase"}


def sweep(
    build: Callable[..., Model],
    grid: Mapping[str, Iterable[float | str]],
    store: str | os.PathLike[str],
    profile: str | os.PathLike[str] | Client = "local",
    *,
    cases: Sequence[Mapping[str, float | str]] = (),
    units: Mapping[str, str] | None = None,
    disorder: Disorder | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    retry_failed: bool = False,
    progress: bool = True,
    **keywords: Any,
) -> xr.Dataset:
    """Solve `build(**parameters)` at every point of `grid`, and return the stored dataset.

    Calling it again computes only what `store` lacks: after an interruption, for added values,
    or for more `trajectories` or `instances`. A point that fails reads as NaN, and is reported in
    a warning.

    Args:
        build: returns the Model, given one keyword for each swept parameter.
        grid: the values of each parameter, numbers or text. Each is one dimension.
        store: the folder for the results.
        profile: "local", "serial", a cluster profile's name or path, or a dask Client.
        cases: explicit combinations of further parameters, as the dimension `case`.
        units: the unit of each swept parameter, for labels.
        disorder: makes each point a mean over random instances, with `NAME_stderr`.
        workers: how many workers to use, in place of the profile's number.
        overwrite: replace the store's results instead of adding to them.
        retry_failed: compute the points that failed in earlier runs again.
        progress: show progress on standard error.
        keywords: those of `solve`. To sweep one, such as `equation`, put it into `grid` or
            `cases`. `observables` may also be a function that takes the arguments of `build`.

    Example:
        >>> def build(t_f):
        ...     return Model("-(1 - s)*X0 - s*Z0", "+", t_f)
        >>> sweep(build, {"t_f": [1, 2, 4]}, "anneal.zarr", equation="schrodinger",
        ...       observables={"P": Population("0")})  # doctest: +SKIP
    """
    study = make_study(build, grid, cases, units, {**keywords, DISORDER: disorder})
    path = Path(os.path.expanduser(store))
    is_local = isinstance(profile, str) and profile == "local"
    with local_head_start() if is_local else contextlib.nullcontext():
        summary = run_study(
            study,
            path,
            profile=profile,
            workers=workers,
            overwrite=overwrite,
            retry_failed=retry_failed,
            progress=progress,
            will_read=True,
        )
    warn_of(summary)
    from hoqst_hpc.store.reading import open_store  # not above, since workers import this module

    return open_store(path)


def warn_of(summary: Summary) -> None:
    """Raise a run's failures and warnings as warnings, at the line that called our caller."""
    messages = [f"failed {note}" for note in summary.failures] + list(map(str, summary.warnings))
    for message in messages[:_WARNINGS_SHOWN]:
        warnings.warn(message, HoqstWarning, stacklevel=3)


def make_study(
    build: Callable[..., Model],
    grid: Mapping[str, Iterable[float | str]],
    cases: Sequence[Mapping[str, float | str]],
    units: Mapping[str, str] | None,
    keywords: Mapping[str, Any],
    caller: Callable[..., Any] = sweep,
) -> Study:
    """Check the arguments that say what is solved."""
    if not callable(build):
        raise InputError(f"expected a function that returns a Model, got {build!r:.60}.", "build")
    keywords = dict(keywords)
    disorder = keywords.pop(DISORDER, None)
    for name in keywords.keys() - DECLARED.keys():
        known = [*DECLARED, DISORDER, *inspect.signature(caller).parameters]
        raise InputError(f"unknown keyword. {did_you_mean(name, known)}", name)
    axes = checked_axes(listed_grid(grid), listed_cases(cases))
    names = [*axes.grid, *axes.case_parameters]
    definition = {FUNCTION: getattr(build, "__name__", "unnamed"), **_describe(keywords)}
    if disorder is not None:
        for_widths = checked_disorder(disorder, build, names)
        names = [name for name in names if name not in for_widths]
        settings = dataclasses.asdict(disorder).items()
        definition[DISORDER] = {k: v for k, v in settings if v is not None and v is not False}
    for_model, for_solver = _route(build, names, keywords, disorder is not None)
    builder = functools.partial(_problem, build, keywords, for_model, for_solver, disorder)
    return Study(builder, axes.grid, axes.cases, definition, dict(units or {}))


def _problem(
    build: Callable[..., Model],
    keywords: Mapping[str, Any],
    for_model: frozenset[str],
    for_solver: frozenset[str],
    disorder: Disorder | None,
    /,
    **parameters: Any,
) -> Problem:
    arguments = {name: value for name, value in parameters.items() if name in for_model}
    chosen = {**keywords, **{name: parameters[name] for name in for_solver & parameters.keys()}}

    def make(random: Mapping[str, Any], perturbed: Perturbation | None) -> Problem:
        settings, given = dict(chosen), {**arguments, **random}
        if callable(observables := chosen.get("observables")):
            # They describe the intended problem, and need not take what is only random.
            offered = {**random, PERTURBED: lambda problem: problem}
            optional = _taken_by(observables, offered) if perturbed else {}
            swept = {name: given[name] for name in arguments}
            settings["observables"] = observables(**optional | swept)
        model = build(**given, **_taken_by(build, {PERTURBED: perturbed}) if perturbed else {})
        if not isinstance(model, Model):
            raise InputError(f"must return a Model, but returned {model!r:.60}.", "build")
        return make_problem(model, **settings)

    return averaged(make, build, disorder, parameters) if disorder else make({}, None)


def _taken_by(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    names = inspect.signature(function).parameters
    return {name: value for name, value in arguments.items() if name in names}


def _route(
    build: Callable[..., Model],
    names: Sequence[str],
    keywords: Mapping[str, Any],
    has_disorder: bool,
) -> tuple[frozenset[str], frozenset[str]]:
    """Return the swept names that go to `build`, and those that go to the solver."""
    signature = inspect.signature(build)
    for_solver = {name for name in names if name in DECLARED and name not in signature.parameters}
    if any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        for_solver -= _ALSO_PARAMETERS
    for_model = frozenset(names) - for_solver
    if "equation" in names:  # the model may depend on it too, through `polaron` say
        for_solver.add("equation")
    elif "equation" not in keywords:
        raise InputError('missing; pass one, such as equation="ame", or sweep it.', "equation")
    for name in for_solver & keywords.keys():
        raise InputError("is both swept and given as a keyword; keep one.", name)
    try:
        offered = _taken_by(build, {PERTURBED: None}) if has_disorder else {}
        signature.bind(**dict.fromkeys(for_model) | offered)
    except TypeError as error:
        raise InputError(
            f"takes {signature}, which does not fit the swept parameters "
            f"({', '.join(names) or 'none'}): {error}.",
            "build",
        ) from None
    return for_model, frozenset(for_solver)


def listed_grid(grid: Any) -> dict[str, Sequence[Any]]:
    if not isinstance(grid, Mapping):
        raise InputError(f'expected a dict such as {{"x": [1, 2]}}, got {grid!r:.60}.', "grid")
    listed: dict[str, Any] = {}
    for name, values in grid.items():
        if isinstance(values, str | Mapping) or not np.iterable(values):
            raise InputError(f"expected a list of values, got {values!r:.60}.", f"grid.{name}")
        if hasattr(values, "__array__"):
            listed[name] = np.asarray(values)
        else:
            listed[name] = values if isinstance(values, Sequence) else list(values)
    return listed


def listed_cases(cases: Any) -> list[Mapping[str, Any]]:
    listed = list(cases) if np.iterable(cases) else [cases]
    if not all(isinstance(case, Mapping) for case in listed):
        raise InputError(f'expected a list such as [{{"x": 1}}], got {cases!r:.60}.', "cases")
    return listed


def _describe(keywords: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the keywords that differ from their defaults, as far as JSON can hold them."""

    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, Mapping):
            return {str(name): plain(item) for name, item in value.items()}
        if isinstance(value, list | tuple | np.ndarray):
            return [plain(item) for item in value]
        return value if value is None or isinstance(value, str | int | float) else PYTHON_OBJECT

    return {
        table: {
            field.name: plain(keywords[field.name])
            for field in dataclasses.fields(kind)
            if field.name in keywords and plain(keywords[field.name]) != plain(field.default)
        }
        for table, kind in TABLES.items()
    }

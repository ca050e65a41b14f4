"""`solve`: one model, one equation, one dataset."""

import dataclasses
import inspect
import secrets
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hoqst_hpc.errors import HoqstWarning, InputError, did_you_mean
from hoqst_hpc.loading import work_clock
from hoqst_hpc.model.model import Model, checked_model
from hoqst_hpc.model.rebuilding import up_to_date
from hoqst_hpc.solvers.dispatch import solve_alone
from hoqst_hpc.solvers.problem.options import DECLARED, TABLES, unused_option_warnings
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.progress import showing_progress
from hoqst_hpc.solvers.results.dataset import to_dataset

if TYPE_CHECKING:
    import xarray as xr

_TAKEN = [(kind, {field.name for field in dataclasses.fields(kind)}) for kind in TABLES.values()]


def solve(
    model: Model,
    equation: str,
    observables: Mapping[str, Any] | Sequence[Any] | None = None,
    **keywords: Any,
) -> "xr.Dataset":
    """Solve dρ/dt = −i[H(t), ρ] + D(t) ρ for a model, with the dissipator D of an equation.

    A solve that takes over ten seconds shows its progress on standard error.

    Args:
        model: what is simulated.
        {options}

    Raises:
        InputError: the input cannot be used; the message says what to change.
        SolverError: the tolerance could not be met, or the positivity check stopped the solve.

    >>> from hoqst_hpc import Lindblad, Noise, Population
    >>> decay = Model("Z0", initial="1", stages=100, noise=Noise("Sp0", Lindblad(0.01)))
    >>> solve(decay, "lindblad", {"P": Population("1")}, samples=3).P.values.round(4)
    array([1.    , 0.6065, 0.3679])
    """
    if keywords.get("trajectories") is not None and keywords.get("seed") is None:
        keywords["seed"] = secrets.randbits(48)
    return _solved(make_problem(model, equation, observables, **keywords))


def steady_state(
    model: Model,
    equation: str,
    observables: Mapping[str, Any] | Sequence[Any] | None = None,
    *,
    phase: float | None = None,
    **keywords: Any,
) -> "xr.Dataset":
    """Return the state that a model settles in if its last stage, constant or periodic, never ends.

    The dataset is like that of `solve`, with no time. Where several states are steady, it holds
    the one that the initial state reaches, and there is a warning.

    Args:
        model: what is simulated.
        equation: as in `solve`. With a bath it must be an AME or, under a drive, Floquet-Markov.
        observables: as in `solve`. With none, the result holds `rho`.
        phase: under a drive of frequency Ω, give the state at the times when Ωt is this many
            radians. By default it is averaged over a period.
        keywords: other options of `solve`, such as `period` and `states`.

    >>> from hoqst_hpc import Lindblad, Noise, Population
    >>> driven = Model("X0/2", "0", 1, Noise("Sp0", Lindblad(1)), energy_unit="rad/ns")
    >>> round(steady_state(driven, "lindblad", {"P": Population("1")}).P.item(), 6)
    0.333333
    """
    chosen = keywords | {"steady_state": True, "phase": phase}
    return _solved(make_problem(model, equation, observables, **chosen))


def _solved(problem: Problem) -> "xr.Dataset":
    for message in unused_option_warnings([problem.options]):
        warnings.warn(message, HoqstWarning, stacklevel=3)
    if problem.options.trajectories:
        from hoqst_hpc.solvers.ensemble.batches import solve_ensemble

        began = work_clock()
        with showing_progress(problem.options.trajectories, "trajectories"):
            solution = solve_ensemble(problem)
        solution = dataclasses.replace(solution, seconds=work_clock() - began)
    else:
        with showing_progress(problem.model.duration, "ns"):
            solution = solve_alone(problem)
    for message in solution.warnings:
        warnings.warn(message, HoqstWarning, stacklevel=3)
    return to_dataset(problem, solution)


def make_problem(
    model: Model,
    equation: str,
    observables: Mapping[str, Any] | Sequence[Any] | None = None,
    **keywords: Any,
) -> Problem:
    """Check the arguments of `solve`, and hold them as one value."""
    for name in sorted(keywords.keys() - DECLARED.keys()):
        raise InputError(f"unknown argument. {did_you_mean(name, DECLARED)}", name)
    given = keywords | {"equation": equation, "observables": observables}
    options, output = (
        kind(**{name: given[name] for name in names.intersection(given)}) for kind, names in _TAKEN
    )
    return Problem(up_to_date(checked_model(model)), options, output)


def _show_options(function: Any) -> None:
    """Spell out the keywords in a function's signature and docstring."""
    signature = inspect.signature(function)
    keywords = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=f.default, annotation=f.type
        )
        for name, f in DECLARED.items()
        if name not in signature.parameters
    ]
    named = list(signature.parameters.values())[:-1]
    function.__signature__ = signature.replace(parameters=named + keywords)
    lines = "\n    ".join(f"{name}: {f.metadata['doc']}" for name, f in DECLARED.items())
    function.__doc__ = (inspect.getdoc(function) or "").replace("{options}", lines)


_show_options(solve)

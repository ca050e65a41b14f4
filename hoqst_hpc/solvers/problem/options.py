"""How a model is solved, and what is kept of the solution.

Each option is declared here and nowhere else. The arguments of `solve` and `sweep`, their
documentation and the keys of a workflow file follow from these declarations.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hoqst_hpc.equations.base import Equation
from hoqst_hpc.equations.registry import EQUATIONS
from hoqst_hpc.errors import InputError, checked_flag, checked_integer, checked_number, did_you_mean
from hoqst_hpc.model.observables import Expectation, Observable
from hoqst_hpc.model.stages import MAX_SAMPLES
from hoqst_hpc.numerics.eigen import Eigensolver
from hoqst_hpc.numerics.matrices import is_matrix
from hoqst_hpc.solvers.local.steppers.table import METHODS

MAX_TRAJECTORIES = 10**10
CONVERGED = "converged"  # as `levels`: as many as the tolerance needs
# How a workflow file writes an option. Any other form is the unit of a number.
TEXT, NUMBER, PYTHON_ONLY = "text", "", "python"


class _DefaultTolerance(float):
    """Tells a tolerance that nobody asked for from an equal one that was given."""

    def __reduce__(self) -> str:
        return "DEFAULT_TOLERANCE"  # so that a copy, or a worker's, is this very object


DEFAULT_TOLERANCE = _DefaultTolerance(1e-6)


def _option(default: Any, form: str, check: Callable[..., Any], doc: str, **limits: Any) -> Any:
    """Declare an option. `check(value, key, **limits)` returns the value to keep, or raises."""
    metadata = {"form": form, "check": functools.partial(check, **limits), "doc": doc}
    return dataclasses.field(default=default, metadata=metadata)


def _check_all(owner: Any) -> None:
    for field in dataclasses.fields(owner):
        if (value := getattr(owner, field.name)) is not field.default:
            object.__setattr__(owner, field.name, field.metadata["check"](value, field.name))


def _choice(value: object, key: str, among: Collection[str]) -> str:
    if not isinstance(value, str) or value not in among:
        raise InputError(f"unknown {key} {value!r}. {did_you_mean(str(value), among)}", key)
    return value


def _levels(value: object, key: str) -> int | str:
    if not isinstance(value, str):
        return checked_integer(value, key, minimum=2)
    if value != CONVERGED:
        raise InputError(f"expected a whole number or {CONVERGED!r}, got {value!r:.80}.", key)
    return CONVERGED


def _function(value: object, key: str) -> object:
    if not callable(value):
        raise InputError("expected a function (matrix, count) -> (values, vectors).", key)
    return value


def _flag_or_count(value: object, key: str) -> bool | int:
    return value if isinstance(value, bool) else checked_integer(value, key, minimum=0)


def _observables(value: object, key: str) -> dict[str, Observable]:
    if isinstance(value, list | tuple) and not is_matrix(value):
        if any(isinstance(item, str) for item in value) and isinstance(value, tuple):
            raise InputError("a tuple may be one pair; write a list or a mapping.", key)
        value = {f"expect_{index}": item for index, item in enumerate(value)}
    if not isinstance(value, Mapping):
        raise InputError("expected a mapping such as {'Z': 'Z0'}, or a list.", key)
    return {k: v if isinstance(v, Observable) else Expectation(v) for k, v in value.items()}


def _times(times: Any, key: str) -> tuple[float, ...]:
    if isinstance(times, str) or not isinstance(times, Iterable):
        raise InputError(f"expected a list of times in ns, got {times!r:.80}.", key)
    listed = times if isinstance(times, list | tuple) else np.atleast_1d(np.asarray(times))
    if not 0 < len(listed) <= MAX_SAMPLES:
        raise InputError(f"got {len(listed):,} times; give 1 to {MAX_SAMPLES:,}.", key)
    checked = tuple(checked_number(time, key, minimum=0) for time in listed)
    for index in np.flatnonzero(np.diff(checked) <= 0):
        pair = f"{checked[index + 1]:g} follows {checked[index]:g}"
        raise InputError(f"{pair}; list the times in rising order, each once.", key)
    return checked


# fmt: off
@dataclass(frozen=True)
class Options:
    """The `[solver]` table."""

    equation: str = _option(
        dataclasses.MISSING, TEXT, _choice, f"one of: {', '.join(EQUATIONS)}.", among=EQUATIONS)
    tolerance: float = _option(
        DEFAULT_TOLERANCE, NUMBER, checked_number,
        "the absolute error aimed at in the density matrix, over the whole solve.",
        minimum=1e-12, maximum=0.1)
    method: str = _option(
        "auto", TEXT, _choice, f"one of: {', '.join(METHODS)}.", among=METHODS)
    levels: int | str | None = _option(
        None, NUMBER, _levels,
        "solve within this many of the lowest levels, or with `converged` as many as are needed.")
    secular_tolerance: float = _option(
        1e-8, NUMBER, checked_number, "frequencies within this many rad/ns count as equal.",
        minimum=1e-13)
    coarse_graining_time: float | None = _option(
        None, "ns", checked_number, "the CGME's T_a in ns; by default √(τ_SB τ_B / 5).", above=0)
    memory_time: float | None = _option(
        None, "ns", checked_number, "how far the Redfield equation and the ULE look back, in ns.",
        above=0)
    period: float | None = _option(
        None, "ns", checked_number,
        "the period of the drive in ns; by default it is found from the sines and cosines.",
        above=0)
    positivity: str = _option(
        "warn", TEXT, _choice, "`warn`, `stop` or `ignore`, when the state turns negative.",
        among=("warn", "stop", "ignore"))
    eigensolver: Eigensolver | None = _option(  # noqa: RUF009
        None, PYTHON_ONLY, _function,
        "a function (matrix in rad/ns, count) → the lowest (energies, eigenvectors as columns).")
    trajectories: int | None = _option(
        None, NUMBER, checked_integer,
        "average this many trajectories; each observable gains `NAME_stderr`.",
        minimum=2, maximum=MAX_TRAJECTORIES)
    seed: int | None = _option(
        None, NUMBER, checked_integer,
        "for the trajectories; if none is given, one is drawn and kept in the attributes.",
        minimum=0, maximum=2**63 - 1)
    target_stderr: float | None = _option(
        None, NUMBER, checked_number, "stop early once every standard error is below this.",
        above=0)

    def __post_init__(self) -> None:
        _check_all(self)
        if self.target_stderr is not None and self.trajectories is None:
            raise InputError(
                "set `trajectories` too: it is the most that may run.", "target_stderr")

    @functools.cached_property
    def master_equation(self) -> Equation:
        kind = EQUATIONS[self.equation]
        return kind(**{field.name: getattr(self, field.name) for field in dataclasses.fields(kind)})


@dataclass(frozen=True)
class Output:
    """The `[output]` table."""

    observables: Mapping[str, Any] = _option(
        None, TEXT, _observables,
        "for each name an operator, or a `Population`, `Level`, `Probability` or `Distribution`. "
        "Those of a list are named `expect_0`, `expect_1`, ... With none, the states are kept.")
    samples: int | None = _option(
        None, NUMBER, checked_integer,
        "this many evenly spaced outputs, along the dimension `tau` = t/t_f.",
        minimum=2, maximum=MAX_SAMPLES)
    times: Sequence[float] | None = _option(
        None, "ns", _times,
        "output times in ns, along the dimension `t`. With neither, only the final time.")
    states: bool = _option(
        False, TEXT, checked_flag,
        "keep the density matrices as `rho`, with dimensions (time, `row`, `column`).")
    jumps: bool | int = _option(
        False, TEXT, _flag_or_count,
        "record the jumps of the kept trajectories, up to this many each.")
    keep_trajectories: int = _option(
        0, NUMBER, checked_integer, "keep the observables of this many single trajectories.",
        minimum=0)
    steady_state: bool = _option(
        False, TEXT, checked_flag,
        "give the state that the last stage settles in, if it never ends.")
    phase: float | None = _option(
        None, NUMBER, checked_number,
        "give a periodic steady state at this phase Ωt, in radians, and not as its mean.")

    def __post_init__(self) -> None:
        _check_all(self)
        if self.phase is not None and not self.steady_state:
            raise InputError("this is for a steady state; set `steady_state` too.", "phase")
        object.__setattr__(self, "observables", self.observables or {})
        object.__setattr__(self, "states", self.states or not self.observables)
        if self.samples is not None and self.times is not None:
            raise InputError("give either `samples` or `times`, not both.", "times")
# fmt: on


TABLES = {"solver": Options, "output": Output}
DECLARED = {field.name: field for kind in TABLES.values() for field in dataclasses.fields(kind)}


def unused_option_warnings(run: Collection[Options]) -> list[str]:
    """Warn of each option that some point sets, and that only equations outside the run use."""
    takes = {name: kind.__dataclass_fields__.keys() for name, kind in EQUATIONS.items()}
    chosen = sorted({options.equation for options in run})
    return [
        f"{name} has no effect on {', '.join(map(repr, chosen))}. Remove it, or use one of: "
        f"{', '.join(users)}."
        for name, field in DECLARED.items()
        if (users := [equation for equation in takes if name in takes[equation]])
        and set(users).isdisjoint(chosen)
        and any(getattr(options, name) != field.default for options in run)
    ]

"""[analysis]: what is derived from the results once they are in."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hoqst_hpc.analysis.two_exponentials import MIN_TIMES
from hoqst_hpc.errors import InputError, did_you_mean
from hoqst_hpc.model.ising import VALUES, Ising
from hoqst_hpc.model.observables import Distribution
from hoqst_hpc.model.stages import unrolled
from hoqst_hpc.workflow.parameters import under
from hoqst_hpc.workflow.recipe import Reading, Recipe
from hoqst_hpc.workflow.section import Section
from hoqst_hpc.workflow.timeline import read_stages

if TYPE_CHECKING:
    from xarray import Dataset

Analysis = Callable[["Dataset"], "Dataset"]

_KEYS = {"initial_rate": ("of", "along"), "time_to_solution": ("of", "confidence")}
_RATE_SUFFIXES = ("", "_stderr", "_residual", "_poor_fit")
ASSIGNMENT = "assignment"


def read_analysis(
    section: Section,
    recipe: Recipe,
    reading: Reading,
    grid: Mapping[str, Sequence[Any]],
    cases: Sequence[Mapping[str, Any]],
    units: Mapping[str, str],
) -> Analysis:
    """Check one table of [analysis] now, so that a long run does not end in a slip."""
    kind = section.choice("kind", _KEYS)
    section.only(("kind", *_KEYS[kind]))
    name = section.key.removeprefix("analysis.")
    observables = reading.output["observables"]
    in_cases = list(cases[0]) if cases else []
    swept = {**grid, **{key: [case[key] for case in cases] for key in in_cases}}
    if {name + suffix for suffix in _RATE_SUFFIXES} & {*observables, *swept}:
        raise InputError(
            "an observable or a swept parameter has this name. Rename it.", section.key
        )
    of = section.choice("of", observables)
    if kind == "initial_rate":
        along = _time_axis(section, reading, swept, units)
        return functools.partial(_initial_rate, name, of, along)

    from hoqst_hpc.analysis.time_to_solution import CONFIDENCE, checked_confidence

    confidence = section.number("confidence", "", CONFIDENCE)
    with under(section.key):
        checked_confidence(confidence)
    if "times" in reading.output:
        raise InputError(
            "the time to solution needs the end of each anneal. Use `samples` in place of "
            "`times` under [output].",
            section.key,
        )
    return functools.partial(_time_to_solution, name, of, confidence, recipe, list(swept))


def assignment_of(readings: Sequence[Reading]) -> dict[str, Analysis]:
    """Spell out what each bit string of a distribution means, where all points agree on that."""
    problems = [reading.ising for reading in readings if reading.ising is not None]
    observables = readings[0].output["observables"]
    wanted = any(isinstance(observable, Distribution) for observable in observables.values())
    agreed = len({(problem.labels, problem.vartype) for problem in problems}) == 1
    if not (wanted and agreed) or ASSIGNMENT in observables:
        return {}
    return {ASSIGNMENT: functools.partial(_assignment, problems[0])}


def _time_axis(
    section: Section, reading: Reading, swept: Mapping[str, Sequence[Any]], units: Mapping[str, str]
) -> str:
    times = dict(swept)
    if "times" in reading.output:
        times["t"] = reading.output["times"]
    elif "samples" in reading.output:
        times["t"] = range(int(min(reading.output["samples"], MIN_TIMES)))
    along = section.raw("along")
    if not isinstance(along, str) or along not in times:
        raise section.error(
            "along",
            f'{along!r} is neither a swept parameter nor, with `samples` or `times`, "t". '
            + did_you_mean(str(along), times),
        )
    values = times[along]
    is_time = units.get(along, "") in ("", "ns", "µs") and not any(
        isinstance(value, str) or value < 0 for value in values
    )
    if not is_time or len(set(values)) < max(len(values), MIN_TIMES):
        raise section.error(
            "along",
            f"the fit needs {along} to be a time with at least {MIN_TIMES} values, all different "
            "and none negative. Give it such values, or remove the analysis with "
            "--set 'analysis={}'.",
        )
    return along


def _initial_rate(name: str, of: str, along: str, dataset: "Dataset") -> "Dataset":
    from hoqst_hpc.analysis.rate_of_mean import initial_rate_in

    return initial_rate_in(dataset, of, along, name)


def _time_to_solution(
    name: str,
    of: str,
    confidence: float,
    recipe: Recipe,
    swept: list[str],
    dataset: "Dataset",
) -> "Dataset":
    import xarray as xr

    from hoqst_hpc.analysis.time_to_solution import time_to_solution

    # The dataset's own values, which may be more than the file has now.
    columns = xr.broadcast(*(dataset[key].reset_coords(drop=True) for key in swept))
    rows = zip(*(column.values.ravel().tolist() for column in columns), strict=True)
    points = [dict(zip(swept, row, strict=True)) for row in rows] or [{}]
    durations = [
        sum(float(stage.duration) for _, stage in unrolled(read_stages(recipe.top(point)), {})[0])
        for point in points
    ]
    like = columns[0] if columns else xr.DataArray(0)
    duration = xr.DataArray(np.reshape(durations, like.shape), dims=like.dims)
    final = dataset.isel(tau=-1, drop=True) if "tau" in dataset.dims else dataset
    final = final.drop_vars("t", errors="ignore")
    stderr = final.get(f"{of}_stderr")
    return time_to_solution(final[of], duration, confidence=confidence, stderr=stderr, name=name)


def _assignment(problem: Ising, _: "Dataset") -> "Dataset":
    import xarray as xr

    bits = np.arange(1 << problem.qubits)[:, None] >> np.arange(problem.qubits)[::-1] & 1
    values = np.array(VALUES[problem.vartype], np.int8)[bits]
    attrs = {"units": "1", "long_name": f"value of each {problem.vartype} variable"}
    labels = ("label", [str(label) for label in problem.labels], {"long_name": "variable"})
    return xr.Dataset({ASSIGNMENT: (("bitstring", "label"), values, attrs)}, {"label": labels})

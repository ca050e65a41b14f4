"""Warnings about parts of a model that a solve may not have seen."""

import functools
from collections import defaultdict

import numpy as np

from hoqst_hpc.baths.sum import has_own_zero
from hoqst_hpc.model.knots import calls, subdivided
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.observables import Level
from hoqst_hpc.model.period import without_repeats
from hoqst_hpc.model.sampling import Survey, frequency_scale, python_call, survey
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.numerics.matrices import largest_row_sum
from hoqst_hpc.solvers.problem.options import Options
from hoqst_hpc.solvers.problem.problem import Problem

_TINY = 1e-5  # rad/ns: a thousand times the default `secular_tolerance`
_WAY_OUT = (
    "A pulse between the samples is missed. Write the function as an expression or with numpy's "
    "arithmetic and comparisons alone, or give each pulse a stage of its own."
)


def input_warnings(problem: Problem) -> list[str]:
    notes = _sampling_warnings(problem.model)
    baths = [channel.bath for channel in problem.model.segments[0].channels]
    if problem.equation.has_memory and any(map(has_own_zero, baths)):
        notes.append(
            f"a spectrum has a value of its own at ω = 0, which {problem.equation.name!r} cannot "
            "see: it uses C(t), to which a single frequency adds nothing. Use 'ame', or make the "
            "spectrum continuous and add the pure dephasing as Lindblad noise."
        )
    if _merges_levels_by_default(problem) and (size := _tiny_size(problem.model)):
        notes.append(
            f"all energies are below {size:.1g} rad/ns, and levels or frequencies within "
            f"{Options.secular_tolerance:g} rad/ns count as equal, so distinct ones may have been "
            "merged. Lower `secular_tolerance`, or scale the energies up and the times down."
        )
    return notes


def _merges_levels_by_default(problem: Problem) -> bool:
    model = problem.model
    return problem.options.secular_tolerance == Options.secular_tolerance and (
        isinstance(model.initial, str)
        or any(isinstance(item, Level) for item in problem.output.observables.values())
        or problem.evolves_populations
        or (problem.has_baths and problem.equation.generator(model.segments[0]).is_secular)
    )


def _tiny_size(model: Model) -> float:
    """Return a bound on the Hamiltonian's norm if that is tiny throughout, and otherwise 0."""
    size = 0.0
    for segment in model.segments:
        if (size := max(size, _size_if_tiny(segment))) > _TINY:
            return 0.0
    return size


@functools.lru_cache(64)
def _size_if_tiny(segment: Segment) -> float:
    hamiltonian = segment.level_hamiltonian
    norms = [largest_row_sum(matrix) for matrix in hamiltonian.matrices]
    if np.abs(hamiltonian.coefficients(0.0)) @ norms > _TINY:  # spares the search for knots
        return np.inf
    values = hamiltonian.coefficients(subdivided(without_repeats(segment).knots, 4))
    return float((np.abs(values) @ norms).max())


def _sampling_warnings(model: Model) -> list[str]:
    names: dict[int, str] = {}
    surveys: dict[int, list[tuple[Survey, float]]] = defaultdict(list)
    for segment in model.segments:
        operators, duration = segment.operators, segment.duration
        for node in calls([formula for operator in operators for formula in operator.formulas]):
            if duration and (call := python_call(node)):
                found = survey(node, duration, frequency_scale(operators, duration))
                surveys[id(call.function)].append((found, duration / found.samples))
                function = call.function
                names[id(function)] = getattr(function, "__name__", type(function).__name__)
    notes = []
    for key, stages in surveys.items():
        # A pulse in one stage leaves its function flat in the others.
        if all(found.is_flat for found, _ in stages):
            doubt, spacings = "has the same value at all samples", [step for _, step in stages]
        else:
            doubt = "may change faster than its samples show"
            spacings = [step for found, step in stages if found.is_coarse]
        if spacings:
            notes.append(
                f"the Python function {names[key]} {doubt}, which are up to {max(spacings):.2g} "
                f"ns apart. {_WAY_OUT}"
            )
    return notes

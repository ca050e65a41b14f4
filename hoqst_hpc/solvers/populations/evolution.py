"""Solving a rate equation over the instantaneous levels; see docs/methods/pauli.md."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hoqst_hpc.equations.pauli import RateEquation
from hoqst_hpc.loading import limited_threads
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.solvers.common_work import sharing
from hoqst_hpc.solvers.populations.coherences import Coherences, trailing_angles
from hoqst_hpc.solvers.populations.refinement import Refined, refined
from hoqst_hpc.solvers.populations.solution import RateSolution
from hoqst_hpc.solvers.populations.spectra import is_costly
from hoqst_hpc.solvers.populations.timeline import Junction, Readout, TimeStep
from hoqst_hpc.solvers.problem.advice import alternatives
from hoqst_hpc.solvers.problem.observables import BoundLevel, BoundObservable
from hoqst_hpc.solvers.problem.problem import Problem

# A smaller effect of coherences is within what weak coupling itself leaves uncertain.
NOTABLE_COHERENCE = 0.01

_FAINT = 1e-6  # a level whose coherences are all smaller is left out of their effect


class _LeftOut(NamedTuple):
    """At an output time: the sizes of the coherences, and the populations that they misplace."""

    sizes: np.ndarray
    misplaced: float
    blurred: float  # by the secular approximation, which the AME makes too


def evolve_populations(problem: Problem) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the observables and the diagnostics, and the warnings that they call for."""
    # Small matrices gain nothing from threads, and on a busy machine wait for them at every call.
    threads = None if is_costly(problem.model.dimension) else 1
    with sharing(), limited_threads(threads, "blas"):
        result = refined(problem)
        solution = result.solution
        series, coherent, blurred = defaultdict(list), 0.0, 0.0
        readouts = [item for item in solution.timeline if isinstance(item, Readout)]
        for time, readout, populations, left_out in zip(
            problem.times, readouts, solution.outputs.clip(0), _left_out(solution), strict=True
        ):
            values, seen = _measure(solution, readout, time, populations, left_out.sizes)
            for name, value in values.items():
                series[name].append(value)
            coherent = max(coherent, seen + left_out.misplaced)
            blurred = max(blurred, left_out.blurred)
    coherent += solution.errors.dephased
    diagnostics = {
        "levels_used": solution.count,
        "lost_population": solution.lost,
        "truncation_error": result.truncation_error,
        "grid_error": result.grid_error,
        "coherence_error": min(coherent + blurred, 1.0),
    }
    warnings = [_coherence_warning(problem, coherent, blurred), _accuracy_warning(result)]
    found = {name: np.array(values) for name, values in (series | diagnostics).items()}
    return found, [warning for warning in warnings if warning]


def _left_out(solution: RateSolution) -> Iterator[_LeftOut]:
    coherences = Coherences(np.abs(solution.density))
    moved, carried = np.zeros(2), iter(solution.errors.carried)
    for index, item in enumerate(solution.timeline):
        before, after = solution.populations[index : index + 2]
        memory = solution.errors.memories[index]
        if isinstance(item, TimeStep):
            matrices = solution.matrices(item)
            added = np.array(coherences.through_step(matrices.coherences, before))
            if solution.problem.model.segments[0].jumps:
                places, durations, _ = item.samples()
                end = solution.row(places[-1]), durations.sum(), after
                moved[0] += memory * coherences.under_jumps(matrices.coherences, *end)
            moved += added * min(memory, matrices.memory)
        elif isinstance(item, Junction):
            moved[0] += memory * _through_junction(solution, item, coherences, before, after)
        else:
            angles = trailing_angles(solution.row(item.node.place), item.node.velocity)
            trailing = Coherences(coherences.sizes.copy())
            shifted = trailing.through_kink(angles, before)
            yield _LeftOut(trailing.sizes, moved[0] + shifted, moved[1])
            moved *= next(carried)
        coherences.limit(after, moved[0])


def _through_junction(
    solution: RateSolution,
    item: Junction,
    coherences: Coherences,
    before: np.ndarray,
    after: np.ndarray,
) -> float:
    moved, velocity = 0.0, item.after.velocity
    if item.before and item.keeps_levels:
        velocity = velocity - item.before.velocity
    elif item.before:
        angles = trailing_angles(solution.row(item.before.place), item.before.velocity)
        moved += coherences.through_kink(angles, before)
        moved += coherences.through_change(solution.overlaps(item), before)
    angles = trailing_angles(solution.row(item.after.place), velocity)
    return moved + coherences.through_kink(angles, after)


def _measure(
    solution: RateSolution,
    readout: Readout,
    time: float,
    populations: np.ndarray,
    sizes: np.ndarray,
) -> tuple[dict[str, np.ndarray], float]:
    """Return the outputs at one time, and the largest change that the coherences could make."""
    problem, place = solution.problem, readout.node.place
    values, of_states = {}, {}
    for name, bound in problem.observables.items():
        if isinstance(bound, BoundLevel):
            levels = solution.row(place).levels
            values[name] = populations[levels == levels[bound.index]].mean()
        else:
            of_states[name] = bound
    if not solution.needs_vectors:
        return values, 0.0
    vectors = solution.vectors(place)
    whole, seen = vectors.shape[1], 0.0
    populations, sizes = populations[:whole], sizes[:whole, :whole]
    if problem.output.states:
        values["rho"] = (vectors * populations) @ dagger(vectors)
        seen = sizes.max(initial=0)
    coherent = _coherent_parts(vectors, sizes) if of_states else []
    for name, bound in of_states.items():
        by_level = bound.of_kets(time, vectors)
        values[name] = populations @ by_level
        seen = max(seen, _effect(bound, time, coherent) / np.abs(by_level).max(initial=1))
    return values, seen


def _coherent_parts(vectors: np.ndarray, sizes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return weights and kets for coherences of these sizes: at random phases, and 90° on."""
    notable = np.flatnonzero(sizes.max(axis=0, initial=0) > max(_FAINT, sizes.max(initial=0) / 100))
    if not notable.size:
        return []
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((len(notable), len(notable))))
    upper = np.triu(sizes[np.ix_(notable, notable)] * phases)
    pairs = [np.linalg.eigh(turned + dagger(turned)) for turned in (upper, 1j * upper)]
    return [(weights, vectors[:, notable] @ kets) for weights, kets in pairs]


def _effect(
    bound: BoundObservable, time: float, parts: list[tuple[np.ndarray, np.ndarray]]
) -> float:
    squares = [abs(weights @ bound.of_kets(time, kets)) ** 2 for weights, kets in parts]
    return float(np.sqrt(np.max(sum(squares))))


def _coherence_warning(problem: Problem, coherent: float, blurred: float) -> str | None:
    if coherent + blurred <= max(NOTABLE_COHERENCE, problem.options.tolerance):
        return None
    finding = (
        f"{problem.equation.name!r} is out of its range: the coherences and non-adiabatic "
        "transitions that it leaves out may change the results by "
        f"{min(coherent + blurred, 1):.2g}."
    )
    instead: tuple[tuple[str, ...], str] = RateEquation.coherent_instead
    if blurred > max(coherent, NOTABLE_COHERENCE / 2):
        finding += " The state is a superposition of levels that are closer than their decay rate."
        instead = RateEquation.nonsecular_instead
    return f"{finding} {alternatives(problem.model, problem.options, *instead)}"


def _accuracy_warning(result: Refined) -> str | None:
    solution, truncation = result.solution, result.truncation_error
    problem, grid, lost = solution.problem, result.grid_error, solution.lost
    tolerance, total = problem.options.tolerance, grid + truncation + lost
    if total <= tolerance:
        return None
    finding = (
        f"the populations may be off by {total:.2g}, which is above the tolerance: with "
        f"{solution.count} levels {lost:.2g} was lost and {truncation:.2g} may be misplaced, and "
        f"the nodes in time leave {grid:.2g}."
    )
    # A problem that stopped early meets its aim, if that is the tolerance, in the same steps.
    enough = result.aim if total <= result.aim else 2 * total
    accept = f"set tolerance = {enough:.1g}" if total < 0.1 else ""
    if (
        problem.levels
        and problem.levels < problem.equation.max_dimension
        and lost + truncation > grid
    ):
        way_out = "Raise `levels`, or leave it out"
    elif total <= result.aim:
        further = 3 * 10.0 ** math.ceil(math.log10(total / 3) - 1)
        way_out = (
            "With no `tolerance` given, a large problem stops near what the equation itself leaves "
            f"out. Set tolerance = {further:.1g} to go further"
        )
    else:
        way_out = "The solver is at its limit of levels or nodes. Try a smaller or colder model"
    return f"{finding} {way_out}{accept and f'; to accept the result, {accept}'}."

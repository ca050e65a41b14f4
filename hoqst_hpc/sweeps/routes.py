"""Other ways to solve a problem, which share as little as possible with the stored solution."""

import contextlib
import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hoqst_hpc.errors import HoqstError
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.rebuilding import with_stages_cut
from hoqst_hpc.solvers.disorder.problem import COUNT, DisorderedProblem
from hoqst_hpc.solvers.dispatch import has_common_jobs
from hoqst_hpc.solvers.local.steppers.interface import InitialValueProblem
from hoqst_hpc.solvers.local.steppers.work import frame_cost
from hoqst_hpc.solvers.problem.options import DECLARED
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.store.layout import SECONDS
from hoqst_hpc.sweeps.comparison import Values, truncation_in

_SCIPY_METHOD = "DOP853"
_SCIPY_SECONDS = 20.0
_DERIVATIVES_A_RADIAN = 30  # twelve a step, and a few steps a radian at these tolerances
_DERIVATIVE_OVERHEAD = 5e4  # of Python, in the steppers' unit of cost, a nanosecond
_DERIVATIVES_IN_A_COLLOCATION_STEP = 5  # its eigenbases and rates cost as much
_MEMORY_SLOWDOWN = 10  # against the stored solve; no stepper knows what a memory integral costs
# The cost of trajectories and of a memory kernel grows much faster with the accuracy, and that of
# a large Pauli equation faster still.
_TIGHTER, _SLIGHTLY_TIGHTER, _BARELY_TIGHTER = 100, 10, 3
_FINEST_TOLERANCE = DECLARED["tolerance"].metadata["check"].keywords["minimum"]
_ALL_LEVELS_UP_TO = 32
_MOST_STAGES_CUT = 1000


@dataclass(frozen=True)
class Route:
    """The options that change, and the fractions at which each stage is cut.

    A mean over disorder is taken over the same `instances` as before.
    """

    options: dict[str, Any]
    cuts: tuple[float, ...]
    instances: int = 0

    def applied(self, problem: Problem) -> Problem:
        if isinstance(problem, DisorderedProblem):
            return problem.changed(self.applied, self.instances or problem.disorder.instances)
        model = with_stages_cut(problem.model, self.cuts) if self.cuts else problem.model
        return Problem(model, dataclasses.replace(problem.options, **self.options), problem.output)

    def __str__(self) -> str:
        options = self.options
        parts = ["alone", *["stages cut at other times"] * bool(self.cuts)]
        if "tolerance" in options:
            parts.append(f"tolerance {options['tolerance']:.2g}")
        if "levels" in options:
            parts.append(f"{options['levels'] or 'all'} levels")
        if method := options.get("method"):
            parts.append(f"scipy's {method}" if method == _SCIPY_METHOD else f"method {method}")
        if "seed" in options:
            parts.append(f"{options['trajectories']:,} trajectories from another seed")
        if self.instances:
            parts.append(f"the same {self.instances:,} instances")
        return ", ".join(parts)


def routes(problem: Problem, stored: Values, random: np.random.Generator) -> list[Route]:
    """Return the routes that the problem allows, the most independent first."""
    options, model = problem.options, problem.model
    # Away from the middle and the ends, where models have their own features and steps are cut.
    cuts = (random.uniform(0.2, 0.45), random.uniform(0.55, 0.8))
    can_cut = type(model) is Model and len(model.segments) <= _MOST_STAGES_CUT
    always: dict[str, Any] = {}
    if options.trajectories:
        count = int(np.nan_to_num(stored["trajectories"], nan=options.trajectories))
        seed = int(random.integers(2**62))
        always = {"trajectories": max(2, count), "seed": seed, "target_stderr": None}
    if options.positivity == "stop":
        always["positivity"] = "ignore"
    instances = int(stored[COUNT]) if isinstance(problem, DisorderedProblem) else 0
    choices = [
        _other_methods(problem, float(stored[SECONDS]), instances or 1),
        _more_levels(problem, stored),
        _tighter(problem, stored),
    ]
    found: list[Route] = []
    for changes in _retreat(choices):
        route = Route(always | changes, cuts if can_cut else (), instances)
        if route not in found and (changes or route.cuts or options.trajectories):
            with contextlib.suppress(HoqstError):
                route.applied(problem)
                found.append(route)
    return found


def _retreat(choices: list[list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """Combine the boldest of each list, and then give way in one list after another."""
    places, combined = [0] * len(choices), []
    for turn in itertools.cycle(range(len(choices))):
        combined.append(
            {k: v for c, i in zip(choices, places, strict=True) for k, v in c[i].items()}
        )
        if all(place == len(choice) - 1 for place, choice in zip(places, choices, strict=True)):
            break
        places[turn] = min(places[turn] + 1, len(choices[turn]) - 1)
    return combined


def _tighter(problem: Problem, stored: Values) -> list[dict[str, Any]]:
    tolerance = reached = problem.options.tolerance
    if problem.evolves_populations and not problem.on_bit_strings:
        # More levels are a choice of their own, if the number was given.
        of_levels = 0.0 if isinstance(problem.options.levels, int) else truncation_in(stored)
        reached = max(tolerance, float(stored["grid_error"]) + of_levels)
    if reached > tolerance or has_common_jobs(problem):
        factors = [_BARELY_TIGHTER]
    elif problem.options.trajectories or problem.has_memory:
        factors = [_SLIGHTLY_TIGHTER]
    else:
        factors = [_TIGHTER, _SLIGHTLY_TIGHTER]
    tighter = [max(reached / factor, _FINEST_TOLERANCE) for factor in factors]
    return [*({"tolerance": value} for value in tighter if value < reached), {}]


def _more_levels(problem: Problem, stored: Values) -> list[dict[str, Any]]:
    size, levels = problem.model.dimension, problem.options.levels
    if not levels:
        return [{}]
    kept = (
        levels
        if isinstance(levels, int)
        else int(np.nan_to_num(stored.get("levels_used", np.nan), nan=2))
    )
    counts = [size if size <= _ALL_LEVELS_UP_TO else 2 * kept, math.ceil(1.25 * kept)]
    return [*({"levels": count if count < size else None} for count in counts), {}]


def _other_methods(problem: Problem, seconds: float, solves: int) -> list[dict[str, Any]]:
    if problem.options.method == _SCIPY_METHOD:
        return [{"method": "auto"}, {}]
    with contextlib.suppress(HoqstError):
        Route({"method": _SCIPY_METHOD}, ()).applied(problem)
        memory = problem.has_memory * _MEMORY_SLOWDOWN * seconds
        if memory + solves * _scipy_seconds(problem) <= _SCIPY_SECONDS:
            return [{"method": _SCIPY_METHOD}, {}]
    return [{}] if problem.options.method == "auto" else [{"method": "auto"}, {}]


def _scipy_seconds(problem: Problem) -> float:
    """Estimate what following every phase takes, from what the steppers know of a stage."""
    size, cost = problem.model.dimension, 0.0
    shape = (1, size) if problem.evolves_ket else (1, size, size)
    states = np.broadcast_to(0j, shape)
    for segment in problem.model.segments:
        if not segment.duration:
            continue
        generator, end = problem.equation.generator(segment), np.array([segment.duration])
        stage = InitialValueProblem(generator, states, end, problem.options.tolerance)
        each = _DERIVATIVE_OVERHEAD
        if problem.has_baths:
            each += frame_cost(generator) / _DERIVATIVES_IN_A_COLLOCATION_STEP
        edges, phases = stage.sparse_terms.phase_profile
        each += stage.sparse_terms.operations
        cost += each * _DERIVATIVES_A_RADIAN * (phases[-1] + len(edges))
    return cost / 1e9

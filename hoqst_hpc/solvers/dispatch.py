"""Handing each problem without trajectories to the solver that it needs."""

from collections.abc import Sequence

import numpy as np

from hoqst_hpc.digest import digest
from hoqst_hpc.errors import HoqstError
from hoqst_hpc.loading import imports_as_loading, work_clock
from hoqst_hpc.model.states import density_matrix
from hoqst_hpc.solvers.local.shared_stages import Evolution, evolve_together
from hoqst_hpc.solvers.problem.initial_state import initial_state
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.results.measurements import measure_series
from hoqst_hpc.solvers.results.positivity import PositivityMonitor
from hoqst_hpc.solvers.results.solution import Solution, complete
from hoqst_hpc.solvers.resumable import resumable
from hoqst_hpc.solvers.tomography import solve_channel


def sharing_key(problem: Problem) -> str:
    """Return a key that is equal for problems that differ only in how long constant stages last."""
    whole = problem.levels or problem.has_memory or problem.options.trajectories
    whole = whole or problem.on_bit_strings or problem.evolves_populations
    whole = whole or problem.equation.is_periodic
    stages = [s.key if whole else (s.generator_key, s.pulse) for s in problem.model.segments]
    return digest((stages, problem.options, problem.model.initial))


def has_common_jobs(problem: Problem) -> bool:
    """Tell whether a solve hands out jobs that other workers can do; see `common_work.py`."""
    if not problem.evolves_populations or problem.on_bit_strings:
        return False
    from hoqst_hpc.solvers.populations.spectra import is_costly

    return is_costly(problem.model.dimension) and problem.options.eigensolver is None


def offer_keys(problem: Problem) -> set[str]:
    """Return keys, of which problems that can use each other's offers have one in common."""
    if not problem.levels or problem.evolves_populations or problem.on_bit_strings:
        return set()
    from hoqst_hpc.solvers.truncated.levels import path_keys

    return path_keys(problem)


@imports_as_loading()
def solve_together(problems: Sequence[Problem]) -> list[Solution | HoqstError]:
    """Solve problems, sharing their stages. One that fails yields its error, and the rest go on."""
    monitors = [PositivityMonitor(problem.options) for problem in problems]
    with resumable("problems") as loop:
        for monitor, saved in zip(monitors, loop.saved or (), strict=False):
            monitor.restore(saved)
        loop.at(lambda: [monitor.saved() for monitor in monitors])
        begun = [_begin_once(*pair) for pair in zip(problems, monitors, strict=True)]
        evolve_together([item for item in begun if isinstance(item, Evolution)])
    return [
        _finish(problem, monitor, item) if isinstance(item, Evolution) else item
        for problem, monitor, item in zip(problems, monitors, begun, strict=True)
    ]


def solve_alone(problem: Problem) -> Solution:
    (outcome,) = solve_together([problem])
    if isinstance(outcome, HoqstError):
        raise outcome
    return outcome


def _begin_once(problem: Problem, monitor: PositivityMonitor) -> Evolution | Solution | HoqstError:
    """Keep a solution in the checkpoints of the problems after it."""
    with resumable("problem") as loop:
        if loop.saved:
            values, warnings = loop.saved
            return Solution({name: np.asarray(v) for name, v in values.items()}, tuple(warnings))
        loop.at(None)
        if isinstance(begun := _begin(problem, monitor), Solution):
            loop.at((begun.values, begun.warnings))
        return begun


def _begin(problem: Problem, monitor: PositivityMonitor) -> Evolution | Solution | HoqstError:
    """Solve a problem that can share no stage, or else return its start."""
    began = work_clock()
    try:
        if problem.channel_readings:
            return solve_channel(problem, solve_together)
        if problem.output.steady_state:
            from hoqst_hpc.solvers.steady.solution import solve_steady

            return solve_steady(problem, solve_alone)
        if problem.on_bit_strings:
            from hoqst_hpc.solvers.populations.bit_strings.evolution import evolve_bit_strings

            values, warnings = evolve_bit_strings(problem)
            return complete(problem, values, work_clock() - began, warnings)
        if problem.evolves_populations:
            from hoqst_hpc.solvers.populations.evolution import evolve_populations

            values, warnings = evolve_populations(problem)
            return complete(problem, values, work_clock() - began, warnings)
        if problem.levels:
            from hoqst_hpc.solvers.truncated.evolution import evolve_truncated

            values = evolve_truncated(problem, monitor)
        else:
            state = initial_state(problem)
            state = (state if problem.evolves_ket else density_matrix(state)).astype(complex)
            if problem.equation.is_periodic:
                from hoqst_hpc.solvers.periodic.evolution import evolve_periodic

                states, warnings = evolve_periodic(problem, state)
                values = measure_series(problem, states)
                return complete(problem, values, work_clock() - began, warnings)
            if not problem.has_memory:
                plan = problem.model, problem.equation, problem.options.method, problem.local_times
                watch = monitor.record if monitor.active else None
                return Evolution(*plan, state, watch, seconds=work_clock() - began)
            from hoqst_hpc.solvers.memory.repeats import evolve_repeats

            values = measure_series(problem, evolve_repeats(problem, state, monitor))
        return complete(problem, values | monitor.values(), work_clock() - began)
    except HoqstError as error:
        return error


def _finish(problem: Problem, monitor: PositivityMonitor, run: Evolution) -> Solution | HoqstError:
    if run.error:
        return run.error
    try:
        values = measure_series(problem, np.concatenate(run.outputs))
        return complete(problem, values | monitor.values(), run.seconds)
    except HoqstError as error:
        return error

"""What a worker knows of a sweep: how to build each point, and how its results are stored."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hoqst_hpc.clusters.threads import ONE_THREAD, Threads
from hoqst_hpc.digest import digest
from hoqst_hpc.errors import InputError
from hoqst_hpc.loading import limited_threads
from hoqst_hpc.solvers.common_work import CommonWork
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.results.solution import Solution
from hoqst_hpc.store.axes import Axes
from hoqst_hpc.store.layout import Layout, Variable
from hoqst_hpc.store.store import Record
from hoqst_hpc.sweeps.description import describe
from hoqst_hpc.sweeps.failures import failed
from hoqst_hpc.sweeps.members import COUNTS, members_of, point_coordinates, seeded

CHECKPOINT_SECONDS = 15.0  # until a solve's first checkpoint, and at least between two
# Smaller solves call BLAS too briefly: waking its threads takes about as long as they save.
_THREADED_DIMENSION, _THREADED_BYTES = 128, 2**28

Fetch = Callable[[str], bytes | None]  # what the driver has published under a key
Send = Callable[[str, bytes], None]  # to the driver; it replaces what was sent under that key


@dataclass
class Assignment:
    """All that a worker needs besides point numbers. `seed` serves ensembles that have none."""

    build: Callable[..., Problem]
    layout: Layout
    seed: int | None
    same_noise: tuple[str, ...] = ()
    fetch: Fetch | None = None  # set where the tasks run
    threads: Threads = ONE_THREAD  # ensembles never take more, which keeps their bits
    send: Send | None = None  # set with `fetch`; without it, no checkpoints are taken
    checkpoint_seconds: float = field(default_factory=lambda: CHECKPOINT_SECONDS)
    offers_tag: str = ""
    _last: tuple[int, Problem] | None = None
    _work: CommonWork | None = None

    @property
    def common_work(self) -> CommonWork:
        self._work = self._work or CommonWork()
        return self._work

    def threaded(self, problem: Problem) -> contextlib.AbstractContextManager[object]:
        """Give a large solve its BLAS threads. Rate equations work on small matrices."""
        if self.threads.most > 1 and not (problem.evolves_populations or problem.on_bit_strings):
            dimension, memory = problem.model.dimension, problem.memory_bytes
            if dimension >= _THREADED_DIMENSION and memory >= _THREADED_BYTES:
                return limited_threads(self.threads.now(), "blas")
        return contextlib.nullcontext()

    def problem(self, point: int) -> Problem:
        """Build a point. The last is kept, for the ensemble's set-up is cached with it."""
        last = self._last
        if last and last[0] == point:
            return last[1]
        self._last = None  # building may change what the functions of the last one read
        problem = seeded(self.build(**self.layout.axes.parameters(point)), self.seed)
        if members_of(problem):
            self._last = (point, problem)
        for dim, values in point_coordinates(problem).items():
            stored = self.layout.coordinates.get(dim)
            if stored is None or not np.array_equal(stored.values, values):
                raise unlike_the_others(dim)
        return problem

    def stream(self, point: int) -> str:
        """Name a point's random numbers by its parameters, whatever else is in the sweep."""
        parameters = self.layout.axes.parameters(point)
        # Rounded, because a finer linspace hits the same values only up to their last bits.
        rounded = {
            name: float(f"{value:.12g}") if isinstance(value, float) else value
            for name, value in parameters.items()
            if name not in self.same_noise
        }
        return digest(rounded) if rounded else ""

    def description(self, problem: Problem, like: Problem | None = None) -> bytes:
        return describe(problem, like) if self.layout.described else b""

    def record(self, solution: Solution, description: bytes = b"") -> Record:
        values = as_stored(solution.values, self.layout.axes)
        for name, value in values.items():
            if not _fits(value, self.layout.results.get(name)):
                return failed(unlike_the_others(name))
        return Record(values, solution.warnings, solution.seconds, description=description)

    def __getstate__(self) -> Mapping[str, Any]:
        return {**self.__dict__, "_last": None, "_work": None, "fetch": None, "send": None}


def as_stored(results: Mapping[str, Any], axes: Axes) -> Mapping[str, Any]:
    """Rename the count of members used where a swept parameter has taken its name."""
    if not (taken := {*axes.grid, *axes.case_parameters}.intersection(COUNTS)):
        return results
    return {f"{name}_used" if name in taken else name: value for name, value in results.items()}


def _fits(value: Any, variable: Variable | None) -> bool:
    value = np.asarray(value)
    return (
        variable is not None
        and value.shape == variable.shape
        and np.can_cast(value.dtype, variable.dtype, "same_kind")
    )


def unlike_the_others(name: str) -> InputError:
    return InputError(
        f"this point differs from the others in {name!r}, so their dataset cannot hold it. "
        "Give it a store of its own."
    )

"""From a study to a plan: is it valid, what does it yield, and which points go together?"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hoqst_hpc.errors import InputError
from hoqst_hpc.solvers.dispatch import has_common_jobs, offer_keys
from hoqst_hpc.solvers.problem.options import unused_option_warnings
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.results.fields import COORDINATE_LABELS
from hoqst_hpc.store.axes import Axes
from hoqst_hpc.store.layout import Layout, Variable, Whole
from hoqst_hpc.sweeps import limits
from hoqst_hpc.sweeps.assignment import as_stored
from hoqst_hpc.sweeps.members import members_of, point_coordinates, point_fields
from hoqst_hpc.sweeps.probes import Prober, located
from hoqst_hpc.sweeps.study import Study

_RUN_CHECK_SECONDS, _ESTIMATE_CHECK_SECONDS = 0.25, 5.0

# A group is solved in one task, with all its problems and results in memory.
_GROUP_POINTS = 1024
_GROUP_BYTES = 2**26

_COMMON_JOBS = 16  # about so many can run at once, even for a single point

# Stored batches hold a mean and a spread for a few subtrees, in a small archive.
_BATCH_BYTES_PER_RESULT_BYTE, _ARCHIVE_BYTES = 8, 2048


@dataclass(frozen=True)
class Estimate:
    """`tasks` counts them before small ones are merged; `memory_bytes` is for one solve."""

    points: int
    tasks: int
    memory_bytes: int
    store_bytes: int
    warnings: Sequence[str]


@dataclass(frozen=True)
class Plan:
    """`batches` is the mean number for an ensemble, 0 without any; `seeds` are those given."""

    layout: Layout
    group_numbers: Sequence[np.ndarray]
    memory_bytes: int
    batches: float
    seeds: frozenset[int | None]
    warnings: Sequence[str]
    has_common_jobs: bool = False
    offers_tag: str = ""  # empty unless points can use what others compute; see `offers.py`

    def groups(self, points: np.ndarray) -> tuple[int, Iterator[tuple[int, ...]]]:
        """Split `points` into groups that share work; return their number, and them."""
        numbers = np.zeros(1, int)
        for along in self.group_numbers:
            numbers = np.add.outer(numbers * (along.max() + 1), along).ravel()
        points = points[np.argsort(numbers[points], kind="stable")]
        numbers = numbers[points]
        place_in_group = np.arange(len(points)) - np.searchsorted(numbers, numbers)
        cuts = np.append(np.flatnonzero(place_in_group % self._largest_group == 0), len(points))
        count = len(cuts) - 1
        return count, (tuple(points[cuts[i] : cuts[i + 1]].tolist()) for i in range(count))

    def group_of(self, point: int) -> tuple[int, ...]:
        """Return the group that holds `point` when all points are left."""
        members, shape = np.zeros(1, int), self.layout.axes.shape
        for along, index in zip(self.group_numbers, np.unravel_index(point, shape), strict=True):
            alike = np.flatnonzero(along == along[index])
            members = np.add.outer(members * len(along), alike).ravel()
        first = np.searchsorted(members, point) // self._largest_group * self._largest_group
        return tuple(members[first : first + self._largest_group].tolist())

    @property
    def _largest_group(self) -> int:
        point_bytes = self.layout.size_bytes // self.layout.axes.size
        return max(1, min(_GROUP_POINTS, _GROUP_BYTES // point_bytes))

    def units(self, groups: int) -> int:
        """Return about how many units of work, none divisible, so many groups make."""
        jobs = _COMMON_JOBS if groups and self.has_common_jobs else 0
        return math.ceil(groups * max(1, self.batches)) + jobs


def estimate(study: Study) -> Estimate:
    """Validate `study` and return its size."""
    plan = make_plan(study, _ESTIMATE_CHECK_SECONDS)
    points = plan.layout.axes.size
    groups, _ = plan.groups(np.arange(points))
    tasks = plan.units(groups)
    return Estimate(points, tasks, plan.memory_bytes, plan.layout.size_bytes, plan.warnings)


def checked_axes(grid: Mapping[str, Any], cases: Sequence[Mapping[str, Any]]) -> Axes:
    limits.check_points(math.prod(map(len, grid.values())) * max(1, len(cases)))
    return Axes.checked(grid, cases)


def make_plan(study: Study, check_seconds: float = _RUN_CHECK_SECONDS) -> Plan:
    axes = checked_axes(study.grid, study.cases)
    prober, outputs = Prober(study, axes), _Outputs(axes)
    memory_bytes, batches, seeds, options = 0, [], set(), []
    has_jobs, tag = False, ""
    offered: set[str] = set()
    for point, problem in prober.problems(check_seconds):
        has_jobs = has_jobs or has_common_jobs(problem)
        try:
            if not tag:
                tag = min(offered & (keys := offer_keys(problem)), default="")
                offered |= keys
            outputs.add(point, problem)
            if members := members_of(problem):
                memory_bytes = max(memory_bytes, members.rehearse())
                batches.append(math.ceil(members.count / members.batch_size))
                seeds.add(members.seed)
        except InputError as error:
            raise located(error, axes, point) from None
        options.append(problem.options)
        memory_bytes = max(memory_bytes, problem.memory_bytes)
        limits.check_output(axes.size, axes.size * outputs.point_bytes)
    numbers = prober.group_numbers()
    batch_bytes = _ARCHIVE_BYTES + _BATCH_BYTES_PER_RESULT_BYTE * outputs.point_bytes
    layout = Layout(
        axes,
        outputs.variables,
        outputs.coordinates,
        study.units,
        order=sorted(range(len(numbers)), key=lambda dim: not numbers[dim].any()),
        batch_bytes=batch_bytes if batches else 0,
        analyses=tuple(study.analyses),
    )
    mean_batches = sum(batches) / len(batches) if batches else 0
    unused = unused_option_warnings(options)
    return Plan(
        layout, numbers, memory_bytes, mean_batches, frozenset(seeds), unused, has_jobs, tag
    )


class _Outputs:
    """Everything that some point yields; what a point lacks stays NaN there."""

    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        self._first_with: dict[str, int] = {}
        self.variables: dict[str, Variable] = {}
        self.coordinates: dict[str, Whole] = {}

    @property
    def point_bytes(self) -> int:
        return sum(variable.point_bytes for variable in self.variables.values())

    def add(self, point: int, problem: Problem) -> None:
        for dim, values in point_coordinates(problem).items():
            whole = Whole((dim,), np.asarray(values), COORDINATE_LABELS.get(dim, {}))
            self._first_with.setdefault(dim, point)
            if not np.array_equal(self.coordinates.setdefault(dim, whole).values, whole.values):
                advice = "Use `samples`, which adapts to each point." if dim == "t" else _ADVICE
                raise self._mismatch(f"the values of {dim} differ from those", dim, advice)
        for name, field in as_stored(point_fields(problem), self._axes).items():
            new = Variable(np.dtype(field.dtype).str, field.attrs, field.dims, tuple(field.shape))
            self._first_with.setdefault(name, point)
            known = self.variables.setdefault(name, new)
            if (known.dims, known.shape) != (new.dims, new.shape):
                raise self._mismatch(f"{name} has shape {new.shape}, but {known.shape}", name)
            if known.attrs.get("dims") != new.attrs.get("dims"):
                raise self._mismatch(f"{name} has other subsystems than", name)
            if not np.can_cast(new.dtype, known.dtype):
                self.variables[name] = new

    def _mismatch(self, what: str, name: str, advice: str = "") -> InputError:
        where = self._axes.describe(self._first_with[name])
        return InputError(
            f"{what} at {where}, and one dataset cannot hold both. {advice or _ADVICE}", "output"
        )


_ADVICE = "Leave that output out, or use a store for each size."

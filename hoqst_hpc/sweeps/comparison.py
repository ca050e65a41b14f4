"""Whether two solutions of one point agree as well as they claim to."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hoqst_hpc.numerics.matrices import rough_norm
from hoqst_hpc.solvers.problem.observables import BoundOperator
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.results.fields import coordinates
from hoqst_hpc.solvers.results.measurements import measured_fields
from hoqst_hpc.store.layout import SECONDS
from hoqst_hpc.store.store import Store
from hoqst_hpc.sweeps.members import COUNTS, members_of

# `tolerance` is aimed at, not guaranteed, and each of the two solutions has its error.
TOLERANCES_ALLOWED = 10
# The odds that two right ensembles are found to differ in a variable.
_FALSE_ALARMS = 1e-5
_TRUNCATION_ESTIMATES = ("lost_population", "truncation_error")

Values = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Difference:
    """The largest difference in a variable: `size` at `where`, of `allowed` because of `reason`."""

    variable: str
    size: float
    allowed: float
    reason: str
    where: str

    @property
    def is_too_large(self) -> bool:
        return not self.size <= self.allowed

    @property
    def rank(self) -> tuple[bool, float]:
        """One that is too large goes before any that is not."""
        return self.is_too_large, self.size

    def __str__(self) -> str:
        where = f" at {self.where}" if self.where else ""
        return (
            f"{self.variable} differs by {self.size:.2g}{where}; {self.allowed:.2g} is allowed "
            f"({self.reason})"
        )


def stored_values(store: Store, point: int) -> dict[str, np.ndarray]:
    """Return a point's values under the names that a solve gives them."""
    values = {
        name: store.array(name).read(np.array([point]))[0] for name in [*store.results, SECONDS]
    }
    for name in {*store.axes.grid, *store.axes.case_parameters}.intersection(COUNTS):
        values[name] = values.pop(f"{name}_used", np.array(np.nan))
    return values


def compare(
    problem: Problem, stored: Values, again: Values, where: str, *, same_streams: bool = False
) -> list[Difference]:
    """Compare each observable, and ρ if it is kept. `problem` is the one that was stored.

    `same_streams` says that two ensembles drew the same random numbers.
    """
    # The second solution keeps no fewer levels, so a larger estimate of its own excuses nothing.
    first, second = truncation_in(stored), truncation_in(again)
    truncation = first + min(first, second)
    grids = np.array([values.get("grid_error", 0.0) for values in (stored, again)])
    grid = grids[grids > problem.options.tolerance].sum()
    found, labels, members = [], coordinates(problem), members_of(problem)
    # The same instances of disorder, each solved exactly, leave no statistical difference.
    if members and members.is_smooth and stored.get(members.name) == again[members.name]:
        members = None
    for name, field in measured_fields(problem).items():
        scale = _scale(problem, name)
        limits = {
            f"{TOLERANCES_ALLOWED} × tolerance" + f" × the norm {scale:.3g}" * (scale > 1.005): (
                TOLERANCES_ALLOWED * problem.options.tolerance * scale
            ),
            "the stated error of `levels`": truncation * scale,
            "the stated `grid_error`": grid * scale,
        }
        sizes = np.abs(stored.get(name, np.nan) - again[name])
        sizes = np.where(np.isnan(sizes), np.inf, sizes)
        if members:
            fewest = float(np.fmin(stored.get(members.name, np.nan), again[members.name]))
            count = 1.0 if same_streams else _standard_errors_allowed(fewest, sizes.size)
            error = np.hypot(stored.get(f"{name}_stderr", np.nan), again[f"{name}_stderr"])
            limits[f"{count:.2g} × the standard error"] = count * np.nan_to_num(error)
        shares = {reason: np.broadcast_to(limit, sizes.shape) for reason, limit in limits.items()}
        allowed = np.sum(list(shares.values()), axis=0)
        beyond = sizes > allowed
        worst = np.argmax(np.where(beyond, sizes, 0) if beyond.any() else sizes)
        index = np.unravel_index(worst, sizes.shape)
        places = [
            _place(dim, labels[dim][i] if dim in labels else i)
            for dim, i in zip(field.dims, index, strict=True)
        ]
        reason = max(shares, key=lambda key: shares[key][index])
        place = ", ".join(filter(None, [where, *places]))
        found.append(Difference(name, float(sizes[index]), float(allowed[index]), reason, place))
    return found


def _place(dim: str, value: object) -> str:
    return f"{dim} = {value:.6g}" if isinstance(value, float) else f"{dim} = {value}"


def truncation_in(values: Values) -> float:
    return float(np.nansum([values.get(name, 0.0) for name in _TRUNCATION_ESTIMATES]))


def _scale(problem: Problem, name: str) -> float:
    """`tolerance` bounds the error of ρ, which a large operator magnifies."""
    observable = problem.observables.get(name)
    if not isinstance(observable, BoundOperator):
        return 1.0
    norms = [
        (np.abs(operator.coefficients(times)) @ [rough_norm(m) for m in operator.matrices]).max()
        for operator, times in zip(observable.by_stage, problem.local_times, strict=True)
        if len(times)
    ]
    return float(max(1.0, *norms))


def _standard_errors_allowed(fewest: float, comparisons: int) -> float:
    """Student's t for the smaller ensemble, with the odds divided among all entries."""
    from scipy.special import stdtrit

    return float(-stdtrit(fewest - 1, _FALSE_ALARMS / (2 * comparisons)))

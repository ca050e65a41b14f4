"""Finding where a stage's coefficients have features, so that no step passes over one.

An adaptive stepper sees only the times it evaluates. So each stage is first cut at knots, between
which every coefficient is close to a polynomial of low degree, and no step spans a knot.
In an expression, a pulse or an edge sits where the argument of some function comes nearest to zero,
and is found there however narrow it is. For a Python function, see `sampling.py`.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from hoqst_hpc.errors import InputError
from hoqst_hpc.model.formula import Call, Formula, is_number, walk
from hoqst_hpc.model.sampling import at_times, features_of, python_call, sample_times, table_of
from hoqst_hpc.model.schedule import Curve
from hoqst_hpc.numerics.tracing import APPROACH, is_high_power, nearest_to_zero, resolving

MAX_INTERVALS = 2_000_000
# A coefficient may jump at a knot, so it is read from this share of the duration inside.
EDGE = 4e-13

_DEGREE = 10
_NODES = chebyshev.chebpts1(_DEGREE + 3)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_NARROWEST = 1e-13  # of the duration: a jump is located no closer
_KINKED = ("abs", "sign", "step", "min", "max")
_PERIODIC = ("sin", "cos", "tan", "floor")
_FEATURELESS = ("+", "*", "ramp", "real", "imag", "conj", "dag", "sin", "cos")
_PARTS_TO_BRACKET = 32  # of an interval between knots, so that few of them hold a turning point
_BISECTIONS = 48  # down to rounding
# Over more radians of one of its sines, a Python function is held to this share of its range.
_RIPPLE_PHASE, _RIPPLE = 4 * np.pi, 1e-11
_LARGE_FEATURE = 2e-3  # of a table's range: above the corners of D-Wave's tables
_PROBES = 512  # evenly spaced, from which the search for features starts


@functools.lru_cache(maxsize=256)
def find_knots(
    formulas: tuple[Formula, ...], duration: float, frequency: float = 0, reads_rows: bool = False
) -> np.ndarray:
    """Return sorted times from 0 to `duration`, between which all formulas are smooth.

    `frequency` is the size of the Hamiltonian, which sets how densely Python functions are sampled.
    A stepper that `reads_rows` misses nothing in a table, and needs only its large features marked.
    """
    watched = [node for node in calls(formulas) if _is_watched(node)]
    if not watched or not duration:
        return np.array([0.0, duration])
    times, kinks = _probe(formulas, duration, frequency)
    test = _SmoothnessTest(watched, times, reads_rows)
    edges = np.unique([0.0, *kinks, duration])
    edges = np.append(edges[:-1][np.diff(edges) > _NARROWEST * duration], duration)
    edges[0] = 0.0
    found = [edges]
    left, right = edges[:-1], edges[1:]
    while left.size:
        rough = ~test.is_smooth(left, right) & (right - left > _NARROWEST * duration)
        middle = (left[rough] + right[rough]) / 2
        found.append(middle)
        if sum(map(len, found)) > MAX_INTERVALS:
            raise InputError(
                f"a coefficient needs over {MAX_INTERVALS:,} steps in one stage: it is noisy or "
                "oscillates too fast. Shorten the stage, or move to a rotating frame."
            )
        left, right = np.sort([*left[rough], *middle]), np.sort([*middle, *right[rough]])
    return _merged(np.sort(np.concatenate(found)), edges, test)


def subdivided(knots: np.ndarray, parts: int) -> np.ndarray:
    """Return the knots with each interval between them cut into equal parts."""
    return np.interp(np.arange(parts * (len(knots) - 1) + 1) / parts, np.arange(len(knots)), knots)


def probe_times(formulas: Sequence[Formula], duration: float) -> np.ndarray:
    """Return times at which every feature of the formulas shows."""
    return _probe(formulas, duration, 0)[0]


def table_rows(formulas: Sequence[Formula], duration: float) -> np.ndarray:
    """Return the times at which the argument of a table passes one of its rows."""
    times = [np.zeros(0)]
    for node in calls(formulas):
        if (table := table_of(node)) is not None and duration:
            times.append(_passing(node.arguments[0], table, duration))
    rows = np.unique(np.concatenate(times))
    return rows[(rows > 0) & (rows < duration)]


def _passing(formula: Formula, values: np.ndarray, duration: float) -> np.ndarray:
    """Return the times at which a formula takes any of the sorted values."""
    if isinstance(formula, Call) and formula.function == "ramp":
        _, _, first, last = formula.arguments
        return (values - first) / (last - first) * duration
    grid = subdivided(find_knots((formula,), duration), _PARTS_TO_BRACKET)
    sampled = at_times(formula, grid).real
    below = np.searchsorted(values, sampled)
    counts, first = np.abs(np.diff(below)), np.minimum(below[:-1], below[1:])
    if counts.sum() > MAX_INTERVALS:  # no stepper could stop at them all
        return np.zeros(0)
    owner = np.repeat(np.arange(len(counts)), counts)
    goals = values[np.arange(len(owner)) + (first + counts - np.cumsum(counts))[owner]]
    low, high, rises = grid[owner], grid[owner + 1], np.diff(sampled)[owner] > 0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_past = (at_times(formula, middle).real > goals) == rises
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    return high[(high > EDGE * duration) & (high < (1 - EDGE) * duration)]


def calls(formulas: Sequence[Formula]) -> list[Call]:
    return list(dict.fromkeys(n for f in formulas for n in walk(f) if isinstance(n, Call)))


def _is_watched(node: Call) -> bool:
    """Every part is judged on its own scale: a weak pulse must not hide beside a strong ramp."""
    varying = sum(not is_number(part) for part in node.arguments)
    return node.function not in ("+", "ramp", "real", "imag", "conj", "dag") and (
        node.function != "*" or varying > 1
    )


def _is_opaque(node: Call) -> bool:
    is_known = isinstance(node.function, str | Curve) or table_of(node) is not None
    return python_call(node) is not None or not is_known


def _probe(
    formulas: Sequence[Formula], duration: float, frequency: float
) -> tuple[np.ndarray, list[float]]:
    nodes = calls(formulas)
    sampled = [sample_times(node, duration, frequency) for node in nodes if python_call(node)]
    even = np.linspace(0, duration, _PROBES + 1)
    times = np.unique(np.concatenate([even, table_rows(formulas, duration), *sampled]))
    kinks: list[float] = []
    for node in nodes:
        if not isinstance(node.function, str) or node.function in _FEATURELESS:
            continue
        for argument in _critical_arguments(node):
            phases = [c.arguments[0] for c in calls([argument]) if c.function in _PERIODIC]
            times = resolving([functools.partial(at_times, phase) for phase in phases], times)
            centres, crosses = nearest_to_zero(functools.partial(at_times, argument), times)
            if node.function in _KINKED:
                kinks += centres[crosses].tolist()
            around = np.append(centres, [0.0, duration])[:, None] + duration / _PROBES * APPROACH
            times = np.union1d(times, around.clip(0, duration))
    return times, kinks


def _critical_arguments(node: Call) -> list[Formula]:
    first = node.arguments[0]
    if node.function in ("min", "max"):
        return [Call("+", (first, Call("*", (-1.0, node.arguments[1]))))]
    if node.function == "floor":
        return [Call("sin", (Call("*", (np.pi, first)),))]
    arguments = node.arguments[1:] if node.function == "/" else node.arguments
    if node.function == "**" and not is_number(first) and is_high_power(node.arguments[1]):
        arguments += (Call("log", (Call("abs", (first,)),)),)
    return [argument for argument in arguments if not is_number(argument)]


def _shares(node: Call, reads_rows: bool) -> tuple[float, float]:
    """Return what share of its range a formula may leave unresolved, and wholly unseen."""
    parts = calls([node])
    if any(map(_is_opaque, parts)):
        return 1e-7, 1e-9  # a Python function may hide a weak pulse in a sum
    if reads_rows and table_of(node) is not None:
        return _LARGE_FEATURE, _LARGE_FEATURE
    if any(not isinstance(call.function, str) for call in parts):
        return 1e-4, 1e-4  # a table is rough throughout, and the steppers know its rows
    return 1e-4, 1e-12


class _SmoothnessTest:
    """Tells whether polynomials through an interval's own nodes also fit the probes inside it."""

    def __init__(self, watched: list[Call], times: np.ndarray, reads_rows: bool) -> None:
        self.watched = watched
        self.times = times
        self.values = [at_times(node, times) for node in watched]
        self.bounds = []
        for node, values in zip(watched, self.values, strict=True):
            finite = values[np.isfinite(values)]
            spread = np.abs(finite - finite[:1]).max(initial=0)
            noise = 1e-13 * np.abs(finite).max(initial=0)
            shares = *_shares(node, reads_rows), _RIPPLE
            self.bounds.append([share * spread + noise for share in shares])

    def is_smooth(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        middle, half = (left + right) / 2, (right - left) / 2
        margin = np.minimum(EDGE * self.times[-1], half)
        first = np.searchsorted(self.times, left + margin, "right")
        counts = (np.searchsorted(self.times, right - margin) - first).clip(0)
        interval = np.repeat(np.arange(len(left)), counts)
        inside = np.arange(len(interval)) + np.repeat(first - np.cumsum(counts) + counts, counts)
        position = (self.times[inside] - middle[interval]) / half[interval]
        nodes = np.column_stack(
            [middle[:, None] + half[:, None] * _NODES, left + margin, right - margin]
        )
        at_ends = chebyshev.chebvander(np.outer(1 - margin / half, [-1, 1]), len(_NODES) - 1)
        smooth = np.ones(len(left), bool)
        for node, values, (usual, unseen, faint) in zip(
            self.watched, self.values, self.bounds, strict=True
        ):
            with np.errstate(invalid="ignore"):
                rough = np.where(self._may_ripple(node, left, right), faint, usual)
                sampled = at_times(node, nodes)
                series = sampled[:, :-2] @ _TO_SERIES.T
                tail = np.abs(series[:, _DEGREE + 1 :]).max(axis=1)
                # The probes must hold nothing that the nodes miss, not even the foot of a pulse.
                allowed = np.minimum(np.maximum(100 * tail, unseen), rough)
                missed = np.abs((at_ends @ series[..., None])[..., 0] - sampled[:, -2:]).max(axis=1)
                smooth &= ~(tail > rough) & ~(missed > allowed)
                probed = np.flatnonzero(smooth[interval])
                owner = interval[probed]
                fit = chebyshev.chebval(position[probed], series[owner].T, tensor=False)
                smooth[owner[np.abs(fit - values[inside[probed]]) > allowed[owner]]] = False
        return smooth

    def _may_ripple(self, node: Call, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The parts of a Python function cannot be watched one by one, but its sines are known."""
        call = python_call(node)
        swing = np.zeros(len(left))
        for phase in features_of(call, self.times[-1]).phases if call else ():
            swing = np.fmax(swing, np.abs(phase(right) - phase(left)))
        return swing > _RIPPLE_PHASE


def _merged(knots: np.ndarray, kept: np.ndarray, test: _SmoothnessTest) -> np.ndarray:
    """Remove the run of ever smaller intervals that bisection leaves beside each feature."""
    idle = turn = 0
    while idle < 2 and len(knots) < 5000:
        tried = np.arange(1 + turn % 2, len(knots) - 1, 2)
        left, right = knots[tried - 1], knots[tried + 1]
        # Equal halves were split for a reason.
        uneven = np.abs(left + right - 2 * knots[tried]) > 0.01 * (right - left)
        tried = tried[uneven & ~np.isin(knots[tried], kept)]
        spare = tried[test.is_smooth(knots[tried - 1], knots[tried + 1])] if tried.size else tried
        knots = np.delete(knots, spare)
        idle, turn = (0 if spare.size else idle + 1), turn + 1
    return knots

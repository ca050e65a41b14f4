"""What a point's model evaluates to, in a few numbers by which a later run recognises it.

Each part, such as the Hamiltonian, is summed with fixed pseudo-random weights over its entries,
its stages and many times. Sums can be compared up to rounding, which digests cannot. They follow
from the physics alone, whichever way it was written and whatever classes hold it.
docs/store.md defines them, and any change to them needs a new `VERSION`.
"""

import functools
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hoqst_hpc.baths.base import CACHED_BATHS, Bath
from hoqst_hpc.baths.hybrid import HybridOhmic
from hoqst_hpc.baths.ohmic import Ohmic
from hoqst_hpc.baths.sum import elementary_parts
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.period import without_repeats
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.solvers.disorder.problem import DisorderedProblem
from hoqst_hpc.solvers.problem.observables import BoundLevel, BoundOperator
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.sweeps.sketches import (
    ROUNDING,
    Sketch,
    of_matrix,
    of_numbers,
    of_operator,
    of_state,
    summed,
    weights,
)

VERSION = 1

_TIMES, _FEWEST_TIMES_A_STAGE = 1024, 16
# The model is also read beside its knots, so that a brief pulse or the time of a jump counts.
_MOST_KNOTS = 256  # that a description lists; all others go into one sum
_KNOTS_AT_ONCE = 4096
_BESIDE_A_KNOT = 1e-9  # of the stage: far beyond rounding, and too brief to matter
_FREQUENCIES = np.append(0, np.outer([-1, 1], 1.7 ** np.arange(-20.0, 14)))  # rad/ns
_LAGS = np.append(0, 3.0 ** np.arange(-5.0, 8))  # ns
_TABLE_MARGIN = 10  # two fits of one bath agree to a few times their accuracy
_COMPACT = json.JSONEncoder(separators=(",", ":"), check_circular=False)

Knots = dict[int, tuple[float, ...]]  # by stage, as fractions of it


def describe(problem: Problem, like: Problem | None = None) -> bytes:
    """Return the description. `like` has the same stages, and may have found their knots."""
    problem = _telling(problem)
    knotted = (like or problem).model
    knots = _chosen_knots(knotted)
    parts = {
        name: part if isinstance(part, str) else _listed(part)
        for name, part in _parts(problem, knots).items()
    }
    document = {"version": VERSION, "knots": list(knots.items()), "parts": parts}
    brief = _of_brief_features(problem.model, knotted)
    document["brief"] = _listed(brief) if brief else []
    return _COMPACT.encode(document).encode()


def changes(stored: bytes, problem: Problem, *, search: bool = True) -> list[str] | None:
    """Say in words how `problem` differs from a description; None if that cannot tell.

    `search` also looks for new pulses between the times that are read, which costs the most.
    """
    document = json.loads(stored or b"{}")
    if document.get("version") != VERSION:
        return None
    old, problem = document["parts"], _telling(problem)
    knots = {stage: tuple(fractions) for stage, fractions in document["knots"]}
    new = _parts(problem, knots)
    found = []
    for name in {**old, **new}:
        before, now = old.get(name), new.get(name)
        if before is None or now is None:
            found.append(f"{name} {'is new' if before is None else 'is gone'}")
        elif isinstance(before, str) and isinstance(now, str):
            found += [f"{name} was {before} and is now {now}"] * (before != now)
        elif isinstance(before, str) or isinstance(now, str):
            found.append(f"{name} is of another kind")
        elif not _agrees(before, now):
            found.append(f"{name} has changed")
    if search and not found and _may_hide_a_pulse(problem.model, knots, document.get("brief")):
        return None
    return found


def _agrees(listed: list[float], sketch: Sketch) -> bool:
    return abs(complex(*listed[:2]) - sketch.value) <= max(listed[2], sketch.slack)


def _telling(problem: Problem) -> Problem:
    """An instance shows the terms that vanish without disorder, and all that the others show."""
    return problem.instance(0)[0] if isinstance(problem, DisorderedProblem) else problem


def _may_hide_a_pulse(model: Model, stored: Knots, brief: list[float] | None) -> bool:
    """Tell whether features that fit between the times read differ from the stored ones.

    That proves no change, since another version may choose other knots for the same model.
    """
    now = _of_brief_features(model, model)
    if brief is not None:
        return not _agrees(brief, now) if brief and now else bool(brief or now)
    own = _chosen_knots(model)
    has_stored_knots = own.keys() == stored.keys() and all(
        len(knots) == len(stored[stage]) and np.allclose(knots, stored[stage], 0, _BESIDE_A_KNOT)
        for stage, knots in own.items()
    )
    return bool(now) and not has_stored_knots


def _of_brief_features(model: Model, knotted: Model) -> Sketch | None:
    """Read `model` at the closely spaced knots and rows of `knotted`, and at its baths' lines."""
    pairs = list(zip(model.snapshot.segments, knotted.snapshot.segments, strict=False))
    widest_gap = 2 / _times_a_stage(model)
    sketches = {pair: _at_close_edges(*pair, widest_gap) for pair in set(pairs) if _varies(pair[1])}
    placed = [(stage, sketch) for stage, pair in enumerate(pairs) if (sketch := sketches.get(pair))]
    baths = (bath for channel in pairs[0][0].channels for bath in elementary_parts(channel.bath))
    placed += enumerate((_at_features(bath) for bath in baths if bath._accuracy), len(pairs))
    return summed(placed, "stages") if placed else None


@functools.lru_cache(CACHED_BATHS)
def _at_features(bath: Bath) -> Sketch:
    """A line that sets a qubit's rate may hold too little of the area to show in C(t)."""
    return of_numbers(bath.spectrum(bath.features()))


@functools.lru_cache(maxsize=32)
def _at_close_edges(segment: Segment, like: Segment, widest_gap: float) -> Sketch | None:
    sketches = []
    for times in (_knots(like), like.table_rows):
        if (np.diff(edges := times / like.duration) < widest_gap).any():
            inner = edges[(edges > 0) & (edges < 1)].round(11)
            for first in range(0, len(inner), _KNOTS_AT_ONCE):
                run = inner[first : first + _KNOTS_AT_ONCE + 1]
                sketches += [sketch for _, sketch in _of_segment(segment, 1, tuple(run.tolist()))]
    return summed(list(enumerate(sketches))) if sketches else None


def _varies(segment: Segment) -> bool:
    return bool(segment.duration) and not (segment.is_constant and segment.given_knots is None)


def _knots(segment: Segment) -> np.ndarray:
    """A drive of a million periods has all its features in the first."""
    return without_repeats(segment, _MOST_KNOTS).knots


def _times_a_stage(model: Model) -> int:
    return max(_FEWEST_TIMES_A_STAGE, _TIMES // len(model.segments))


@functools.lru_cache(maxsize=64)
def _listed(sketch: Sketch) -> tuple[float, float, float]:
    """Keep the digits that count, which makes the store smaller."""
    value = complex(sketch.value)
    return float(f"{value.real:.13g}"), float(f"{value.imag:.13g}"), float(f"{sketch.slack:.1g}")


_of_durations = functools.lru_cache(maxsize=32)(of_numbers)


def _parts(problem: Problem, knots: Knots) -> dict[str, Sketch | str]:
    model, segments = problem.model, problem.model.snapshot.segments
    parts: dict[str, Sketch | str] = {
        "the dimension": str(model.dimension),
        "the number of stages": str(len(segments)),
        "the duration of a stage": _of_durations(tuple(s.duration for s in segments)),
        "the initial state": of_state(model.initial),
    }
    if type(model) is not Model:
        parts["the adiabatic frame"] = "used"
    count = _times_a_stage(model)
    by_stage = defaultdict(list)
    for stage, segment in enumerate(segments):
        for name, sketch in _of_segment(segment, count, knots.get(stage, ())):
            by_stage[name].append((stage, sketch))
    parts |= {name: summed(sketches, "stages") for name, sketches in by_stage.items()}
    for number, channel in enumerate(segments[0].channels, 1):
        # A sum with a hybrid part has no spectrum of its own.
        baths = (
            list(elementary_parts(channel.bath)) if channel.bath.polaron_only else [channel.bath]
        )
        for place, bath in enumerate(baths, 1):
            owner = f"part {place} of " * (len(baths) > 1) + f"bath {number}"
            if isinstance(bath, HybridOhmic):
                parts[f"the line width of {owner}"] = of_numbers([bath.width])
                bath = Ohmic(bath.eta, bath.cutoff, bath.temperature)
            named = zip(("spectrum", "correlation function"), _of_bath(bath), strict=False)
            parts |= {f"the {name} of {owner}": sketch for name, sketch in named}
        parts[f"the Lamb shift of bath {number}"] = "on" if channel.lamb_shift else "off"
        if channel.polaron:
            parts[f"the polaron frame of bath {number}"] = "used"
    if isinstance(model.initial, str) and model.initial == "gibbs":
        parts["the temperature"] = of_numbers([problem.gibbs_temperature])
    if sources := [fluctuation.source for fluctuation in segments[0].fluctuations]:
        for name, lists in [
            ("an amplitude", [source.amplitudes for source in sources]),
            ("a rate", [source.rates for source in sources]),
        ]:
            parts[f"{name} of the fluctuators"] = summed(list(enumerate(map(of_numbers, lists))))
    for name in problem.observables:
        parts[f"the observable {name}"] = _of_observable(problem, name)
    for name, reading in problem.channel_readings.items():
        parts[f"the observable {name}"] = reading.long_name
        parts[f"the subspace of {name}"] = of_numbers(reading.inputs)
        if reading.unitary is not None:
            parts[f"the gate of {name}"] = of_matrix(reading.unitary)
    return parts


def _chosen_knots(model: Model) -> Knots:
    """Return inner knots, evenly from all stages. Stages that repeat are searched once."""
    segments = model.snapshot.segments
    first_stage = {segment: stage for stage, segment in reversed(list(enumerate(segments)))}
    found = [
        (stage, knot)
        for segment, stage in reversed(first_stage.items())
        if segment.duration and not segment.is_constant
        for knot in (_knots(segment)[1:-1] / segment.duration).tolist()
    ]
    knots: Knots = {}
    for stage, knot in found[:: -(-len(found) // _MOST_KNOTS) or 1]:
        knots[stage] = (*knots.get(stage, ()), round(knot, 11))
    return knots


# The points of a sweep have most of their stages in common.
@functools.lru_cache(maxsize=32)
def _of_segment(segment: Segment, count: int, knots: tuple[float, ...]) -> list[tuple[str, Sketch]]:
    times = segment.duration * _fractions(count, knots)

    def of_all(operators: Sequence[TimeMatrix]) -> Sketch:
        return summed([(place, of_operator(a, times)) for place, a in enumerate(operators)])

    def named() -> Iterator[tuple[str, Sketch]]:
        yield "the Hamiltonian", of_operator(segment.hamiltonian, times)
        if len(segment.kicks) > 1:
            yield "a Kraus pulse", summed(list(enumerate(map(of_matrix, segment.kicks))))
        elif segment.pulse is not None:
            yield "a pulse", of_matrix(segment.pulse)
        for number, channel in enumerate(segment.channels, 1):
            yield f"a coupling to bath {number}", of_all(channel.operators)
        if segment.jumps:
            yield "a Lindblad operator or rate", of_all(segment.jumps)
        if segment.fluctuations:
            yield "a coupling to fluctuators", of_all([f.operator for f in segment.fluctuations])

    return list(named())


@functools.lru_cache(maxsize=32)
def _fractions(count: int, knots: tuple[float, ...]) -> np.ndarray:
    """One time somewhere in each of `count` equal parts, and those beside and between the knots."""
    spread = (np.arange(count) + 0.5 + 0.49 * weights(count, "places").real) / count
    inner = np.array(knots)
    between = inner[:-1] + 0.381966 * np.diff(inner)
    beside = [inner - _BESIDE_A_KNOT, inner + _BESIDE_A_KNOT]
    return np.concatenate([spread, between, *beside]).clip(0, 1)


@functools.lru_cache(CACHED_BATHS)
def _of_bath(bath: Bath) -> list[Sketch]:
    accuracy = max(ROUNDING, _TABLE_MARGIN * bath._accuracy)
    sketches = [of_numbers(bath.spectrum(_FREQUENCIES), accuracy)]
    if bath._accuracy:  # a table can have a line between any frequencies, and C(t) shows them all
        sketches.append(of_numbers(bath.correlation(_LAGS), accuracy))
    return sketches


def _of_observable(problem: Problem, name: str) -> Sketch | str:
    observable = problem.observables[name]
    if isinstance(observable, BoundLevel):
        return f"level {observable.index}"
    if isinstance(observable, BoundOperator):
        stages = enumerate(zip(observable.by_stage, problem.local_times, strict=True))
        return summed([(i, of_operator(a, times)) for i, (a, times) in stages if len(times)])
    # The sum of two phases has a random size too, which tells the bit strings apart.
    ket = weights(2 * problem.model.dimension, "entries").reshape(2, -1).sum(axis=0)
    return of_numbers(observable.of_kets(0.0, ket[:, None]))

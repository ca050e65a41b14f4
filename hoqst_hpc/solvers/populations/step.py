"""A step: the propagator of the populations over five nodes, and what may be wrong with it.

Small steps are made side by side, since calling numpy would cost more than the arithmetic.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hoqst_hpc.solvers.populations.coherences import CoherenceStep, coherence_steps, fading_step
from hoqst_hpc.solvers.populations.crossings import Crossings, FollowedLevels
from hoqst_hpc.solvers.populations.radau import STAGES, constant_step, interpolation, radau_steps
from hoqst_hpc.solvers.populations.rates import NoiseRates, generator
from hoqst_hpc.solvers.populations.spectra import LevelData

_NEGLIGIBLE = 1e-14
_BATCH = 2**13  # matrix elements, summed over the intervals that are crossed in one go
_MOST_AT_ONCE = 16  # steps; their eigenvectors may be much larger than their matrices


class StepMatrices(NamedTuple):
    """Matrices that act on the populations at the start, by rank.

    `defects` give vectors by which the populations at the end may be off: the difference from
    three nodes, the change from shifting the rates in time (per length of the step), what the nodes
    may hide, and what dephasing adds in the AME.
    `tallies` give numbers: the population that may go beyond the cut, and that which has strayed.
    """

    propagator: np.ndarray
    defects: np.ndarray
    tallies: np.ndarray
    coherences: CoherenceStep
    headroom: float  # from the ground level to the cut
    memory: float = 1.0  # the share of a disturbance within the step that is left at its end

    @property
    def nbytes(self) -> int:
        return 8 * self.propagator.nbytes


class MovingStep(NamedTuple):
    rows: Sequence[LevelData]
    durations: np.ndarray
    velocities: np.ndarray


def constant_matrices(row: LevelData, duration: float, noise: NoiseRates) -> StepMatrices:
    rates = noise.between(row.energies, noise.strengths(row))
    propagator, mean = constant_step(generator(rates), duration)
    tallies = np.array([duration * noise.escapes([row])[0] @ mean, np.zeros(len(mean))])
    coherences = fading_step(row, rates, duration * mean, duration, noise)
    coherences = coherences.within(memory_of(propagator))
    defects, headroom = np.zeros((0, *mean.shape)), row.cut - row.energies[0]
    return StepMatrices(propagator, defects, tallies, coherences, headroom, memory_of(mean))


def moving_matrices(steps: Iterable[MovingStep], noise: NoiseRates) -> Iterator[StepMatrices]:
    """Yield the matrices of steps of one stage, each the same to the last bit as if made alone."""
    for (count, _), group in itertools.groupby(steps, _kind):
        most = min(max(_BATCH // count**2, 1), _MOST_AT_ONCE)
        while batch := list(itertools.islice(group, most)):
            rows, *motion = zip(*batch, strict=True)
            durations, velocities = (np.stack(arrays, axis=1) for arrays in motion)
            levels = FollowedLevels(list(zip(*rows, strict=True)), durations, velocities)
            yield from _side_by_side(levels, noise)


def _kind(step: MovingStep) -> tuple[int, object]:
    """Return the number of levels, and which arrays are complex."""
    types = {(row.sketch.dtype, row.terms.dtype, row.diagonals.dtype) for row in step.rows}
    return len(step.rows[0].energies), types


def _side_by_side(levels: FollowedLevels, noise: NoiseRates) -> Iterator[StepMatrices]:
    durations, shape = levels.durations[..., None, None], levels.gaps.shape
    by_group = np.moveaxis(levels.stacked(noise.strengths), 2, 0)
    strengths = np.reshape([levels.matrices(group) for group in by_group], (-1, *shape))
    propagators, means, rates = _propagators(levels, strengths, noise)
    relaxing = propagators[3] @ propagators[2] @ propagators[1] @ propagators[0]
    smooth = relaxing - propagators[5] @ propagators[4]
    first, last = generator(noise.between(levels.energies[0], strengths[:, 0])), generator(rates[3])
    shifted = durations.sum(axis=0) * (last @ relaxing - relaxing @ first)
    propagators, means, rates = propagators[:4], means[:4], rates[:4]

    middle = zip(levels.rows[2], levels.ranks[2], strict=True)
    diagonals = np.array([row.diagonals[:, ranks] for row, ranks in middle])
    fading = noise.decoherence(levels.energies[2], diagonals, rates[1].sum(axis=-2))
    crossings, doubts = levels.crossings()
    lags = levels.lags()
    mixing = fading * lags[:-1] * lags[1:] * durations
    delays = np.zeros(doubts.shape)
    _add_crossings(crossings, levels.durations, fading, doubts, mixing, delays)
    doubts, mixing, delays = (generator(m + m.swapaxes(-1, -2)) for m in (doubts, mixing, delays))
    doubts += durations * generator(noise.unseen(levels.gaps, strengths, samples=8))
    escapes = levels.vectors(noise.escapes([row for at_node in levels.rows for row in at_node]))
    escapes = (escapes[:-1] + escapes[1:]) / 2 * durations[..., 0] + levels.at_risk()

    # The propagator so far, the two defects so far, and the propagator without the rates.
    state, visits = np.zeros((4, *shape[1:])), np.empty(means.shape)
    state[[0, 3]] = np.eye(shape[-1])
    exchanging = crossings.where(crossings.exchange > _NEGLIGIBLE)
    nearest = 2 * exchanging.interval + (exchanging.position > 0.5)
    for index, (propagator, mean) in enumerate(zip(propagators, means, strict=True)):
        # An even exchange would hide its own error, so that is taken from the state before it.
        unmixed = mean @ state[0]
        errors = mean @ (doubts[index] @ unmixed)
        if delays[index].any():
            errors += (propagator @ delays[index] - delays[index] @ propagator) @ state[0]
        _exchange(state, exchanging, nearest == 2 * index)
        visits[index] = mean @ state[0]
        state[:3] = propagator @ state[:3]
        _exchange(state, exchanging, nearest == 2 * index + 1)
        state[1] += errors
        state[2] += mean @ (mixing[index] @ unmixed)
        for step in levels.blocks[index]:
            _project(state[:, step], levels, index, step)
        state[:, levels.is_lost[index]] = 0

    tallies = (np.stack([escapes, levels.strays()], axis=-2) @ visits).sum(axis=0)
    headrooms = (levels.cuts - levels.energies).max(axis=-1).min(axis=0)
    stays, routes = durations * visits, state[3]
    coherences = coherence_steps(levels, crossings, fading, rates, routes, stays, noise)
    defects = np.stack([smooth, shifted, state[1], state[2]], axis=1)
    for step, (order, own) in enumerate(zip(np.argsort(levels.ranks[-1]), coherences, strict=True)):
        yield StepMatrices(
            state[0, step, order],
            defects[step].take(order, 1),
            tallies[step],
            own.within(memory_of(relaxing[step])),
            headrooms[step],
        )


def memory_of(propagator: np.ndarray) -> float:
    """Bound how much of a difference between two levels' populations a propagator keeps."""
    apart = np.abs(propagator - propagator[:, :1]).sum(axis=0).max()
    return min(float(apart), 1.0)


def _propagators(
    levels: FollowedLevels, strengths: np.ndarray, noise: NoiseRates
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cross the four intervals, and then the two between every other node.

    Return the propagators, their means, and the rates at their ends. The rates follow from
    interpolated energies and strengths, so detailed balance holds exactly.
    """
    _, steps, count = levels.energies.shape
    times = np.hstack([np.zeros((steps, 1)), np.cumsum(levels.durations.T, axis=1)])
    starts = np.hstack([times[:, :-1], times[:, :-1:2]])
    durations = np.hstack([times[:, 1:], times[:, 2::2]]) - starts
    points = (starts[..., None] + durations[..., None] * STAGES).reshape(steps, -1)
    weights = np.zeros((steps, 18, 5))
    weights[:, :12] = interpolation(times, points[:, :12])
    weights[:, 12:, ::2] = interpolation(times[:, ::2], points[:, 12:])
    flat = strengths.reshape(*strengths.shape[:3], count**2).swapaxes(1, 2)
    found = np.empty((3, 6, steps, count, count))
    # The same rows are multiplied however many steps there are, lest the last bits differ.
    intervals = min(max(_BATCH // count**2, 1), 6)
    at_once = max(_BATCH // (intervals * count**2), 1)
    for step, first in itertools.product(range(0, steps, at_once), range(0, 6, intervals)):
        some, part = slice(step, step + at_once), slice(first, first + intervals)
        stages = weights[some, 3 * first : 3 * (first + intervals)]
        between = (stages @ flat[:, some]).reshape(len(flat), *stages.shape[:2], count, count)
        during = noise.between(stages @ levels.energies[:, some].swapaxes(0, 1), between)
        during = during.reshape(-1, 3, count, count)
        crossed = *radau_steps(generator(during), durations[some, part].ravel()), during[:, -1]
        for into, matrices in zip(found, crossed, strict=True):
            into[part, some] = matrices.reshape(len(stages), -1, count, count).swapaxes(0, 1)
    return found[0], found[1], found[2]


def _add_crossings(
    crossings: Crossings,
    durations: np.ndarray,
    fading: np.ndarray,
    doubts: np.ndarray,
    mixing: np.ndarray,
    delays: np.ndarray,
) -> None:
    """Add the exchanges that are uncertain, that dephasing adds, and that act at the wrong time."""
    at, step, a, b, position, exchange, doubt, y, speed = crossings
    width = np.minimum(y / np.sqrt(speed), 1e100)  # Δ/v, the time for which the two states mix
    # The baths act on the mixed states. Nodes miss this share of such a Lorentzian in time.
    unresolved = np.minimum(2 * np.exp(-2 * np.pi * width / durations[at, step]), 1)
    acted = unresolved * np.minimum(np.pi / 2 * fading[step, a, b] * width, 1)
    doubts[at, step, a, b] += doubt + acted
    mixing[at, step, a, b] += acted / (1 + np.minimum(y, 1e10) ** 2) ** 2
    delays[at, step, a, b] = exchange * (np.where(position > 0.5, 1, 0) - position)


def _exchange(state: np.ndarray, crossings: Crossings, chosen: np.ndarray) -> None:
    """Take the state through some crossings, one after another."""
    columns = crossings.step, crossings.first, crossings.second, crossings.exchange
    for step, a, b, share in zip(*(column[chosen].tolist() for column in columns), strict=True):
        first, second = state[:, step, a], state[:, step, b]
        moved = share * (second - first)
        first += moved
        second -= moved


def _project(state: np.ndarray, levels: FollowedLevels, interval: int, step: int) -> None:
    """Take the state of one step to the new basis within degenerate levels, if that has changed."""
    if (projection := levels.projection(interval, step)) is None:
        return
    blocks = levels.blocks[interval][step]
    leak = np.sqrt(np.abs(1 - (levels.weights[interval, step] * blocks).sum(axis=0)))
    before, state[...] = state[0].copy(), projection @ state
    state[1] += (blocks * leak).max(axis=1)[:, None] * (state[0] - before)

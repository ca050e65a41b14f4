"""The sizes of the coherences that a rate equation leaves out, and what they do to populations.

Phases are not followed, so contributions add up in size. docs/methods/pauli.md lists the terms.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hoqst_hpc.numerics.eigen import bohr_frequencies
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.solvers.populations.crossings import Crossings, FollowedLevels
from hoqst_hpc.solvers.populations.rates import NoiseRates
from hoqst_hpc.solvers.populations.spectra import LevelData

_NOTABLE_ANGLE = 1e-3
_RESONANT = 1.5  # a drive counts in full for gaps up to this many times its frequency


class CoherenceMotion(NamedTuple):
    """What the motion of the levels does within a step. Angles are by the ranks at its start."""

    order: np.ndarray  # the label of each rank at the end
    routes: np.ndarray  # the sizes of the amplitudes from label to label
    crossed: np.ndarray  # the angles √(P(1 − P)) of the crossings
    driven: np.ndarray  # the angles that the levels turn too abruptly for the states to follow
    clashes: np.ndarray  # the interference of crossings that are not apart, as a share exchanged
    turned: np.ndarray | None  # the change of basis within degenerate levels


class CoherenceStep(NamedTuple):
    surviving: np.ndarray  # the share of each coherence that is left at the end
    lasting: np.ndarray  # the same, on average over the step
    is_blurred: np.ndarray  # pairs between which the bath acts faster than their gap
    sources: np.ndarray | None  # from populations to the coherence built within each level
    motion: CoherenceMotion | None = None

    def within(self, memory: float) -> "CoherenceStep":
        """No coherence outlasts the populations' `memory` by more than T₂ = 2 T₁ allows."""
        return self._replace(surviving=np.minimum(self.surviving, memory**0.5))


class Coherences:
    """Bounds on |ρ_ab|. Methods return the population that may be misplaced by their step."""

    def __init__(self, sizes: np.ndarray) -> None:
        self.sizes = _off_diagonal(sizes)

    def through_step(self, step: CoherenceStep, populations: np.ndarray) -> tuple[float, float]:
        """Return also the part that the secular approximation misplaces, in the AME too."""
        sizes, motion = self.sizes, step.motion
        built = 0.0 if step.sources is None else np.abs(step.sources @ populations).sum() / 2
        differences = np.abs(bohr_frequencies(populations))
        dropped = np.zeros(sizes.shape)
        if motion and motion.turned is not None:
            # The mean population of a level would show only how much of it leaks to others.
            members = np.abs(motion.turned) > 0
            excess = populations - members @ populations / members.sum(axis=1).clip(1)
            dropped = _off_diagonal(np.abs((motion.turned * excess) @ dagger(motion.turned)))
        blurred = ((sizes + dropped) * (1 - step.surviving))[step.is_blurred].sum() / 2
        self.sizes = sizes * step.surviving
        if not motion:
            return built, blurred
        meanwhile, routes = sizes * step.lasting, motion.routes
        interfering = ((routes @ meanwhile) * routes).sum()
        own = (motion.driven**2 + motion.clashes) * step.lasting * differences
        made = ((motion.crossed + motion.driven) * differences + dropped) * step.lasting
        sizes = _off_diagonal(routes @ self.sizes @ routes.T + made)
        self.sizes = sizes.take(motion.order, 0).take(motion.order, 1)
        return built + (interfering + (2 * motion.driven * meanwhile + own).sum()) / 2, blurred

    def under_jumps(
        self, step: CoherenceStep, row: LevelData, duration: float, populations: np.ndarray
    ) -> float:
        """Add what the Lindblad terms have built by the end of a step, which is at `row`.

        No secular approximation is made of them, so they link any levels that are close enough.
        """
        squares = (dagger(row.jumps) @ row.jumps).sum(axis=0)
        gains = ((row.jumps * populations) @ dagger(row.jumps)).sum(axis=0)
        sources = np.abs(gains - squares * np.add.outer(populations, populations) / 2)
        order = step.motion.order if step.motion else np.arange(len(populations))
        sustained = sources / np.maximum(np.abs(bohr_frequencies(row.energies)), 1e-100)
        grown = sources * duration * step.lasting[np.ix_(order, order)]
        self.sizes = np.maximum(
            self.sizes, _off_diagonal(np.minimum(self.sizes + grown, sustained))
        )
        # The same terms turn those coherences back into populations.
        leaving = squares.diagonal().real * duration
        returned = -np.expm1(-np.add.outer(leaving, leaving) / 2)
        return float(_off_diagonal(np.minimum(grown, sustained) * returned).sum()) / 2

    def through_change(self, overlaps: np.ndarray, populations: np.ndarray) -> float:
        """Follow a pulse, or a sudden change of the levels."""
        moved = np.abs(overlaps) @ self.sizes @ np.abs(overlaps).T
        self.sizes = _off_diagonal(moved + np.abs((overlaps * populations) @ dagger(overlaps)))
        return float(moved.trace()) / 2

    def through_kink(self, angles: np.ndarray, populations: np.ndarray) -> float:
        """Follow a sudden change of the angles by which the states trail their levels."""
        made = angles * np.abs(bohr_frequencies(populations))
        moved = (angles * (2 * self.sizes + made)).sum() / 2
        self.sizes = self.sizes + made
        return moved

    def limit(self, populations: np.ndarray, slack: float) -> None:
        """A coherence cannot exceed √(p_a p_b), where each population may be off by `slack`."""
        roots = np.sqrt((populations + slack).clip(0, 1))
        self.sizes = np.minimum(self.sizes, np.minimum(np.outer(roots, roots), 0.5))


def trailing_angles(row: LevelData, velocity: np.ndarray) -> np.ndarray:
    """Return |⟨a|dH/dt|b⟩| / (E_b − E_a)², where that is small, and at most 1/2."""
    change = np.einsum("k,kab->ab", velocity, row.terms)
    couplings = np.abs(change) * (row.levels[:, None] != row.levels)
    speeds = np.sqrt(bohr_frequencies(change.diagonal().real) ** 2 + 4 * couplings**2 + 1e-200)
    return couplings / (bohr_frequencies(row.energies) ** 2 + speeds)


def fading_step(
    row: LevelData, rates: np.ndarray, stay: np.ndarray, duration: float, noise: NoiseRates
) -> CoherenceStep:
    """Return what a pause does to coherences; `stay` gives the time spent in each level."""
    is_distinct = row.levels[:, None] != row.levels
    is_blurred = is_distinct & (rates + rates.T > np.abs(bohr_frequencies(row.energies)))
    sources = noise.coherence_sources(row)
    fading = duration * noise.decoherence(row.energies, row.diagonals, rates.sum(axis=0))
    return CoherenceStep(*_shares(fading), is_blurred, None if sources is None else sources @ stay)


def coherence_steps(
    levels: FollowedLevels,
    crossings: Crossings,
    fading: np.ndarray,
    rates: np.ndarray,
    routes: np.ndarray,
    stays: np.ndarray,
    noise: NoiseRates,
) -> Iterator[CoherenceStep]:
    """Yield what each moving step does to coherences; `rates` are those at each interval's end."""
    durations, gaps = levels.durations, np.abs(levels.gaps)
    is_blurred = (~levels.together[1:] & (rates + rates.swapaxes(-1, -2) > gaps[1:])).any(axis=0)

    # A state follows its level but for a share exp(−gap/ω), if the velocity changes at the rate ω.
    velocities, sizes = levels.velocities, levels.term_sizes
    pace = ((np.abs(np.diff(velocities, axis=0)) * sizes).sum(axis=-1) / durations).max(axis=0)
    fastest = (np.abs(velocities) * sizes).sum(axis=-1).max(axis=0)
    pace = np.maximum(pace / np.where(fastest, fastest, 1), 1e-100)[:, None, None]
    exponents = np.clip(gaps / pace - _RESONANT, 0, 100)
    turning = levels.couplings / np.sqrt(gaps**2 + levels.speeds) * np.exp(-exponents)
    driven = (durations[..., None, None] * np.sqrt(turning[:-1] * turning[1:])).sum(axis=0)
    crossed, clashes = _of_crossings(crossings, durations, driven.shape)
    motions = np.argsort(levels.ranks[-1]), np.sqrt(routes.clip(0)), crossed, driven, clashes
    surviving, lasting = _shares(durations.sum(axis=0)[:, None, None] * fading)
    for step, motion in enumerate(zip(*motions, strict=True)):
        sources, turned = _within_levels(levels, step, stays[:, step], noise)
        moving = CoherenceMotion._make([*motion, turned])
        yield CoherenceStep(surviving[step], lasting[step], is_blurred[step], sources, moving)


def _within_levels(
    levels: FollowedLevels, step: int, stays: np.ndarray, noise: NoiseRates
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the sources of coherence within degenerate levels, and the turn of their bases."""
    sources = turned = None
    for index, by_step in enumerate(levels.blocks):
        if (blocks := by_step.get(step)) is None:
            continue
        turn = np.where(blocks.sum(axis=0) > 1, levels.overlaps[index, step] * blocks, blocks)
        turned = turn if turned is None else turn @ turned
        row, ranks = levels.rows[index + 1][step], levels.ranks[index + 1, step]
        is_lasting = levels.together[index : index + 2, step].sum(axis=1).min(axis=0) > 1
        if is_lasting.any() and (built := noise.coherence_sources(row)) is not None:
            built = is_lasting[:, None] * built.take(ranks, 0).take(ranks, 1) @ stays[index]
            sources = built if sources is None else sources + built
    return sources, turned


def _of_crossings(
    crossings: Crossings, durations: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    angles = np.sqrt(crossings.exchange * (1 - crossings.exchange))
    crossed, clashes = np.zeros((2, *shape))
    np.add.at(crossed, (crossings.step, crossings.first, crossings.second), angles)
    is_notable = angles > _NOTABLE_ANGLE
    for step in np.flatnonzero(np.bincount(crossings.step[is_notable]) > 1):
        chosen = is_notable & (crossings.step == step)
        at, _, a, b, position, *_, speed = crossings.where(chosen)
        times = np.cumsum(durations[:, step])[at] - (1 - position) * durations[at, step]
        shared = sum(x[:, None] == y for x in (a, b) for y in (a, b))
        is_close = np.abs(times[:, None] - times) < 1 / np.sqrt(speed)
        partners = _off_diagonal((shared == 2) | (shared == 1) & is_close)
        np.add.at(clashes[step], (a, b), angles[chosen] * (partners @ angles[chosen]))
    return crossed + crossed.swapaxes(1, 2), clashes + clashes.swapaxes(1, 2)


def _shares(fading: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    fading = np.maximum(fading, 1e-12)
    return np.exp(-np.minimum(fading, 100)), -np.expm1(-fading) / fading


def _off_diagonal(matrix: np.ndarray) -> np.ndarray:
    np.fill_diagonal(matrix, 0)
    return matrix

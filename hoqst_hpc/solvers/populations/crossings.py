"""Following levels through the nodes of a step, and what Landau and Zener make of their crossings.

A label starts as a level's rank, and stays with the eigenvector that resembles it most. So labels
cross where the nodes step over a crossing, and keep their order where the nodes resolve it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hoqst_hpc.numerics.eigen import bohr_frequencies
from hoqst_hpc.numerics.scipy_parts import optimize
from hoqst_hpc.solvers.populations.spectra import LevelData, overlaps_between

_SAME_STATE = 0.5  # an overlap squared above this can be with one state only
_SAME_BASIS = 0.9  # below it, the basis within a degenerate level has changed
_HALF_TURNED = 0.05  # an overlap squared with another level: a node is within their crossing
_STEADY = 1e-6  # a gap that closes by a smaller share of its speed is at its minimum
_BALANCING_ROUNDS = 8
_TINY = 1e-300


class Crossings(NamedTuple):
    """Pairs of labels that pass each other, in the order of time."""

    interval: np.ndarray
    step: np.ndarray
    first: np.ndarray
    second: np.ndarray
    position: np.ndarray  # within the interval, from 0 to 1
    exchange: np.ndarray  # the share of the populations that changes label
    doubt: np.ndarray  # its uncertainty
    adiabaticity: np.ndarray  # y = Δ/√v; the diabatic probability is exp(−πy²/2)
    speed: np.ndarray  # v, at which the diabatic energies part

    def where(self, chosen: np.ndarray) -> "Crossings":
        return Crossings(*(column[chosen] for column in self))


class FollowedLevels:
    """Rows of the table by label, for several steps side by side.

    The rows, and all arrays, go by the node or the interval first, and then by the step.
    """

    def __init__(
        self, rows: Sequence[Sequence[LevelData]], durations: np.ndarray, velocities: np.ndarray
    ) -> None:
        self.rows, self.durations, self.velocities = rows, durations, velocities
        levels, wholes = self.stacked(lambda row: row.levels), self.stacked(lambda row: row.whole)
        count = levels.shape[-1]
        sketches, duals = self.stacked(lambda row: row.sketch), self.stacked(lambda row: row.dual)
        overlaps, outside = overlaps_between(sketches, duals, wholes)
        self.ranks = _followed(np.abs(overlaps) ** 2, levels)
        self._places = self.ranks + count * np.arange(wholes.size).reshape(*wholes.shape, 1)
        self._pairs = count * self._places[..., None] + self.ranks[..., None, :]
        self.overlaps = overlaps.take(
            self._pairs[:-1] + count * np.diff(self.ranks, axis=0)[..., None]
        )
        self.outside, self.weights = outside.take(self._places[:-1]), np.abs(self.overlaps) ** 2
        self.energies = self.vectors(self.stacked(lambda row: row.energies))
        self.cuts, levels = self.stacked(lambda row: row.cut)[..., None], self.vectors(levels)
        self.together = levels[..., None] == levels[..., None, :]
        self.is_used = self.ranks < wholes[..., None]
        terms = self.stacked(lambda row: row.terms)
        self.term_sizes = np.abs(terms[len(terms) // 2]).max(axis=(-2, -1))
        changes = self.matrices(velocities[..., None, :] @ terms.reshape(*terms.shape[:3], -1))
        slopes = np.einsum("...aa->...a", changes).real
        # Each pair is a two-level system with the gap √((g + d t)² + 4 c² t²).
        self.gaps, self.drifts = bohr_frequencies(self.energies), bohr_frequencies(slopes)
        self.couplings = np.where(self.together, 0, np.abs(changes))
        self.speeds = np.sqrt(self.drifts**2 + 4 * self.couplings**2 + 1e-200)
        heading = self.energies[:-1] + slopes[:-1] * durations[..., None]
        self.is_lost = (self.outside > _SAME_STATE) & (heading >= self.cuts[1:]) | ~self.is_used[1:]
        # For each interval, and each step in which labels share a level at either end of it.
        is_degenerate = levels.max(axis=-1) < count - 1
        self.blocks = [
            {int(s): _blocks(*self.together[at : at + 2, s]) for s in np.flatnonzero(either)}
            for at, either in enumerate(is_degenerate[:-1] | is_degenerate[1:])
        ]

    def stacked(self, of_row: Callable[[LevelData], ArrayLike]) -> np.ndarray:
        return np.array([[of_row(row) for row in at_node] for at_node in self.rows])

    def vectors(self, by_rank: np.ndarray) -> np.ndarray:
        return by_rank.take(self._places)

    def matrices(self, by_rank: np.ndarray) -> np.ndarray:
        return by_rank.take(self._pairs)

    def lags(self) -> np.ndarray:
        """Return the angle by which a state trails its level: c/g² while that is small."""
        return self.couplings / (self.gaps**2 + self.speeds)

    def projection(self, interval: int, step: int) -> np.ndarray | None:
        """Return how populations pass to a new basis, where levels merge or part."""
        blocks, together = self.blocks[interval][step], self.together[:, step]
        weights = self.weights[interval, step] * blocks + 1e-12 * np.eye(len(blocks))
        changed = (together[interval] != together[interval + 1]).any(axis=0)
        changed |= weights.diagonal() < _SAME_BASIS * weights.sum(axis=0)
        if not (moving := (blocks & changed).any(axis=1)).any():
            return None
        weights = np.where(moving, weights, np.eye(len(blocks)))
        for _ in range(_BALANCING_ROUNDS):  # what leaked to other levels must not tilt the rest
            weights /= weights.sum(axis=1, keepdims=True)
            weights /= weights.sum(axis=0)
        return weights

    def crossings(self) -> tuple[Crossings, np.ndarray]:
        """Return the crossings, and for each interval the exchanges that its nodes may hide."""
        gaps, drifts, speeds = self.gaps, self.drifts, self.speeds
        is_kept = self.is_used[:-1] & ~self.is_lost
        apart = ~(self.together[:-1] | self.together[1:])
        apart &= is_kept[..., None, :] & is_kept[..., None]
        closing = np.sign(gaps) * drifts < -_STEADY * speeds
        crossed = gaps[:-1] * gaps[1:] < 0
        is_upper = ~np.tri(gaps.shape[-1], dtype=bool)
        at, *pair = _places_of(is_upper & apart & (crossed | closing[:-1] & ~closing[1:]))
        gap, drift, speed = (v[np.array([at, at + 1]), *pair] for v in (gaps, drifts, speeds))
        duration, crossed = self.durations[at, pair[0]], crossed[at, *pair]
        approach = gap * drift  # half the slope of the gap squared, which is linear in time
        position = np.where(crossed, gap[0], approach[0]) / np.where(
            crossed, gap[0] - gap[1], np.minimum(approach[0] - approach[1], -_TINY)
        )
        position = position.clip(0, 1)
        side = (position > 0.5).astype(int)
        near, outward = at + side, 2 * side - 1
        far = np.where(
            (near + outward) % len(gaps) == near + outward, near + outward, near - outward
        )
        y, y_far = self._adiabaticity(np.array([near, far]), *pair)
        speed = speeds[near, *pair]
        distance = np.abs(np.where(side, approach[1], approach[0]) / speed**2)
        spread = np.abs(y_far - y) * np.minimum(2 * distance / duration, 1)
        doubt = _diabatic(np.maximum(y - spread, 0)) - _diabatic(y + spread)
        # A gap has a minimum also where two levels merely curve, or dip through each other.
        curvature = (approach[1] - approach[0]) / (duration * speed**2)
        is_avoided = (2 * self.couplings[near, *pair] > speed / 2) & (
            np.abs(np.log(np.abs(curvature) + _TINY)) < np.log(4)
        )
        reach = np.abs(gap) / np.maximum(np.abs(drift), _TINY)
        may_dip = ~crossed & ~is_avoided & (reach.sum(axis=0) < 1.5 * duration)
        exchange = np.where(crossed, 1 - _diabatic(y), _diabatic(y))
        found = Crossings._make([at, *pair, position, exchange, doubt / 2, y, speed])
        real = np.flatnonzero(crossed | is_avoided)
        real = real[np.argsort((at + position)[real], kind="stable")]

        hidden = np.zeros(apart.shape)
        hidden[at, *pair] = np.where(may_dip, np.minimum(y, 1), 0)
        at, *pair = _places_of(apart & (self.weights > _HALF_TURNED))
        least = self._adiabaticity(np.array([at, at + 1]), *pair).min(axis=0)
        hidden[at, *pair] += self.weights[at, *pair] * _diabatic(least) / 2
        return found.where(real), hidden

    def strays(self) -> np.ndarray:
        """Return the weight of each state that is found in no level at an interval's end."""
        return np.where((self.outside > _SAME_STATE) & ~self.is_lost, self.outside, 0)

    def at_risk(self) -> np.ndarray:
        """Return the chance that a state passes unseen through a crossing with the cut."""
        if np.isinf(self.cuts).all():
            return np.zeros(self.outside.shape)
        margins = self.cuts - self.energies
        margins = np.minimum(margins[:-1], margins[1:])
        # An avoided crossing that turns a state by θ in a time h has the speed 2 g θ / h.
        turned = np.sqrt(self.outside.clip(_TINY, 1))
        y = np.sqrt(margins.clip(0) * self.durations[..., None] / (2 * turned))
        return np.where(self.is_lost | (self.outside < _HALF_TURNED), 0, turned * _diabatic(y))

    def _adiabaticity(self, *place: np.ndarray) -> np.ndarray:
        speed = self.speeds[place]
        return 2 * self.couplings[place] / speed * np.abs(self.gaps[place]) / speed**0.5


def _places_of(is_found: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return `np.nonzero`, which is itself slow on several axes."""
    return np.unravel_index(np.flatnonzero(is_found), is_found.shape)


def _blocks(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return before if np.array_equal(before, after) else (1.0 * before @ after @ before) > 0


def _diabatic(adiabaticity: np.ndarray) -> np.ndarray:
    return np.exp(-np.pi / 2 * np.minimum(adiabaticity, 20) ** 2)


def _followed(weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the rank of each label at each node, from the squared overlaps [..., new, old]."""
    moves, labels = weights.argmax(axis=-2), np.arange(weights.shape[-1])
    is_clear = (weights.max(axis=-2) > _SAME_STATE) & (np.sort(moves) == labels)
    for at, step in np.argwhere(~is_clear.all(axis=-1)):
        moves[at, step] = _matched(weights[at, step], *levels[at : at + 2, step])
    ranks, steps = np.empty_like(levels), np.arange(weights.shape[1])[:, None]
    ranks[0] = labels
    for at, move in enumerate(moves):
        ranks[at + 1] = move[steps, ranks[at]]
    return ranks


def _matched(weights: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the new rank of each old one, where the largest overlaps do not settle it."""
    if min(before[-1], after[-1]) < len(before) - 1:
        # Whole levels are matched first, whatever the bases within them.
        old, new = (1.0 * (levels[:, None] == levels) for levels in (before, after))
        weights = new @ weights @ old / np.minimum.outer(new.sum(0), old.sum(0)) + 0.01 * weights
    ranks = np.arange(len(weights))
    return optimize.linear_sum_assignment(1e-6 * np.abs(ranks[:, None] - ranks) - weights.T)[1]

"""One truncated solution on its way through the subspaces."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hoqst_hpc.equations.local.dissipator import Dissipator
from hoqst_hpc.equations.local.generator import Eigenbases
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.model.states import boltzmann_weights
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.eigen import bohr_frequencies
from hoqst_hpc.numerics.matrices import Matrix, dagger
from hoqst_hpc.numerics.overlaps import overlaps
from hoqst_hpc.solvers.local.advance import advance
from hoqst_hpc.solvers.local.steppers.interface import Observer
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.truncated.bases import LowRank, Weighted, combined, equalised
from hoqst_hpc.solvers.truncated.levels import Levels, cluster_numbers
from hoqst_hpc.solvers.truncated.projection import Projector

# A level may fill within a span. It counts with at least this share of its thermal population,
# and this share of the weight of the level below it.
_THERMAL_SHARE, _NEIGHBOUR_SHARE = 0.1, 0.03
_LEAST_WEIGHT = 1e-14
_MOVED_TOGETHER = 1e-6  # of the range of energies kept


class Subspace(NamedTuple):
    """`segment` is the stage from its local time `start` on, in the columns of `basis`."""

    start: float
    basis: np.ndarray
    segment: Segment


class Track:
    """A state that is kept in `count` levels, and in bases of at most `most` columns."""

    def __init__(self, problem: Problem, state: LowRank, count: int, most: int) -> None:
        self.problem, self.state, self.count, self.most = problem, state, count, most
        self.last: Subspace | None = None

    def pulse(self, pulse: Matrix) -> None:
        self.state, self.last = LowRank(pulse @ self.state.basis, self.state.inner), None

    def cut(self, levels: Levels) -> int:
        """Return how many levels are kept. Half of the spare columns may complete a cluster."""
        return levels.cut(self.count, (self.count + self.most + 1) // 2)

    def in_levels(self, levels: Levels) -> np.ndarray:
        return self.state.within(levels.vectors[:, : self.cut(levels)])

    def populations(self, levels: Levels) -> np.ndarray:
        return self.in_levels(levels).diagonal().real.clip(0)

    def weights(self, levels: Levels, populations: np.ndarray, segment: Segment) -> np.ndarray:
        """Return how occupied each kept level is, or may become, from populations by rank."""
        count = self.cut(levels)
        weights = np.pad(populations, (0, count))[:count]
        if hottest := max((c.bath.temperature or 0 for c in segment.channels), default=0):
            thermal = boltzmann_weights(levels.energies[:count], hottest, 0)
            weights = np.maximum(weights, _THERMAL_SHARE * thermal)
        weights = np.maximum.accumulate(weights[::-1])[::-1]
        for level in range(1, count):
            weights[level] = max(weights[level], _NEIGHBOUR_SHARE * weights[level - 1])
        return equalised(weights + _LEAST_WEIGHT, levels.clusters(self.count)[:count])

    def weighted(
        self, snapshots: Sequence[Levels], populations: np.ndarray, segment: Segment
    ) -> list[Weighted]:
        """Return the kept levels at several times."""
        roots = [np.sqrt(self.weights(levels, populations, segment)) for levels in snapshots]
        return [(at.vectors[:, : len(r)], r) for at, r in zip(snapshots, roots, strict=True)]

    def carried(self, levels: Levels) -> Weighted:
        """Return columns that span the state by weight.

        Baths act in a basis that the tiniest splittings pick, so a state that lacks a symmetry must
        not pass that on: its coherences are left out, and each cluster is weighted equally.
        """
        if self.last is None or not self.last.segment.channels:
            return self.state.root(np.isrealobj(levels.vectors))
        segment = self.last.segment
        end = segment.just_inside(0, segment.duration)[1]
        energies, turn = np.linalg.eigh(segment.hamiltonian(end))
        populations = np.einsum("ak,ak->k", turn.conj(), self.state.inner @ turn).real.clip(0)
        extent = energies[min(self.count, len(energies) - 1)] - energies[0]
        clusters = cluster_numbers(energies, extent, levels.width)
        return combined([self.state.basis], turn), np.sqrt(equalised(populations, clusters))

    def enter(
        self, start: float, window: Segment, basis: np.ndarray, projector: Projector
    ) -> float:
        """Project the state into a basis. Return the Frobenius norm of what that removes."""
        overlap = overlaps(basis, self.state.basis)
        escaping = np.eye(overlap.shape[1]) - dagger(overlap) @ overlap
        removed = np.trace(self.state.inner @ escaping @ self.state.inner).real
        self.state = LowRank(basis, overlap @ self.state.inner @ dagger(overlap))
        self.last = Subspace(start, basis, window.transformed(projector.onto(basis)))
        return float(np.sqrt(2 * max(removed - _LEAST_WEIGHT, 0)))

    def cross(
        self,
        wanted: np.ndarray,
        tolerance: float,
        exact: TimeMatrix | None,
        observe: Observer | None = None,
    ) -> list[LowRank]:
        """Advance to the end of the subspace, and return the states at the `wanted` times in it.

        The baths take the energies of the kept levels from the Hamiltonian `exact`, if given.
        """
        assert self.last
        segment, basis = self.last.segment, self.state.basis
        # The user's eigensolver is for the Hamiltonian, not for its small projections.
        generator = dataclasses.replace(self.problem.equation, eigensolver=None).generator(segment)
        if exact and (of_baths := generator.of_baths):
            count = min(self.count, basis.shape[1], exact.dimension)

            def with_true_energies(segment: Segment, bases: Eigenbases) -> Dissipator:
                energies = _corrected(
                    bases.energies, np.linalg.eigvalsh(exact(bases.times))[:, :count]
                )
                return of_baths(segment, bases._replace(energies=energies))

            generator = dataclasses.replace(generator, of_baths=with_true_energies)
        wanted = wanted.clip(0, segment.duration)
        times, method = np.union1d(wanted, [segment.duration]), self.problem.options.method
        states = advance(generator, self.state.inner[None], times, method, tolerance, observe)[:, 0]
        self.state = LowRank(basis, states[-1])
        return [LowRank(basis, states[index]) for index in np.searchsorted(times, wanted)]


def _corrected(energies: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Replace the lowest of some energies (n, d) by truer ones.

    Very close levels move together, since their vectors go with the splitting that they have.
    """
    old = energies[:, : lowest.shape[1]]
    reach = _MOVED_TOGETHER * np.ptp(old, axis=1)[:, None, None] + 1e-100
    near = np.exp(-(np.minimum(np.abs(bohr_frequencies(old)) / reach, 20) ** 2))
    shifts = (near @ (lowest - old)[..., None])[..., 0] / near.sum(axis=2)
    return np.hstack([old + shifts, energies[:, lowest.shape[1] :]])

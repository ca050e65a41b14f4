"""Dissipation over one step, in the frame where the Hamiltonian is only phases.

There the state is x(t) = p(t) + e^{−iφ_ab(t)} z(t), with p and z smooth. The slow part p is an
implicit collocation solution of the whole equation, with nothing dropped. The free coherences z are
what p leaves of the initial state.
"""

import functools
from collections.abc import Callable

import numpy as np

from hoqst_hpc.equations.local.dissipator import Dissipator
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.rules import LobattoRule, mix
from hoqst_hpc.solvers.local.steppers.collocation.averaging import Averaged
from hoqst_hpc.solvers.local.steppers.collocation.direct import solve_directly
from hoqst_hpc.solvers.local.steppers.collocation.elements import (
    FAST,
    SLOW,
    ElementSolver,
    obeys_first_node,
)
from hoqst_hpc.solvers.local.steppers.collocation.frame import Frame
from hoqst_hpc.solvers.local.steppers.collocation.in_frame import InFrame
from hoqst_hpc.solvers.local.steppers.collocation.iteration import StepTooLongError, fixed_point
from hoqst_hpc.solvers.local.steppers.collocation.populations import PopulationSolver
from hoqst_hpc.solvers.local.steppers.collocation.stationary import standstill
from hoqst_hpc.solvers.local.steppers.collocation.superoperator import tabulate

_Map = Callable[[np.ndarray], np.ndarray]

_STIFF = 0.1  # decays per half step; below it, iterating on the dissipator beats inverting it
_STIFF_FREE = 0.5  # the same for the free part, which iterates with one shared inverse
_SINGLE_ROUNDING = 1e-6  # relative error of four products in single precision
TAIL_WEIGHT = 3  # at a jump the Legendre terms fall slowly, so the tail understates their sum
_TURNING = 1.3  # with the tail's weight: the population that a crossing moves, per decay and tail
_MEETING, _DEGENERATE = 1e-6, 1e-10  # shares of a frequency's range, and of all, that count as 0
_PLAIN_REACH = 10  # radians per half step, of the fastest term that the nodes resolve
_STEP_COST = 10  # a whole step costs about so many applications of the dissipator
_AVERAGED_ABOVE = 5  # times `accuracy`: an error that takes most of what the step is allowed
_REFINED_ABOVE = 1  # times `accuracy`: a crude bound this large is worth one more evaluation


class Dissipation:
    """The solution from Hermitian matrices `start` (m, d, d), given in the frame.

    `error` is that of the polynomials, and `neglected` the size of the terms left out of z.
    If the error of p alone passes `limit`, z is left at 0.
    """

    def __init__(
        self, dissipator: Dissipator, frame: Frame, start: np.ndarray, accuracy: float, limit: float
    ) -> None:
        self.dissipator, self.frame, self.accuracy = dissipator, frame, accuracy
        self.rule, self.half = frame.rule, frame.coefficients.half
        decay = self.half * dissipator.decay()
        self.fastest_decay = np.abs(decay).max()
        small = accuracy / (_SINGLE_ROUNDING * self.fastest_decay + 1e-30)
        self.exact = InFrame(dissipator, frame.in_eigenbasis(), self.half, small, frame.negligible)
        self.overlaps = np.abs(self.exact.rotation) ** 2
        self.decay = self._from_eigenbasis(decay)
        # A secular term acts in the eigenbasis, which turns abruptly in a narrow crossing.
        follows_levels = any(gain.is_secular for gain in dissipator.gains)
        self.dephasing = self.decay.real.max(axis=0) * follows_levels
        if follows_levels and frame.shifts is not None:  # the Lamb shift turns with it
            self.dephasing = np.hypot(self.dephasing, np.abs(frame.shifts).max(axis=0))
        self.slow = self._slow_part(start)
        imposed = np.where(frame.kinds == SLOW, start, self.slow[:, 0])
        self.error = self._error_of(self.slow, imposed, self._gain_between_nodes())
        if follows_levels and self.error <= limit:
            self.error += self._early_jump()
        self.interior_error = self.neglected = 0.0
        left = np.where(frame.kinds == SLOW, 0, start - self.slow[:, 0])
        self.free = np.zeros_like(self.slow) if self.error > limit else self._free_part(left)

    def _gain_between_nodes(self) -> np.ndarray:
        """Return by how much the tail of each slow coherence understates its error."""
        lowest, highest, _, resonance = self.frame.standstill
        # Only a non-secular term drives coherences, which resonate where their levels meet.
        gain = 1 if self.dissipator.is_secular else np.hypot(1, resonance)
        if self.frame.shifts is not None:  # the eigenvectors turn where the bare levels meet
            lowest, highest, *_ = standstill(self.frame.frequencies - self.frame.shifts, self.rule)
        crossing = (lowest < _MEETING * highest) & (highest > _DEGENERATE * highest.max())
        return gain + crossing * _TURNING * self.dephasing

    def _from_eigenbasis(self, rates: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(rates):  # numpy would make the overlaps complex too
            return self._from_eigenbasis(rates.real.copy()) + 1j * self._from_eigenbasis(
                rates.imag.copy()
            )
        return self.overlaps.swapaxes(1, 2) @ rates @ self.overlaps

    def _error_of(
        self, values: np.ndarray, start: np.ndarray, gain: np.ndarray | float = 1
    ) -> float:
        """Estimate the error of a solution (m, n, d, d) from its tail and its miss at the start.

        A generator that jumps just after the first node shows only in the miss.
        """
        tail = self.rule.tail(values.swapaxes(0, 1)).max(axis=0)
        miss = np.abs(values[:, 0] - start).max(axis=0)
        return float(np.linalg.norm(TAIL_WEIGHT * gain * tail + miss))

    def _early_jump(self) -> float:
        """Bound what a jump before the second node does to the p that have no initial value.

        They miss none, so it shows only in their equation at the first node.
        """
        frame, rule, first = self.frame, self.rule, self.slow[:, 0]
        obeys = obeys_first_node(frame.kinds, frame.standstill.highest, rule)
        if (obeys | (frame.kinds == SLOW)).all():
            return 0.0
        defect = mix(rule.derivative[0], self.slow, 1) + 1j * frame.frequencies[0] * first
        defect -= self.exact.at_ends(self.slow[:, [0, -1]])[:, 0]
        # It acts until the second node, or until the element's phase or its decay ends that.
        rates = np.abs(1j * frame.frequencies[0] + self.decay[0]) / 2
        acting = (frame.kinds != SLOW) / np.maximum(rates, 1 / (rule.nodes[1] - rule.nodes[0]))
        return float(np.linalg.norm(acting * np.abs(defect).max(axis=0)))

    def _initial_source(self, start: np.ndarray) -> np.ndarray:
        sources = np.zeros((len(start), self.rule.order, *start.shape[1:]), complex)
        sources[:, 0] = self.rule.penalty * start
        return sources

    def _slow_part(self, start: np.ndarray) -> np.ndarray:
        frame, rule = self.frame, self.rule
        sources = self._initial_source(np.where(frame.kinds == SLOW, start, 0))
        transfer = self._from_eigenbasis(self.half * self.dissipator.transfer())
        if self.fastest_decay < _STIFF:
            return self._mild(transfer, sources)
        held = np.abs(_diagonals(start)).max(axis=0)
        self.populations = PopulationSolver(transfer, held, self.accuracy, rule)
        return self._stiff(self.exact, frame.frequencies, frame.kinds, sources)

    def _mild(self, transfer: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """Iterate on the dissipator, from the populations that its rate equation alone gives."""
        elements, integral = self.frame.dresser.elements, _penalised_integral(self.rule)
        given = elements.solve(sources, True)
        guess = given.copy()
        populations = _diagonals(guess)
        populations[...] = fixed_point(
            lambda p: integral @ (transfer @ p[..., None])[..., 0], populations.real, self.accuracy
        )

        def feedback(x: np.ndarray) -> np.ndarray:
            return elements.solve(self.exact(x), True)

        return guess + fixed_point(feedback, given - guess + feedback(guess), self.accuracy)

    def _stiff(
        self, dissipator: _Map, frequencies: np.ndarray, kinds: np.ndarray, sources: np.ndarray
    ) -> np.ndarray:
        """Iterate on all but each element's own decay and the populations' rate equation."""
        populations, own = self.populations, self.decay.copy()
        levels = populations.levels
        _diagonals(own)[:, levels] = 0
        elements = ElementSolver(1j * frequencies + own, kinds, self.rule, self.frame.negligible)

        def solve(sources: np.ndarray) -> np.ndarray:
            solution = elements.solve(sources, True)
            fed = _diagonals(sources)[..., levels].real
            _diagonals(solution)[..., levels] = populations.solve(fed)
            return solution

        def feedback(x: np.ndarray) -> np.ndarray:
            rest = dissipator(x)
            rest += own * x
            _diagonals(rest)[..., levels] -= populations.flow(_diagonals(x)[..., levels].real)
            return solve(rest)

        try:
            return fixed_point(feedback, solve(sources), self.accuracy)
        except StepTooLongError:
            # Rates above the gaps tie elements together, and so do those between equal frequencies.
            if not isinstance(dissipator, InFrame):
                raise
            budget = self.fastest_decay / _PLAIN_REACH * _STEP_COST * self.exact.cost
            return solve_directly(dissipator, frequencies, own, kinds, sources, self.rule, budget)

    def _free_part(self, start: np.ndarray) -> np.ndarray:
        frame = self.frame
        size = np.linalg.norm(start)
        if size * min(self.fastest_decay, 1) < self.accuracy:
            # Too small for anything but its own decay to matter.
            return start[:, None] * np.exp(-mix(self.rule.running_integral, self.decay))
        phases = np.exp(-1j * frame.phases)
        if self.dissipator.is_secular:
            free, error, neglected = self._secular_free_part(start, phases)
        else:
            # Terms that oscillate too fast are sampled at random, which shows in the tail.
            with_phases = self.exact.rotated(self.exact.rotation * phases[:, None])
            (free, error), neglected = self._decaying(with_phases, start), 0.0
        # The tail of a secular solution comes from jumps, which averaging does not cure.
        missed = neglected if self.dissipator.is_secular else error
        missed /= _AVERAGED_ABOVE * self.accuracy
        if missed > 1:
            # Averaging may cost as much as the shorter steps that it saves.
            steps = min(np.abs(frame.frequencies).max() / _PLAIN_REACH, missed)
            budget = (steps - 1) * _STEP_COST * self.exact.cost
            if (averaged := self._averaged(start, budget, error + neglected)) is not None:
                return averaged
        self.error, self.neglected = self.error + error, neglected
        return free

    def _averaged(self, start: np.ndarray, budget: float, to_beat: float) -> np.ndarray | None:
        frame, sizes = self.frame, np.abs(start).max(axis=0)
        table = tabulate(self.exact, frame.frequencies, self.decay, sizes, self.accuracy, budget)
        if table is None:
            return None
        averaged = Averaged(table, frame, self.accuracy)
        # The elements that take no part only decay.
        own = self.decay.copy()
        own.reshape(len(own), -1)[:, table.places] = 0
        free, error = self._decaying(lambda y: averaged(y) - own * y, averaged.entering(start))
        error += averaged.error(np.abs(free).max(axis=(0, 1)))
        if not error < to_beat:
            return None
        self.error += error
        # The correction oscillates, so it is right only at the nodes.
        correction = averaged.correction(free)
        self.slow = self.slow + correction
        self.interior_error = float(np.linalg.norm(np.abs(correction).max(axis=(0, 1))))
        return free

    def _secular_free_part(
        self, start: np.ndarray, phases: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        frame = self.frame
        rotation, dressing = frame.without_fast_dressing(self.exact.unfelt / np.linalg.norm(start))
        with_phases = self.exact.rotated(rotation * phases[:, None])
        # The dressing G makes the secular dissipator D slightly non-secular. To first order that
        # is a change of variable, 1 + [D, ∫G], and the second order is a small, steady rate.
        frequencies = np.where(frame.kinds == FAST, frame.frequencies, 1)
        free, error = self._decaying(with_phases, start)
        moduli, sizes = np.abs(dressing), np.abs(free).max(axis=(0, 1))
        weights, integral = moduli.max(axis=0), (moduli / np.abs(frequencies)).max(axis=0)
        spread = weights @ sizes
        steady = 2 * np.linalg.norm(weights @ spread + spread @ weights) * self.fastest_decay
        bound = 4 * self.fastest_decay * np.linalg.norm(integral @ sizes)
        if bound > _REFINED_ABOVE * self.accuracy:
            ends, turned = [0, -1], phases[[0, -1]]
            integral = dressing[ends] / (1j * frequencies[ends])
            integral *= turned.conj()[:, :, None] * turned[:, None]
            moved = with_phases.at_ends(_commutator(integral, free[:, ends]))
            # The solution's own slope stands for D z.
            slopes = mix(self.rule.derivative[ends], free, axis=1)
            bound = np.linalg.norm(moved - _commutator(integral, slopes))
        return free, error, float(steady + bound)

    def driven(self, sources: np.ndarray) -> np.ndarray:
        """Solve for a free part that starts from 0 and is fed by `sources` (m, n, d, d)."""
        phases = np.exp(-1j * self.frame.phases)
        with_phases = self.exact.rotated(self.exact.rotation * phases[:, None])
        return self._without_phases(with_phases, sources)

    def _decaying(self, dissipator: _Map, start: np.ndarray) -> tuple[np.ndarray, float]:
        """Solve z′ = D z from `start`, and estimate the error."""
        free = self._without_phases(dissipator, self._initial_source(start))
        return free, self._error_of(free, start)

    def _without_phases(self, dissipator: _Map, sources: np.ndarray) -> np.ndarray:
        """Solve z′ = D z + g, where the initial value has been entered in the sources g."""
        if self.fastest_decay < _STIFF_FREE:
            integral = _penalised_integral(self.rule)
            first = mix(integral, sources, 1)
            return fixed_point(lambda z: mix(integral, dissipator(z), 1), first, self.accuracy)
        still, kinds = np.zeros(self.decay.shape), np.full(sources.shape[2:], SLOW)
        return self._stiff(dissipator, still, kinds, sources)


@functools.cache
def _penalised_integral(rule: LobattoRule) -> np.ndarray:
    return np.linalg.inv(rule.penalised_derivative)


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...aa->...a", matrices)


def _commutator(anti_hermitian: np.ndarray, hermitian: np.ndarray) -> np.ndarray:
    half = anti_hermitian @ hermitian
    return half + dagger(half)

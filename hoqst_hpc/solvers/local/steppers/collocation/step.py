"""One step of the collocation method: the state anywhere in it, and its estimated error."""

import functools
import sys
from collections.abc import Callable

import numpy as np

from hoqst_hpc.equations.local.generator import Generator
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.rules import LobattoRule, mix
from hoqst_hpc.solvers.local.steppers.collocation.basis import StepBasis
from hoqst_hpc.solvers.local.steppers.collocation.coefficients import Coefficients
from hoqst_hpc.solvers.local.steppers.collocation.dissipation import Dissipation
from hoqst_hpc.solvers.local.steppers.collocation.dressing import roughness
from hoqst_hpc.solvers.local.steppers.collocation.estimate import (
    basis_error,
    frame_errors,
    least_frame_error,
    noise_table_errors,
)
from hoqst_hpc.solvers.local.steppers.collocation.feedback import Feedback, followed_pairs
from hoqst_hpc.solvers.local.steppers.collocation.frame import Frame
from hoqst_hpc.solvers.local.steppers.collocation.response import Passage, Response
from hoqst_hpc.solvers.local.steppers.unseen.survey import unseen_error
from hoqst_hpc.solvers.local.steppers.work import frame_cost, spend

# The iterations' norms run over all nodes, and their errors add up from step to step.
_ITERATION_SHARE, _ITERATION_FLOOR = 0.12, 1e-14  # of the allowed error; rounding
_HOPELESS = 6  # times the allowed error: the dressing seldom makes up for a basis this rough


class Step:
    """Advances kets (m, d) or Hermitian matrices (m, d, d) from `start` to `stop`.

    If `hasty`, the work ends as soon as `error` is bound to pass `allowed_error`, and the step
    then holds no states. If `selective`, levels that start empty get a rougher frame, which adds
    `rough_error` where they fill.
    The pairs of levels whose mixing by a table is skipped add `left_out`.
    """

    def __init__(
        self,
        generator: Generator,
        start: float,
        stop: float,
        states: np.ndarray,
        rule: LobattoRule,
        allowed_error: float,
        hasty: bool = False,
        selective: bool = False,
    ) -> None:
        spend(frame_cost(generator))
        self.start, self.stop, self.rule = start, stop, rule
        coefficients = Coefficients(generator, start, stop, rule)
        hamiltonians = coefficients.hamiltonian.combine(coefficients.values)
        bases = generator.eigenbases(coefficients.times, hamiltonians, coefficients.fitted)
        self.slow: np.ndarray | None = None
        self.failed_dissipation: Dissipation | None = None
        self.error = self.interior_error = self.neglected = self.rough_error = self.left_out = 0.0
        smooth = StepBasis(bases, coefficients.half, rule)
        if hasty and (likely := basis_error(smooth, states, rule)) > _HOPELESS * allowed_error:
            self.error = likely
            return
        snapshot = generator.snapshot_in(bases, hamiltonians)
        accuracy = max(_ITERATION_SHARE * allowed_error, _ITERATION_FLOOR)
        self.frame = frame = Frame(
            smooth, snapshot, coefficients, rule, accuracy, states if selective else None
        )
        into_frame = dagger(frame.start)
        decay: np.ndarray | float = 0.0
        limit = allowed_error if hasty else np.inf
        self.response: Response | None = None
        solved = response = passage = None
        if states.ndim == 2:
            self.free = (states @ into_frame.T)[None]
            sizes = np.abs(self.free[0]).max(axis=0)[:, None]
        else:
            inside = into_frame @ states @ dagger(into_frame)
            self.free, sizes = inside[None], np.abs(inside).max(axis=0)
            if frame.dissipator is not None:
                if hasty and (least := least_frame_error(frame, sizes)) > allowed_error:
                    self.error = least
                    return
                solved = Dissipation(frame.dissipator, frame, inside, accuracy, limit)
                self.failed_dissipation = solved if solved.error > allowed_error else None
                self.slow, self.free = solved.slow.swapaxes(0, 1), solved.free.swapaxes(0, 1)
                sizes = (np.abs(self.slow) + np.abs(self.free)).max(axis=(0, 1))
                self.neglected = solved.neglected
                dissipative = solved.error + solved.neglected
                self._add_errors(dissipative, dissipative + solved.interior_error)
                is_secular = frame.dissipator.is_secular
                self._add_errors(*noise_table_errors(frame, solved.fastest_decay, is_secular))
                decay = solved.dephasing
        if coefficients.residual is not None and self.error <= limit:
            followed, scales = followed_pairs(generator, frame)
            response = Response(frame, coefficients.residual, sizes, accuracy, scales)
            self.response, sizes, self.left_out = response, response.sizes, response.left_out
            self._add_errors(response.left_out, response.left_out)
            self._add_neglected(response.error, response.error)
        self._add_errors(*frame_errors(frame, sizes, decay))
        if frame.weights is not None:
            self.rough_error = roughness(frame.weights, sizes, accuracy)
            self._add_errors(self.rough_error, self.rough_error)
        if response and self.error <= limit:
            passage = response.until(np.ones(1))
            if solved:
                fed = Feedback(generator, snapshot, solved, response, passage, followed)
                self.free = self.free + fed.change.swapaxes(0, 1)
                self._add_neglected(fed.error, fed.interior_error)
        if not self.error <= limit:
            return
        if generator.of_baths and self.error <= allowed_error:  # or the step is rejected anyway
            unseen = unseen_error(generator, bases, frame.order, frame.in_levels(sizes), rule)
            self._add_errors(unseen, unseen)
        weighted_phase = np.abs(self.free[-1]).max() * np.abs(frame.phases[-1]).max()
        self.rounding_error = sys.float_info.epsilon * float(weighted_phase)
        self.end = self._states(lambda values: values[-1:], frame.phases[-1:], passage)[0]

    def _add_errors(self, at_end: float, inside: float) -> None:
        self.error += at_end
        self.interior_error += inside

    def _add_neglected(self, at_end: float, inside: float) -> None:
        self._add_errors(at_end, inside)
        self.neglected += at_end

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the states (times, m, ...) inside the step."""
        points = 2 * (times - self.start) / (self.stop - self.start) - 1
        phases = self.rule.integration(points) @ self.frame.energies
        passage = self.response.until(points.clip(-1, 1)) if self.response else None
        return self._states(
            functools.partial(mix, self.rule.interpolation(points)), phases, passage
        )

    def at_nodes(self) -> np.ndarray:
        """Return the states there, without the mixing by a table, which keeps their eigenvalues."""
        return self._states(lambda values: values, self.frame.phases, None)

    def _states(
        self, read: Callable[[np.ndarray], np.ndarray], phases: np.ndarray, passage: Passage | None
    ) -> np.ndarray:
        """`read` takes values at the nodes to the times that have these `phases`."""
        frame = self.frame.middle @ read(self.frame.columns)
        factors = np.exp(-1j * phases)[:, None]
        if passage:
            wobbled = factors * np.exp(-1j * passage.wobbles)[:, None]
            frame = (frame * wobbled) @ (passage.mixing * factors.conj())
        frame = frame[:, None]
        if self.free.ndim == 3:
            return (frame @ (factors * self.free)[..., None])[..., 0]
        free = self.free if self.slow is None else read(self.free)
        inside = factors[..., None] * free * factors.conj()[..., None, :]
        if self.slow is not None:
            inside += read(self.slow)
        return frame @ inside @ dagger(frame)

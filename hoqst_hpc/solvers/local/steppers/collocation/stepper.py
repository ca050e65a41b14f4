"""The collocation method as a scipy stepper: the choice of steps, and output between them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hoqst_hpc.equations.local.generator import STEP_NODES
from hoqst_hpc.errors import SolverError
from hoqst_hpc.numerics.rules import lobatto
from hoqst_hpc.solvers.local.steppers.base import LinearOdeSolver, Sampled
from hoqst_hpc.solvers.local.steppers.collocation.estimate import FEWEST_SHARES
from hoqst_hpc.solvers.local.steppers.collocation.iteration import StepTooLongError
from hoqst_hpc.solvers.local.steppers.collocation.merging import merging
from hoqst_hpc.solvers.local.steppers.collocation.step import Step
from hoqst_hpc.solvers.local.steppers.work import is_limited

NODES = STEP_NODES  # order 32; odd, so that a node lies at the middle
MAX_STEPS = 200_000  # a solve that is forecast to need more is refused
_FORECAST_EVERY = 2000  # steps: enough to get past one hard spot
_STEPS_PER_KNOT = 4  # allowed on top of MAX_STEPS, since every knot ends a step
_ERROR_FLOOR = 2e-13  # below this the estimate is rounding noise
_SHORTEST_STEP = 1e-14  # of the segment: the nodes' times merge in rounding
_SAFETY, _NEGLECTED_SAFETY = 0.4, 1.4  # aim at 0.4 of the allowed error; 1.4 times that if smooth
_ERROR_POWER, _NEGLECTED_POWER = NODES - 4, 3  # the powers of the length that the two errors follow
_MIN_FACTOR, _MAX_FACTOR = 0.1, 4.0  # the power laws hold only near the length that was tried
_UNSETTLED_FACTOR = 0.4  # where an iteration failed, so that there is no estimate
_ACCEPTED_FACTOR = 0.9  # at least: a length that passed needs no deep cut
_REJECTED_FACTOR, _RETRIED_FACTOR = 0.6, 1.5  # at most, after a rejection and after its retry
_OVERSHOOT, _EVENED = 0.1, 4  # leave no sliver before a knot: lengthen, or divide evenly
_TRIAL_FACTORS = (200, 5, 30)  # in turn, since it is not known where long steps begin to pass
_FIRST_TRIAL, _TRIAL_WAITS = 6, (3, 50)  # in steps; the wait grows as trials fail, to waste little
_SMALLEST_TRIAL_FACTOR = 3  # ordinary growth reaches anything less
_INSIDE_SAFETY = 0.8  # of the length at which outputs could just be interpolated
_SELECTIVE_FROM = 12  # levels; with fewer, weighing them costs more than it saves
_SELECTIVE_WITH_TABLE = 64  # the same under a bath, if a table keeps exciting the empty ones


class Collocation(LinearOdeSolver):
    """Superadiabatic collocation: O(d³) a step, for any state, and steps of any number of periods.

    Args:
        observe: called after each step with times inside it and the states there.
    """

    carries = (
        *("steps", "rounding_error", "length", "_last_forecast", "_next_trial", "_trials"),
        *("_before_jump", "_after_jump"),
    )

    def __init__(
        self,
        *arguments: Any,
        observe: Callable[[np.ndarray, np.ndarray], None] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        self.observe = observe
        self.rule = lobatto(NODES)
        self.length = self.t_bound - self.t
        self.steps = 0
        self.rounding_error = 0.0
        self._last_forecast = self.t
        self._next_trial, self._trials = _FIRST_TRIAL, 0
        self._skipped = 0.0
        self._before_jump = self._after_jump = self.t  # steps end at both, as at knots

    def go_on_from(self, time: float, states: np.ndarray) -> None:
        """What kept the steps short may have ended in another stepper's turn: try as long a one."""
        self._skipped = time - self.t
        super().go_on_from(time, states)

    @property
    def allowed_error(self) -> float:
        """Errors of single steps are overestimated, and mostly add as a random walk."""
        return max(self.tolerance / math.sqrt(max(FEWEST_SHARES, self.steps)), _ERROR_FLOOR)

    def _step_impl(self) -> tuple[bool, str | None]:
        self.states_before = self.states
        step = self._long_trial()
        if step is None:
            step, self.length = self._accepted(self.t, self.t_bound, self.states, self.length)
        self.last = step
        self.t, self.states = step.stop, step.end
        self.steps += 1
        if self.observe:
            self.observe(step.frame.coefficients.times, step.at_nodes())
        self.rounding_error = math.hypot(self.rounding_error, step.rounding_error)
        if self.rounding_error > self.tolerance:
            return False, (
                "the state's phases grow too large to be known to the tolerance in double "
                "precision. Raise `tolerance`, or move to a rotating frame."
            )
        return self._check_forecast()

    def _long_trial(self) -> Step | None:
        """Now and then try a far longer step: the error is not monotonic in the length."""
        length, self._skipped = self._skipped, 0.0
        if self.steps >= self._next_trial:
            self._trials += 1
            self._next_trial = self.steps + min(_TRIAL_WAITS[0] + self._trials, _TRIAL_WAITS[1])
            length = max(length, self.length * _TRIAL_FACTORS[self._trials % len(_TRIAL_FACTORS)])
        stop = min(self.t + length, self._limit(self.t, self.t_bound))
        if stop - self.t < _SMALLEST_TRIAL_FACTOR * self.length:
            return None
        step = self._attempt(self.t, stop, self.states)
        if step is None or step.error > self.allowed_error:
            return None
        self.length, self._trials = stop - self.t, 0
        return step

    def _limit(self, start: float, bound: float) -> float:
        knots = self.generator.segment.coarse_knots
        ahead = (time for time in (self._before_jump, self._after_jump) if time > start)
        return min(bound, knots[knots.searchsorted(start, "right")], *ahead)

    def _attempt(self, start: float, stop: float, states: np.ndarray) -> Step | None:
        self.nfev += 1
        arguments = self.generator, start, stop, states, self.rule, self.allowed_error
        # A bath soon fills levels that start empty, and the step would have to be repeated.
        levels, has_table = states.shape[1], self.generator.segment.table_rows.size
        is_filling = not start or (has_table and levels < _SELECTIVE_WITH_TABLE)
        selective = levels >= _SELECTIVE_FROM and not (self.generator.of_baths and is_filling)
        try:
            step = Step(*arguments, hasty=True, selective=selective)
            if step.error - step.rough_error <= self.allowed_error < step.error:
                step = Step(*arguments, hasty=True)
        except StepTooLongError:
            return None
        return step if np.isfinite(step.error + step.interior_error) else None

    def _best_factor(self, step: Step) -> float:
        """The polynomials' error falls steeply with the length, and the neglected terms slowly."""
        aim = _SAFETY * self.allowed_error
        polynomial = step.error - step.neglected - step.rough_error - step.left_out
        steep = (aim / max(polynomial, 1e-30)) ** (1 / _ERROR_POWER)
        gentle = (_NEGLECTED_SAFETY * aim / max(step.neglected, 1e-30)) ** (1 / _NEGLECTED_POWER)
        return min(steep, gentle)

    def _check_forecast(self) -> tuple[bool, str | None]:
        if self.steps % _FORECAST_EVERY or is_limited():
            return True, None
        mean = (self.t - self._last_forecast) / _FORECAST_EVERY
        self._last_forecast = self.t
        needed = (self.t_bound - self.t) / mean
        if needed < MAX_STEPS + _STEPS_PER_KNOT * len(self.generator.segment.knots):
            return True, None
        return False, (
            f"meeting the tolerance takes steps of {mean:.2g} ns, about {needed:.1g} of them; the "
            f"limit is {MAX_STEPS:,}. Fast coherences under a non-secular equation cause this, "
            "and so do rates far above the gaps. "
            "Use the equation 'ame', raise `tolerance`, or shorten the stage."
        )

    def _accepted(
        self, start: float, bound: float, states: np.ndarray, length: float
    ) -> tuple[Step, float]:
        """Return the first step from `start` that meets the tolerance, and the next length."""
        growth, shrink, was_frame = _MAX_FACTOR, _REJECTED_FACTOR, False
        while True:
            limit = self._limit(start, bound)
            room = limit - start
            count = max(math.ceil(room / length - _OVERSHOOT), 1)
            stop = limit if count == 1 else start + (room / count if count < _EVENED else length)
            step = self._attempt(start, stop, states)
            factor = self._best_factor(step) if step else _UNSETTLED_FACTOR
            if step and step.error <= self.allowed_error:
                following = (stop - start) * min(max(factor, _ACCEPTED_FACTOR), growth)
                return step, max(following, length) if factor > 1 else following
            if step and (jump := merging(self.generator, step, self.allowed_error)):
                self._before_jump, self._after_jump = jump
                continue
            is_frame = step is None or step.slow is None
            if was_frame and not is_frame:  # the first failure for this cause
                shrink = _REJECTED_FACTOR
            length = (stop - start) * max(min(factor, shrink), _MIN_FACTOR)
            # A second failure means a jump or a kink, whose error falls only slowly.
            growth, shrink, was_frame = _RETRIED_FACTOR, shrink / 2, is_frame
            if length < _SHORTEST_STEP * self.generator.segment.duration:
                raise SolverError(
                    f"no step meets the tolerance {start:g} ns into a stage: a coefficient or a "
                    "spectrum is singular or noisy there. Smooth it, or raise `tolerance`."
                )

    def _dense_output_impl(self) -> Sampled:
        step, before = self.last, self.states_before

        def sample(times: np.ndarray) -> np.ndarray:
            between = (times > step.start) & (times < step.stop)
            states = np.empty((len(times), *before.shape), complex)
            if (wanted := times[between]).size:
                inside = self._inside(step, wanted)
                states[between] = self._step_to(step, before, wanted) if inside is None else inside
            states[times <= step.start], states[times >= step.stop] = before, step.end
            return states

        return Sampled(step.start, step.stop, sample)

    @property
    def _allowed_inside(self) -> float:
        return max(self.tolerance, self.allowed_error)

    def _inside(self, step: Step, times: np.ndarray) -> np.ndarray | None:
        """Return the states inside a step, if it knows them well enough."""
        try:
            return step.at(times) if step.interior_error <= self._allowed_inside else None
        except StepTooLongError:
            step.interior_error = math.inf
            return None

    def _step_to(self, step: Step, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Cross `step` again in shorter ones, leaving the main sequence of steps as it is.

        Each ends at one of `times`, and passes others if it is likely to be good enough inside.
        """
        out = np.empty((len(times), *states.shape), complex)
        main = self.nfev, self._before_jump, self._after_jump
        start, length, done = step.start, math.inf, 0
        while done < len(times):
            room = self._allowed_inside / max(step.interior_error, 1e-30)
            factor = _INSIDE_SAFETY * room ** (1 / _NEGLECTED_POWER)
            reach = start + (step.stop - step.start) * min(factor, _MAX_FACTOR)
            bound = times[max(int(times.searchsorted(reach, "right")) - 1, done)]
            step, length = self._accepted(start, bound, states, length)
            passed, reached = (times.searchsorted(step.stop, side) for side in ("left", "right"))
            if passed > done:
                if (inside := self._inside(step, times[done:passed])) is None:
                    continue
                out[done:passed] = inside
            out[passed:reached] = states = step.end
            start, done = step.stop, int(reached)
        self.nfev, self._before_jump, self._after_jump = main
        return out

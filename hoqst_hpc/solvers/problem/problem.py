"""A model together with how it is solved, checked as a whole before any work starts."""

import re
from dataclasses import dataclass

import numpy as np

from hoqst_hpc.baths.fluctuators import Fluctuators
from hoqst_hpc.equations.ame import AME
from hoqst_hpc.equations.registry import equations_where
from hoqst_hpc.errors import InputError
from hoqst_hpc.model.model import checked_model
from hoqst_hpc.model.observables import ChannelMatrix, OfChannel
from hoqst_hpc.solvers.local.steppers.table import STEPPERS
from hoqst_hpc.solvers.problem import bit_strings, gates
from hoqst_hpc.solvers.problem.options import CONVERGED
from hoqst_hpc.solvers.problem.size import MAX_DENSITY_DIMENSION, too_large
from hoqst_hpc.solvers.problem.steady import check_steady_observables, held_model
from hoqst_hpc.solvers.problem.unchecked import UncheckedProblem

MAX_OUTPUT_BYTES = 2**31

_OBSERVABLE_NAME = re.compile(r"[^\W_][\w+\-]{0,99}")
TAKEN_NAMES = frozenset(
    {
        *("t", "tau", "rho", "row", "column", "bitstring", "solve_seconds"),
        *("lowest_eigenvalue", "first_negative_time", "lost_population", "truncation_error"),
        *("tau_SB", "tau_B", "error_scale", "trajectories", "trajectory"),
        *("jumps", "jump", "jump_count", "jump_time", "jump_operator", "jump_frequency"),
    }
)


@dataclass(frozen=True, eq=False)
class Problem(UncheckedProblem):
    def __post_init__(self) -> None:
        checked_model(self.model)
        self._check_channel()
        if self.output.steady_state:
            object.__setattr__(self, "model", held_model(self.model, self.options, self.output))
        self._check_noise()
        self._check_trajectories()
        self._check_method()
        self._check_kraus_pulses()
        self._check_size()
        self._check_output()
        if self.output.steady_state:
            check_steady_observables(self.model, self.options, self.observables)

    def started_in(self, ket: np.ndarray) -> "Problem":
        unchecked = super().started_in(ket)
        return Problem(unchecked.model, unchecked.options, unchecked.output)

    def _check_channel(self) -> None:
        if not any(isinstance(item, OfChannel) for item in self.output.observables.values()):
            return
        for key in ("trajectories", "levels", "steady_state"):
            if getattr(self.output if key == "steady_state" else self.options, key):
                raise InputError(
                    "a channel, a gate fidelity or a leakage needs one linear map over all levels "
                    "and a finite time, so it cannot go with this. Remove one of the two.",
                    key,
                )
        if (entries := self._channel_entries * len(self.times)) > gates.MAX_ENTRIES:
            raise InputError(
                f"the states that give the channel have {entries:,} entries; the limit is "
                f"{gates.MAX_ENTRIES:,}. Use fewer times, a smaller `subspace` or a smaller model.",
                "observables",
            )
        is_whole = any(isinstance(o, ChannelMatrix) for o in self.output.observables.values())
        if is_whole and (taken := self.output.observables.keys() & set(gates.ELEMENTS)):
            raise InputError(f"{min(taken)!r} is a dimension here. Rename it.", "observables")
        _ = self._spanning_problem

    def _check_kraus_pulses(self) -> None:
        if not self.model.has_kraus_pulse:
            return
        in_levels = self.evolves_populations and not self.on_bit_strings
        for refused, key, reason in [
            (self.options.trajectories, "trajectories", "trajectories take only unitary pulses"),
            (self.has_memory, "equation", "the bath's memory is followed through unitaries only"),
            (in_levels, "equation", "the populations of levels take only unitary pulses"),
            (self.levels, "levels", "a truncated basis takes only unitary pulses"),
        ]:
            if refused:
                way_out = "Remove this key" if key != "equation" else f"Use {AME.name!r}"
                raise InputError(
                    f"a stage has a pulse of Kraus operators, but {reason}. {way_out}, or write "
                    "the pulse as a stage with Lindblad noise.",
                    key,
                )

    def _check_noise(self) -> None:
        for index, bath in enumerate(noise.bath for noise in self.model.noise):
            if not isinstance(bath, self.equation.noise):
                usable = equations_where(lambda kind: isinstance(bath, kind.noise))  # noqa: B023
                raise InputError(
                    f"the equation {self.equation.name!r} cannot use {bath!r}. Remove this noise, "
                    f"or set the equation to one of: {usable}.",
                    f"noise[{index}].bath",
                )
        if self.has_baths or self.equation.is_periodic:
            self.equation.check(self.model)
        if isinstance(self.model.initial, str) and self.model.initial == "gibbs":
            _ = self.gibbs_temperature

    def _check_trajectories(self) -> None:
        noisy = bool(self.model.segments[0].fluctuations)
        if self.options.trajectories is None:
            if noisy:
                raise InputError(
                    "fluctuators are averaged over realisations; set `trajectories`, say to 1000.",
                    "trajectories",
                )
            for key in ("jumps", "keep_trajectories"):
                if getattr(self.output, key):
                    raise InputError("this needs an ensemble; set `trajectories` too.", key)
        elif not noisy and not self.equation.can_unravel:
            usable = equations_where(lambda kind: kind.can_unravel)
            hybrid = ", add fluctuators," if Fluctuators in self.equation.noise else ""
            raise InputError(
                f"the equation {self.equation.name!r} has no unravelling into trajectories. Remove "
                f"`trajectories`{hybrid} or use one of: {usable}.",
                "trajectories",
            )

    def _check_method(self) -> None:
        equation, method, segments = self.equation, self.options.method, self.model.segments
        if self.options.trajectories and method != "auto":
            raise InputError(f"trajectories have one method; use 'auto', not {method!r}.", "method")
        if (self.evolves_populations or equation.is_periodic) and method != "auto":
            raise InputError(
                f"{equation.name!r} has one method; use 'auto', not {method!r}.", "method"
            )
        if (stepper := STEPPERS.get(method)) and not (
            stepper.takes_memory
            if self.has_memory
            else all(stepper.supports(equation.generator(segment)) for segment in segments)
        ):
            raise InputError(f"{method!r} cannot solve {equation.name!r}; use 'auto'.", "method")
        jumps_between_levels = self.options.trajectories and self.has_baths and not self.has_memory
        if self.evolves_populations and any(s.energy for s in segments):
            raise InputError(
                f"{equation.name!r} finds the levels itself. Solve the original model, not its "
                "adiabatic frame.",
                "model",
            )
        if (self.levels or jumps_between_levels) and any(s.energy for s in segments):
            raise InputError(
                "an adiabatic frame takes neither `levels` nor trajectories of the AME. Solve the "
                "original model.",
                "model",
            )
        if self.options.trajectories and self.options.levels == CONVERGED:
            raise InputError(
                f"trajectories need a number of levels, not {CONVERGED!r}. Give one, and raise it "
                "while the result warns.",
                "levels",
            )
        if self.levels and not equation.can_truncate:
            raise InputError(
                f"the equation {equation.name!r} cannot be truncated. Remove `levels`, or use one "
                f"of: {equations_where(lambda kind: kind.can_truncate)}.",
                "levels",
            )

    def _check_size(self) -> None:
        if self.on_bit_strings:
            return
        if self.evolves_populations:
            given, limit = self.options.levels, self.equation.max_dimension
            if isinstance(given, int) and min(given, self.model.dimension) > limit:
                raise InputError(
                    f"got {given:,}; the limit is {limit} levels. Give fewer, or leave it out.",
                    "levels",
                )
            return
        size = self.levels or self.model.dimension
        limit = size if self._holds_only_kets else MAX_DENSITY_DIMENSION
        if self.has_baths or self.levels:
            limit = self.max_levels if self.levels else self.equation.max_dimension
        stepper = STEPPERS.get(self.options.method)
        if stepper and stepper.max_dimension and stepper.max_dimension < size <= limit:
            raise InputError(
                f"{stepper.name!r} takes at most {stepper.max_dimension} levels, and this system "
                f"has {size:,}. Use 'auto'.",
                "method",
            )
        if size > limit:
            more = ""
            if isinstance(self.equation, AME) and bit_strings.is_in_polaron_frame(self.model):
                obstacle = self._bit_string_obstacle
                more = f". On bit strings it would take 20 qubits, but here {obstacle}"
            cost = f"about {self.memory_bytes / 1e9:,.1f} GB"
            error = too_large(self.options, size, limit, cost, self.has_memory, more)
            raise InputError(error.message, "levels") if self.levels else error

    def _check_output(self) -> None:
        size, duration = self.model.dimension, self.model.duration
        if self.output.times and self.output.times[-1] > duration * (1 + 1e-12):
            raise InputError(
                f"{self.output.times[-1]:g} ns is after the end at {duration:g} ns. Drop it, "
                "lengthen the stages, or use `samples`.",
                "times",
            )
        if (total := self._output_bytes) > MAX_OUTPUT_BYTES:
            raise InputError(
                f"{len(self.times):,} state(s) of dimension {size:,} take {total / 1e9:,.1f} GB; "
                f"the limit is {MAX_OUTPUT_BYTES / 1e9:.1f} GB. Ask for observables, or for fewer "
                "times.",
                "states" if self.output.states else "samples",
            )
        for name in self.output.observables:
            plain = isinstance(name, str) and _OBSERVABLE_NAME.fullmatch(name)
            taken = name in TAKEN_NAMES or (name == "levels_used" and self.chooses_levels)
            taken |= name in ("grid_error", "coherence_error") and self.evolves_populations
            if not plain or taken or name.endswith(("_stderr", "_trajectories")):
                raise InputError(
                    f"{name!r} cannot name an observable: it is taken by the dataset, or is not "
                    "made of letters, digits and underscores. Rename it.",
                    "observables",
                )
        _ = self.observables

"""What follows from a model, its options and its outputs: times, sizes and the kind of solve."""

import copy
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hoqst_hpc.baths.base import Bath
from hoqst_hpc.baths.sum import elementary_parts
from hoqst_hpc.equations.ame import AME
from hoqst_hpc.equations.base import Equation
from hoqst_hpc.equations.local.generator import MAX_EIGENBASIS_DIMENSION, superoperator_bytes
from hoqst_hpc.equations.pauli import RateEquation
from hoqst_hpc.errors import InputError
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.observables import Distribution, Level, OfChannel
from hoqst_hpc.solvers.problem import bit_strings, gates
from hoqst_hpc.solvers.problem.observables import BoundObservable, bind_observable
from hoqst_hpc.solvers.problem.options import CONVERGED, Options, Output

_FIRST_LEVELS = 8  # tried by "converged"; fewer would take hardly less time


@dataclass(frozen=True, eq=False)
class UncheckedProblem:
    model: Model
    options: Options
    output: Output

    @functools.cached_property
    def equation(self) -> Equation:
        return self.options.master_equation

    @functools.cached_property
    def times(self) -> np.ndarray:
        """The output times, in ns."""
        if self.output.samples:
            return self.model.duration * np.linspace(0, 1, self.output.samples)
        return np.array(self.output.times or [self.model.duration])

    @functools.cached_property
    def local_times(self) -> list[np.ndarray]:
        """The output times in each stage, counted from its start."""
        if not self.time_dim:
            *earlier, last = self.model.spans
            return [np.zeros(0)] * len(earlier) + [np.array([last.duration])]
        stages, local = self.model.locate_all(self.times)
        edges = stages.searchsorted(np.arange(len(self.model.segments) + 1)).tolist()
        return [local[first:stop] for first, stop in itertools.pairwise(edges)]

    @property
    def time_dim(self) -> str | None:
        return "tau" if self.output.samples else "t" if self.output.times else None

    @property
    def levels(self) -> int | None:
        """The number of levels kept, or tried first, if that is fewer than all."""
        levels = self.options.levels
        if isinstance(levels, str):
            read = [o.index + 2 for o in self.output.observables.values() if isinstance(o, Level)]
            levels = None if self.evolves_populations else max([_FIRST_LEVELS, *read])
        return levels if levels and levels < self.model.dimension else None

    @property
    def max_levels(self) -> int:
        """A truncated basis has as many directions again as it has levels."""
        return self.equation.max_dimension // 2

    @property
    def chooses_levels(self) -> bool:
        """Whether the solver finds the number of levels, and reports it as `levels_used`."""
        return self.options.levels == CONVERGED or self.evolves_populations

    @functools.cached_property
    def observables(self) -> dict[str, BoundObservable]:
        """Those that are read from the state."""
        return self._bound(False, lambda item: bind_observable(item, self.model, self.options))

    @functools.cached_property
    def channel_readings(self) -> dict[str, gates.ChannelReading]:
        """The observables that are read from the channel."""
        model = self.model
        return self._bound(True, lambda item: gates.reading_of(item, model.dims, model.parameters))

    def _bound(self, of_channel: bool, bind: Callable[[Any], Any]) -> dict[str, Any]:
        observables = {}
        for name, observable in self.output.observables.items():
            try:
                if isinstance(observable, OfChannel) == of_channel:
                    observables[name] = bind(observable)
            except InputError as error:
                raise error.under(f"observables.{name}") from None
        return observables

    def started_in(self, ket: np.ndarray) -> "UncheckedProblem":
        """Return the problem of finding the states that this one evolves into."""
        model = copy.copy(self.model)
        model.initial = ket
        states = Output({}, self.output.samples, self.output.times)
        return UncheckedProblem(model, self.options, states)

    @property
    def has_memory(self) -> bool:
        return self.equation.has_memory and self.has_baths

    @property
    def has_baths(self) -> bool:
        return bool(self.model.segments[0].channels)

    @property
    def evolves_ket(self) -> bool:
        initial = self.model.initial
        pure = initial == "ground" if isinstance(initial, str) else initial.ndim == 1
        return self.equation.evolves_kets and pure and not self.model.has_kraus_pulse

    @property
    def evolves_populations(self) -> bool:
        return isinstance(self.equation, RateEquation)

    @functools.cached_property
    def on_bit_strings(self) -> bool:
        """Whether it is solved as a rate equation on bit strings, which is then exact."""
        if self.output.steady_state:
            return False
        if self.evolves_populations:
            return not bit_strings.model_obstacle(self.model)
        if not isinstance(self.equation, AME) or bit_strings.is_small_and_constant(self.model):
            return False
        return not self._bit_string_obstacle

    @property
    def shows_coherence(self) -> bool:
        observables = self.observables.values()
        return bit_strings.shows_coherence(self.model, observables, self.output.states)

    @property
    def _bit_string_obstacle(self) -> str | None:
        found = bit_strings.option_obstacle(self.options) or bit_strings.model_obstacle(self.model)
        if not found and self.shows_coherence:
            return "an output depends on the coherences of the initial state"
        return found

    @property
    def _holds_only_kets(self) -> bool:
        unravelled = bool(self.options.trajectories) and not self.equation.has_memory
        return self.evolves_ket or unravelled

    @property
    def polaron_warning(self) -> str | None:
        """Coherences of a polaron qubit differ between the frames, and users may not expect it."""
        bits = [bit for channel in self.model.segments[0].channels for bit in channel.polaron_bits]
        for name in self.output.observables:
            observable = self.observables.get(name)
            if any(not observable or observable.sees_coherence(bit) for bit in bits):
                return (
                    f"{name} depends on a coherence of a polaron qubit, and is given in the "
                    "polaron frame. In the laboratory that coherence is smaller by κ, which is 0 "
                    "for an Ohmic bath."
                )
        return None

    @property
    def gibbs_temperature(self) -> float:
        """The one temperature of the baths, in mK."""
        baths = [noise.bath for noise in self.model.noise if isinstance(noise.bath, Bath)]
        parts = [part for bath in baths for part in elementary_parts(bath)]
        found = sorted({part.temperature for part in parts if part.temperature is not None})
        if len(found) != 1:
            have = f"the baths are at {found} mK" if found else "no bath has one"
            raise InputError(
                f"'gibbs' takes the temperature of the baths, but {have}. Give the baths one "
                "temperature, or in Python pass gibbs_state(...) as the initial state.",
                "initial",
            )
        return found[0]

    @property
    def memory_bytes(self) -> int:
        """A rough upper estimate of the working memory of one solve."""
        size = self.model.dimension
        if self.channel_readings:
            return self._spanning_problem.memory_bytes + 16 * 50 * self._channel_entries
        if self.on_bit_strings:
            return bit_strings.working_bytes(self.model) + self._output_bytes
        if self.evolves_populations:
            return self.equation.working_bytes(self.model) + self._output_bytes
        if self.levels:
            bases = 8 * size * self.levels * 200 + 16 * (2 * self.levels) ** 2 * 1500
            return bases + self._superoperator_bytes(2 * self.levels)
        entries = size if self._holds_only_kets else size**2
        if self.has_memory or (self.has_baths and not self._holds_only_kets):
            return self.equation.working_bytes(self.model) + 16 * entries * len(self.times)
        copies = (1200 if self.has_baths else 100) + 20 * len(self.model.segments[0].operators)
        return 16 * entries * (copies + len(self.times)) + self._superoperator_bytes(size)

    def _superoperator_bytes(self, size: int) -> int:
        """What a collocation step may add for the dissipator of a density matrix."""
        dissipates = self.has_baths or any(segment.jumps for segment in self.model.segments)
        if not dissipates or self._holds_only_kets or size > MAX_EIGENBASIS_DIMENSION:
            return 0
        return superoperator_bytes(size)

    @property
    def _output_bytes(self) -> int:
        """What the states at all output times take, as far as they are held at once."""
        size = self.model.dimension
        is_compact = self._holds_only_kets or self.levels or self.evolves_populations
        kept = size if is_compact else size**2
        if self.on_bit_strings:
            listed = self.output.observables.values()
            kept = max(1, size * sum(isinstance(item, Distribution) for item in listed))
        return 16 * (size**2 if self.output.states else kept) * len(self.times)

    @property
    def _channel_entries(self) -> int:
        return max(reading.inputs.size**2 for reading in self.channel_readings.values())

    @property
    def _spanning_problem(self) -> "UncheckedProblem":
        """Like those that the channel is found from, whose states have coherences."""
        return self.started_in(np.full(self.model.dimension, self.model.dimension**-0.5))

"""The Floquet-Markov equation: the AME's Lindblad form between the modes of a periodic H.

With ⟨u_a(t)|A|u_b(t)⟩ = Σ_k A_ab,k e^{ikΩt}, the operator L_ω holds the elements for which
ε_b − ε_a − kΩ = ω. In a constant stage that is the AME itself.
"""

import dataclasses
import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hoqst_hpc.baths.base import Bath
from hoqst_hpc.baths.lindblad import Lindblad
from hoqst_hpc.baths.timescales import Timescales
from hoqst_hpc.equations.ame import AME
from hoqst_hpc.equations.base import Equation
from hoqst_hpc.equations.local.generator import Generator
from hoqst_hpc.equations.periodic.harmonics import (
    constant_harmonics,
    ladders_of,
    periodic_harmonics,
)
from hoqst_hpc.equations.periodic.modes import MAX_BYTES, FloquetModes
from hoqst_hpc.equations.periodic.rates import DroppedTerm, largest_dropped_term, secular_dissipator
from hoqst_hpc.equations.validity.verdict import Objection, Verdict
from hoqst_hpc.errors import InputError
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.period import period_of
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.numerics.eigen import above_rounding, bohr_frequencies

# With Lindblad terms the map over one period is a full d² × d² matrix, which costs d⁶ a step.
MAX_LINDBLAD_DIMENSION = 24
_HARMONICS_SHARE = 0.1  # of the tolerance
# Of a term that the secular approximation drops. Elements of ρ are off by up to a quarter of it.
_NOTABLE_EFFECT = 0.1
_MOST_SWITCHING = 0.1  # the share of the time that may lie within τ_B of a pulse or a switch
_INSTEAD = ("redfield",), "needs neither distinct frequencies nor long stages"


class PeriodicGenerator:
    """The modes of a periodic stage, and the baths' dissipator between them."""

    def __init__(
        self, segment: Segment, period: float, end: float, secular: float, negligible_rate: float
    ) -> None:
        self.modes = modes = FloquetModes(segment, period, end)
        window = max(secular, 8 * modes.rounding)
        self.ladders = ladders_of(modes.bohr_frequencies, modes.frequency, window)
        channels = modes.segment.channels
        self.harmonics = [
            periodic_harmonics(channel, modes, self.ladders, negligible_rate / len(channels))
            for channel in channels
        ]
        self.omitted_rate = sum(each.omitted for each in self.harmonics)

    @functools.cached_property
    def dissipator(self) -> sparse.csr_array:
        return secular_dissipator(self.ladders, self.harmonics)


# A solve and the check of its validity ask for the same stages.
_periodic_generator = functools.lru_cache(maxsize=4)(PeriodicGenerator)


@dataclass(frozen=True, kw_only=True)
class Floquet(Equation):
    name = "floquet"
    noise = (Bath, Lindblad)
    max_dimension = 64
    is_periodic = True

    period: float | None

    def generator(self, segment: Segment) -> Generator:
        """Return the generator of a constant stage."""
        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(AME)}
        return AME(**shared).generator(segment)

    def period_of(self, model: Model, index: int) -> float | None:
        """Return the period of a stage, or None if it is constant."""
        segment = model.segments[index]
        try:
            return period_of(segment, self.period, model.starts[index] + segment.duration)
        except InputError as error:
            stage = f"stage {index + 1}" if len(model.segments) > 1 else "the model"
            raise InputError(f"{stage} {error.message}", "period") from None

    def periodic_generator(
        self, model: Model, index: int, for_ever: bool = False
    ) -> PeriodicGenerator | None:
        """Return the generator of a stage, or None if that is constant."""
        segment, period = model.segments[index], self.period_of(model, index)
        if period is None:
            return None
        negligible_rate = 0 if for_ever else _HARMONICS_SHARE * self.tolerance / model.duration
        end = model.starts[index] + segment.duration
        return _periodic_generator(segment, period, end, self.secular_tolerance, negligible_rate)

    def check(self, model: Model) -> None:
        for index in range(len(model.segments)):
            self.check_stage(model, index)

    def check_stage(self, model: Model, index: int) -> None:
        segment = model.segments[index]
        if segment.energy:
            raise InputError(
                "Floquet modes need the original model, not its adiabatic frame.", "model"
            )
        limit = MAX_LINDBLAD_DIMENSION if segment.jumps else self.max_dimension
        if self.period_of(model, index) and model.dimension > limit:
            raise InputError(
                f"a periodic stage {'with Lindblad terms ' * bool(segment.jumps)}may have {limit} "
                f"levels, and this has {model.dimension:,}. Use fewer, or a rotating frame in "
                "which the drive is constant.",
                "equation",
            )

    def working_bytes(self, model: Model) -> int:
        tables = min(16 * model.dimension**2 * 16_000, 2 * MAX_BYTES)
        return 4 * tables + 1600 * model.dimension**4 * bool(model.segments[0].jumps)

    def error_scale(self, model: Model, channel: int, times: Timescales) -> Verdict:
        scale, _ = super().error_scale(model, channel, times)
        if not model.duration:
            return scale, None
        stages = {segment: i for i, segment in enumerate(model.segments) if segment.duration}
        dropped = max(self._dropped(model, index, channel) for index in stages.values())
        switching = _switches(model) * times.tau_b / model.duration
        scale = max(scale + min(dropped.effect, 1.0), switching)
        if dropped.effect > _NOTABLE_EFFECT:
            finding = (
                f"two frequencies {dropped.distance:.2g} rad/ns apart are too close for the rate "
                f"that joins them, {dropped.rate:.2g}/ns, so its secular approximation fails."
            )
            return scale, Objection(finding, *_INSTEAD)
        if switching > _MOST_SWITCHING:
            finding = (
                f"it takes each stage to outlast the bath's memory, τ_B = {times.tau_b:.2g} ns, "
                f"but pulses or changes of H come every {times.tau_b / switching:.2g} ns."
            )
            return scale, Objection(finding, *_INSTEAD)
        return scale, None

    def _dropped(self, model: Model, index: int, channel: int) -> DroppedTerm:
        if generator := self.periodic_generator(model, index):
            ladders, harmonics = generator.ladders, generator.harmonics[channel]
        else:
            segment = model.segments[index]
            energies, vectors = np.linalg.eigh(segment.hamiltonian.stack[0])
            window = above_rounding(self.secular_tolerance, energies)
            ladders = ladders_of(bohr_frequencies(energies).ravel(), 0, window)
            harmonics = constant_harmonics(segment.channels[channel], vectors, ladders)
        return largest_dropped_term(ladders, harmonics, model.duration)


def _switches(model: Model) -> int:
    """Count the pulses after the start, and the boundaries at which H gets other terms."""
    return sum(
        after.pulse is not None
        or not np.array_equal(before.hamiltonian.stack, after.hamiltonian.stack)
        for before, after in itertools.pairwise(model.segments)
    )

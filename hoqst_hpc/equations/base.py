"""What every equation declares. Code outside this package knows an equation only by this."""

import abc
import math
from dataclasses import dataclass
from typing import ClassVar

from hoqst_hpc.baths.base import Bath
from hoqst_hpc.baths.lindblad import Lindblad
from hoqst_hpc.baths.timescales import Timescales
from hoqst_hpc.equations.local.dissipator import Dissipator
from hoqst_hpc.equations.local.generator import (
    MAX_EIGENBASIS_DIMENSION,
    Eigenbases,
    Generator,
    superoperator_bytes,
)
from hoqst_hpc.equations.memory.channel import MemoryChannel
from hoqst_hpc.equations.memory.mesh import MAX_STEPS, steps_needed
from hoqst_hpc.equations.validity.verdict import Verdict
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.period import without_repeats
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.numerics.eigen import Eigensolver

# rad/ns: a secular tolerance up to this only keeps rounding from splitting equal frequencies.
_ROUNDING_GUARD = 1e-8


@dataclass(frozen=True, kw_only=True)
class Equation:
    """The Hamiltonian and the Lindblad terms. Its fields are the solver options that it uses."""

    name: ClassVar[str]
    noise: ClassVar[tuple[type, ...]] = ()  # the kinds that it takes
    max_dimension: ClassVar[int] = MAX_EIGENBASIS_DIMENSION  # with a bath
    stays_positive: ClassVar[bool] = True
    can_truncate: ClassVar[bool] = False
    can_unravel: ClassVar[bool] = False
    evolves_kets: ClassVar[bool] = False
    has_memory: ClassVar[bool] = False
    is_periodic: ClassVar[bool] = False  # it solves each stage from one period

    tolerance: float
    levels: int | str | None
    secular_tolerance: float
    eigensolver: Eigensolver | None

    def generator(self, segment: Segment) -> Generator:
        return Generator(segment, self.eigensolver)

    def check(self, model: Model) -> None:
        """Raise an InputError for a model with baths that the equation cannot solve."""

    def can_finish(self, model: Model) -> bool:
        """Tell, as far as is known ahead, whether a solve stays within its limit of steps."""
        return True

    def working_bytes(self, model: Model) -> int:
        """Return a rough upper estimate of the memory of one solve with baths."""
        return 16 * model.dimension**2 * (1200 + 20 * len(model.segments[0].operators))

    def error_scale(self, model: Model, channel: int, times: Timescales) -> Verdict:
        """Judge the equation on one noise channel; by default as second-order perturbation."""
        ratio = times.tau_b / times.tau_sb
        return ratio * max(1.0, -math.log(ratio or 1)), None


class LocalEquation(Equation, abc.ABC):
    """An equation whose baths act through the Hamiltonian of the same instant."""

    noise: ClassVar[tuple[type, ...]] = (Bath, Lindblad)
    is_secular: ClassVar[bool] = False  # it couples only elements of ρ that turn together

    @abc.abstractmethod
    def dissipator(self, segment: Segment, bases: Eigenbases) -> Dissipator:
        """Return the dissipator of the segment's baths at some times, in their eigenbases."""

    def working_bytes(self, model: Model) -> int:
        return super().working_bytes(model) + superoperator_bytes(model.dimension)

    def generator(self, segment: Segment) -> Generator:
        of_baths = self.dissipator if segment.channels else None
        tolerance = self.secular_tolerance if self.is_secular else 0.0
        window = tolerance if tolerance > _ROUNDING_GUARD else 0.0
        return Generator(segment, self.eigensolver, of_baths, self.is_secular, window, tolerance)


class MemoryEquation(Equation, abc.ABC):
    """An equation whose baths act through the evolution at other times."""

    noise: ClassVar[tuple[type, ...]] = (Bath, Lindblad)
    has_memory = True

    @abc.abstractmethod
    def channel(self, model: Model, index: int, accuracy: float) -> MemoryChannel:
        """Return the dissipator of one noise channel, with its kernel tabulated to `accuracy`."""

    def can_finish(self, model: Model) -> bool:
        parts = [(s.duration, without_repeats(s)) for s in model.segments if s.duration]
        steps = (
            steps_needed(part, self.tolerance) * whole / part.duration for whole, part in parts
        )
        return sum(steps) <= MAX_STEPS

"""What the solvers see of a stage: matrices in rad/ns, as functions of the time since it began."""

import dataclasses
import functools
import secrets
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hoqst_hpc.baths.base import Bath
from hoqst_hpc.baths.fluctuators import Fluctuators
from hoqst_hpc.digest import digest
from hoqst_hpc.model.formula import Formula, user_formulas
from hoqst_hpc.model.knots import EDGE, find_knots, table_rows
from hoqst_hpc.model.sampling import frequency_scale
from hoqst_hpc.model.stages import Kraus
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.matrices import Matrix


@dataclass(frozen=True, eq=False)
class Channel:
    """Hermitian couplings, each to its own copy of `bath` unless the bath is correlated."""

    operators: tuple[TimeMatrix, ...]
    bath: Bath
    lamb_shift: bool
    polaron: bool
    polaron_bits: tuple[int, ...] = ()  # the qubits behind transformed couplings, as bit masks

    @functools.cached_property
    def key(self) -> str:
        """Pauses of different length share their channels, which are then digested once."""
        return digest(self)

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """Return γ/2 + iS, or γ/2 alone without the Lamb shift."""
        half = self.bath.spectrum(frequencies) / 2
        return half + 1j * self.bath.lamb_shift(frequencies) if self.lamb_shift else half


@dataclass(frozen=True, eq=False)
class Fluctuation:
    """One term δ(t) A of the Hamiltonian, with δ the sum of the source's telegraph processes."""

    operator: TimeMatrix
    source: Fluctuators


@dataclass(frozen=True, eq=False)
class Segment:
    duration: float
    pulse: Matrix | Kraus | None
    hamiltonian: TimeMatrix
    channels: tuple[Channel, ...] = ()
    jumps: tuple[TimeMatrix, ...] = ()
    fluctuations: tuple[Fluctuation, ...] = ()
    # In a moving frame: the Hamiltonian without its geometric term, and the frame's own knots.
    energy: TimeMatrix | None = None
    given_knots: np.ndarray | None = None
    laboratory: "Segment | None" = None  # in the polaron frame: the segment before the transform

    @property
    def kicks(self) -> tuple[Matrix, ...]:
        """The pulse's Kraus operators, of which a unitary has one."""
        if isinstance(self.pulse, Kraus):
            return self.pulse.operators
        return () if self.pulse is None else (self.pulse,)

    @property
    def level_hamiltonian(self) -> TimeMatrix:
        """The operator whose eigenstates are the system's levels."""
        return self.energy or self.hamiltonian

    @property
    def operators(self) -> list[TimeMatrix]:
        couplings = [operator for channel in self.channels for operator in channel.operators]
        noisy = [fluctuation.operator for fluctuation in self.fluctuations]
        return [self.hamiltonian, *couplings, *self.jumps, *noisy]

    @functools.cached_property
    def coupled_channels(self) -> tuple[Channel, ...]:
        """Those whose couplings do not all vanish, as a polaron qubit's do while it cannot tunnel.

        The first is kept if none is left.
        """
        coupled = (c for c in self.channels if not all(a.is_zero for a in c.operators))
        return tuple(coupled) or self.channels[:1]

    @functools.cached_property
    def is_constant(self) -> bool:
        return all(operator.is_constant for operator in self.operators)

    @functools.cached_property
    def generator_key(self) -> str:
        """Equal for segments with one generator; a constant one may last any time.

        Users' functions count by identity, so compare it only among problems solved together.
        """
        length = None if self.is_constant else self.duration
        keys = [self.hamiltonian.key, *(channel.key for channel in self.channels)]
        return digest((length, keys, self.jumps, self.fluctuations))

    @functools.cached_property
    def key(self) -> str:
        """Equal only for segments that do the same to any state, whenever they were built."""
        if self.user_formulas:
            return secrets.token_hex(16)
        return digest((self.generator_key, self.duration, self.pulse))

    @functools.cached_property
    def user_formulas(self) -> tuple[Formula, ...]:
        return user_formulas(self._formulas)

    @functools.cached_property
    def knots(self) -> np.ndarray:
        """Times from 0 to `duration` that no step may span; see `knots.py`."""
        if self.given_knots is not None:
            return self.given_knots
        frequency = frequency_scale(self.operators, self.duration)
        return find_knots(self._formulas, self.duration, frequency)

    @functools.cached_property
    def coarse_knots(self) -> np.ndarray:
        """The knots for a stepper that reads every row of a table."""
        if self.given_knots is not None or not self.table_rows.size:
            return self.knots
        frequency = frequency_scale(self.operators, self.duration)
        return find_knots(self._formulas, self.duration, frequency, reads_rows=True)

    @functools.cached_property
    def table_rows(self) -> np.ndarray:
        return table_rows(self._formulas, self.duration)

    @property
    def _formulas(self) -> tuple[Formula, ...]:
        return tuple(dict.fromkeys(f for operator in self.operators for f in operator.formulas))

    def just_inside(self, start: float, stop: float) -> tuple[float, float]:
        """Return when to read an interval's ends: a coefficient may jump at a knot."""
        margin = min(EDGE * self.duration, 1e-6 * (stop - start))
        return start + margin, stop - margin

    def transformed(self, change: Callable[[Matrix], Matrix]) -> "Segment":
        """Apply a linear map, such as a projection, to every operator. The pulse is left out."""
        changed = self.mapped(self.duration, lambda operator: operator.transformed(change))
        return dataclasses.replace(changed, given_knots=self.knots)

    def window(self, start: float, stop: float) -> "Segment":
        """Return the part between two times, with its own time from 0. The pulse is left out."""
        part = self.mapped(stop - start, lambda operator: operator.window(start, stop))
        margin = EDGE * self.duration
        inner = self.knots[(self.knots > start + margin) & (self.knots < stop - margin)] - start
        return dataclasses.replace(part, given_knots=np.concatenate([[0], inner, [stop - start]]))

    def mapped(self, duration: float, change: Callable[[TimeMatrix], TimeMatrix]) -> "Segment":
        return Segment(
            duration,
            None,
            change(self.hamiltonian),
            tuple(
                dataclasses.replace(channel, operators=tuple(map(change, channel.operators)))
                for channel in self.channels
            ),
            tuple(map(change, self.jumps)),
            tuple(Fluctuation(change(f.operator), f.source) for f in self.fluctuations),
        )

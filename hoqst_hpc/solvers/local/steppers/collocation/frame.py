"""The unitary evolution over one step, as a smooth frame W(t) times known phases.

U(t) = W(t) e^{−iφ(t)} W(0)†. The columns of W are the eigenvectors, dressed to all orders in the
rate of change: the superadiabatic basis. Levels that come close mix inside W instead. Since W has
no fast phase, polynomials describe it over a step of any number of periods.
"""

import functools

import numpy as np

from hoqst_hpc.equations.local.dissipator import Dissipator
from hoqst_hpc.equations.local.generator import Snapshot
from hoqst_hpc.numerics.eigen import bohr_frequencies
from hoqst_hpc.numerics.matrices import dagger, times
from hoqst_hpc.numerics.rules import LobattoRule, mix
from hoqst_hpc.numerics.thinning import Factor
from hoqst_hpc.solvers.local.steppers.collocation.basis import WEAK_COUPLING, StepBasis
from hoqst_hpc.solvers.local.steppers.collocation.coefficients import Coefficients
from hoqst_hpc.solvers.local.steppers.collocation.dressing import Dresser, importance
from hoqst_hpc.solvers.local.steppers.collocation.elements import FAST, classify
from hoqst_hpc.solvers.local.steppers.collocation.iteration import negligible_source
from hoqst_hpc.solvers.local.steppers.collocation.stationary import standstill

_NOTABLE_SHIFT = 1  # radians per half step: polynomials follow a smaller Lamb shift as it is
_STEADY_GAP = 0.5  # of its largest value: a gap that keeps this much cannot close between nodes
_FOLLOWED = 13  # radians per half step: below it, following a phase beats neglecting its term


class Frame:
    """Time runs from −1 to 1, so energies are in radians per half step.

    Levels are numbered as in the `smooth` basis, and keep their number through a crossing.
    `dissipator` is what the frame leaves of the snapshot's. Given the `states` at the first node,
    each column of W is solved only as well as they need, by its `weights`.
    """

    def __init__(
        self,
        smooth: StepBasis,
        snapshot: Snapshot,
        coefficients: Coefficients,
        rule: LobattoRule,
        accuracy: float,
        states: np.ndarray | None = None,
    ) -> None:
        self.coefficients, self.rule = coefficients, rule
        self.middle, self.order = smooth.middle, smooth.order
        self._at_nodes = np.arange(rule.order)[:, None]
        gauge, basis = smooth.gauge, smooth.columns
        connection = dagger(basis) @ mix(rule.derivative, basis)
        coupling = dagger(gauge) @ (smooth.levels[:, :, None] * gauge)
        # Each column keeps its own slope, which the roughness of an empty level cannot spoil.
        own = 0.5 * (connection - dagger(connection)) if states is None else connection
        coupling = coupling - 1j * own
        if snapshot.geometric is not None:
            rotation = self._in_rising_order(gauge)
            coupling += coefficients.half * dagger(rotation) @ snapshot.geometric @ rotation
        diagonal = np.einsum("naa->na", coupling)
        self.energies = diagonal.real.copy()
        diagonal[...] = 0
        self.dissipator = snapshot.dissipator
        self.shifts: np.ndarray | None = None  # the part of `frequencies` that is Lamb shift
        if snapshot.dissipator is not None:
            self._take_lamb_shift(snapshot.dissipator, gauge, coupling)
        self.frequencies = -bohr_frequencies(self.energies)
        self.kinds = classify(self.frequencies, rule)
        self.standstill = standstill(self.frequencies, rule)
        self.negligible = negligible_source(accuracy, len(self.kinds))
        self.dresser = Dresser(self.frequencies, self.kinds, rule, self.negligible)
        self.energies += smooth.offset

        self.weights = None if states is None else importance(states, smooth.start, accuracy)
        dressing = self.dresser(-1j * coupling, accuracy, self.weights)
        self.start = smooth.start @ dressing[0]  # W(0)
        self._in_eigenbasis = Factor(gauge).times(dressing[1:])
        self.columns = times(basis, dressing[1:])  # W, in the middle basis
        self.tail = rule.tail(self.columns)
        self.phases = rule.running_integral @ self.energies

    @functools.cached_property
    def basis(self) -> np.ndarray:
        """W at the nodes."""
        return times(self.middle, self.columns)

    @functools.cached_property
    def factors(self) -> np.ndarray:
        """The phase e^{−i(φ_a − φ_b)} of each element of a matrix, at the nodes."""
        own = np.exp(-1j * self.phases)
        return own[:, :, None] * own.conj()[:, None]

    def _take_lamb_shift(
        self, dissipator: Dissipator, gauge: np.ndarray, coupling: np.ndarray
    ) -> None:
        """Move its diagonal into the phases. In the dissipator, the nodes must resolve it.

        If the basis is not quite the eigenbasis, the shift also couples levels. Where that is weak
        and smooth, it is added to `coupling`.
        """
        half, loss = self.coefficients.half, dissipator.loss
        own = np.einsum("naa->na", loss).imag
        if half * (own.max(axis=1) - own.min(axis=1)).max() < _NOTABLE_SHIFT:
            return
        rotation = self._in_rising_order(gauge)
        if dissipator.is_secular and dissipator.has_diagonal_loss:
            left = dagger(rotation) @ (own[:, :, None] * rotation)
            shifts = np.einsum("naa->na", left).real.copy()
            # The shift turns with the eigenvectors, abruptly where the levels come near each other.
            gaps = bohr_frequencies(self.energies)
            is_steady = gaps.min(axis=0) > _STEADY_GAP * gaps.max(axis=0)
            is_weak = half * np.abs(left).max(axis=0) < WEAK_COUPLING
            is_taken = (is_steady | is_steady.T) & is_weak
            coupling += half * is_taken * left
            left *= ~is_taken & ~np.eye(len(is_taken), dtype=bool)
            loss = loss.real + (1j * rotation @ left @ dagger(rotation) if left.any() else 0)
        else:
            shifts = np.einsum("nab,nab->nb", rotation.conj(), loss @ rotation).imag
            loss = loss - 1j * ((rotation * shifts[:, None]) @ dagger(rotation))
        self.dissipator = Dissipator(loss, dissipator.gains)
        self.energies += half * shifts
        self.shifts = -bohr_frequencies(half * shifts)

    def in_eigenbasis(self) -> np.ndarray:
        """Return W in each node's eigenbasis, with the rows in rising order of energy."""
        return self._in_rising_order(self._in_eigenbasis)

    def in_levels(self, sizes: np.ndarray) -> np.ndarray:
        """Bound the elements between the levels, of a matrix whose elements in W are this large."""
        overlaps = np.abs(self._in_eigenbasis).max(axis=0)
        return overlaps @ sizes @ overlaps.T

    def without_fast_dressing(self, negligible: float) -> tuple[np.ndarray, np.ndarray]:
        """Split `in_eigenbasis` into R e^G, where G holds what joins levels that are far apart.

        Both are right to within about `negligible`.
        """
        fast = (self.kinds == FAST) & (self.standstill.highest > _FOLLOWED)
        whole = self._in_eigenbasis
        if not fast.any():
            return self._in_rising_order(whole), np.zeros_like(whole)
        far = Factor(dagger(np.where(fast, 0, whole))).times(whole, negligible)
        far = np.where(fast, 0.5 * (far - dagger(far)), 0)
        once = Factor(whole).times(far, negligible)
        rest = Factor(once).times(far, negligible)
        rest *= 0.5
        rest += whole
        rest -= once
        return self._in_rising_order(rest), far

    def _in_rising_order(self, matrices: np.ndarray) -> np.ndarray:
        result = np.empty_like(matrices)
        result[self._at_nodes, self.order] = matrices
        return result

"""The AME in Davies form: one Lindblad operator for each coupling and Bohr frequency.

L_ωα holds the elements ⟨a|A_α|b⟩ with E_b − E_a = ω, and acts at the rate γ(ω). The Lamb shift
is Σ S(ω) L_ω† L_ω. With polaron couplings this is the Lindblad form of the PTRE.
"""

import functools
import math

import numpy as np

from hoqst_hpc.baths.fluctuators import Fluctuators
from hoqst_hpc.baths.timescales import Timescales
from hoqst_hpc.equations.base import LocalEquation
from hoqst_hpc.equations.local.dissipator import Dissipator
from hoqst_hpc.equations.local.generator import Eigenbases
from hoqst_hpc.equations.local.secular import SecularGain
from hoqst_hpc.equations.local.transitions import group_transitions
from hoqst_hpc.equations.validity.drive import with_drive
from hoqst_hpc.equations.validity.spacing import smallest_spacing
from hoqst_hpc.equations.validity.verdict import Objection, Verdict
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.segment import Channel, Segment
from hoqst_hpc.numerics.eigen import above_rounding, bohr_frequencies
from hoqst_hpc.numerics.matrices import dagger

# A transition is dropped if it moves less than this share of the tolerance in a whole stage.
_NEGLIGIBLE = 1e-5


class AME(LocalEquation):
    name = "ame"
    noise = (*LocalEquation.noise, Fluctuators)
    is_secular = can_truncate = can_unravel = True

    def dissipator(self, segment: Segment, bases: Eigenbases) -> Dissipator:
        channels = segment.coupled_channels
        couplings = [_couplings(channel, bases) for channel in channels]
        allowed = functools.reduce(np.logical_or, map(_is_allowed, couplings))
        frequencies = bohr_frequencies(bases.energies)
        tolerance = above_rounding(self.secular_tolerance, bases.energies)
        transitions = group_transitions(frequencies, allowed, tolerance)
        amplitudes, losses = [], []
        for channel, elements in zip(channels, couplings, strict=True):
            listed = transitions.listed(elements)
            rates = channel.bath.spectrum(transitions.frequencies)
            response = rates / 2
            if channel.lamb_shift:
                response = response + 1j * channel.bath.lamb_shift(transitions.frequencies)
            amplitudes.append(transitions.weighted(listed, _root(rates)))
            losses.append(transitions.contract(listed, response))
        loss = sum(losses[1:], losses[0])
        gain = SecularGain(transitions, np.hstack(amplitudes) if channels[1:] else amplitudes[0])
        negligible_rate = _NEGLIGIBLE * self.tolerance / max(segment.duration, 1.0)
        return Dissipator(loss, (gain.pruned(negligible_rate),))

    def error_scale(self, model: Model, channel: int, times: Timescales) -> Verdict:
        tau_sb, tau_b = times
        levels = self.levels if isinstance(self.levels, int) else None
        spacing = smallest_spacing(model, levels, tau_sb, self.secular_tolerance)
        secular = 1 / math.sqrt(tau_sb * spacing)
        objection = Objection(
            f"levels {spacing:.2g} rad/ns apart are closer than the decay rate 1/τ_SB = "
            f"{1 / tau_sb:.2g}/ns, so its secular approximation fails.",
            ("one_sided_ame", "redfield", "ule"),
            "does not make it",
        )
        verdict = tau_b / tau_sb + secular, objection if secular > 1 else None
        return with_drive(verdict, model, channel, tau_b)


def _couplings(channel: Channel, bases: Eigenbases) -> np.ndarray:
    elements = bases.elements(channel.operators)
    if np.isrealobj(elements) or channel.bath.size:
        return elements
    # The phase of an independent coupling drops out, so Y can be as real as X.
    mixed = any(part.real.any() and part.imag.any() for part in elements)
    return elements if mixed else elements.real + elements.imag


def _is_allowed(elements: np.ndarray) -> np.ndarray:
    """Tell which transitions are more than the rounding noise of a selection rule."""
    squared = np.einsum("knab,knab->nab", elements, elements.conj()).real
    return squared > 1e-24 * squared.max(axis=(1, 2), keepdims=True)


def _root(rates: np.ndarray) -> np.ndarray:
    """Return R with R† R = γ, for numbers or for the matrices of a correlated bath."""
    if rates.ndim == 1:
        return np.sqrt(np.maximum(rates, 0))
    values, vectors = np.linalg.eigh(rates)
    return np.sqrt(np.maximum(values, 0))[..., None] * dagger(vectors)

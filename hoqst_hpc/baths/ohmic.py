"""The Ohmic bath with an exponential cutoff."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from hoqst_hpc.baths.base import CACHED_BATHS, PolaronFrame, SpectralBath, boltzmann
from hoqst_hpc.baths.polaron import FADING_TIME, fully_dressed
from hoqst_hpc.errors import InputError, checked_number
from hoqst_hpc.numerics.piecewise import Piecewise, fit, mirrored, octaves
from hoqst_hpc.units import RAD_PER_NS_PER_MK, TWO_PI

# B_2, B_4, ...: the asymptotic series of the trigamma function.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


@dataclass(frozen=True)
class ExponentialCutoff(SpectralBath):
    """The parameters that the Ohmic bath shares with its relatives."""

    eta: float
    cutoff: float
    temperature: float

    def __post_init__(self) -> None:
        self._check("eta", minimum=0)
        self._check("cutoff", above=0)
        self._check("temperature", minimum=0)

    def _check(self, name: str, **bounds: float) -> None:
        object.__setattr__(self, name, checked_number(getattr(self, name), name, **bounds))

    @property
    def _omega_c(self) -> float:
        return TWO_PI * self.cutoff

    @property
    def _thermal_energy(self) -> float:
        return RAD_PER_NS_PER_MK * self.temperature

    def _ohmic_spectrum(self, omega: ArrayLike) -> np.ndarray:
        size = np.abs(omega)
        stimulated = size
        if self.temperature:
            ratio = np.maximum(size / self._thermal_energy, 1e-100)
            stimulated = self._thermal_energy * ratio / -np.expm1(-ratio)
        emission = TWO_PI * self.eta * stimulated * np.exp(-size / self._omega_c)
        return emission * boltzmann(omega, self.temperature)

    def _frequency_edges(self, reach: float = 36) -> np.ndarray:
        lowest = min(self._omega_c, self._thermal_energy or self._omega_c)
        return mirrored(octaves(lowest, reach * self._omega_c))


@dataclass(frozen=True)
class Ohmic(ExponentialCutoff):
    """A thermal bath with the spectrum γ(ω) = 2π η ω exp(−|ω|/ω_c) / (1 − exp(−βω)).

    Its methods, like those of the other baths, take ω in rad/ns and t in ns.

    Args:
        eta: the dimensionless strength η, which includes the squared coupling.
        cutoff: ω_c/2π in GHz.
        temperature: in mK. It may be 0.
    """

    def spectrum(self, omega: ArrayLike) -> np.ndarray:
        return self._ohmic_spectrum(omega)

    def lamb_shift(self, omega: ArrayLike) -> np.ndarray:
        # One table serves a whole sweep over eta.
        return self.eta * SpectralBath.lamb_shift(_unit(self.cutoff, self.temperature), omega)

    def correlation(self, t: ArrayLike) -> np.ndarray:
        times = np.asarray(t, dtype=float)
        vacuum = self.eta / (1 / self._omega_c + 1j * times) ** 2
        energy = self._thermal_energy
        thermal = _trigamma(1 + energy / self._omega_c + 1j * energy * times).real
        return vacuum + 2 * self.eta * energy**2 * thermal

    def polaron(self) -> PolaronFrame:
        return _polaron_frame(self)

    def _spectrum_table(self) -> Piecewise:
        return fit(self.spectrum, self._frequency_edges(), relative=1e-12, area=1e-15)

    def _polaron_correlation(self, t: np.ndarray) -> np.ndarray:
        from scipy.special import loggamma

        start = 1 + self._thermal_energy / self._omega_c
        thermal = loggamma(start + 1j * self._thermal_energy * t).real - loggamma(start)
        return np.exp(4 * self.eta * (2 * thermal - np.log(1 + 1j * self._omega_c * t)))


@lru_cache(CACHED_BATHS)
def _unit(cutoff: float, temperature: float) -> Ohmic:
    return Ohmic(1, cutoff, temperature)


@lru_cache(CACHED_BATHS)
def _polaron_frame(bath: Ohmic) -> PolaronFrame:
    if bath.eta == 0:
        return PolaronFrame(1.0, bath, bath)
    if bath.temperature:
        return fully_dressed(bath, bath._polaron_correlation)
    if bath.eta <= 1 / 4:
        raise InputError(
            "got 0, where the polaron correlation of an Ohmic bath falls as t^(-4 eta), too slowly "
            "to have a spectrum. Use a temperature above 0, or an eta above 0.25.",
            "temperature",
        )
    return fully_dressed(bath, lambda t: bath._polaron_correlation(t) * np.exp(-t / FADING_TIME))


def _trigamma(z: np.ndarray) -> np.ndarray:
    """Return ψ′(z) for Re z ≥ 1; scipy has it only for real z."""
    shift = 12
    inverse = 1 / (z + shift)
    series = inverse**3 * np.polyval(_BERNOULLI[::-1], inverse**2)
    return sum(1 / (z + k) ** 2 for k in range(shift)) + inverse + inverse**2 / 2 + series

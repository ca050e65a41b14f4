"""What the levels left out would have done, to first order, summed over the whole solve.

Each cause is split in two: the part that goes to levels of the check, which the comparison sees,
and the part that both tracks miss.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hoqst_hpc.baths.base import Bath
from hoqst_hpc.baths.fluctuators import Fluctuators
from hoqst_hpc.model.segment import Segment
from hoqst_hpc.model.time_matrix import TimeMatrix
from hoqst_hpc.numerics.matrices import Matrix
from hoqst_hpc.numerics.piecewise import Function
from hoqst_hpc.solvers.truncated.bases import equalised
from hoqst_hpc.solvers.truncated.subspaces import SubspacePair

LEAK, PHASE, DRIVE, PROJECTION, FLUCTUATION = "leak", "phase", "drive", "projection", "fluctuation"

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)  # exact for squares between two knots
_SAMPLES_PER_KNOT, _MAX_SAMPLES = 16, 2**20  # of a drive; between knots it has at most two periods
# A line is a peak so far above the lowest band of its spectrum at any lower frequency.
_PROMINENCE, _BANDS_PER_OCTAVE, _FEWEST_PERIODS = 10, 2, 4
_MAX_BINS = 2048  # of a drive's spectrum; each holds the largest value in it

_Integral = tuple[float, list[Matrix]]


class Spectrum(NamedTuple):
    """A rate as a function of the energy given off, and the frequencies where it may peak."""

    rate: Function
    features: np.ndarray
    shift: Function | None = None

    def largest(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """Return the largest rate in each range of frequencies."""
        peaks = np.append(self.rate(self.features), 0)
        first, last = np.searchsorted(self.features, lows), np.searchsorted(self.features, highs)
        inside = np.maximum.reduceat(peaks, np.stack([first, last], -1).ravel())[::2]
        at_ends = np.maximum(self.rate(lows), self.rate(highs))
        return np.maximum(at_ends, np.where(last > first, inside.reshape(first.shape), 0))


class Omissions:
    """For each cause, its size as far as the check holds it, and beyond."""

    def __init__(self) -> None:
        self.totals: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.zeros(2))
        self.stirred = np.zeros(0)  # what fluctuators may have moved into each level
        self.drives: list[tuple[Matrix, Spectrum]] = []

    def begin_stage(self, segment: Segment) -> None:
        self.drives = list(_drives(segment))

    def add_projection(self, narrow: float, wide: float) -> None:
        self.totals[PROJECTION, 0] += max(narrow - wide, 0), wide

    def add_span(self, span: SubspacePair, cuts: tuple[int, int], states: list[np.ndarray]) -> None:
        """`cuts` count the levels of each track, and `states` are in the levels at both ends."""
        count, centre = cuts[0], span.snapshots[2]
        sizes = np.max([np.abs(np.pad(rho, (0, count))[:count, :count]) for rho in states], axis=0)
        # On its way down, population passes through the levels below.
        populations = np.maximum.accumulate(sizes.diagonal()[::-1])[::-1]
        self.stirred = np.pad(self.stirred, (0, max(count - len(self.stirred), 0)))
        populations = np.maximum(populations, np.minimum(self.stirred[:count], 1))
        # The last target stands for all the levels that are not known.
        energies = np.array([levels.energies[: centre.known] for levels in span.snapshots])
        targets = np.append(energies, energies[:, -1:], axis=1)
        frequencies = energies[:, None, :count] - targets[:, :, None]
        lows = np.minimum(frequencies[:-1], frequencies[1:])
        highs = np.maximum(frequencies[:-1], frequencies[1:])
        lows[:, -1] -= centre.width
        rank = np.arange(centre.known + 1)
        held = len(rank) if span.is_whole else max(cuts)
        parts = np.array([(rank >= min(cuts)) & (rank < held), rank >= held], float)
        strengths = span.projector.strengths(centre.vectors[:, : centre.known], count)
        number, shifts = 0, np.zeros((2, count))
        for kind, spectrum, operators in self._causes(span.window):
            rates = spectrum.largest(lows, highs).mean(axis=0)
            pulls = spectrum.shift(frequencies[2]) if spectrum.shift else 0
            # Neither track has the fluctuators, so the comparison sees nothing of them.
            split = np.array([0 * rank, rank >= count], float) if kind == FLUCTUATION else parts
            for weight, matrices in operators:
                elements = weight * np.sum([strengths(matrix) for matrix in matrices], axis=0)
                flows = (rates * elements) @ populations
                self.totals[kind, number] += split @ flows
                if kind == FLUCTUATION:
                    np.fill_diagonal(elements[:count], 0)
                    self.stirred[:count] += (rates * elements)[:count] @ populations
                    moved = np.abs(split[1] @ (pulls * elements))
                    self.totals[kind, number][1] += _dephasing(sizes, moved)
                else:
                    shifts += parts @ (pulls * elements)
                number += 1
        self.totals[PHASE, 0] += [_dephasing(sizes, shift) for shift in shifts]

    def beyond_check(self, difference: float, spilled: float, scale: float) -> float:
        """Estimate the error that both tracks share.

        A cause counts either in full, or in proportion to what its seen part did: `difference` in
        the outputs, and for a leak the population `spilled` too. `scale` is the outputs' range.
        """
        full, proportional = [], []
        for (kind, _), (seen, unseen) in self.totals.items():
            if kind == DRIVE:  # a resonance is no sample of what other levels do
                seen, unseen = 0, np.sqrt(unseen) + unseen
            effect = max(difference, scale * spilled) if kind == LEAK else difference
            full.append(scale * min(unseen, 1))
            proportional.append(effect * unseen / seen if seen else np.inf)
        sizes, shares = np.array(full), np.array(proportional)
        # One proportional term covers all causes with a smaller one, since they share `difference`.
        return min(float(share + sizes[shares > share].sum()) for share in [0, *shares])

    def _causes(self, window: Segment) -> Iterator[tuple[str, Spectrum, list[_Integral]]]:
        for channel in window.channels:
            spectrum = _of_bath(channel.bath, channel.lamb_shift)
            yield LEAK, spectrum, [_integrated(operator, window) for operator in channel.operators]
        flat = Spectrum(np.ones_like, np.zeros(1))
        yield LEAK, flat, [_integrated(jump, window) for jump in window.jumps]
        for noisy in window.fluctuations:
            yield FLUCTUATION, _of_fluctuators(noisy.source), [_integrated(noisy.operator, window)]
        for matrix, spectrum in self.drives:
            yield DRIVE, spectrum, [(window.duration, [matrix])]


def _dephasing(sizes: np.ndarray, phases: np.ndarray) -> float:
    return float(np.linalg.norm(sizes * (phases[:, None] - phases)))


def _integrated(operator: TimeMatrix, window: Segment) -> _Integral:
    """Return w and matrices M with w Σ |⟨a|M|b⟩|² = ∫ |⟨a|A(t)|b⟩|² dt, for any a and b."""
    if operator.is_constant:
        return window.duration * abs(operator.coefficients(0.0)[0]) ** 2, [operator.matrices[0]]
    halves = np.diff(window.knots)[:, None] / 2
    values = operator.coefficients((window.knots[:-1, None] + halves * (_POINTS + 1)).ravel())
    mixtures = np.linalg.qr(np.sqrt(halves * _WEIGHTS).reshape(-1, 1) * values, mode="r")
    terms = [[f * m for f, m in zip(row, operator.matrices, strict=True)] for row in mixtures]
    return 1.0, [sum(rest, first) for first, *rest in terms]


def _of_bath(bath: Bath, lamb_shift: bool) -> Spectrum:
    def strongest(function: Function, omega: np.ndarray) -> np.ndarray:
        values = function(omega)
        return np.linalg.norm(values, 2, axis=(-2, -1)) if bath.size else values

    shift = functools.partial(strongest, bath.lamb_shift) if lamb_shift else None
    return Spectrum(functools.partial(strongest, bath.spectrum), bath.features(), shift)


def _of_fluctuators(source: Fluctuators) -> Spectrum:
    def shift(omega: np.ndarray) -> np.ndarray:
        squares = omega[..., None] ** 2 + 4 * np.square(source.rates)
        return omega * ((1 / np.maximum(squares, 1e-30)) @ np.square(source.amplitudes))

    return Spectrum(source.spectrum, np.zeros(1), shift)


def _drives(segment: Segment) -> Iterator[tuple[Matrix, Spectrum]]:
    """Yield each term of the Hamiltonian with the lines in the power spectrum of its coefficient.

    Ramps and kicks have no lines: they reach all levels alike, so the comparison sees them. The
    first and last knot intervals are too smooth to hide one, and serve as a taper.
    """
    knots, duration, hamiltonian = segment.knots, segment.duration, segment.hamiltonian
    if hamiltonian.is_constant or len(knots) < 4:
        return
    count = int(min(_SAMPLES_PER_KNOT * duration / np.median(np.diff(knots)), _MAX_SAMPLES))
    times, step = np.linspace(*segment.just_inside(0, duration), count + 2, retstep=True)
    bends = np.diff(hamiltonian.coefficients(times), 2, axis=0) / step
    taper = np.sin(np.pi / 2 * np.interp(times[1:-1], knots[[0, 1, -2, -1]], [0, 1, 1, 0])) ** 2
    omega = 2 * np.pi * np.fft.rfftfreq(4 * count, step)[1:]
    starts = np.arange(0, len(omega), -(-len(omega) // _MAX_BINS))
    bands = np.log2(np.maximum(omega * duration / (2 * np.pi * _FEWEST_PERIODS), 1))
    bands = np.unique(np.ceil(_BANDS_PER_OCTAVE * bands), return_inverse=True)[1]
    features = np.concatenate([-omega[starts][::-1], omega[starts]])
    for matrix, bend in zip(hamiltonian.matrices, bends.T, strict=True):
        if bend.any():
            power = np.abs(np.fft.rfft(bend * taper, 4 * count)[1:] / omega**2) ** 2 / duration
            background = np.minimum.accumulate(equalised(power, bands))
            peaks = np.maximum.reduceat(power * (power > _PROMINENCE * background), starts)
            peaks = np.maximum(peaks, np.append(peaks[0], peaks[:-1]))
            both = np.concatenate([peaks[::-1], peaks])
            rate: Any = functools.partial(np.interp, xp=features, fp=both, left=0, right=0)
            yield matrix, Spectrum(rate, features)

"""The errors that a step's frame, and tables in the noise, leave in a state."""

import numpy as np

from hoqst_hpc.numerics.eigen import bohr_frequencies
from hoqst_hpc.numerics.matrices import dagger
from hoqst_hpc.numerics.rules import LobattoRule
from hoqst_hpc.solvers.local.steppers.collocation.basis import StepBasis
from hoqst_hpc.solvers.local.steppers.collocation.frame import Frame

FEWEST_SHARES = 16  # no step may take over 1/√16 of the tolerance
_RESOLVED = 0.75  # radians per half step and node: up to here the end of a step superconverges
_END_POWER, _END_FLOOR = 6, 0.02  # the end's error is (ω/resolved)⁶ of the tail, or at least 2%
_STEADY = 0.6  # that holds only while the lowest frequency is this share of the highest
_ENERGY_ROUNDING = 1e-14  # relative; a tail below it is the eigensolver's noise


def frame_errors(frame: Frame, sizes: np.ndarray, decay: np.ndarray | float) -> tuple[float, float]:
    """Estimate the error at the step's end, and inside it, of a state with elements this large.

    `sizes` is (d, d) for density matrices and (d, 1) for kets. `decay` is the rate (d, d) at which
    a secular dissipator damps each element, per half step.
    """
    duration, gain = frame.standstill[2:]
    # An avoided crossing between two nodes shows there only faintly, as coupling over gap. While
    # the eigenvectors turn in it, a bath's dephasing moves population too.
    tail = frame.tail * np.hypot(1, gain * (1 + decay * duration))
    phase, phase_inside = _phase_errors(frame, sizes.shape[1] > 1)
    mixing = tail * _share_at_end(frame)
    at_end = np.linalg.norm(mixing @ sizes + phase * sizes)
    return float(at_end), float(np.linalg.norm(tail @ sizes + phase_inside * sizes))


def basis_error(smooth: StepBasis, states: np.ndarray, rule: LobattoRule) -> float:
    """Forecast the frame's error from the eigenvectors alone, which are a small part of a step."""
    if states.ndim == 2:
        inside = (states @ smooth.start.conj())[..., None]
    else:
        inside = dagger(smooth.start) @ states @ smooth.start
    return float(np.linalg.norm(rule.tail(smooth.columns) @ np.abs(inside).max(axis=0)))


def least_frame_error(frame: Frame, sizes: np.ndarray) -> float:
    """Return a part of the error at the end that is known before the dissipation is solved."""
    mixing = frame.tail * np.hypot(1, frame.standstill.gain) * _share_at_end(frame)
    return float(np.linalg.norm(mixing @ sizes))


def _share_at_end(frame: Frame) -> np.ndarray:
    """A steady oscillation that the nodes nearly resolve is far more exact at the step's end."""
    lowest, highest = frame.standstill[:2]
    share = np.minimum(highest / (_RESOLVED * frame.rule.order), 1) ** _END_POWER
    return np.where(lowest > np.maximum(1, _STEADY * highest), np.maximum(share, _END_FLOOR), 1)


def noise_table_errors(frame: Frame, decay: float, is_secular: bool) -> tuple[float, float]:
    """Estimate the errors from tables in noise operators, whose fastest rate is `decay`."""
    residual = frame.coefficients.noise_residual
    if residual is None:
        return 0.0, 0.0
    # A rate goes with the square of its operator. A fast one forgets the residual's past.
    height, area = (2 * size.sum() for size in residual.sizes[:2])
    # The rates lack the residual's mean square, which errs to the same side in every step.
    steps = max(1 / (frame.coefficients.share * np.sqrt(FEWEST_SHARES)), 1)
    bias = min(2 * decay * steps, 1) * residual.typical.sum() ** 2
    inside = min(decay * area, height) + bias
    if is_secular:
        return bias, inside
    # A coherence is coupled to populations at its frequency, and to its conjugate at twice that.
    resonant = residual.resonance(frame.standstill.lowest, 2 * frame.standstill.highest).sum(axis=0)
    np.fill_diagonal(resonant, 0)
    at_end = min(2 * decay * (resonant * in_phase(frame)).max(), height)
    return at_end + bias, inside + at_end


def in_phase(frame: Frame) -> np.ndarray:
    """Return the weight of a resonance, whose errors add in phase for as long as it is in tune."""
    drift = frame.standstill.highest - frame.standstill.lowest
    steps = 1 / np.maximum(frame.coefficients.share, np.sqrt(drift / np.pi))
    return np.maximum(steps / np.sqrt(FEWEST_SHARES), 1)


def _phase_errors(frame: Frame, relative: bool) -> tuple[np.ndarray, np.ndarray]:
    series = frame.rule.to_legendre @ frame.energies
    half = frame.rule.order // 2
    picked = series[[half - 1, half, -2, -1]]
    terms = np.abs(bohr_frequencies(picked) if relative else picked[:, :, None])
    tail = np.maximum(terms[2:].max(axis=0) - _ENERGY_ROUNDING * np.abs(frame.energies).max(), 0)
    # The quadrature is exact to twice the degree, so its error lies that much further down.
    decay = np.minimum(tail / np.maximum(terms[:2].max(axis=0), 1e-300), 1)
    return tail * decay, tail / frame.rule.order

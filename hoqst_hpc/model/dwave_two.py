"""The annealing schedule of the D-Wave Two, as a smooth closed form.

This is our fit to the schedule in Chen and Lidar, "HOQST: Hamiltonian Open Quantum System
Toolkit", as tabulated in USCqserver/HOQSTTutorials.jl (MIT licence, © 2020 qserver at USC).
The logarithms of a and b are each a cubic plus three resonances. Both follow the table to 0.02%,
a up to s = 0.69 (0.03 MHz); from there a is tapered to zero at s = 0.75 (the table: 0.73).
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The cubic, highest power first; then rows of centre, width, even and odd weight.
_LOG_A = (
    (-5.42629443, -7.35644356, -7.76771808, -2.70428706),
    (
        (0.408, 0.1159, 0.00301026506, -0.0179830076),
        (0.4206, 0.2137, 0.0552460695, -0.101121437),
        (0.5212, 0.4643, 0.976342373, -1.78848785),
    ),
)
_LOG_B = (
    (1.61912706, -5.37578111, 6.95824179, -1.63501235),
    (
        (0.3964, 0.1068, 0.00167149372, 0.0302471572),
        (0.0014, 0.2769, 0.00573775377, -0.263496583),
        (0.353, 0.2226, -0.018732728, 0.16267805),
    ),
)
_TAPER_START, _TAPER_END = 0.69, 0.75


def a(s: ArrayLike) -> NDArray[np.float64]:
    """Return the transverse energy in GHz: half of D-Wave's A(s)."""
    s = np.asarray(s, dtype=float)
    x = np.clip((_TAPER_END - s) / (_TAPER_END - _TAPER_START), 0.0, 1.0)
    # The step with four continuous derivatives, so that high-order steppers keep their order.
    taper = x**5 * (126 + x * (-420 + x * (540 + x * (-315 + x * 70))))
    return _exponential(s, *_LOG_A) * taper


def b(s: ArrayLike) -> NDArray[np.float64]:
    """Return the problem energy in GHz: half of D-Wave's B(s)."""
    return _exponential(np.asarray(s, dtype=float), *_LOG_B)


def _exponential(
    s: NDArray[np.float64], cubic: tuple[float, ...], resonances: tuple[tuple[float, ...], ...]
) -> NDArray[np.float64]:
    total = ((cubic[0] * s + cubic[1]) * s + cubic[2]) * s + cubic[3]
    for centre, width, even, odd in resonances:
        offset = s - centre
        total = total + (even + odd * offset) / (offset * offset + width * width)
    return np.exp(total)

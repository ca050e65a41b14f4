"""No-jump propagators shared by all trajectories, over one, two, four, ... intervals.

A trajectory takes the longest stride that keeps its norm above the threshold of its next jump,
so its cost grows with its number of jumps and only logarithmically with the time between them.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from hoqst_hpc.solvers.ensemble.jit import inner, kernel
from hoqst_hpc.solvers.ensemble.linear import LinearSystem
from hoqst_hpc.solvers.ensemble.taylor import (
    STEP_PHASE,
    Vector,
    Workspace,
    count_up_to,
    flow,
    propagators,
)

_SAMPLES = 16
_SCRATCH_BYTES = 2**24
_NODES = chebyshev.chebpts1(_SAMPLES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _SAMPLES - 1))
_QUIET = np.zeros(0)


class Ladder(NamedTuple):
    """`matrices[rungs[r] + j]` is the transposed propagator over intervals j 2^r to (j + 1) 2^r."""

    edges: NDArray[np.float64]
    rungs: NDArray[np.int64]
    matrices: NDArray[np.complex128]


def build_ladder(
    system: LinearSystem,
    rates: tuple[NDArray[np.float64], NDArray[np.float64]],
    start: float,
    stop: float,
    phase: float,
    accuracy: float,
) -> Ladder:
    """Compute the propagators from `start` to `stop`, on intervals of about `phase` radians.

    `rates` are the `rate_bounds` of the system.
    """
    bounds, counts, smooth_phases = _stretches(*rates, start, stop, phase)
    ends = np.cumsum(counts)
    widths = np.repeat(np.diff(bounds) / counts, counts)
    steps = np.arange(ends[-1]) - np.repeat(ends - counts, counts)
    starts = np.repeat(bounds[:-1], counts) + steps * widths

    lengths = [len(starts)]
    while lengths[-1] > 1:
        lengths.append((lengths[-1] + 1) // 2)
    rungs = np.cumsum([0, *lengths])
    size = len(system.row_starts) - 1
    matrices = np.empty((rungs[-1], size, size), complex)
    work = Workspace.for_system(system)
    for first, last, smooth in zip(ends - counts, ends, smooth_phases, strict=True):
        _fill(system, starts[first], widths[first], smooth, accuracy, work, matrices[first:last])
    for lower, upper, end in zip(rungs, rungs[1:], rungs[2:], strict=False):
        pairs = (upper - lower) // 2
        earlier, later = matrices[lower : upper - 1 : 2], matrices[lower + 1 : upper : 2]
        np.matmul(earlier, later, out=matrices[upper : upper + pairs])
        matrices[upper + pairs : end] = matrices[upper - 1]
    return Ladder(np.append(starts, stop), rungs[:-1], matrices)


def _stretches(
    edges: NDArray[np.float64], rates: NDArray[np.float64], start: float, stop: float, phase: float
) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.float64]]:
    """Split at the cells' edges, joining short cells.

    Returns the bounds, the intervals in each stretch, and its phase if it is one cell or else 0.
    """
    first, last = np.searchsorted(edges, start, "right"), np.searchsorted(edges, stop, "left")
    bounds = np.concatenate([[start], edges[first:last], [stop]])
    phases = np.diff(bounds) * rates[first - 1 : last]
    long = phases >= min(phase, 2 * _SAMPLES * STEP_PHASE)
    filled = np.diff(np.floor(np.cumsum(phases) / phase), prepend=0) > 0
    openers = np.flatnonzero(np.concatenate([[True], filled[:-1] | long[:-1] | long[1:]]))
    totals = np.add.reduceat(phases, openers)
    counts = np.maximum(np.rint(totals / phase), 1).astype(np.int64)
    single = np.diff(openers, append=len(phases)) == 1
    return np.append(bounds[openers], stop), counts, totals * single


def _fill(
    system: LinearSystem,
    start: float,
    width: float,
    phase: float,
    accuracy: float,
    work: Workspace,
    out: NDArray[np.complex128],
) -> None:
    """Compute the propagators of consecutive intervals, over which G is smooth for `phase` radians.

    However fast the phases turn, the propagator over a fixed short time changes only as fast as
    G does. So the intervals are cut into slices, whose propagators are interpolated from a few
    and multiplied back together. This is what makes microseconds at GHz energies cheap.
    """
    count, size = out.shape[:2]
    steps = phase / STEP_PHASE
    # More slices make the samples cheaper and the products dearer.
    wanted = min(steps, 16 * np.sqrt(steps), _SCRATCH_BYTES / out[0].nbytes)
    slices = count << int(np.log2(max(wanted / count, 1)))
    if not phase or slices < 2 * _SAMPLES:
        starts = start + width * np.arange(count)
        propagators(system, _QUIET, starts, np.full(count, width), accuracy, work, out)
        return
    thin = width / (slices // count)
    samples = np.empty((_SAMPLES, size, size), complex)
    nodes = start + thin * (slices - 1) * (_NODES + 1) / 2
    propagators(system, _QUIET, nodes, np.full(_SAMPLES, thin), accuracy / 8, work, samples)
    series = _TO_SERIES @ samples.reshape(_SAMPLES, -1).view(float)
    if np.linalg.norm(series[-2:]) <= accuracy * thin + 1e-14 * np.sqrt(size * phase / slices):
        basis = chebyshev.chebvander(np.linspace(-1, 1, slices), _SAMPLES - 1)
        products = (basis @ series).view(complex).reshape(slices, size, size)
        while len(products) > count:
            products = products[::2] @ products[1::2]
        out[:] = products
    elif count == 1:
        halves = np.empty((2, size, size), complex)
        _fill(system, start, width / 2, phase, accuracy, work, halves)
        out[0] = halves[0] @ halves[1]
    else:
        half = count // 2
        share = phase * half / count
        _fill(system, start, width, share, accuracy, work, out[:half])
        _fill(system, start + half * width, width, phase - share, accuracy, work, out[half:])


def climb(
    system: LinearSystem,
    ladder: Ladder,
    active: NDArray[np.int64],
    states: NDArray[np.complex128],
    times: NDArray[np.float64],
    thresholds: NDArray[np.float64],
    accuracy: float,
) -> NDArray[np.int64]:
    """Advance the `active` trajectories to the ladder's end; return those halted for a jump."""
    halted = np.zeros(len(active), bool)
    work = Workspace.for_system(system)
    _climb(system, _QUIET, ladder, active, states, times, thresholds, accuracy, work, halted)
    return active[halted]


@inner
def apply(transposes: NDArray[np.complex128], index: int, state: Vector, out: Vector) -> float:
    """Set `out` to matrix `index` times `state`, and return its squared norm."""
    size = len(state)
    for row in range(size):
        out[row] = 0.0
    for column in range(size):
        factor = state[column]
        for row in range(size):
            out[row] += transposes[index, column, row] * factor
    squared = 0.0
    for row in range(size):
        squared += out[row].real ** 2 + out[row].imag ** 2
    return squared


@kernel
def _climb(
    system: LinearSystem,
    noise: NDArray[np.float64],
    ladder: Ladder,
    active: NDArray[np.int64],
    states: NDArray[np.complex128],
    times: NDArray[np.float64],
    thresholds: NDArray[np.float64],
    accuracy: float,
    work: Workspace,
    halted: NDArray[np.bool_],
) -> None:
    edges, rungs, matrices = ladder
    intervals, trial = len(edges) - 1, work.series[0]
    for n in range(len(active)):
        i = active[n]
        state, alone, threshold = states[i], states[i : i + 1], thresholds[i]
        while times[i] < edges[-1] and not halted[n]:
            at = count_up_to(edges, times[i]) - 1
            highest = len(rungs) - 1 if edges[at] == times[i] else -1
            while highest >= 0 and at < intervals:
                rung = 0
                while rung < highest and not (at >> rung) & 1:
                    rung += 1
                if apply(matrices, rungs[rung] + (at >> rung), state, trial) >= threshold:
                    for row in range(len(state)):
                        state[row] = trial[row]
                    at = min(at + (1 << rung), intervals)
                    times[i] = edges[at]
                else:
                    highest = rung - 1
            if at < intervals:
                until = edges[at + 1]
                taken, halted[n] = flow(
                    system, noise, alone, times[i], until - times[i], threshold, accuracy, work
                )
                times[i] = min(until, times[i] + taken) if halted[n] else until

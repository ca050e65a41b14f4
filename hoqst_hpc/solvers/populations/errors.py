"""What the errors of the steps amount to at the output times.

A defect counts by what is left of it at the next output time. So a part of an anneal that the bath
makes the system forget needs few nodes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from hoqst_hpc.model.model import Model
from hoqst_hpc.solvers.populations.step import memory_of
from hoqst_hpc.solvers.populations.timeline import Readout, Timeline, TimeStep
from hoqst_hpc.units import RAD_PER_NS_PER_MK

# Five nodes are two orders better than three, and far closer than this once they converge.
_SHARE_OF_DIFFERENCE = 1 / 4


class Errors(NamedTuple):
    """Populations that may be misplaced at the worst output time."""

    grid: float
    escaped: float  # a bound, from all that may have gone beyond the cut; it may exceed 1
    dephased: float  # the transitions that dephasing adds in the AME
    by_step: dict[TimeStep, float]  # the parts of `grid`
    memories: list[float]  # how much of a disturbance after each item reaches the next output
    carried: list[float]  # and how much of one at each output reaches the next


def errors_along(
    model: Model,
    timeline: Timeline,
    size: tuple[int, int],
    maps: Sequence[np.ndarray | None],
    populations: Sequence[np.ndarray],
    outside: float,
) -> Errors:
    """Add up the errors backwards in time. The state has the share `outside` beyond the cut."""
    by_step, memories, escapes = {}, [1.0] * len(timeline), []
    spans: list[list[float]] = []  # between outputs: the three errors, and the memory
    adjoint = np.eye(size[0])
    for index in reversed(range(len(timeline))):
        item, matrix = timeline[index], maps[index]
        if isinstance(item, Readout):
            adjoint = np.eye(size[0])
            spans.append([0.0, 0.0, 0.0, 1.0])
        span = spans[-1]
        memory = memories[index] = span[3]
        if isinstance(item, TimeStep):
            matrices, before = item.known[size], populations[index]
            escape, strayed = np.abs(matrices.tallies @ before).tolist()
            error = strayed * memory
            if len(matrices.defects):
                smooth, shifted, hidden, dephased = np.abs((matrices.defects @ before) @ adjoint.T)
                hidden += item.part.slip(item.nodes) * shifted
                error += (_SHARE_OF_DIFFERENCE * smooth + hidden).max()
                span[2] += dephased.sum() / 2
            by_step[item] = max(error, item.least_error)
            escapes.append((escape, matrices.headroom))
            span[0] += by_step[item]
            span[1] += escape * min(memory, matrices.memory)
        if matrix is not None:
            adjoint = adjoint @ matrix
            span[3] = memory_of(adjoint)
    sums = worst = np.array([0.0, outside, 0.0])
    for span in reversed(spans):
        sums = span[3] * sums + span[:3]
        worst = np.maximum(worst, sums)
    carried = [*(span[3] for span in spans[-2::-1]), 0.0]
    # The levels kept may forget what the others do not, but those hold a thermal share at most.
    held, total = 0.0, outside + sum(escape for escape, _ in escapes)
    energy = _thermal_energy(model)
    for escape, headroom in reversed(escapes):
        thermal = model.dimension * math.exp(-headroom / energy) if energy else math.inf
        held = max(held, min(held + escape, thermal))
    return Errors(worst[0], min(total, worst[1] + held), worst[2], by_step, memories, carried)


def _thermal_energy(model: Model) -> float | None:
    """Return kT of the hottest bath; None if the noise is not thermal."""
    segment = model.segments[0]
    temperatures = [channel.bath.temperature for channel in segment.channels]
    if segment.jumps or None in temperatures:
        return None
    return max(RAD_PER_NS_PER_MK * max(cast(list[float], temperatures), default=0), 1e-100)

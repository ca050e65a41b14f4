"""Trajectories that each follow their own telegraph noise, switching at exact times."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hoqst_hpc.baths.fluctuators import Fluctuators
from hoqst_hpc.solvers.ensemble.cost import MAX_SQUARING_SIZE
from hoqst_hpc.solvers.ensemble.jit import inner, kernel
from hoqst_hpc.solvers.ensemble.ladder import apply
from hoqst_hpc.solvers.ensemble.linear import LinearSystem, rate_bounds
from hoqst_hpc.solvers.ensemble.streams import SIGNS, SWITCHES, uniform_pair
from hoqst_hpc.solvers.ensemble.taylor import (
    Vector,
    Workspace,
    count_up_to,
    flow,
)

_MAX_SQUARINGS = 48


class Telegraph(NamedTuple):
    """All fluctuators of a batch. Their switches are one Poisson process, shared out by rate."""

    key: int
    first: int
    amplitudes: NDArray[np.float64]
    owners: NDArray[np.int64]  # the noise that each fluctuator adds to
    summed_rates: NDArray[np.float64]
    signs: NDArray[np.int8]  # (trajectory, fluctuator)
    noise: NDArray[np.float64]  # (trajectory, source)
    draws: NDArray[np.int64]
    next_time: NDArray[np.float64]
    next_fluctuator: NDArray[np.int64]

    @classmethod
    def drawn(cls, sources: Sequence[Fluctuators], key: int, first: int, count: int) -> "Telegraph":
        """Draw the noise at time zero of `count` trajectories from number `first` on."""
        owners = [owner for owner, source in enumerate(sources) for _ in source.rates]
        telegraph = cls(
            key,
            first,
            np.array([size for source in sources for size in source.amplitudes], dtype=float),
            np.array(owners, dtype=np.int64),
            np.cumsum([rate for source in sources for rate in source.rates], dtype=float),
            np.zeros((count, len(owners)), np.int8),
            np.zeros((count, len(sources))),
            np.zeros(count, np.int64),
            np.full(count, np.inf),
            np.zeros(count, np.int64),
        )
        if sources:
            _draw_start(telegraph)
        return telegraph


def follow_noise(
    system: LinearSystem,
    telegraph: Telegraph,
    active: NDArray[np.int64],
    states: NDArray[np.complex128],
    times: NDArray[np.float64],
    thresholds: NDArray[np.float64],
    origin: float,
    stop: float,
    accuracy: float,
) -> NDArray[np.int64]:
    """Advance the `active` trajectories to `stop`; return those that halted for a jump before it.

    `times` and `stop` count from the absolute time `origin`, as the system's own times do.
    """
    size = states.shape[1]
    is_constant = system.powers.shape[:2] == system.bath_powers.shape[:2] == (1, 1)
    squaring = is_constant and size <= MAX_SQUARING_SIZE
    rate = float(rate_bounds(system)[1][0]) if squaring else 0.0
    squares = np.empty((squaring * (_MAX_SQUARINGS + 1), size, size), complex)
    halted = np.zeros(len(active), bool)
    work = Workspace.for_system(system)
    _follow(
        system, telegraph, active, states, times, thresholds,
        origin, stop, rate, accuracy, work, squares, halted,
    )  # fmt: skip
    return active[halted]


@kernel
def _draw_start(telegraph: Telegraph) -> None:
    for i in range(len(telegraph.signs)):
        for k in range(len(telegraph.amplitudes)):
            chance = uniform_pair(telegraph.key, telegraph.first + i, SIGNS, k)[0]
            telegraph.signs[i, k] = 1 if chance < 0.5 else -1
            telegraph.noise[i, telegraph.owners[k]] += (
                telegraph.signs[i, k] * telegraph.amplitudes[k]
            )
        if telegraph.summed_rates[-1] > 0:
            _draw_switch(telegraph, i, 0.0)


@inner
def _draw_switch(telegraph: Telegraph, i: int, now: float) -> None:
    wait, which = uniform_pair(telegraph.key, telegraph.first + i, SWITCHES, telegraph.draws[i])
    rate = telegraph.summed_rates[-1]
    telegraph.draws[i] += 1
    telegraph.next_time[i] = now - math.log(wait) / rate
    telegraph.next_fluctuator[i] = count_up_to(telegraph.summed_rates, which * rate)


@kernel
def _follow(
    system: LinearSystem,
    telegraph: Telegraph,
    active: NDArray[np.int64],
    states: NDArray[np.complex128],
    times: NDArray[np.float64],
    thresholds: NDArray[np.float64],
    origin: float,
    stop: float,
    rate: float,
    accuracy: float,
    work: Workspace,
    squares: NDArray[np.complex128],
    halted: NDArray[np.bool_],
) -> None:
    # Squaring pays from about the phase at which its products cost as much as plain steps.
    size = states.shape[1]
    squaring_phase = 4.0 * size + size**3 / max(len(system.columns), 1)
    for n in range(len(active)):
        i = active[n]
        noise, state, alone = telegraph.noise[i], states[i], states[i : i + 1]
        while times[i] < stop and not halted[n]:
            switch = telegraph.next_time[i] - origin
            until = min(stop, switch)
            span = until - times[i]
            if rate * span > squaring_phase:
                span -= _leap(
                    system, noise, state, span, rate, thresholds[i], accuracy, work, squares
                )
            taken, halted[n] = flow(
                system, noise, alone, until - span, span, thresholds[i], accuracy, work
            )
            times[i] = min(until, until - span + taken) if halted[n] else until
            if switch <= stop and not halted[n]:
                k = telegraph.next_fluctuator[i]
                telegraph.signs[i, k] *= -1
                noise[telegraph.owners[k]] += 2 * telegraph.signs[i, k] * telegraph.amplitudes[k]
                _draw_switch(telegraph, i, telegraph.next_time[i])


@inner
def _leap(
    system: LinearSystem,
    noise: NDArray[np.float64],
    state: Vector,
    span: float,
    rate: float,
    threshold: float,
    accuracy: float,
    work: Workspace,
    squares: NDArray[np.complex128],
) -> float:
    """Cross a constant stretch by repeated squaring, short of any jump; return the time taken."""
    top = min(int(math.log2(rate * span)), _MAX_SQUARINGS)
    width = span / 2.0**top
    for row in range(len(state)):
        for column in range(len(state)):
            squares[0, row, column] = 1.0 if row == column else 0.0
    flow(system, noise, squares[0], 0.0, width, 0.0, accuracy, work)
    for rung in range(top):
        for row in range(len(state)):
            apply(squares, rung, squares[rung, row], squares[rung + 1, row])
    taken, trial = 0.0, work.series[0]
    for rung in range(top, -1, -1):
        if apply(squares, rung, state, trial) >= threshold:
            for i in range(len(state)):
                state[i] = trial[i]
            if rung == top:
                return span
            taken += width * 2.0**rung
    return taken

"""What a run has cost so far, counted in estimated nanoseconds and never read from a clock.

A stepper calls `spend` before each costly piece of work. That lets `auto` stop one that is losing
to another, at the same place on every machine.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from hoqst_hpc.equations.local.generator import Generator

MULTIPLICATION = 0.06  # ns, for one real multiplication and addition in a product of large matrices


class OutOfWorkError(Exception):
    """The next piece of work would pass the limit. The step that needs it is given up."""


@dataclass
class Budget:
    """The limit is `allowance`, and what the progress so far has `earned`."""

    allowance: float
    earned: Callable[[], float] = float
    spent: float = 0.0
    is_used_up: bool = False


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)


def spend(nanoseconds: float) -> None:
    if budget := _current.get():
        excess = budget.spent + nanoseconds - budget.allowance
        if excess > 0 and excess > budget.earned():
            budget.is_used_up = True
            raise OutOfWorkError
        budget.spent += nanoseconds


@contextlib.contextmanager
def within(budget: Budget) -> Iterator[None]:
    """Count the work inside against `budget`, and leave quietly at its limit."""
    token = _current.set(budget)
    try:
        with contextlib.suppress(OutOfWorkError):
            yield
    finally:
        _current.reset(token)


def is_limited() -> bool:
    """Tell whether another stepper is waiting to take over."""
    return _current.get() is not None


def frame_cost(generator: Generator) -> float:
    """Return what a step of collocation spends before it applies any dissipator."""
    hamiltonian, jumps = generator.segment.hamiltonian, len(generator.segment.jumps)
    size, is_complex = hamiltonian.dimension, any(map(np.iscomplexobj, hamiltonian.matrices))
    cost = 1.2e6 + 9e3 * size**2 + (90 + 200 * is_complex + 10 * jumps) * size**3
    return cost if jumps or generator.of_baths else cost / 2  # no dissipator to set up

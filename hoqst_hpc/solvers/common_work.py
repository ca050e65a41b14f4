"""Work that points have in common: named by its content, and done once.

A solver asks for the results of many jobs at a time. Alone, it computes what it lacks. In a sweep
a `Source` may have them already, or may have the workers compute them. A solver that learns only
step by step what it needs cannot wait for jobs, and uses the sweep's `Exchange` instead.
"""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

Arrays = dict[str, np.ndarray]
Value = TypeVar("Value")

_MEMORY_BYTES = 2**30
_ENTRY_BYTES = 2**12  # what Python itself takes for a value


class CommonJob(NamedTuple):
    """`function(subject, *arguments)`, a pure function of the package's own.

    Equal keys must mean equal results. `subject` is the large input that many jobs have in common.
    A job that `travels` has keys that hold in any process, and costs more than sending it does.
    """

    key: str
    function: Callable[..., Arrays]
    subject_key: str
    subject: Any
    arguments: tuple[Any, ...]
    travels: bool

    def run(self) -> Arrays:
        return self.function(self.subject, *self.arguments)


Source = Callable[[CommonJob], Arrays | None]  # None if the solve is to wait for the result


class JobsPending(BaseException):
    """The solve goes on once these jobs are done. It is no failure, so few handlers catch it."""

    def __init__(self, jobs: Sequence[CommonJob]) -> None:
        self.jobs = jobs


class CommonWork:
    """What one process knows. When it is full, what was used longest ago goes."""

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[Any, int]] = {}
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if entry := self._known.pop(key, None):
                self._known[key] = entry
        return entry and entry[0]

    def put(self, key: Hashable, value: Any, size: int) -> None:
        with self._lock:
            self._bytes += size + _ENTRY_BYTES - self._known.pop(key, (None, 0))[1]
            self._known[key] = value, size + _ENTRY_BYTES
            while self._bytes > _MEMORY_BYTES:
                self._bytes -= self._known.pop(next(iter(self._known)))[1]


class Exchange(Protocol):
    """Results that other solves happen to have given. Keys must hold in any process."""

    def take(self, key: str) -> Arrays | None: ...
    def give(self, key: str, arrays: Arrays, seconds: float) -> None: ...


_exchange: ContextVar[Exchange | None] = ContextVar("exchange", default=None)


@contextlib.contextmanager
def exchanging(exchange: Exchange | None) -> Iterator[None]:
    token = _exchange.set(exchange)
    try:
        yield
    finally:
        _exchange.reset(token)


def current_exchange() -> Exchange | None:
    return _exchange.get()


_current: ContextVar[tuple[CommonWork, Source]] = ContextVar("common work")


@contextlib.contextmanager
def sharing(work: CommonWork | None = None, source: Source = CommonJob.run) -> Iterator[None]:
    """Let the solves inside share work. With no arguments, an outer `sharing` stays in force."""
    outer = _current.get(None)
    token = _current.set(outer if outer and not work else (work or CommonWork(), source))
    try:
        yield
    finally:
        _current.reset(token)


def results(jobs: Sequence[CommonJob]) -> list[Arrays]:
    """Return the result of each job, or raise `JobsPending` for all that others are to do."""
    work, source = _current.get()
    found, pending = {}, []
    for key, job in {job.key: job for job in jobs}.items():
        if (arrays := work.get(key)) is None:
            if (arrays := source(job) if job.travels else job.run()) is None:
                pending.append(job)
                continue
            work.put(key, arrays, size_of(arrays))
        found[key] = arrays
    if pending:
        raise JobsPending(pending)
    return [found[job.key] for job in jobs]


def known(key: Hashable) -> Any:
    """Return what was `remembered` under a key, or None."""
    return _current.get()[0].get(key)


def remembered(key: Hashable, make: Callable[[], Value]) -> Value:
    """Return `make()`, which this process may know already. It is never sent or stored."""
    work, _ = _current.get()
    if (value := work.get(key)) is None:
        value = make()
        work.put(key, value, size_of(value))
    return value


def size_of(value: Any) -> int:
    """Count the bytes of an array, or of the arrays that a value holds directly."""
    parts = value.values() if isinstance(value, dict) else value
    parts = parts if isinstance(value, dict | tuple) else [value]
    return sum(getattr(part, "nbytes", 0) for part in parts)

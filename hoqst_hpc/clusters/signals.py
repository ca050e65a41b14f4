"""Signals during a run, which must save and cancel its jobs before this process ends."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

_TERMINATING = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


def termination_as_interrupt() -> contextlib.AbstractContextManager[None]:
    """Treat scancel, a walltime and a logout like Ctrl-C, unless they are handled already."""
    unhandled = [number for number in _TERMINATING if signal.getsignal(number) == signal.SIG_DFL]
    return _handled(unhandled, signal.default_int_handler)


def uninterrupted() -> contextlib.AbstractContextManager[None]:
    """Let a clean-up finish although Ctrl-C is pressed again."""
    # A handler that does nothing, because commands started meanwhile would inherit SIG_IGN.
    return _handled([signal.SIGINT, *_TERMINATING], lambda *_: None)


@contextlib.contextmanager
def _handled(numbers: list[signal.Signals], handler: Any) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                if signal.getsignal(number) is not None:
                    stack.callback(signal.signal, number, signal.signal(number, handler))
        yield

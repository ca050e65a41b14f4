"""Results that a solve computes as it goes, and that the other points of its sweep may take.

Unlike a common job, nobody waits for an offer: a solve that finds none does the work itself.
"""

import io
from collections.abc import Callable
from typing import Any

import numpy as np

from hoqst_hpc.loading import work_clock
from hoqst_hpc.solvers.common_work import Arrays
from hoqst_hpc.store.common import CommonFolder
from hoqst_hpc.sweeps.assignment import Fetch, Send

PREFIX = "offer-"  # of the keys. A message is a line with its key, and then the content
_FULL = "no more offers"
_MOST_BYTES = 2**31  # on the scheduler. The first stay, since every point asks in the same order
_LEAST_BYTES = 2**20  # an offer counts for so much, since the driver writes a file for each
_PATIENCE_SECONDS = 1.0  # that fetching may cost a task beyond what it has saved


class OfferExchange:
    """A task's side. Where the scheduler serves more slowly than a worker computes, it gives up."""

    def __init__(self, tag: str, fetch: Fetch, send: Send) -> None:
        self._prefix, self._fetch, self._send = f"{PREFIX}{tag}-", fetch, send
        self._credit = _PATIENCE_SECONDS

    def take(self, key: str) -> Arrays | None:
        if self._credit < 0:
            return None
        began, arrays = work_clock(), None
        if content := self._fetch(self._prefix + key):
            with np.load(io.BytesIO(content)) as file:
                arrays = dict(file)
            self._credit += float(arrays.pop("seconds"))
        self._credit -= work_clock() - began
        return arrays

    def give(self, key: str, arrays: Arrays, seconds: float) -> None:
        """`seconds` is what the arrays took to compute."""
        if self._credit >= 0 and not self._fetch(_FULL):
            named: dict[str, Any] = {"seconds": seconds, **arrays}
            np.savez(file := io.BytesIO(), **named)
            self._send(self._prefix + key, f"{self._prefix}{key}\n".encode() + file.getvalue())


class OfferShelf:
    """The driver's side."""

    def __init__(self, folder: CommonFolder, publish: Callable[[str, bytes | None], None]) -> None:
        self._folder, self._publish = folder, publish
        self._shown: set[str] = set()
        self._room = _MOST_BYTES

    def restore(self, tag: str) -> None:
        """Show what earlier runs have left. The tag keeps the offers of other models out."""
        for key in self._folder.keys(f"{PREFIX}{tag}-") if tag else ():
            if self._room > 0 and (content := self._folder.read(key)):
                self._show(key, content)

    def receive(self, message: bytes) -> bool:
        """Take a task's message if it is an offer."""
        if not message.startswith(PREFIX.encode()):
            return False
        heading, _, content = message.partition(b"\n")
        if self._room > 0 and (key := heading.decode()) not in self._shown:
            self._folder.write(key, content)
            self._show(key, content)
        return True

    def _show(self, key: str, content: bytes) -> None:
        self._shown.add(key)
        self._publish(key, content)
        self._room -= max(len(content), _LEAST_BYTES)
        if self._room <= 0:
            self._publish(_FULL, b"1")

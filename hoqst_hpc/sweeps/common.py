"""The driver's side of common work: points wait while the workers do the jobs that they lack."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from hoqst_hpc.store.common import CommonFolder
from hoqst_hpc.sweeps.offers import OfferShelf
from hoqst_hpc.sweeps.units import CommonUnit, Group, Wait

# Points whose needs never end, as those of a random model do, go on alone after so many rounds.
MOST_WAITS = 100
_PUBLISHED_BYTES = 2**31  # the oldest results are withdrawn, and come from the disk if needed


@dataclass(eq=False)
class _Waiting:
    group: Group
    keys: set[str]


class CommonBoard:
    """`publish(key, content)` shows the workers a result or a subject; None withdraws it."""

    def __init__(self, folder: CommonFolder, publish: Callable[[str, bytes | None], None]) -> None:
        self._folder, self.publish = folder, publish
        self.offers = OfferShelf(folder, publish)
        self._published: dict[str, int] = {}
        self._waiting: list[_Waiting] = []
        self._asked: set[str] = set()
        self.jobs: deque[CommonUnit] = deque()
        self.released: deque[Group] = deque()

    @property
    def groups_waiting(self) -> int:
        return len(self._waiting)

    @property
    def jobs_left(self) -> int:
        return len(self._asked)

    def wait(self, wait: Wait) -> None:
        """Hold a group back, and hand out each job that it needs and that nobody has asked for."""
        for key, content in wait.subjects.items():
            self._show(key, content)
        keys = set()
        for unit in wait.units:
            if (key := unit.job.key) in self._published:
                continue
            if key not in self._asked:
                if stored := self._folder.read(key):
                    self._show(key, stored)
                    continue
                self._asked.add(key)
                self.jobs.append(unit)
            keys.add(key)
        waits = wait.group.waits + 1
        group = wait.group._replace(waits=waits, is_alone=waits >= MOST_WAITS)
        self._waiting.append(_Waiting(group, keys))
        self._release()

    def finish(self, key: str, content: bytes | None, seconds: float = 0.0) -> None:
        """Take a job's result. If it has none, its points do the job, and so report its error."""
        self._asked.discard(key)
        if content:
            self._folder.write(key, content)
            self._show(key, content)
        for waiting in self._waiting:
            if key in waiting.keys:
                waiting.keys.remove(key)
                group = waiting.group
                waiting.group = group._replace(
                    is_alone=group.is_alone or not content, seconds=group.seconds + seconds
                )
                seconds = 0.0  # the first to ask pays
        self._release()

    def _release(self) -> None:
        self.released += [waiting.group for waiting in self._waiting if not waiting.keys]
        self._waiting = [waiting for waiting in self._waiting if waiting.keys]

    def _show(self, key: str, content: bytes) -> None:
        if key not in self._published:
            self.publish(key, content)
            self._published[key] = len(content)
        while sum(self._published.values()) > _PUBLISHED_BYTES and len(self._published) > 1:
            del self._published[oldest := next(iter(self._published))]
            self.publish(oldest, None)

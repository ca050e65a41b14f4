"""Running tasks on dask workers, each at most once.

dask reruns the tasks of a worker that is gone, without end if the worker left in good order,
and blames those that merely waited on it. So a task marks itself on the scheduler as it begins;
one that finds its own mark was cut short, and returns at once for the driver to decide.

Tasks post their results to a queue on the scheduler. dask would fetch them from the worker, which
may be behind a firewall, suspended, or deep in its next solve.
"""

import asyncio
import collections
import concurrent.futures
import contextlib
import dataclasses
import functools
import pickle
import sys
import sysconfig
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, Queue, get_worker
from distributed.core import Status
from distributed.protocol import to_serialize

from hoqst_hpc.clusters.installation import installation, mismatch
from hoqst_hpc.clusters.ticket import DISMISSED
from hoqst_hpc.errors import InputError, RunError
from hoqst_hpc.loading import limited_threads, loading
from hoqst_hpc.sweeps import offers
from hoqst_hpc.sweeps.assignment import Assignment
from hoqst_hpc.sweeps.backlog import Task
from hoqst_hpc.sweeps.failures import reason
from hoqst_hpc.sweeps.tasks import run_units
from hoqst_hpc.sweeps.units import Result

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_TASKS_PER_SLOT = 2
# A task is not blamed for its worker's silence, unless one worker after another falls silent.
_MOST_MOVES = 3
_CLOSING_SECONDS = 2
_CONNECTION_LOST = (
    "The connection to the dask scheduler was lost, or the tasks were cancelled there. What was "
    "stored is safe, and the same command finishes the rest."
)


class RemoteRunner:
    """Keeps a bounded window of tasks on the workers of `client`.

    Workers that are `borrowed` must show that they have the driver's installation.
    """

    receive: Callable[[bytes], None]
    resumed: Callable[[Task], Task]

    def __init__(self, client: Client, assignment: bytes, *, borrowed: bool = False) -> None:
        self._client = client
        self._run = f"hoqst-{uuid.uuid4().hex}"
        self._submitted = 0
        self._flying: dict[int, tuple[Task, Future]] = {}
        self._endings: dict[concurrent.futures.Future[BaseException | None], int] = {}
        self._moves: dict[int, int] = {}
        self._posts = Queue(self._run, client)
        self._arrived: collections.deque[tuple[int | None, Any]] = collections.deque()
        # Workers fetch it once, also those that join later.
        expected = installation() if borrowed else {}
        client.set_metadata([self._run, "assignment"], [assignment, expected])

    @property
    def units_under_way(self) -> int:
        return sum(len(task.units) for task, _ in self._flying.values())

    def has_room(self, slots: int) -> bool:
        return len(self._flying) < _TASKS_PER_SLOT * slots

    def submit(self, task: Task) -> None:
        self._submitted += 1
        future = self._client.submit(
            _attempt,
            self._run,
            self._submitted,
            pickle.dumps(task.units),  # or dask would search them for futures
            key=f"solve-{self._run}-{self._submitted}",
            priority=task.losses,
        )
        self._flying[self._submitted] = task, future
        self._endings[_on_loop(self._client.loop, _ending(future))] = self._submitted

    def publish(self, key: str, content: bytes | None) -> None:
        self._client.set_metadata([self._run, f"common {key}"], content)

    def collect(self, seconds: float) -> Iterator[tuple[Task, Result | None]]:
        """Wait for results. None stands for a lost task."""
        if not self._endings:
            time.sleep(seconds)
        ended, _ = concurrent.futures.wait(self._endings, seconds, "FIRST_COMPLETED")
        yield from self._posted(None)
        for ending in ended:
            if (number := self._endings.pop(ending)) not in self._flying:
                continue
            if self._flying[number][1].cancelled():
                raise RunError(_CONNECTION_LOST)
            if (error := ending.result()) and not isinstance(error, KilledWorker | OSError):
                raise error
            moves, task = self._moves.get(number, 0), self._land(number)
            if moves < _MOST_MOVES and self._was_dismissed(number):
                self.submit(self.resumed(task))
                self._moves[self._submitted] = moves + 1
            else:
                yield task, None

    def last_results(self) -> Iterator[tuple[Task, Result]]:
        """Return what has been posted, without waiting long."""
        return self._posted(_CLOSING_SECONDS)

    def close(self) -> None:
        for _, future in self._flying.values():
            future.release()
        if self._client.status == "running":
            if not self._flying:  # a task that is under way may be about to post
                self._posts.close()
            with contextlib.suppress(OSError):
                forget = functools.partial(self._client.set_metadata, self._run, None)
                self._client.sync(forget, callback_timeout=_CLOSING_SECONDS)

    def _posted(self, seconds: float | None) -> Iterator[tuple[Task, Result]]:
        async def fetch() -> None:  # it runs to its end even if Ctrl-C comes meanwhile
            self._arrived.extend(await self._posts.get(batch=True))

        try:
            if self._client.status != "running":
                raise ConnectionError
            _on_loop(self._client.loop, fetch()).result(seconds)
        except (OSError, concurrent.futures.CancelledError):
            raise RunError(_CONNECTION_LOST) from None
        while self._arrived:
            number, content = self._arrived.popleft()
            if number is None:
                self.receive(content)
            elif number in self._flying:
                yield self._land(number), content

    def _land(self, number: int) -> Task:
        task, future = self._flying.pop(number)
        self._moves.pop(number, None)
        future.release()
        return task

    def _was_dismissed(self, number: int) -> bool:
        """Return whether the worker that began a task was dropped for its silence."""
        worker = self._client.get_metadata([self._run, f"begun {number}"], "")
        return bool(self._client.get_metadata([DISMISSED, worker], False))


async def _ending(future: Future) -> BaseException | None:
    error: BaseException | None = await future.exception()
    return error


def pickled(assignment: Assignment) -> bytes:
    """Serialise `assignment` with the code of the user's own modules, if that can be done.

    Workers may lack those modules, or read them after they have been edited.
    """
    with contextlib.suppress(Exception), _by_value(_modules_beside(assignment.build)):
        return cloudpickle.dumps(assignment)
    try:
        return cloudpickle.dumps(assignment)
    except Exception as error:
        raise InputError(
            f"cannot be sent to workers ({reason(error)}). Keep open files, locks and clients "
            "out of it and of what it refers to, or use the profile 'serial'.",
            "build",
        ) from None


@contextlib.contextmanager
def _by_value(names: list[str]) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in names if name not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _modules_beside(build: Any) -> list[str]:
    """Return the loaded modules in the folders of the script and of the user's function."""
    while isinstance(build, functools.partial):  # sweep() binds the user's function first
        build = next(iter(build.args), build.func)
    folders = {Path.cwd(), _folder("__main__"), _folder(getattr(build, "__module__", ""))} - {None}
    return [name for name in list(sys.modules) if _folder(name) in folders]


def _folder(module: str) -> Path | None:
    file = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
    ours = module.partition(".")[0] == __name__.partition(".")[0]
    if ours or not isinstance(file, str) or not file.endswith(".py") or file.startswith(_LIBRARIES):
        return None
    return Path(file).parent if sys.modules[module].__name__ == module else None


def _attempt(run: str, number: int, units: bytes) -> None:
    mark = [run, f"begun {number}"]
    if _ask_scheduler("get_metadata", keys=mark, default=""):
        return
    _ask_scheduler("set_metadata", keys=mark, value=str(get_worker().name))
    assignment = _assignment(run)
    with limited_threads(1):
        _post(run, number, run_units(assignment, pickle.loads(units)))


def _post(run: str, number: int | None, content: Result | bytes) -> None:
    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    is_leaving = worker.status in (Status.closing, Status.closed)
    if task and task.state != "cancelled" and not is_leaving:  # or nobody waits for it
        _ask_scheduler("queue_put", name=run, data=to_serialize((number, content)))


def _send(run: str, key: str, content: bytes) -> None:
    if key.startswith(offers.PREFIX):  # workers that began together all have the same ones
        if _ask_scheduler("get_metadata", keys=[run, key], default=False):
            return
        _ask_scheduler("set_metadata", keys=[run, key], value=True)
    _post(run, None, content)


def _published(run: str, key: str) -> bytes | None:
    return _ask_scheduler("get_metadata", keys=[run, f"common {key}"], default=None)


@functools.lru_cache(maxsize=2)
@loading()
def _assignment(run: str) -> Assignment:
    content, expected = _ask_scheduler("get_metadata", keys=[run, "assignment"])
    if expected and (difference := mismatch(expected, installation())):
        raise RunError(f"{get_worker().address}: {difference}")
    try:
        return dataclasses.replace(
            pickle.loads(content),
            fetch=functools.partial(_published, run),
            send=functools.partial(_send, run),
        )
    except Exception as error:
        raise RunError(
            f"A worker cannot load the sweep's function ({reason(error)}). Install what it "
            "imports where the workers run."
        ) from None


def _ask_scheduler(operation: str, **arguments: Any) -> Any:
    worker = get_worker()
    request = getattr(worker.scheduler, operation)(**arguments)
    return _on_loop(worker.loop, request).result()


def _on_loop(loop: Any, coroutine: Any) -> concurrent.futures.Future[Any]:
    return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)

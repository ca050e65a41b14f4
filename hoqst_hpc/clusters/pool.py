"""From a profile to the workers of one run."""

import contextlib
import importlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from hoqst_hpc.clusters.profiles import Profile, load_profile
from hoqst_hpc.clusters.threads import Threads
from hoqst_hpc.errors import InputError, checked_integer
from hoqst_hpc.loading import limited_threads

if TYPE_CHECKING:
    from distributed import Client


class Pool(Protocol):
    """The workers of one run."""

    @property
    def client(self) -> "Client | None":
        """Where to submit tasks; None means in this process. It is not dask's default client."""

    @property
    def slots(self) -> int:
        """How many tasks can run at once when the pool is at its full size."""

    @property
    def threads(self) -> Threads:
        """How many BLAS threads a task may give to a large solve."""

    @property
    def is_borrowed(self) -> bool:
        """Whether someone else starts the workers, from whatever installation."""

    def tend(self, tasks_left: int, advances: int = 0) -> str:
        """Keep enough workers for the unfinished tasks, and return a short status or "".

        `advances` changes whenever work has been secured. Call this at least once a second.
        It raises RunError if no worker can be had.
        """


class SerialPool:
    """No workers: the driver computes the tasks itself."""

    client = None
    slots = 1
    is_borrowed = False

    def __init__(self, threads: Threads) -> None:
        self.threads = threads

    def tend(self, tasks_left: int, advances: int = 0) -> str:
        """Return no status."""
        return ""


def open_pool(
    profile: "str | os.PathLike[str] | Profile | Client",
    workers: int | None = None,
    log_folder: Path | None = None,
    tasks: int = sys.maxsize,
    cores_each: int = 1,
) -> contextlib.AbstractContextManager[Pool]:
    """Return a context that starts a profile's workers and leaves none behind, however it ends.

    `workers` overrides the profile's size. `log_folder` is made only where batch jobs need it.
    Where there are fewer `tasks` than a job has cores, its workers get the spare ones as threads.
    On this machine the caller has shared them out, as `cores_each`.
    """
    if workers is not None:
        workers = checked_integer(workers, "workers", minimum=1)
    if isinstance(profile, str | os.PathLike):
        profile = load_profile(profile)
    # Each kind is imported when it is used: dask is slow to import, and `serial` does without.
    if not isinstance(profile, Profile):
        return _client_pool(profile, workers)
    threads = Threads.share(profile.threads, cores_each, 1)
    if profile.scheduler == "serial":
        return _serial_pool(threads)
    if profile.scheduler == "local":
        from hoqst_hpc.clusters.supervised import local_pool

        return local_pool(profile, workers, threads)
    if profile.is_address:
        from hoqst_hpc.clusters.existing import connected_pool

        return connected_pool(profile, workers)
    logs = Path(log_folder or "hoqst.logs")
    if profile.scheduler == "srun":
        from hoqst_hpc.clusters.allocation import allocation_pool

        return allocation_pool(profile, workers, logs, tasks)
    from hoqst_hpc.clusters.batch import batch_pool

    return batch_pool(profile, workers, logs, tasks)


@contextlib.contextmanager
def _serial_pool(threads: Threads) -> Iterator[Pool]:
    """Use one BLAS thread like a worker, so that sums round alike on every profile."""
    importlib.import_module("hoqst_hpc.numerics")  # only a BLAS that is loaded can be limited
    with limited_threads(1):
        yield SerialPool(threads)


def _client_pool(client: object, workers: int | None) -> contextlib.AbstractContextManager[Pool]:
    from distributed import Client

    from hoqst_hpc.clusters.existing import ExistingPool

    if not isinstance(client, Client):
        raise InputError(
            f"expected a profile's name or path, or a dask Client, got {client!r}.", "profile"
        )
    return contextlib.nullcontext(ExistingPool(client, workers))

"""Runs of the driver, one after another, on one pool of workers."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hoqst_hpc.clusters.pool import open_pool
from hoqst_hpc.clusters.profiles import Profile, load_profile
from hoqst_hpc.errors import checked_integer
from hoqst_hpc.store.common import CommonFolder
from hoqst_hpc.store.files import log_folder
from hoqst_hpc.store.status import Summary
from hoqst_hpc.sweeps.driver import local_workers, run_study, workers_that_fit
from hoqst_hpc.sweeps.kept_pool import KeptPool
from hoqst_hpc.sweeps.plan import Plan
from hoqst_hpc.sweeps.study import Study

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Running:
    """Where and how to run: the keywords of `run_study`."""

    profile: str | os.PathLike[str] | Profile | Client = "local"
    workers: int | None = None
    overwrite: bool = False
    retry_failed: bool = False
    progress: bool = True


class Rounds:
    """`computed` counts the points that all rounds have solved."""

    def __init__(self, pool: KeptPool, progress: bool) -> None:
        self._pool, self._progress = pool, progress
        self.computed = 0

    def run(self, study: Study, store: Path, **keywords: bool) -> Summary:
        summary = run_study(study, store, profile=self._pool, progress=self._progress, **keywords)
        self.computed += summary.computed
        return summary

    def say(self, line: str) -> None:
        if self._progress:
            with contextlib.suppress(OSError):  # a closed terminal must not end the run
                print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def rounds_for(plan: Plan, store: Path, running: Running) -> Iterator[Rounds]:
    """Lend rounds for points like those of `plan`. The workers' logs go beside `store`."""
    profile, workers = running.profile, running.workers
    if isinstance(profile, str | os.PathLike):
        profile = load_profile(profile)
    if workers is not None:
        workers = checked_integer(workers, "workers", minimum=1)
    if isinstance(profile, Profile) and profile.scheduler in ("local", "serial"):
        workers = local_workers(profile, workers, plan)
    elif isinstance(profile, Profile):
        workers = workers_that_fit(profile, workers, plan, sys.maxsize)
    store = Path(os.path.realpath(store))
    start = functools.partial(open_pool, profile, workers, log_folder(store))
    with contextlib.closing(KeptPool(start, CommonFolder(store))) as pool:
        yield Rounds(pool, running.progress)
    pool.common.remove()

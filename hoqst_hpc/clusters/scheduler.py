"""The dask scheduler of one run. It lives in the driver, behind keys made for that run."""

import contextlib
import dataclasses
import importlib.util
import logging
import os
import socket
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import dask
from distributed import Client, LocalCluster, Security
from tornado.ioloop import PeriodicCallback

from hoqst_hpc.clusters.keywords import SCHEDULER_OPTIONS
from hoqst_hpc.clusters.profiles import LOOPBACK, Profile
from hoqst_hpc.clusters.silence import SilenceWatch
from hoqst_hpc.clusters.ticket import Ticket
from hoqst_hpc.errors import HoqstWarning, RunError

_DASK_SETTINGS = {
    # A solver may hold the interpreter lock for hours, so SilenceWatch takes the place of this.
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",  # it only measures its own delay
    # The first worker to join is given all tasks, and the others wait until they can take some.
    "distributed.scheduler.work-stealing-interval": "100ms",
}
# If building a few models has imported one of these here, it would do so in every worker.
_FOR_MODELS = ("scipy.interpolate", "scipy.special")


@dataclasses.dataclass(frozen=True)
class WorkerView:
    """One connected worker. It is busy while it has a task, or a result not yet fetched."""

    name: str
    busy: bool
    executing: tuple[str, ...]

    @property
    def job(self) -> str:
        """The name of the job that the worker belongs to."""
        return self.name.partition("@")[0]


@dataclasses.dataclass(frozen=True)
class Scheduler:
    """A running scheduler with the driver's client."""

    cluster: Any
    client: Client
    silence: SilenceWatch

    @property
    def address(self) -> str:
        """Where workers connect."""
        return str(self.cluster.scheduler.contact_address or self.cluster.scheduler.address)

    def ticket(self, **details: Any) -> Ticket:
        """Return what a worker needs to join."""
        security = self.cluster.security
        libraries = (sys.prefix, sys.base_prefix)
        folders = [os.path.abspath(folder) for folder in sys.path]
        return Ticket(
            address=self.address,
            certificate=security.tls_worker_cert if security.require_encryption else None,
            key=security.tls_worker_key if security.require_encryption else None,
            # The user's own modules: their functions reach the workers by name.
            module_path=[folder for folder in folders if not folder.startswith(libraries)],
            pulse_seconds=self.silence.pulse_seconds,
            libraries=[name for name in _FOR_MODELS if name in sys.modules],
            **details,
        )

    def warn_of_silent_workers(self) -> None:
        """Say whose tasks were moved since the last call, and why."""
        while self.silence.notices:
            warnings.warn(self.silence.notices.popleft(), HoqstWarning, stacklevel=2)

    def workers(self) -> list[WorkerView]:
        """Return the workers that are connected now."""

        async def look() -> list[WorkerView]:
            return [
                WorkerView(
                    name=str(worker.name),
                    busy=bool(worker.processing or worker.has_what),
                    executing=tuple(str(task.key) for task in worker.executing),
                )
                for worker in self.cluster.scheduler.workers.values()
            ]

        views: list[WorkerView] = self.cluster.sync(look)
        return views


def _log_quietly(loop: object, context: Mapping[str, Any]) -> None:
    logging.getLogger(__name__).debug(context["message"], exc_info=context.get("exception"))


async def _watch(scheduler: Any, profile: Profile) -> SilenceWatch:
    watch = SilenceWatch(scheduler, profile.silence_timeout)
    # The scheduler stops these as it closes. One that is overdue is not called twice.
    scheduler.periodic_callbacks["hoqst-silence"] = ticking = PeriodicCallback(watch.tick, 1000)
    ticking.start()
    return watch


def cluster_network(profile: Profile, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return where a scheduler listens for other nodes: on one address, never on all."""
    given = settings.get("scheduler_options", {})
    # A dashboard address in jobqueue.yaml must not open a port that the profile does not ask for.
    options = {key: given[key] for key in SCHEDULER_OPTIONS if key in given}
    if "host" in options or "interface" in options:
        return options
    if "interface" in settings:
        return options | {"interface": settings["interface"]}
    return options | {"host": profile.host or socket.gethostname()}


@contextlib.contextmanager
def run_scheduler(profile: Profile, network: Mapping[str, Any]) -> Iterator[Scheduler]:
    """Run a scheduler that listens where `network` says: a `host` or an `interface`."""
    settings: dict[str, Any] = dict(_DASK_SETTINGS)
    if not profile.dashboard:
        # dask opens an HTTP port regardless; this leaves it nothing to serve.
        settings["distributed.scheduler.http.routes"] = []
    elif not importlib.util.find_spec("bokeh"):
        raise profile.error("the dashboard needs bokeh: `pip install bokeh`.", "dashboard")
    options = {
        "host": None,
        "port": 0,
        "dashboard": bool(profile.dashboard),
        "dashboard_address": profile.dashboard or f"{profile.host or LOOPBACK}:0",
        **network,
    }
    with contextlib.ExitStack() as stack:
        with dask.config.set(settings):
            try:
                cluster: Any = LocalCluster(
                    n_workers=0,  # they are started from outside
                    scheduler_kwargs=options,
                    security=Security.temporary() if profile.tls else Security(False),
                    protocol="tls://" if profile.tls else "tcp://",
                    silence_logs=logging.CRITICAL,
                )
            except (RuntimeError, ValueError) as error:
                place = options["host"] or options["interface"]
                raise RunError(
                    f"The driver cannot listen on {place}: {error.__cause__ or error}. Set `host` "
                    "or `interface` in the profile to one that this machine has."
                ) from None
            stack.enter_context(cluster)
            # dask abandons coroutines as it closes; their tracebacks would bury the real message.
            cluster.loop.asyncio_loop.set_exception_handler(_log_quietly)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        if profile.dashboard:
            server = cluster.scheduler.http_server
            print(f"Dashboard: http://{server.address}:{server.port}/status", file=sys.stderr)
        yield Scheduler(cluster, client, cluster.sync(_watch, cluster.scheduler, profile))

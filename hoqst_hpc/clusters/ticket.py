"""What a driver hands its workers: where to connect, with which keys, and what to expect."""

import dataclasses
import json
import os
import tempfile
import time
from pathlib import Path

from hoqst_hpc.errors import RunError

WORKER_MODULE = "hoqst_hpc.clusters.worker"
# In a job's environment: when its script began, and the file by which a driver says that it has
# computed something.
JOB_BEGAN, PROGRESS_FILE = "HOQST_JOB_BEGAN", "HOQST_PROGRESS_FILE"
# In the scheduler's metadata: the names of the workers that were dropped for their silence.
DISMISSED = "hoqst-dismissed"


def seconds_in_job() -> float:
    """Return for how long this job's script has run."""
    began = os.environ.get(JOB_BEGAN, "")
    return max(0, time.time() - int(began)) if began.isdecimal() else 0


@dataclasses.dataclass(frozen=True)
class Ticket:
    """It holds the run's private key, so it travels through a pipe or in a private file."""

    address: str
    certificate: str | None
    key: str | None
    module_path: list[str]
    processes: int = 1
    installation: dict[str, str] = dataclasses.field(default_factory=dict)
    arguments: list[str] = dataclasses.field(default_factory=list)
    pulse_seconds: float = 10
    leave_after_seconds: float | None = None
    libraries: list[str] = dataclasses.field(default_factory=list)  # that tasks will import

    def to_line(self) -> bytes:
        """Return the ticket as one line of JSON."""
        return json.dumps(dataclasses.asdict(self)).encode() + b"\n"

    @classmethod
    def from_line(cls, line: bytes) -> "Ticket":
        """Read a ticket, whichever fields another version has: the worker must get to say so."""
        values = json.loads(line)
        known = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in values.items() if name in known})

    def write(self, folder: Path) -> Path:
        """Save the ticket in a new file that only its owner can read."""
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor, name = tempfile.mkstemp(prefix="keys-", suffix=".json", dir=folder)
            with os.fdopen(descriptor, "wb") as file:
                file.write(self.to_line())
        except OSError as error:
            raise RunError(f"Cannot write the run's keys in {folder} ({error.strerror}).") from None
        return Path(name)

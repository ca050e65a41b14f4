"""The commands of SLURM and PBS: submit a script, ask about jobs, cancel them."""

import abc
import dataclasses
import enum
import os
import re
import shutil
import subprocess
import textwrap
from collections.abc import Collection, Sequence
from pathlib import Path

from hoqst_hpc.errors import RunError

_COMMAND_SECONDS = 50


class State(enum.Enum):
    """Where a job stands. A stuck job waits for something that will never come."""

    WAITING = enum.auto()
    STUCK = enum.auto()
    RUNNING = enum.auto()
    ENDING = enum.auto()
    ENDED = enum.auto()
    FAILED = enum.auto()


@dataclasses.dataclass(frozen=True)
class Report:
    """A job's state, with the batch system's own words for it."""

    state: State
    words: str = ""


class Queue(abc.ABC):
    """A batch system. Every failure is a RunError that quotes it."""

    name: str
    submit_command: str
    status_command: str
    cancel_command: str

    def require(self) -> None:
        """Check that the commands exist here."""
        for command in (self.submit_command, self.status_command, self.cancel_command):
            if not shutil.which(command):
                raise RunError(
                    f"`{command}` was not found. This profile needs {self.name}: run on the "
                    "cluster's login node, load its module, or use --profile local."
                )

    def submission(self, script: Path, *options: str) -> list[str]:
        """Return the command that submits a script from its own folder."""
        # SLURM reads % and \ in the folder's name as a pattern, and then cannot open its output.
        # The script writes its log itself, so only the batch system's remarks are lost.
        if re.search(r"[%\\]", str(script.parent.resolve())):
            options += ("-o", os.devnull, "-e", os.devnull)
        # Only the plain file name is passed: some sites wrap these commands in a shell.
        return [self.submit_command, *options, script.name]

    def submit(self, script: Path, *options: str) -> str:
        """Submit a script, and return the job's id."""
        answer = _run(self.submission(script, *options), script.parent)
        job_id = self._job_id(answer.stdout)
        if answer.returncode or job_id is None:
            raise self._rejection(script, answer)
        return job_id

    @abc.abstractmethod
    def rehearse(self, script: Path) -> None:
        """Find out, without running it, whether a script would be rejected."""

    @abc.abstractmethod
    def reports(self, job_ids: Collection[str]) -> dict[str, Report]:
        """Return a report on each job; one that the system has forgotten has ended."""

    def cancel(self, job_ids: Collection[str]) -> None:
        """Cancel jobs. That some have ended already is no error."""
        if job_ids:
            _run([self.cancel_command, *job_ids])

    @abc.abstractmethod
    def _job_id(self, output: str) -> str | None:
        """Find the id among whatever else the site prints."""

    def _rejection(self, script: Path, answer: subprocess.CompletedProcess[str]) -> RunError:
        return RunError(
            f"{self.name} rejected the job:\n{_quoted(answer)}\n"
            f"Change the profile to suit. The script is {script}"
        )

    def _silence(self, answer: subprocess.CompletedProcess[str]) -> RunError:
        return RunError(f"`{self.status_command}` failed:\n{_quoted(answer)}")


class Slurm(Queue):
    """SLURM, without `sacct`, which many sites lack."""

    name = "SLURM"
    submit_command = "sbatch"
    status_command = "squeue"
    cancel_command = "scancel"

    _ENDED = ("COMPLETED", "CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "TIMEOUT")
    _FAILED = ("FAILED", "OUT_OF_MEMORY", "DEADLINE")
    _HOPELESS = re.compile(
        r"PartitionTimeLimit|PartitionConfig|BadConstraints|Invalid(Account|QOS)|NeverSatisfied"
        r"|Max\w+PerJob|launch.failed"
    )

    def rehearse(self, script: Path) -> None:
        answer = _run(self.submission(script, "--test-only"), script.parent)
        # Nodes that are down come back, and a real job would wait for them.
        if answer.returncode and not re.search(r"down, drained|inactive or drain", answer.stderr):
            raise self._rejection(script, answer)

    def reports(self, job_ids: Collection[str]) -> dict[str, Report]:
        options = ["--noheader", "--states=all", "--format=%i|%T|%r", f"--jobs={','.join(job_ids)}"]
        answer = _run([self.status_command, *options])
        if answer.returncode and "Invalid job id" not in answer.stderr:
            raise self._silence(answer)
        rows = re.findall(r"^\s*(\d+)\|(\w+)\|(.*)$", answer.stdout, re.MULTILINE)
        found = {job_id: self._report(state, reason) for job_id, state, reason in rows}
        return {job_id: found.get(job_id, Report(State.ENDED)) for job_id in job_ids}

    def _report(self, state: str, reason: str) -> Report:
        if state in self._ENDED + self._FAILED:
            return Report(State.ENDED if state in self._ENDED else State.FAILED, state)
        if state in ("RUNNING", "COMPLETING"):
            return Report(State.RUNNING if state == "RUNNING" else State.ENDING)
        waiting = State.STUCK if self._HOPELESS.search(reason) else State.WAITING
        return Report(waiting, "" if reason == "None" else reason)

    def _job_id(self, output: str) -> str | None:
        match = re.search(r"Submitted batch job (\d+)|^(\d+)(?:;\S+)?$", output, re.MULTILINE)
        return (match[1] or match[2]) if match else None


class Pbs(Queue):
    """PBS Professional, OpenPBS and Torque."""

    name = "PBS"
    submit_command = "qsub"
    status_command = "qstat"
    cancel_command = "qdel"

    # qstat's exit status when one of the jobs is unknown (153) or in the history (35).
    _ANSWERED = (0, 35, 153)

    def rehearse(self, script: Path) -> None:
        """PBS has no trial mode, so this submits the job on hold and deletes it."""
        self.cancel([self.submit(script, "-h")])

    def reports(self, job_ids: Collection[str]) -> dict[str, Report]:
        answer = _run([self.status_command, "-f", *job_ids])
        if answer.returncode not in self._ANSWERED:
            raise self._silence(answer)
        # Long values are folded onto lines that start with a tab.
        unfolded = re.sub(r"\n\t(?!\S+ = )", "", answer.stdout)
        # qsub and qstat may spell the server's name differently, so only the number counts.
        _, *parts = re.split(r"^Job Id:\s*(\d+)", unfolded, flags=re.MULTILINE)
        found = dict(zip(parts[::2], parts[1::2], strict=True))
        return {job: self._report(found.get(job.partition(".")[0], "")) for job in job_ids}

    def _report(self, text: str) -> Report:
        attributes = dict(re.findall(r"^\s*(\S+) = (.*)$", text, re.MULTILINE))
        letter, comment = attributes.get("job_state", "F"), attributes.get("comment", "")
        if letter in ("C", "F", "X"):
            return Report(State.ENDED, comment)
        if letter in ("R", "E"):
            return Report(State.RUNNING if letter == "R" else State.ENDING)
        hopeless = re.search("Can Never Run|too many failed attempts", comment)
        return Report(State.STUCK if hopeless else State.WAITING, comment)

    def _job_id(self, output: str) -> str | None:
        match = re.search(r"^(\d+(?:\.[\w.@-]+)?)\s*$", output, re.MULTILINE)
        return match[1] if match else None


def queue_of(scheduler: str) -> Queue:
    """Return the batch system behind a profile's `scheduler`."""
    return Pbs() if scheduler == "pbs" else Slurm()


def _run(command: Sequence[str], folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    # A user's default filters would hide our jobs.
    filters = ("SQUEUE_", "SCANCEL_")
    environment = {name: text for name, text in os.environ.items() if not name.startswith(filters)}
    try:
        # In its own session Ctrl-C cannot stop a submission between sending and printing the id.
        return subprocess.run(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"`{command[0]}` gave no answer in {_COMMAND_SECONDS} s.") from None
    except OSError as error:
        raise RunError(f"`{command[0]}` could not be run: {error}.") from None


def _quoted(answer: subprocess.CompletedProcess[str]) -> str:
    words = f"{answer.stdout}\n{answer.stderr}".strip() or f"exit status {answer.returncode}"
    return textwrap.indent(words, "    ")

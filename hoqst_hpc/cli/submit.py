"""`hoqst submit`: the same run as `hoqst run`, as a batch job that outlives the login shell."""

import os
import sys
from pathlib import Path

from hoqst_hpc.clusters.driver_job import DriverJob
from hoqst_hpc.clusters.profiles import load_profile


def submit(
    file: str | Path, out: str | Path, profile: str | Path, dry_run: bool, run_arguments: list[str]
) -> int:
    """Submit the run and print its job id, or print the job scripts; return the exit status."""
    loaded = load_profile(profile)
    # The job runs in this folder, so names keep their meaning; "./" keeps one from being an option.
    workflow = os.path.join(".", file) if str(file).startswith("-") else str(file)
    arguments = [workflow, f"--out={out}", f"--profile={loaded.path}", *run_arguments]
    job = DriverJob(loaded, arguments, logs=Path(f"{Path(out)}.logs"))
    if dry_run:
        print("\n".join(f"# ==== {name} ====\n{text}" for name, text in job.preview().items()))
        return 0
    job_id, log = job.submit()
    print(job_id)
    print(f"Submitted. You can log out; the driver's log is {log}", file=sys.stderr)
    return 0

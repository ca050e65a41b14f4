"""Whole commands, by the wall clock: `hoqst --help`, and the README's witness job.

Usage: python scripts/benchmarks/commands.py
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

HOQST = Path(sys.executable).with_name("hoqst")


def run(*arguments: str, **environment: str) -> tuple[float, float]:
    """Return the seconds, and the largest memory of any one process in MB."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with tempfile.TemporaryDirectory() as folder:
        began, peak = time.perf_counter(), 0
        command = psutil.Popen(
            [HOQST, *arguments], cwd=folder, env=os.environ | environment, **quiet
        )
        while command.poll() is None:
            if time.perf_counter() - began > 1:
                with contextlib.suppress(psutil.NoSuchProcess):
                    family = [command, *command.children(recursive=True)]
                    peak = max(peak, *(process.memory_info().rss for process in family))
                time.sleep(0.1)
            time.sleep(0.005)
        if command.returncode:
            sys.exit(f"hoqst {' '.join(arguments)} failed")
        return time.perf_counter() - began, peak / 1e6


if __name__ == "__main__":
    witness = "run", "witness_ptre", "--out", "witness.zarr"
    print(f"hoqst --help: {sorted(run('--help')[0] for _ in range(5))[2]:.2f} s (median of 5)")
    with tempfile.TemporaryDirectory() as cache:
        cold = run(*witness, NUMBA_CACHE_DIR=cache)
        warm = sorted(run(*witness, NUMBA_CACHE_DIR=cache) for _ in range(3))[1]
    print("witness, compiling the kernels: {:.1f} s, {:.0f} MB".format(*cold))
    print("witness: {:.1f} s, {:.0f} MB (median of 3)".format(*warm))

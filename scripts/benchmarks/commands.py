"""Whole processes: `hoqst --help`, a script's first solve, and the README's witness job.

Usage: python scripts/benchmarks/commands.py [--quick]

`--quick` leaves out the witness job.
"""

import contextlib
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

HOQST = Path(sys.executable).with_name("hoqst")
FIRST_SOLVE = """
import time
import hoqst_hpc as hq

model = hq.Model("-a(s)*(X0 + X1) - b(s)*Z0*Z1", "++", {duration}, {noise}, schedule="dwave-two")
first = hq.solve(model, "{equation}").solve_seconds.item()
print(time.process_time(), first, hq.solve(model, "{equation}").solve_seconds.item())
"""
OHMIC = 'hq.Noise("Z", hq.Ohmic(1.2e-4, 4, 12))'
# For each equation, the duration in ns and the noise.
MODELS = {
    "ame": (100, OHMIC),
    "lindblad": (100, 'hq.Noise("Z", hq.Lindblad(1e-3))'),
    "schrodinger": (100, "[]"),
    "redfield": (10, OHMIC),
}


def first_solve(equation: str) -> tuple[float, ...]:
    """Return a new process's CPU time up to its first result, and `solve_seconds` of two solves."""
    duration, noise = MODELS[equation]
    program = FIRST_SOLVE.format(equation=equation, duration=duration, noise=noise)
    command = [sys.executable, "-W", "ignore", "-c", program]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return tuple(map(float, printed.split()))


def children_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def run(*arguments: str, **environment: str) -> tuple[float, float, float]:
    """Return the wall time, the CPU time of all processes, and the largest memory of one in MB."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with tempfile.TemporaryDirectory() as folder:
        began, spent, peak = time.perf_counter(), children_seconds(), 0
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
        return time.perf_counter() - began, children_seconds() - spent, peak / 1e6


if __name__ == "__main__":
    witness = "run", "witness_ptre", "--out", "witness.zarr"
    print(f"hoqst --help: {sorted(run('--help')[0] for _ in range(5))[2]:.2f} s (median of 5)")
    report = "first solve, {}: {:.2f} s of CPU (median of 3); solve_seconds {:.3f}, then {:.3f}"
    for equation in MODELS:
        first_solve(equation)  # fills the cache
        print(report.format(equation, *sorted(first_solve(equation) for _ in range(3))[1]))
    if "--quick" in sys.argv:
        sys.exit()
    with tempfile.TemporaryDirectory() as cache:
        cold = run(*witness, NUMBA_CACHE_DIR=cache)
        warm = sorted(run(*witness, NUMBA_CACHE_DIR=cache) for _ in range(3))[1]
    print("witness, compiling the kernels: {:.1f} s, {:.1f} s of CPU, {:.0f} MB".format(*cold))
    print("witness: {:.1f} s, {:.1f} s of CPU, {:.0f} MB (median of 3)".format(*warm))

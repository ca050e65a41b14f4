"""The speed of the Redfield equation, the CGME and the ULE, and how it scales with time.

Usage: python scripts/benchmarks/memory_equations.py [--quick]

Each solve runs on one thread in a new process, so it pays for its own bath tables. The times are
CPU times of `solve`, without imports. The error is the largest difference in the final density
matrix from a solve with a tolerance 100 times smaller.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import xarray as xr
from comparison import ising_chain
from threadpoolctl import threadpool_limits

from hoqst_hpc import Model, Noise, Ohmic, solve


class Run(NamedTuple):
    seconds: float
    megabytes: float
    rho: np.ndarray


def tutorial_qubit(duration: float, eta: float, lamb_shift: bool) -> Model:
    noise = Noise("Z0", Ohmic(eta, 4, 16), lamb_shift)
    return Model("-(1 - s)*X0/2 - s*Z0/2", "+", duration, noise, energy_unit="rad/ns")


def chain(qubits: int, duration: float) -> Model:
    driver, bonds = ising_chain(qubits)
    noise = Noise("Z", Ohmic(1.2e-4, 4, 12))
    hamiltonian = f"-a(s)*({driver}) - b(s)*({bonds})"
    return Model(hamiltonian, "+" * qubits, duration, noise, schedule="dwave-two")


def _timed(build, arguments: tuple, equation: str, options: dict) -> Run:
    model = build(*arguments)
    xr.Dataset({"x": ("t", [0.0])}, {"t": [0.0]})  # the first dataset imports dask
    with threadpool_limits(1):
        start = time.process_time()
        rho = solve(model, equation, positivity="ignore", **options).rho.values
        seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Run(seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), rho)


def timed(build, arguments: tuple, equation: str, **options: float) -> Run:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, build, arguments, equation, options).result()


def report(work: str, target: float, build, arguments: tuple, equation: str, **options) -> Run:
    run = timed(build, arguments, equation, **options)
    error = np.abs(run.rho - timed(build, arguments, equation, tolerance=1e-8, **options).rho).max()
    print(f"| {work} | {run.seconds:.2f} s | {target:g} s | {run.megabytes:.0f} MB | {error:.0e} |")
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="evolve the chains a tenth as long")
    duration = 100 if parser.parse_args().quick else 1000

    print("| work | time | target | peak memory | error |\n|---|---|---|---|---|")
    report("Redfield, 1 qubit, 60 ns", 1, tutorial_qubit, (60, 1e-4, True), "redfield")
    report(
        "CGME, 1 qubit, 60 ns", 1, tutorial_qubit, (60, 1e-4, False), "cgme", coarse_graining_time=2
    )
    report("ULE, 1 qubit, 20 ns", 1, tutorial_qubit, (20, 1e-3, True), "ule")
    work = f"Redfield, chain of 4, {duration} ns"
    longest = report(work, 0.06 * duration, chain, (4, duration), "redfield")

    print(f"\n| work | {duration // 10} ns | {duration} ns | ratio (target: 12) | peak memory |")
    print("|---|---|---|---|---|")
    for equation, qubits in (("redfield", 4), ("cgme", 2), ("ule", 2)):
        short = timed(chain, (qubits, duration / 10), equation)
        long = longest if qubits == 4 else timed(chain, (qubits, duration), equation)
        print(
            f"| {equation}, chain of {qubits} | {short.seconds:.2f} s | {long.seconds:.2f} s "
            f"| {long.seconds / short.seconds:.1f} "
            f"| {short.megabytes:.0f} MB, {long.megabytes:.0f} MB |"
        )


if __name__ == "__main__":
    main()

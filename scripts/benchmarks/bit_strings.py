"""Anneals with every qubit in the polaron frame, solved on bit strings: CPU time and peak memory.

Usage: python scripts/benchmarks/bit_strings.py [ROW ...]

The peak is that of the whole process, so name one row to measure its own.
"""

import itertools
import resource
import sys
import time
import warnings

import numpy as np

import hoqst_hpc as hq

NOISE = hq.Noise("Z", hq.HybridOhmic(2.5e-3, 4, 25, 8), polaron=True, lamb_shift=False)


def ferromagnet(qubits: int) -> hq.Ising:
    return hq.Ising({}, dict.fromkeys(itertools.combinations(range(qubits), 2), -1 / qubits))


def spin_glass(qubits: int) -> hq.Ising:
    """All pairs are coupled, and no two flips have the same frequency."""
    random = np.random.default_rng(1)
    pairs = itertools.combinations(range(qubits), 2)
    fields = {qubit: random.normal(0, 0.1) for qubit in range(qubits)}
    return hq.Ising(fields, {pair: random.normal(0, 0.5 / qubits**0.5) for pair in pairs})


SMOOTH = hq.Schedule.builtin("dwave-two")
# At a tight tolerance a table needs a step for every row or two, wherever the qubits flip.
GRID = np.linspace(0, 1, 1001)
TABLE = hq.Schedule.from_table(GRID, SMOOTH.a(GRID), SMOOTH.b(GRID))

# The problem, its qubits, the s at which the anneal turns, the ns each way, tolerance and schedule.
ROWS = {
    "ferromagnet_10": (ferromagnet, 10, 0.4, 1000, 1e-6, SMOOTH),
    "ferromagnet_16": (ferromagnet, 16, 0.4, 1000, 1e-4, SMOOTH),
    "ferromagnet_16_table": (ferromagnet, 16, 0.36, 1000, 1e-6, TABLE),
    "spin_glass_16": (spin_glass, 16, 0.4, 1000, 1e-4, SMOOTH),
    "spin_glass_20": (spin_glass, 20, 0.55, 10, 1e-3, SMOOTH),
}


def run(name: str) -> None:
    make, qubits, turn, duration, tolerance, schedule = ROWS[name]
    began = time.process_time()
    stages = [hq.Stage(duration, {"s": (1, turn)}), hq.Stage(duration, {"s": (turn, 1)})]
    start = "0" * (qubits - 5) + "1" * 5
    model = hq.Model(make(qubits).hamiltonian, start, stages, NOISE, schedule=schedule)
    built = time.process_time()
    spin = hq.solve(model, "pauli", {"Z": "Z0"}, tolerance=tolerance).Z.item()
    solved = time.process_time()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{name}: built in {built - began:.1f} s, solved in {solved - built:.1f} s, "
        f"{peak:.2f} GB, ⟨Z0⟩ = {spin:.6f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hq.HoqstWarning)
    for row in sys.argv[1:] or ROWS:
        run(row)

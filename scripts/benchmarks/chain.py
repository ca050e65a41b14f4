"""The paper's benchmark: the AME on the alternating-sectors chain, beside QuTiP's `brmesolve`.

Usage: python scripts/benchmarks/chain.py [--quick] [--limit SECONDS] [--search] [--figure FILE]

Needs the extra `bench`. Both programs run on one thread, and the times are CPU times.

QuTiP's secular cut-off is relative to the smallest gap, so its equation departs from ours once the
two ground states are degenerate, late in the anneal. Its error is therefore measured half way,
where the equations agree; ours is measured at the end. Both are against a solve at 1e-9.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from comparison import Timing, fastest, forget_models, ising_chain, on_qubit, qutip_chain, timed
from threadpoolctl import threadpool_limits

import hoqst_hpc as hq

DURATION, BATH = 100.0, (1.2e-4, 4, 12)
# What --search finds quickest at an error of about 1e-6.
QUTIP_METHOD, QUTIP_TOLERANCE = "adams", 1e-9
SEARCHED = dict.fromkeys(("adams", "lsoda", "vern7", "vern9", "dop853"), (1e-7, 1e-8, 1e-9))


def chain(qubits: int, duration: float = DURATION) -> hq.Model:
    forget_models()
    driver, bonds = ising_chain(qubits)
    noise = hq.Noise("Z", hq.Ohmic(*BATH), lamb_shift=False)
    hamiltonian = f"-a(s)*({driver}) - b(s)*({bonds})"
    return hq.Model(hamiltonian, "+" * qubits, duration, noise, schedule="dwave-two")


def start_up() -> None:
    warnings.simplefilter("ignore", hq.HoqstWarning)
    hq.solve(chain(2), "ame")
    threadpool_limits(1)  # after the solve, which loads every BLAS


def ours(qubits: int, duration: float = DURATION) -> tuple[Timing, np.ndarray]:
    """Return the timing, and the reference state half way."""
    half_way, final = hq.solve(chain(qubits, duration), "ame", samples=3, tolerance=1e-9).rho[1:]
    timing = timed(lambda: hq.solve(chain(qubits, duration), "ame").rho.values, final.values)
    return timing, half_way.values


def qutip_states(qubits: int, method: str, tolerance: float):
    """Yield the time and the state after each tenth of a nanosecond."""
    import qutip
    from qutip.core.blochredfield import SpectraCoefficient

    # Arrays become compiled cubic splines, which QuTiP evaluates without calling Python.
    s, omega = np.linspace(0, 1, 8001), np.linspace(-1000, 1000, 200_001)
    schedule, (driver, bonds) = hq.Schedule.builtin("dwave-two"), qutip_chain(qubits)
    terms = [[-2 * np.pi * driver, schedule.a(s)], [-2 * np.pi * bonds, schedule.b(s)]]
    spectrum = SpectraCoefficient(qutip.coefficient(hq.Ohmic(*BATH).spectrum(omega), tlist=omega))
    solver = qutip.BRSolver(
        qutip.QobjEvo(terms, tlist=DURATION * s),
        [(on_qubit(qutip.sigmaz(), i, qubits), spectrum) for i in range(qubits)],
        sec_cutoff=1e-3,
        options={"method": method, "atol": tolerance, "rtol": tolerance, "nsteps": 10**8},
    )
    plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
    solver.start(qutip.tensor([plus] * qubits).proj(), 0)
    for t in np.linspace(0, DURATION, 1001)[1:]:
        yield t, solver.step(t).full()


def theirs(qubits: int, half_way: np.ndarray, limit: float) -> tuple[Timing, bool]:
    """Return the timing, and whether the solve finished within `limit` seconds."""
    began, error = time.process_time(), np.nan
    for t, rho in qutip_states(qubits, QUTIP_METHOD, QUTIP_TOLERANCE):
        if t == DURATION / 2:
            error = np.abs(rho - half_way).max()
        if time.process_time() - began > limit:
            break
    setting = "" if t == DURATION else f"stopped at {t:g} ns"
    return Timing(time.process_time() - began, error, setting), t == DURATION


def large(qubits: int, levels: int | None) -> tuple[float, float, float, float]:
    """Return the seconds, the peak memory in GB, the success probability and its doubt."""
    start_up()
    began = time.process_time()
    success = {"P": hq.Probability(["0" * qubits, "1" * qubits])}
    result = hq.solve(chain(qubits), "ame", success, levels=levels)
    doubt = float(result.lost_population + result.truncation_error) if levels else 0.0
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
    return time.process_time() - began, gigabytes, float(result.P), doubt


def draw(series: dict[str, dict[int, float]], file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, points in series.items():
        if points:
            style = "^" if "unfinished" in label else "o-"
            colour = "C1" if "QuTiP" in label else "C2" if "20" in label else "C0"
            axes.semilogy(
                *zip(*sorted(points.items()), strict=True), style, color=colour, label=label
            )
    axes.set(xlabel="qubits N", ylabel="run time (s)", title="Alternating-sectors chain, 100 ns")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    figure.savefig(file, dpi=110)


def search() -> None:
    def half_way(method: str, tolerance: float) -> np.ndarray:
        return next(rho for t, rho in qutip_states(3, method, tolerance) if t == DURATION / 2)

    reference = ours(3)[1]
    for method, tolerances in SEARCHED.items():
        print(fastest(half_way, reference, {method: tolerances}), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small chains: under two minutes")
    parser.add_argument("--limit", type=float, default=3600, help="seconds for one QuTiP solve")
    parser.add_argument("--search", action="store_true", help="compare QuTiP's integrators, N = 3")
    parser.add_argument("--figure", default="chain_benchmark.png")
    arguments = parser.parse_args()
    began = time.process_time()
    start_up()
    print(f"Imports, and loading the kernels: {time.process_time() - began:.1f} s, once.\n")
    if arguments.search:
        return search()

    full, truncated, other, unfinished = {}, {}, {}, {}
    # These come first, because a new process starts with its parent's peak of memory.
    print("| N | levels | time | memory | P_up + P_down | lost or in doubt |\n" + "|---" * 6 + "|")
    runs = (
        [(6, 20)]
        if arguments.quick
        else [(6, None), (7, None), *((n, 20) for n in (6, 7, 10, 12, 14))]
    )
    for qubits, levels in runs:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, gigabytes, success, doubt = pool.submit(large, qubits, levels).result()
        (truncated if levels else full)[qubits] = seconds
        cells = qubits, levels or "all", f"{seconds:.1f} s", f"{gigabytes:.2f} GB", f"{success:.7f}"
        print("| " + " | ".join(map(str, cells)) + f" | {doubt:.0e} |", flush=True)

    print("\n| N | hoqst-hpc | QuTiP | ratio |\n|---|---|---|---|")
    for qubits in (2, 3) if arguments.quick else (2, 3, 4, 5):
        own, half_way = ours(qubits)
        peer, finished = theirs(qubits, half_way, 60 if arguments.quick else arguments.limit)
        full[qubits] = own.seconds
        (other if finished else unfinished)[qubits] = peer.seconds
        ratio = f"{'' if finished else 'over '}{peer.seconds / own.seconds:,.0f}"
        print(f"| {qubits} | {own} | {peer} | {ratio} |", flush=True)

    short, long = ours(4)[0], ours(4, 5000)[0]
    print(f"\nN = 4: 5 µs takes {long}, {long.seconds / short.seconds:.2f} times 100 ns.")

    labels = "QuTiP", "QuTiP, unfinished", "hoqst-hpc, all levels", "hoqst-hpc, 20 levels"
    draw(dict(zip(labels, (other, unfinished, full, truncated), strict=True)), arguments.figure)
    return None


if __name__ == "__main__":
    main()

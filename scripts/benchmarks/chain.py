"""The paper's benchmark: the AME on the alternating-sectors chain, beside QuTiP's `brmesolve`.

Usage: python scripts/benchmarks/chain.py [--quick] [--schedule FILE] [--peers FILE] [--figure FILE]

Needs the extra `bench`. Both programs run on one thread, and the times are CPU times.
A random instance stands beside the chain, and with `--schedule` so does a vendor's table.
`--only tables` sets such tables against the built-in schedule, and needs no QuTiP.

QuTiP's secular cut-off is relative to the smallest gap, so its equation departs from ours once the
two ground states are degenerate, late in the anneal. Its error is therefore measured half way,
where the equations agree; ours is measured at the end. Both are against a solve at 1e-9.
"""

import argparse
import functools
import itertools
import math
import multiprocessing
import resource
import sys
import time
import warnings
import zlib
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from comparison import Remembered, Timing, add_peers_option, fastest, forget_models, on_qubit, timed
from threadpoolctl import threadpool_limits

import hoqst_hpc as hq

DURATION, BATH = 100.0, (1.2e-4, 4, 12)
# QuTiP's options: its defaults (adams, rtol 1e-6, atol 1e-8), and what --search finds quickest at
# an error of about 1e-6.
SETTINGS = {"default": {}, "matched": {"method": "adams", "atol": 1e-9, "rtol": 1e-9}}
UNFINISHED = "stopped"
SEARCHED = dict.fromkeys(("adams", "lsoda", "vern7", "vern9", "dop853"), (1e-7, 1e-8, 1e-9))


class Instance(NamedTuple):
    """An anneal of Σ weight Z…Z, with a weight for each tuple of qubits."""

    name: str
    qubits: int
    weights: dict[tuple[int, ...], float]
    table: Path | None = None

    def schedule(self) -> hq.Schedule:
        return hq.read_schedule(self.table) if self.table else hq.Schedule.builtin("dwave-two")

    def model(self, schedule: hq.Schedule, duration: float = DURATION) -> hq.Model:
        forget_models()
        driver = " + ".join(f"X{i}" for i in range(self.qubits))
        terms = ("*".join([f"({w})", *(f"Z{i}" for i in on)]) for on, w in self.weights.items())
        hamiltonian = f"-a(s)*({driver}) + b(s)*({' + '.join(terms)})"
        noise = hq.Noise("Z", hq.Ohmic(*BATH), lamb_shift=False)
        return hq.Model(hamiltonian, "+" * self.qubits, duration, noise, schedule=schedule)


def chain(qubits: int, table: Path | None = None) -> Instance:
    bonds = {(i, i + 1): -(1, 0.5)[i % 2] for i in range(qubits - 1)}
    return Instance(f"chain on {table.name}" if table else "chain", qubits, bonds, table)


def random_instance(qubits: int) -> Instance:
    """Every field and every coupling is drawn evenly from −1 to 1."""
    places = [on for order in (1, 2) for on in itertools.combinations(range(qubits), order)]
    weights = np.random.default_rng(0).uniform(-1, 1, len(places)).round(3).tolist()
    return Instance("random", qubits, dict(zip(places, weights, strict=True)))


def start_up() -> None:
    warnings.simplefilter("ignore", hq.HoqstWarning)
    hq.solve(chain(2).model(chain(2).schedule()), "ame")
    threadpool_limits(1)  # after the solve, which loads every BLAS


def ours(instance: Instance, duration: float = DURATION) -> tuple[Timing, np.ndarray]:
    """Return the timing, and the reference state half way. Reading a table's file is not timed."""

    def solve(schedule: hq.Schedule, **options: float) -> np.ndarray:
        return hq.solve(instance.model(schedule, duration), "ame", **options).rho.values

    half_way, final = solve(instance.schedule(), samples=3, tolerance=1e-9)[1:]
    unused = [instance.schedule() for _ in range(5)]  # a schedule keeps its fit
    return timed(lambda: solve(unused.pop()), final), half_way


def qutip_states(instance: Instance, options: dict):
    """Yield the time and the state after each tenth of a nanosecond."""
    import qutip
    from qutip.core.blochredfield import SpectraCoefficient

    # Arrays become compiled cubic splines, which QuTiP evaluates without calling Python.
    s, omega = np.linspace(0, 1, 8001), np.linspace(-1000, 1000, 200_001)
    schedule, qubits = instance.schedule(), instance.qubits
    z = [on_qubit(qutip.sigmaz(), i, qubits) for i in range(qubits)]
    driver = sum(on_qubit(qutip.sigmax(), i, qubits) for i in range(qubits))
    problem = sum(math.prod((z[i] for i in on), start=w) for on, w in instance.weights.items())
    terms = [[-2 * np.pi * driver, schedule.a(s)], [2 * np.pi * problem, schedule.b(s)]]
    spectrum = SpectraCoefficient(qutip.coefficient(hq.Ohmic(*BATH).spectrum(omega), tlist=omega))
    solver = qutip.BRSolver(
        qutip.QobjEvo(terms, tlist=DURATION * s),
        [(coupling, spectrum) for coupling in z],
        sec_cutoff=1e-3,
        options=options | {"nsteps": 10**8},
    )
    plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
    solver.start(qutip.tensor([plus] * qubits).proj(), 0)
    for t in np.linspace(0, DURATION, 1001)[1:]:
        yield t, solver.step(t).full()


def theirs(instance: Instance, setting: str, half_way: np.ndarray, limit: float) -> Timing:
    """Return the timing, which says so if the solve did not finish within `limit` seconds."""
    import qutip  # noqa: F401  so that the import is not timed

    began, error = time.process_time(), np.nan
    for t, rho in qutip_states(instance, SETTINGS[setting]):
        if t == DURATION / 2:
            error = np.abs(rho - half_way).max()
        if time.process_time() - began > limit:
            break
    note = "" if t == DURATION else f"{UNFINISHED} at {t:g} ns"
    return Timing(time.process_time() - began, error, note)


def large(qubits: int, levels: int | None) -> tuple[float, float, float, float]:
    """Return the seconds, the peak memory in GB, the success probability and its doubt."""
    start_up()
    began = time.process_time()
    success = {"P": hq.Probability(["0" * qubits, "1" * qubits])}
    result = hq.solve(chain(qubits).model(chain(qubits).schedule()), "ame", success, levels=levels)
    doubt = float(result.lost_population + result.truncation_error) if levels else 0.0
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
    return time.process_time() - began, gigabytes, float(result.P), doubt


def draw(series: dict[str, dict[int, float]], file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, points in sorted(series.items()):
        if points:
            style = "^" if "unfinished" in label else "s--" if "default" in label else "o-"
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
        states = qutip_states(chain(3), {"method": method, "atol": tolerance, "rtol": tolerance})
        return next(rho for t, rho in states if t == DURATION / 2)

    reference = ours(chain(3))[1]
    for method, tolerances in SEARCHED.items():
        print(fastest(half_way, reference, {method: tolerances}), flush=True)


def print_large(quick: bool, series: dict[str, dict[int, float]]) -> None:
    print("| N | levels | time | memory | P_up + P_down | lost or in doubt |\n" + "|---" * 6 + "|")
    runs = [(6, None), (7, None), *((n, 20) for n in (6, 7, 10, 12, 14, 16))]
    for qubits, levels in [(6, 20)] if quick else runs:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, gigabytes, success, doubt = pool.submit(large, qubits, levels).result()
        series[f"hoqst-hpc, {levels or 'all'} levels"][qubits] = seconds
        cells = qubits, levels or "all", f"{seconds:.1f} s", f"{gigabytes:.2f} GB", f"{success:.7f}"
        print("| " + " | ".join(map(str, cells)) + f" | {doubt:.0e} |", flush=True)


def print_comparison(arguments: argparse.Namespace, series: dict[str, dict[int, float]]) -> None:
    """QuTiP takes minutes for each cell, so it runs only where `settings` says."""
    peers, limit = Remembered(arguments.peers), 60 if arguments.quick else arguments.limit
    rows = [(chain(n), SETTINGS if n in (3, 4) else ["matched"]) for n in (2, 3, 4, 5)]
    for qubits in (3, 4):
        others = [chain(qubits, table) for table in arguments.schedule] + [random_instance(qubits)]
        rows += [(instance, ["default"] if qubits == 3 else []) for instance in others]
    print("\n| instance | N | hoqst-hpc | QuTiP, default | ratio | QuTiP, matched | ratio |")
    print("|---" * 7 + "|")
    for instance, settings in rows:
        if arguments.quick and instance.qubits > 3:
            continue
        own, half_way = ours(instance)
        content = f" ({zlib.crc32(instance.table.read_bytes()):08x})" if instance.table else ""
        cells, points = [instance.name, instance.qubits, own], {"hoqst-hpc, all levels": own}
        for setting in SETTINGS:
            if setting not in settings:
                cells += ["", ""]
                continue
            name = f"brmesolve, {instance.name}{content}, {instance.qubits} qubits, {setting}"
            if name in peers.timings and peers.timings[name].setting.startswith(UNFINISHED):
                del peers.timings[name]
            peer = peers.get(name, functools.partial(theirs, instance, setting, half_way, limit))
            is_cut = peer.setting.startswith(UNFINISHED)
            cells += [peer, f"{'over ' * is_cut}{peer.seconds / own.seconds:,.0f}"]
            label = "default tolerances" if setting == "default" else "matched error"
            points[f"QuTiP, {label}{', unfinished' * is_cut}"] = peer
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
        for label, timing in points.items() if instance.name == "chain" else ():
            series[label][instance.qubits] = timing.seconds

    short, long = ours(chain(4))[0], ours(chain(4), 5000)[0]
    print(f"\nN = 4: 5 µs takes {long}, {long.seconds / short.seconds:.2f} times 100 ns.")


def print_tables(tables: list[Path]) -> None:
    """Each cell is the best of five. They take turns, so that all feel a busy machine alike."""

    def seconds(instance: Instance, samples: int | None) -> float:
        schedule, began = instance.schedule(), time.process_time()
        hq.solve(instance.model(schedule), "ame", samples=samples)
        return time.process_time() - began

    columns = [(qubits, samples) for samples in (None, 1001) for qubits in (3, 4)]
    cells = [[(chain(n, table), samples) for n, samples in columns] for table in (None, *tables)]
    best = np.min([[[seconds(*cell) for cell in row] for row in cells] for _ in range(5)], axis=0)
    headings = (
        f"N = {n}" + (f", {samples:,} outputs" if samples else "") for n, samples in columns
    )
    print("\n| schedule | " + " | ".join(headings) + " |\n" + "|---" * 5 + "|")
    for name, row in zip(["built-in", *(table.name for table in tables)], best, strict=True):
        timings = (
            f"{own:.3f} s ({own / plain:.1f}×)" for own, plain in zip(row, best[0], strict=True)
        )
        print(f"| {name} | " + " | ".join(timings) + " |", flush=True)


def table_file(name: str) -> Path:
    try:
        hq.read_schedule(name)
    except hq.HoqstError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return Path(name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--quick", action="store_true", help="small chains, and at most a minute a QuTiP solve")
    add(
        "--only",
        choices=["large", "comparison", "tables"],
        help="print one table, and draw no figure",
    )
    add(
        "--schedule", type=table_file, nargs="+", default=[], metavar="FILE", help="vendors' tables"
    )
    add("--limit", type=float, default=3600, help="seconds for one QuTiP solve")
    add("--search", action="store_true", help="compare QuTiP's integrators, N = 3")
    add("--figure", default="chain_benchmark.png")
    add_peers_option(parser)
    arguments = parser.parse_args()
    began = time.process_time()
    start_up()
    print(f"Imports, and loading the kernels: {time.process_time() - began:.1f} s, once.\n")
    if arguments.search:
        return search()
    series: dict[str, dict[int, float]] = defaultdict(dict)
    # These come first, because a new process starts with its parent's peak of memory.
    if arguments.only in (None, "large"):
        print_large(arguments.quick, series)
    if arguments.only == "tables" or (arguments.schedule and not arguments.only):
        print_tables(arguments.schedule)
    if arguments.only in (None, "comparison"):
        print_comparison(arguments, series)
    return None if arguments.only else draw(series, arguments.figure)


if __name__ == "__main__":
    main()

"""Timing this package and a peer on one problem, at equal measured error."""

import argparse
import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

TARGET_ERROR = 1e-6


class Timing(NamedTuple):
    seconds: float
    error: float
    setting: str = ""

    def __str__(self) -> str:
        setting = f", {self.setting}" if self.setting else ""
        seconds = f"{self.seconds:,.0f}" if self.seconds > 100 else f"{self.seconds:.3g}"
        return f"{seconds} s (error {self.error:.0e}{setting})"


class Remembered:
    """Peers' timings by name. With a file, each is measured once and read from there afterwards."""

    def __init__(self, file: Path | None) -> None:
        self.file = file
        try:
            stored = json.loads(file.read_text("utf-8-sig")) if file and file.exists() else {}
            self.timings = {
                name: Timing(float(seconds), float(error), str(setting))
                for name, (seconds, error, setting) in stored.items()
            }
            self._save()  # so that a bad path shows before a long measurement
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise SystemExit(
                f"cannot keep timings in {file}: {error}. Name another file."
            ) from None

    def get(self, name: str, measure: Callable[[], Timing]) -> Timing:
        if name not in self.timings:
            self.timings[name] = measure()
            self._save()
        return self.timings[name]

    def _save(self) -> None:
        if self.file:
            draft = self.file.with_name(self.file.name + ".part")
            draft.write_text(json.dumps(self.timings, indent=1))
            draft.replace(self.file)


def add_peers_option(parser: argparse.ArgumentParser) -> None:
    text = "a JSON file that keeps the other programs' timings, so that they are not repeated"
    parser.add_argument(
        "--peers", type=lambda name: Path(name).resolve(), metavar="FILE", help=text
    )


def timed(run: Callable[[], np.ndarray], reference: np.ndarray, setting: str = "") -> Timing:
    """Return the best CPU time of up to five runs, or of as many as fit in about two seconds."""
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 2:
        began = time.process_time()
        result = run()
        seconds.append(time.process_time() - began)
    return Timing(min(seconds), float(np.abs(result - reference).max()), setting)


def fastest(
    run: Callable[[str, float], np.ndarray],
    reference: np.ndarray,
    ladders: dict[str, Sequence[float]],
) -> Timing:
    """Return the quickest integrator, each at the loosest tolerance that meets the target error.

    If none meets it, the quickest of their last tries is returned, which favours the peer.
    """
    tries = []
    for method, tolerances in ladders.items():
        for tolerance in tolerances:
            found = timed(
                lambda: run(method, tolerance),  # noqa: B023
                reference,
                f"{method} at {tolerance:.0e}",
            )
            beaten = any(t.error <= TARGET_ERROR and t.seconds < found.seconds for t in tries)
            if found.error <= TARGET_ERROR or beaten:
                break
        tries.append(found)
    return min(tries, key=lambda timing: (timing.error > TARGET_ERROR, timing.seconds))


def forget_models() -> None:
    """Empty the caches of parsed and analysed models, so that a repeated run pays in full."""
    from hoqst_hpc.model import binding, expressions, formula, knots, model, operators, time_matrix

    for module in (binding, expressions, formula, knots, model, operators, time_matrix):
        for value in vars(module).values():
            if hasattr(value, "cache_clear"):
                value.cache_clear()


def ising_chain(qubits: int) -> tuple[str, str]:
    """Return the driver and the alternating-sectors chain as Pauli expressions."""
    bonds = " + ".join(f"{(1, 0.5)[i % 2]}*Z{i}*Z{i + 1}" for i in range(qubits - 1))
    return " + ".join(f"X{i}" for i in range(qubits)), bonds or "Z0"


def on_qubit(operator, index: int, qubits: int):
    import qutip

    return qutip.tensor([operator if i == index else qutip.qeye(2) for i in range(qubits)])


def qutip_chain(qubits: int):
    """Return the same two operators as `Qobj`s."""
    import qutip

    z = [on_qubit(qutip.sigmaz(), i, qubits) for i in range(qubits)]
    bonds = [(1, 0.5)[i % 2] * z[i] * z[i + 1] for i in range(qubits - 1)] or z
    return sum(on_qubit(qutip.sigmax(), i, qubits) for i in range(qubits)), sum(bonds)

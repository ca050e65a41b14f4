"""Small workflow files for the tests of the file format and of the commands."""

from pathlib import Path

# A qubit decays from |1⟩, so P_1 = exp(-rate * t_f).
DECAY = """
[parameters]
t_f = "1 us"
rate = 1e-3

[system]
hamiltonian = "0.001*Z0"
initial = "1"

[[stages]]
duration = "t_f"

[[noise]]
operators = ["Sp0"]
bath = { kind = "lindblad", rate = "rate" }

[solver]
equation = "lindblad"

[output.observables]
P_1 = { population = "1" }
"""

ANNEAL = """
[parameters]
T = "12 mK"

[schedule]
builtin = "linear"

[system]
qubits = 2
hamiltonian = "-a(s)*(X0 + X1) - b(s)*Z0*Z1"
initial = "++"

[[stages]]
duration = 2

[[noise]]
operators = "Z"
bath = { kind = "ohmic", eta = 1e-4, cutoff = 4, temperature = "T" }

[solver]
equation = "ame"

[output.observables]
ZZ = { operator = "Z0*Z1" }
"""

PROBLEM = """
[schedule]
builtin = "linear"
anneal_schedule = [[0, 0], [0.002, 1]]

[problem]
h = { a = 0.3 }
J = [["a", "b", -1]]

[solver]
equation = "schrodinger"
"""


def write_workflow(folder: Path, text: str, *changes: tuple[str, str]) -> Path:
    """Write `text` with each (old, new) replaced, and return its path."""
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path = folder / "study.toml"
    path.write_text(text, encoding="utf-8")
    return path

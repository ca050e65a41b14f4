"""The time-local equations written out plainly, and seeded random models to try them on."""

import numpy as np
from scipy.integrate import solve_ivp

import hoqst_hpc as hq

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
KINDS = ("complex", "degenerate", "narrow_crossing", "driven")


def word(letters):
    matrix = np.eye(1)
    for letter in letters:
        matrix = np.kron(matrix, PAULI[letter])
    return matrix


def dissipation(equation, hamiltonian, rho, couplings, bath, lamb_shift=True):
    """The paper's AME in Davies or one-sided form, one Bohr frequency at a time."""
    energies, vectors = np.linalg.eigh(hamiltonian)
    gaps = energies[None, :] - energies[:, None]
    ordered = np.sort(gaps.ravel())
    lows = ordered[np.diff(ordered, prepend=-np.inf) > 1e-8]
    masks = (np.searchsorted(lows, gaps, "right") - 1) == np.arange(len(lows))[:, None, None]
    response = bath.spectrum(lows) / 2 + 1j * lamb_shift * bath.lamb_shift(lows)
    half = np.zeros_like(rho)
    for coupling in couplings:
        jumps = vectors @ (masks * (vectors.conj().T @ coupling @ vectors)) @ vectors.conj().T
        partner = jumps.conj().swapaxes(1, 2) if equation == "ame" else coupling
        terms = jumps @ rho @ partner - partner @ jumps @ rho
        half += np.tensordot(response, terms, 1)
    return half + half.conj().T


def reference(equation, hamiltonian, rho, times, couplings=(), bath=None, jumps=(), accuracy=1e-11):
    """Integrate with DOP853. `hamiltonian(t)` is in rad/ns."""

    def derivative(t, flat):
        rho, matrix = flat.reshape(shape), hamiltonian(t)
        change = -1j * (matrix @ rho - rho @ matrix)
        if couplings:
            change += dissipation(equation, matrix, rho, couplings, bath)
        for jump in (jump(t) if callable(jump) else jump for jump in jumps):
            square = jump.conj().T @ jump
            change += jump @ rho @ jump.conj().T - (square @ rho + rho @ square) / 2
        return change.ravel()

    shape = rho.shape
    start = rho.astype(complex).ravel()
    options = {"t_eval": times, "rtol": accuracy, "atol": accuracy}
    return solve_ivp(derivative, (0, times[-1]), start, "DOP853", **options).y.T.reshape(-1, *shape)


def random_hermitian(random, size):
    matrix = random.normal(size=(size, size)) + 1j * random.normal(size=(size, size))
    return (matrix + matrix.conj().T) / (2 * np.sqrt(size))


def random_ket(random, size):
    ket = random.normal(size=size) + 1j * random.normal(size=size)
    return ket / np.linalg.norm(ket)


class RandomSystem:
    """H(t) = (1 − s) first + s last + sin(frequency t) drive, from a random superposition."""

    def __init__(self, kind, seed, duration, eta=1e-3, size=4):
        random = np.random.default_rng([KINDS.index(kind), seed])
        self.first, self.last = (2 * random_hermitian(random, size) for _ in range(2))
        self.drive, self.frequency = np.zeros((size, size)), random.uniform(1, 3)
        if kind == "degenerate":
            pairs = (np.kron(2 * random_hermitian(random, size // 2), np.eye(2)) for _ in range(2))
            self.first, self.last = pairs
        elif kind == "narrow_crossing":
            tunnelling = random_hermitian(random, size) * 10 ** random.uniform(-5, -1.5)
            self.first, self.last = (
                np.diag(2 * random.normal(size=size)) + tunnelling for _ in "ab"
            )
        elif kind == "driven":
            self.drive = 0.1 * random_hermitian(random, size)
        self.couplings = [random_hermitian(random, size) for _ in range(2)]
        self.jump = np.sqrt(eta) * (random_hermitian(random, size) + np.eye(size, k=1))
        self.bath = hq.Ohmic(eta, 4, random.uniform(5, 30))
        self.ket, self.duration = random_ket(random, size), duration

    def hamiltonian(self, t):
        s = t / self.duration
        return (1 - s) * self.first + s * self.last + np.sin(self.frequency * t) * self.drive

    def model(self, equation):
        terms = [
            ("1 - s", self.first),
            ("s", self.last),
            (f"sin({self.frequency!r}*t)", self.drive),
        ]
        noise = {
            "schrodinger": [],
            "von_neumann": [],
            "lindblad": hq.Noise([self.jump], hq.Lindblad(1)),
        }
        chosen = noise.get(equation, hq.Noise(self.couplings, self.bath))
        return hq.Model(terms, self.ket, self.duration, chosen, energy_unit="rad/ns")

    def reference(self, equation, times, accuracy=1e-11):
        noise = {"jumps": [self.jump]} if equation == "lindblad" else {}
        if equation.endswith("ame"):
            noise = {"couplings": self.couplings, "bath": self.bath}
        rho = np.outer(self.ket, self.ket.conj())
        return reference(equation, self.hamiltonian, rho, times, **noise, accuracy=accuracy)


def chain(qubits, duration=100):
    driver = " + ".join(f"X{i}" for i in range(qubits))
    bonds = " + ".join(f"{(1, 0.5)[i % 2]}*Z{i}*Z{i + 1}" for i in range(qubits - 1))
    noise = hq.Noise("Z", hq.Ohmic(1.2e-4, 4, 12), lamb_shift=False)
    return hq.Model(
        f"-a(s)*({driver}) - b(s)*({bonds})", "+" * qubits, duration, noise, schedule="dwave-two"
    )

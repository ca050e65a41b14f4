"""Exact ensemble averages from dense master equations, sharing no code with the solvers."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp


def lindblad_term(jump, other=None):
    """Return the superoperator of L ρ M† - {M†L, ρ}/2 on the row-flattened ρ."""
    other = jump if other is None else other
    unit, product = np.eye(len(jump)), other.conj().T @ jump
    return np.kron(jump, other.conj()) - (np.kron(product, unit) + np.kron(unit, product.T)) / 2


def commutator_term(hamiltonian):
    unit = np.eye(len(hamiltonian))
    return -1j * (np.kron(hamiltonian, unit) - np.kron(unit, hamiltonian.T))


def bohr_components(hamiltonian, couplings):
    """Yield each Bohr frequency with the part of every coupling that lowers the energy by it."""
    energies, vectors = np.linalg.eigh(hamiltonian)
    gaps = energies[None, :] - energies[:, None]
    ordered = np.sort(gaps.ravel())
    inside = [vectors.conj().T @ coupling @ vectors for coupling in couplings]
    for group in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1e-8) + 1):
        mask = (gaps >= group[0]) & (gaps <= group[-1])
        yield group.mean(), [vectors @ (part * mask) @ vectors.conj().T for part in inside]


def davies_term(hamiltonian, couplings, bath, lamb_shift=True):
    total = 0
    for omega, parts in bohr_components(hamiltonian, couplings):
        rates, shifts = bath.spectrum(omega), bath.lamb_shift(omega) * lamb_shift
        if not bath.size:
            rates, shifts = rates * np.eye(len(parts)), shifts * np.eye(len(parts))
        for a, b in zip(*np.nonzero(abs(rates) + abs(shifts)), strict=True):
            total = total + rates[a, b] * lindblad_term(parts[b], parts[a])
            total = total + shifts[a, b] * commutator_term(parts[a].conj().T @ parts[b])
    return total


def exact_average(generator, rho, times, fluctuators=()):
    """Return the mean ρ at `times` under `generator(t)` and (operator(t), amplitude, rate) noise.

    The signs of the fluctuators are a Markov chain, so one ρ for each pattern of signs obeys a
    closed linear equation.
    """
    patterns = np.array(list(itertools.product([1, -1], repeat=len(fluctuators))))
    index = np.arange(len(patterns))

    def derivative(t, flat):
        parts = flat.reshape(len(patterns), -1)
        change = parts @ generator(t).T
        for k, (operator, amplitude, rate) in enumerate(fluctuators):
            push = amplitude * commutator_term(operator(t))
            flipped = index ^ (1 << (len(fluctuators) - 1 - k))
            change += patterns[:, k, None] * (parts @ push.T) + rate * (parts[flipped] - parts)
        return change.ravel()

    start = np.tile(np.ravel(rho).astype(complex), len(patterns)) / len(patterns)
    found = solve_ivp(derivative, (0, times[-1]), start, "DOP853", times, rtol=1e-7, atol=1e-9)
    return found.y.T.reshape(len(times), len(patterns), *np.shape(rho)).sum(axis=1)


def assert_within_errors(result, name, expected, sigmas=4.5):
    """Check a mean against its own error bars, with room for events too rare to have been seen."""
    allowed = sigmas * result[f"{name}_stderr"].values + 4 / int(result["trajectories"])
    np.testing.assert_array_less(abs(result[name].values - expected), allowed)

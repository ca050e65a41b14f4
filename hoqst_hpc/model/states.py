"""States as users write them."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from hoqst_hpc.errors import InputError
from hoqst_hpc.model.algebra import MAX_ENTRIES
from hoqst_hpc.model.state_text import Letter, spelled
from hoqst_hpc.model.subsystems import Subsystems
from hoqst_hpc.numerics.matrices import as_array, dense, tidy
from hoqst_hpc.units import RAD_PER_NS_PER_MK

NAMED_STATES = ("ground", "gibbs")
_ROUNDING = 1e-6


def read_state(
    value: Any, dims: Subsystems, parameters: Mapping[str, Any] | None = None
) -> np.ndarray:
    """Return a normalised ket of shape (d,) or a density matrix of shape (d, d)."""
    if isinstance(value, str):
        return product_state(value, dims, parameters)
    dims.check(value)
    dimension = dims.dimension
    state = tidy(as_array(value))
    if state.shape in ((dimension,), (dimension, 1)):
        state = dense(state)
        norm = np.linalg.norm(state)
        if abs(norm - 1) > _ROUNDING:
            raise InputError(f"the state has norm {norm:.7g}; divide it by its norm.")
        return state.ravel() / norm
    if state.shape != (dimension, dimension):
        raise InputError(
            f"the state has shape {state.shape}, but the system has dimension {dimension}. "
            f"Give a ket of {dimension} entries or a {dimension} x {dimension} density matrix."
        )
    if dimension**2 > MAX_ENTRIES:
        raise InputError(
            f"the density matrix has {dimension**2:.1e} entries, zeros included; the limit is "
            f"{MAX_ENTRIES:.1e}. Give a ket."
        )
    state = dense(state)
    trace = state.trace().real
    if np.abs(state - state.conj().T).max() > _ROUNDING:
        raise InputError("the density matrix is not Hermitian; give a Hermitian one.")
    if abs(trace - 1) > _ROUNDING:
        raise InputError(f"the density matrix has trace {trace:.7g}; divide it by its trace.")
    if (lowest := np.linalg.eigvalsh(state)[0]) < -_ROUNDING:
        raise InputError(
            f"the density matrix has the eigenvalue {lowest:.3g}; give a positive one."
        )
    return (state + state.conj().T) / (2 * trace)


def product_state(
    text: str, dims: Subsystems, parameters: Mapping[str, Any] | None = None
) -> np.ndarray:
    dims = _as_written(text, dims)
    return _product(tuple(spelled(text, dims, parameters or {})), dims)


def basis_index(text: str, dims: Subsystems, parameters: Mapping[str, Any]) -> int:
    """Return the place of a bit string, or of a level for each subsystem, in the basis."""
    if len(text) == dims.qubits and not text.strip("01"):
        return int(text, 2)
    levels = spelled(text, dims, parameters)
    return int(np.ravel_multi_index(tuple(map(int, levels)), dims))


def _as_written(text: str, dims: Subsystems) -> Subsystems:
    """One character for each qubit is clear even where a Qobj groups the qubits."""
    return Subsystems.of_dimension(dims.dimension) if dims.is_spelled_by(text) else dims


@functools.lru_cache(maxsize=32)
def _product(letters: tuple[Letter, ...], dims: Subsystems) -> np.ndarray:
    factors = [np.zeros(size) for size in dims]
    for factor, letter in zip(factors, letters, strict=True):
        if isinstance(letter, int):
            factor[letter] = 1
        else:
            factor[:2] = np.array([1, 1 if letter == "+" else -1]) / np.sqrt(2)
    ket = functools.reduce(np.multiply.outer, factors).flatten()
    ket.flags.writeable = False
    return ket


def boltzmann_weights(energies: np.ndarray, temperature: float, degenerate: float) -> np.ndarray:
    """Return thermal populations of rising energies in rad/ns, at `temperature` in mK."""
    above = np.where(energies - energies[0] > degenerate, energies - energies[0], 0)
    weights = np.exp(-above / max(temperature * RAD_PER_NS_PER_MK, 1e-100))
    return weights / weights.sum()


def density_matrix(state: np.ndarray) -> np.ndarray:
    return np.outer(state, state.conj()) if state.ndim == 1 else state

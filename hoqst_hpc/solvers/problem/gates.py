"""Observables of the map from the initial to the final state, and not of one state."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hoqst_hpc.errors import InputError, checked_integer
from hoqst_hpc.model.observables import ChannelMatrix, GateError, Leakage, OfChannel
from hoqst_hpc.model.operators import Scope
from hoqst_hpc.model.pulses import constant_matrix
from hoqst_hpc.model.states import read_state
from hoqst_hpc.model.subsystems import Subsystems
from hoqst_hpc.numerics.matrices import as_array, dagger, dense, is_matrix

MAX_INPUTS = 32  # their square is the number of states that are solved
MAX_ENTRIES = 2**24  # of all those states at all output times
ELEMENTS = ("element", "initial_element")
_ERROR, _LEAKAGE = ERROR_LABELS = "average gate error", "leakage"
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class ChannelReading:
    """`read` takes the images (..., i, j, row, column) of |i⟩⟨j|, for the columns of `inputs`."""

    long_name: str
    inputs: np.ndarray
    read: Callable[[np.ndarray], np.ndarray]
    unitary: np.ndarray | None = None


def reading_of(
    observable: OfChannel, dims: Subsystems, parameters: Mapping[str, Any]
) -> ChannelReading:
    if isinstance(observable, ChannelMatrix):
        _check_count(dims.dimension)
        return ChannelReading(
            "channel as a superoperator", np.eye(dims.dimension), superoperator_of
        )
    if isinstance(observable, Leakage):
        inputs = _subspace(observable.subspace, dims, parameters)
        if inputs.shape[1] == dims.dimension:
            raise InputError(
                "the computational subspace is the whole space, so nothing can leak. Give the "
                "model's `dims`, or list the states of `subspace`, as in [0, 1]."
            )
        return ChannelReading(_LEAKAGE, inputs, partial(_leakage, inputs))
    gate, subspace = observable.unitary, observable.subspace
    if subspace is None and is_matrix(gate) and as_array(gate).shape[0] == dims.dimension:
        subspace = range(dims.dimension)
    inputs = _subspace(subspace, dims, parameters)
    unitary = _unitary(gate, inputs.shape[1], parameters)
    if isinstance(observable, GateError):
        return ChannelReading(_ERROR, inputs, partial(_error, inputs, unitary), unitary)
    return ChannelReading(
        "average gate fidelity", inputs, partial(_fidelity, inputs, unitary), unitary
    )


def superoperator_of(images: np.ndarray) -> np.ndarray:
    """Stack the columns of each matrix, so that entry (i, j) has the place i + j d."""
    size = images.shape[-1] ** 2
    return np.einsum("...ijab->...baji", images).reshape(*images.shape[:-4], size, size)


def _leakage(inputs: np.ndarray, images: np.ndarray) -> np.ndarray:
    mixed = np.einsum("...iiab->...ab", images) / inputs.shape[1]
    return 1 - np.einsum("ak,...ak->...", inputs.conj(), mixed @ inputs).real


def _fidelity(inputs: np.ndarray, unitary: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The mean of ⟨ψ|U† E(ψ) U|ψ⟩, from that of ψ ⊗ ψ, which is (1 + swap) / k(k + 1)."""
    count, targets = len(unitary), inputs @ unitary
    swapped = np.einsum("ai,...ijab,bj->...", targets.conj(), images, targets).real
    return (swapped / count + 1 - _leakage(inputs, images)) / (count + 1)


def _error(inputs: np.ndarray, unitary: np.ndarray, images: np.ndarray) -> np.ndarray:
    return 1 - _fidelity(inputs, unitary, images)


def _check_count(count: int) -> None:
    if count > MAX_INPUTS:
        raise InputError(
            f"this needs the channel on {count:,} states; the limit is {MAX_INPUTS}. Use a smaller "
            "model, or a gate fidelity on a smaller `subspace`."
        )


def _subspace(states: Any, dims: Subsystems, parameters: Mapping[str, Any]) -> np.ndarray:
    """Return orthonormal columns; by default the levels 0 and 1 of every subsystem."""
    if states is None:
        _check_count(2 ** len(dims))
        levels = itertools.product((0, 1), repeat=len(dims))
        states = [np.ravel_multi_index(each, dims) for each in levels]
    if not isinstance(states, list | tuple | range) or not states:
        raise InputError(
            f"expected a list of states, as in [0, 1]; got {states!r:.80}.", "subspace"
        )
    _check_count(len(states))
    inputs = np.zeros((dims.dimension, len(states)), complex)
    for place, state in enumerate(states):
        if isinstance(state, str) or is_matrix(state) or isinstance(state, list | tuple):
            if (ket := read_state(state, dims, parameters)).ndim != 1:
                raise InputError("each state must be a ket, not a matrix.", "subspace")
            inputs[:, place] = ket
        else:
            last = dims.dimension - 1
            inputs[checked_integer(state, "subspace", minimum=0, maximum=last), place] = 1
    if not _is_isometry(inputs):
        raise InputError("the states are not orthogonal; give an orthonormal basis.", "subspace")
    return inputs


def _unitary(gate: Any, count: int, parameters: Mapping[str, Any]) -> np.ndarray:
    if is_matrix(gate):
        unitary = as_array(gate)
    else:
        scope = Scope(Subsystems.of_dimension(count), parameters, None, math.inf, {})
        unitary = constant_matrix(scope.operator(gate))
    if unitary.shape != (count, count):
        raise InputError(
            f"the gate has shape {unitary.shape}, but the computational subspace has {count} "
            "states. List the states that it acts on as `subspace`, as in [0, 1]."
        )
    unitary = dense(unitary)
    if not _is_isometry(unitary):
        raise InputError("the gate is not unitary. Give one such as X0 or (X0 + Z0)/sqrt(2).")
    return unitary


def _is_isometry(columns: np.ndarray) -> bool:
    return np.abs(dagger(columns) @ columns - np.eye(columns.shape[1])).max() <= _ROUNDING

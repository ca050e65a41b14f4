"""The subsystems of a model: as declared, or as its Hamiltonian and its initial state show them."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hoqst_hpc.errors import InputError, checked_integer
from hoqst_hpc.model import expressions
from hoqst_hpc.model.arrays import array_value, is_array
from hoqst_hpc.model.callables import is_evolving, is_sampled
from hoqst_hpc.model.state_text import spelled_length
from hoqst_hpc.model.states import NAMED_STATES
from hoqst_hpc.model.subsystems import MAX_DIMENSION, MAX_QUBITS, PAULIS, Subsystems, dims_of
from hoqst_hpc.numerics.matrices import as_array, is_matrix

_QUBIT_OPERATOR = re.compile(rf"(?:{'|'.join(PAULIS)}|I|\w+@)\[?([0-9]+)\]?")


def subsystems(
    qubits: Any, dims: Any, hamiltonian: Any, initial: Any, parameters: Mapping[str, Any]
) -> Subsystems:
    if qubits is not None:
        (count,) = _numbers(qubits, parameters, "qubits", single=True)
        qubits = checked_integer(count, "qubits", minimum=1, maximum=MAX_QUBITS)
    if dims is None:
        return Subsystems([2] * qubits) if qubits else _inferred(hamiltonian, initial, parameters)
    if not isinstance(dims, Subsystems):
        listed = list(dims) if isinstance(dims, list | tuple | np.ndarray) else [dims]
        if (
            len(listed) == 2 and isinstance(listed[0], list) and listed[0] == listed[1]
        ):  # QuTiP lists rows and columns
            listed = listed[0]
        sizes = [size for entry in listed for size in _numbers(entry, parameters, "dims")]
        dims = Subsystems.from_user(sizes)
    if qubits not in (None, dims.qubits):
        raise InputError(f"got {qubits}, but `dims` is {list(dims)}. Give only `dims`.", "qubits")
    return dims


def _numbers(
    value: Any, parameters: Mapping[str, Any], key: str, single: bool = False
) -> list[Any]:
    if not isinstance(value, str):
        return [value]
    try:
        if single:
            return [expressions.evaluate(value, parameters)]
        return expressions.evaluate_each(value, parameters)
    except InputError as error:
        raise error.under(key) from None


def _inferred(hamiltonian: Any, initial: Any, parameters: Mapping[str, Any]) -> Subsystems:
    leaves = list(_leaves(hamiltonian))
    for value in [*leaves, initial]:
        # A space with a limit on its excitations is smaller than the product of its `dims`.
        if (own := dims_of(value)) and math.prod(own) == value.shape[0] <= MAX_DIMENSION:
            return Subsystems(own)
    for value in leaves:
        if is_evolving(value) or (is_matrix(value) and getattr(value, "ndim", 2) > 1):
            return _of_array(value, "hamiltonian", initial)
    if not isinstance(initial, str):
        return _of_array(initial, "initial", initial)
    try:
        count = None if initial in NAMED_STATES else spelled_length(initial, parameters)
    except InputError as error:
        raise error.under("initial") from None
    met = [x for text in leaves if isinstance(text, str) for x in _names(text, parameters).items()]
    named = [name for name, _ in met]
    for name in sorted(named):
        if name in parameters:
            return _of_array(array_value(parameters[name], name).array, "hamiltonian", initial)
    sites = [(int(x[1]), acts) for name, acts in met if (x := _QUBIT_OPERATOR.fullmatch(name))]
    if not sites and not count:
        raise InputError("the size of the system cannot be inferred; set it, or `dims`.", "qubits")
    if ladders := sorted(name for name in named if re.match(r"(a|adag|J[xyzpm]|n|P)\[", name)):
        raise InputError(
            f"{ladders[0]} does not show how many levels its subsystem has. Set `dims`, or "
            "`qubits` if each has two.",
            "dims",
        )
    if not count:
        last, acts = max(sites)
        if not acts:  # its field may be switched off, or the 0 may cut a chain's last bond
            message = f"every term with qubit {last} has the weight 0, so the size is unclear."
            raise InputError(f"{message} Set `qubits`.", "qubits")
        count = last + 1
    count = checked_integer(count, "qubits", minimum=1, maximum=MAX_QUBITS)
    return Subsystems([2] * count)


def _names(text: str, parameters: Mapping[str, Any]) -> dict[str, bool]:
    """Return the operators and the variables in an expression, and whether each acts."""
    try:
        formula = expressions.parse(text)
        mentioned = expressions.names(text)
        if not expressions.indexed_names(text) and not any(
            is_array(parameters.get(name)) for name in mentioned
        ):
            return dict.fromkeys(mentioned - parameters.keys(), True)
        stand_ins = dict.fromkeys("ab", lambda offset: np.abs)
        return expressions.names_met(formula, parameters, stand_ins)
    except InputError as error:
        raise error.under("hamiltonian") from None


def _of_array(array: Any, key: str, initial: Any) -> Subsystems:
    if hasattr(array, "data_as"):
        try:
            as_array(array)
        except InputError as error:
            raise error.under(key) from None
    shape = array.shape if hasattr(array, "shape") else np.shape(np.array(array, object))
    if not shape or not 2 <= shape[0] <= MAX_DIMENSION:
        raise InputError(f"got shape {shape}; the dimension must be 2 to 2^{MAX_QUBITS}.", key)
    dims = Subsystems.of_dimension(shape[0])
    dims.guessed = len(dims) > 1 and not (isinstance(initial, str) and dims.is_spelled_by(initial))
    return dims


def _leaves(operator: Any) -> Iterator[Any]:
    if is_sampled(operator) and len(operator[0]) != 2:
        return
    if isinstance(operator, list | tuple) and not is_matrix(operator):
        for part in operator:
            yield from _leaves(part)
    else:
        yield operator

"""Noise: which operators couple to which bath."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hoqst_hpc.baths.base import Bath
from hoqst_hpc.baths.fluctuators import Fluctuators
from hoqst_hpc.baths.lindblad import Lindblad
from hoqst_hpc.baths.sum import MixedNoise
from hoqst_hpc.errors import HoqstWarning, InputError, checked_number
from hoqst_hpc.model.arrays import array_value, is_array
from hoqst_hpc.model.formula import Formula, call, compute, is_number
from hoqst_hpc.model.operators import Operator, Scope
from hoqst_hpc.model.subsystems import LADDERS, PAULIS
from hoqst_hpc.numerics.matrices import is_matrix


@dataclass(frozen=True)
class Noise:
    """Operators coupled to a bath.

    Args:
        operators: a list of dimensionless operators, each with its own independent copy of `bath`
            (a `CorrelatedBath` serves them together). A bare `"X"`, `"Y"`, `"Z"`, `"Sp"` or `"Sm"`
            stands for that operator on every qubit, and `"Z[i]*Z[i + 1] for i in range(3)"` for
            three operators. A coefficient and an operator together are one operator.
        bath: a quantum bath, `Lindblad` or `Fluctuators`, or a sum of them.
        lamb_shift: whether the bath also shifts the energies.
        polaron: treat this bath in the polaron frame; each operator must be one qubit's Z.
    """

    operators: Any
    bath: Bath | Lindblad | Fluctuators
    lamb_shift: bool = True
    polaron: bool = False


class ReadNoise(NamedTuple):
    """A `Noise` with its operators read. A Lindblad operator includes the root of its rate."""

    operators: tuple[Operator, ...]
    bath: Bath | Fluctuators | None
    lamb_shift: bool
    polaron: bool


def separated(noises: tuple[Any, ...]) -> tuple[Noise, ...]:
    """Give each kind in a sum its own entry. New ones come last, so errors keep their index."""
    kept, added = [], []
    for noise in noises:
        if isinstance(noise, Noise) and isinstance(noise.bath, MixedNoise):
            first, *rest = noise.bath.parts
            kept.append(dataclasses.replace(noise, bath=first))
            added += [dataclasses.replace(noise, bath=part, polaron=False) for part in rest]
        else:
            kept.append(noise)
    return (*kept, *added)


def read_noise(noise: Noise, scope: Scope) -> ReadNoise:
    if not isinstance(noise, Noise):
        raise InputError(f"expected Noise(operators, bath), got {noise!r:.80}.")
    operators: list[Operator] = []
    for index, value in enumerate(_listed(noise.operators, scope)):
        try:
            operators += scope.operators(value)
        except InputError as error:
            raise error.under(f"operators[{index}]") from None
    if not operators:
        raise InputError("the loop lists no operator; lengthen it.", "operators")
    _check_bath(noise, len(operators))
    if not isinstance(noise.bath, Lindblad):
        return ReadNoise(tuple(operators), noise.bath, noise.lamb_shift, noise.polaron)
    try:
        root = _root_of_rate(scope.coefficient(noise.bath.rate), scope)
    except InputError as error:
        raise error.under("bath.rate") from None
    jumps = tuple(
        Operator(tuple((call("*", root, f), matrix) for f, matrix in a.terms), a.dimension)
        for a in operators
    )
    return ReadNoise(jumps, None, False, False)


def _listed(operators: Any, scope: Scope) -> list[Any]:
    """Return the separate operators, with a pair kept whole and a bare letter written out."""
    is_stack = getattr(operators, "ndim", 0) == 3
    alone = not is_stack and (is_matrix(operators) or not isinstance(operators, list | tuple))
    if alone or _pair(operators, scope, "operators", nested=False):
        operators = [operators]
    listed: list[Any] = []
    for index, value in enumerate(operators):
        key = f"operators[{index}]"
        pair = _pair(value, scope, key, nested=True)
        for operator in _on_each_subsystem(pair[1] if pair else value, scope):
            listed.append((pair[0], operator) if pair else operator)
            if not pair:
                _check_stray(operator, scope, key, alone=len(operators) == 1)
    if not listed:
        raise InputError("the list is empty; name at least one operator.", "operators")
    return listed


def _pair(value: Any, scope: Scope, key: str, nested: bool) -> tuple[Any, Any] | None:
    parameters = {k: v for k, v in scope.parameters.items() if not _is_bare(k, scope)}
    letters = isinstance(value, list | tuple) and any(_is_bare(part, scope) for part in value)
    reader = dataclasses.replace(scope, parameters=parameters) if letters else scope
    try:
        return reader.as_pair(value, nested=nested)
    except InputError as error:
        raise error.under(key) from None


def _is_bare(value: Any, scope: Scope) -> bool:
    """A bare letter is an operator even where a parameter has its name, unless that is a matrix."""
    if not isinstance(value, str) or (name := value.strip()) not in PAULIS:
        return False
    own = scope.parameters.get(name)
    return not (is_array(own) and array_value(own, name).array.shape == (scope.dimension,) * 2)


def _on_each_subsystem(value: Any, scope: Scope) -> list[Any]:
    name = value.strip() if isinstance(value, str) else None
    if _is_bare(value, scope) and 2 in scope.dims:
        if scope.dims.qubits not in (None, len(scope.dims)):
            raise InputError(
                f"a Qobj has dims {list(scope.dims)}, so {name!r} could mean either of two sets of "
                "qubits. Name each operator, or set `qubits` or `dims`.",
                "operators",
            )
        return [f"{name}{site}" for site, size in enumerate(scope.dims) if size == 2]
    free = name not in scope.parameters and name not in scope.variables
    if name in LADDERS and free and (scope.dims.declared or set(scope.dims) != {2}):
        return [f"{name}[{site}]" for site in range(len(scope.dims))]
    return [value]


def _check_stray(value: Any, scope: Scope, key: str, alone: bool) -> None:
    try:
        stray = isinstance(value, str) and scope.is_scalar(value) and scope.coefficient(value)
    except InputError:  # reading it as an operator tells better what is wrong
        return
    if not stray:
        return
    advice = "To scale an operator by it, multiply them or write the pair (coefficient, operator)."
    if (name := value.strip()) in LADDERS:
        advice = f"For the operator, write '{name}[i] for i in range({len(scope.dims)})'."
    message = f"{value!r:.80} names no operator, and so couples the identity to the bath. {advice}"
    if not alone:
        raise InputError(message, key)
    warnings.warn(message, HoqstWarning, stacklevel=2)


def _check_bath(noise: Noise, count: int) -> None:
    bath = noise.bath
    for key in ("lamb_shift", "polaron"):
        if not isinstance(getattr(noise, key), bool):
            raise InputError(f"expected true or false, got {getattr(noise, key)!r}.", key)
    if isinstance(bath, Lindblad | Fluctuators):
        if noise.polaron:
            raise InputError("only a quantum bath has a polaron frame; remove this.", "polaron")
    elif not isinstance(bath, Bath):
        message = f"expected a bath such as Ohmic(...), or several joined by +; got {bath!r:.80}."
        raise InputError(message, "bath")
    elif bath.polaron_only and not noise.polaron:
        raise InputError("this bath exists only in the polaron frame; set polaron = true.", "bath")
    elif bath.size not in (None, count):
        raise InputError(
            f"the bath correlates {bath.size} operators, but {count} are listed; make them agree.",
            "operators",
        )


def _root_of_rate(rate: Formula, scope: Scope) -> Formula:
    if is_number(rate):
        checked_number(rate, "", minimum=0)
    elif np.iscomplexobj(value := compute(rate, scope.instant)):
        # The complex root of a negative rate would pass for a positive rate.
        if abs(value.imag) > 1e-12 * abs(value):
            raise InputError(f"the rate is {value:.3g} at some time; it must be real.")
        rate = call("real", rate)
    return call("sqrt", rate)

"""Ising problems, and the annealing Hamiltonian and observables that go with them."""

import functools
import numbers
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hoqst_hpc.errors import InputError, checked_number, did_you_mean
from hoqst_hpc.model.anneal import GAIN
from hoqst_hpc.model.observables import Expectation, Probability
from hoqst_hpc.model.subsystems import MAX_QUBITS

# What a variable is when its qubit is in |0⟩ and in |1⟩.
VALUES = {"SPIN": (1, -1), "BINARY": (1, 0)}
# Of the largest bias. Files round biases to six decimals or to single precision.
_DEGENERACY = 2e-6
_BIAS_RANGE = {"minimum": -1e90, "maximum": 1e90}  # within which no energy overflows


class Ising:
    """The problem E = offset + Σ h_i s_i + Σ J_ij s_i s_j, with spins s = ±1.

    Args:
        h: linear biases by label, or a list for the labels 0, 1, ... Labels are anything hashable.
        J: couplings by pair of labels. Entries for (i, j) and (j, i) add up.
        offset: a constant energy.
        vartype: `"BINARY"` if the biases are those of variables x = 0 or 1, as in a QUBO, whose
            diagonal may stand in `J`. They are converted with s = 2x − 1, as dimod does, so the
            attributes `h`, `J` and `offset` always describe spins.

    Qubit k is `labels[k]`, the labels being sorted. A spin is its qubit's Z: the bit 0 means
    s = +1 (x = 1), and the bit 1 means s = −1 (x = 0). `sample` and `bitstring` translate.

    >>> problem = Ising({"a": 0.5}, {("a", "b"): 1})
    >>> problem.operator
    '0.5*Z0 + 1.0*Z0*Z1'
    >>> [problem.sample(bits) for bits in problem.ground_states]
    [{'a': -1, 'b': 1}]
    """

    def __init__(
        self,
        h: Mapping[Any, float] | Iterable[float] = (),
        J: Mapping[Any, float] | None = None,
        *,
        offset: float = 0.0,
        vartype: Any = "SPIN",
    ) -> None:
        self.vartype = checked_vartype(vartype)
        self.offset = checked_number(offset, "offset")
        linear, quadratic = _read_biases(h, {} if J is None else J, self.vartype)
        self.labels = tuple(sorted(linear, key=_natural_order))
        self.qubits = len(self.labels)
        if not 1 <= self.qubits <= MAX_QUBITS:
            raise InputError(
                f"the problem has {self.qubits:,} variables; give 1 to {MAX_QUBITS}, since each "
                "one is a qubit and doubles the size of the state."
            )
        index = {label: qubit for qubit, label in enumerate(self.labels)}
        self._fields = [linear[label] for label in self.labels]
        couplings: dict[tuple[int, int], float] = defaultdict(float)
        for (one, other), bias in quadratic.items():
            couplings[min(index[one], index[other]), max(index[one], index[other])] += bias
        self._couplings = dict(sorted(couplings.items()))
        if self.vartype == "BINARY":
            self._to_spins()

    def _to_spins(self) -> None:
        self._fields = [bias / 2 for bias in self._fields]
        self._couplings = {pair: bias / 4 for pair, bias in self._couplings.items()}
        self.offset += sum(self._fields) + sum(self._couplings.values())
        for pair, bias in self._couplings.items():
            for qubit in pair:
                self._fields[qubit] += bias

    @property
    def h(self) -> Mapping[Hashable, float]:
        """The field on each spin."""
        return MappingProxyType(dict(zip(self.labels, self._fields, strict=True)))

    @property
    def J(self) -> Mapping[tuple[Hashable, Hashable], float]:
        """The coupling of each pair of spins, once."""
        labels = self.labels
        return MappingProxyType(
            {(labels[i], labels[j]): b for (i, j), b in self._couplings.items()}
        )

    @functools.cached_property
    def operator(self) -> str:
        """The problem as a Pauli expression, without its offset."""
        terms = [f"{bias!r}*Z{i}" for i, bias in enumerate(self._fields) if bias]
        terms += [f"{bias!r}*Z{i}*Z{j}" for (i, j), bias in self._couplings.items() if bias]
        return " + ".join(terms).replace("+ -", "- ") or "0*Z0"

    @property
    def hamiltonian(self) -> str:
        """D-Wave's annealing Hamiltonian, −a(s) Σ X + b(s) (Σ h Z + Σ J Z Z), for a `Model`."""
        driver = " + ".join(f"X{qubit}" for qubit in range(self.qubits))
        return f"-a(s)*({driver}) + b(s)*({self.operator})"

    def hamiltonian_with(
        self,
        anneal_offsets: Mapping[Any, float] | Iterable[float] | None = None,
        *,
        h_gain: bool = False,
    ) -> str:
        """Return `hamiltonian` under D-Wave's other controls.

        Args:
            anneal_offsets: by label, or a list in the order of `labels`. A positive offset anneals
                a qubit ahead of the others. It gives qubit i its own a_i and b_i, and a coupler
                the energy √(b_i b_j).
            h_gain: multiply the fields by the control `h_gain`, which `anneal_stages` sets.

        >>> Ising([0.5], {}).hamiltonian_with([0.1], h_gain=True)
        '-a(s, 0.1)*(X0) + b(s, 0.1)*h_gain*(0.5*Z0)'
        """
        offsets = self._offsets({} if anneal_offsets is None else anneal_offsets)
        if not h_gain and not any(offsets):
            return self.hamiltonian
        at = [f"(s, {offset!r})" if offset else "(s)" for offset in offsets]
        terms = defaultdict(list)
        for i in range(self.qubits):
            terms[f"-a{at[i]}"].append(f"X{i}")
        for i, bias in enumerate(self._fields):
            terms[f"b{at[i]}*{GAIN}" if h_gain else f"b{at[i]}"].append(f"{bias!r}*Z{i}")
        for (i, j), bias in self._couplings.items():
            one, other = sorted([at[i], at[j]])
            energy = f"b{one}" if one == other else f"sqrt(b{one}*b{other})"
            terms[energy].append(f"{bias!r}*Z{i}*Z{j}")
        text = " + ".join(f"{energy}*({' + '.join(parts)})" for energy, parts in terms.items())
        return text.replace("+ -", "- ")

    def _offsets(self, given: Any) -> list[float]:
        if isinstance(given, str) or not isinstance(given, Iterable):
            message = f"expected a dictionary or a list of offsets, got {given!r:.80}."
            raise InputError(message, "anneal_offsets")
        if hasattr(given, "items"):  # as for h, a pandas Series goes by its labels
            given = dict(given.items())
        else:
            listed = list(given)
            # D-Wave's own list has an entry for every qubit of the device, used or not.
            numbered: list[Any] = [x for x in self.labels if isinstance(x, numbers.Integral)]
            if len(numbered) == self.qubits and 0 <= numbered[0] <= numbered[-1] < len(listed):
                listed = [listed[label] for label in numbered]
            if len(listed) != self.qubits:
                raise InputError(
                    f"got {len(listed)} offsets for {self.qubits} variables. Give one for each, or "
                    "name the variables that have one.",
                    "anneal_offsets",
                )
            given = dict(zip(self.labels, listed, strict=True))
        self._check_labels(given, "anneal_offsets")
        return [
            checked_number(given.get(label, 0), f"anneal_offsets[{label!r}]", minimum=-1, maximum=1)
            for label in self.labels
        ]

    def _check_labels(self, labels: Iterable[Any], key: str | None = None) -> None:
        for label in labels:
            if label not in self.labels:
                advice = did_you_mean(str(label), map(str, self.labels))
                raise InputError(f"{label!r} is not a variable of the problem. {advice}", key)

    @property
    def energies(self) -> NDArray[np.float64]:
        """The energy of every bit string, in the order of the basis, with the offset."""
        return self._energies_without_offset() + self.offset

    @functools.cached_property
    def ground_states(self) -> tuple[str, ...]:
        """The bit strings of lowest energy, up to 2e-6 of the largest bias."""
        energies = self._energies_without_offset()
        largest = max(map(abs, [*self._fields, *self._couplings.values()]))
        lowest = np.flatnonzero(energies <= energies.min() + _DEGENERACY * largest)
        return tuple(f"{state:0{self.qubits}b}" for state in lowest)

    @functools.cached_property
    def success(self) -> Probability:
        """The observable of success: the probability of finding any of the ground states."""
        return Probability(self.ground_states)

    @property
    def energy(self) -> Expectation:
        """The observable of the problem's mean energy, with the offset and without b(s)."""
        return Expectation(f"{self.operator} + {self.offset!r}")

    def sample(self, bitstring: str) -> dict[Hashable, int]:
        """Return the value of each variable, ±1 or 0/1 by `vartype`, that a bit string means."""
        if not isinstance(bitstring, str) or not re.fullmatch("[01]" * self.qubits, bitstring):
            raise InputError(f"expected {self.qubits} characters 0 or 1, got {bitstring!r:.80}.")
        values = VALUES[self.vartype]
        return {label: values[int(bit)] for label, bit in zip(self.labels, bitstring, strict=True)}

    def bitstring(self, sample: Mapping[Any, float]) -> str:
        """Return the bit string for a value of each variable, as a model's initial state takes."""
        values = VALUES[self.vartype]
        self._check_labels(sample)
        for label in self.labels:
            if sample.get(label) not in values:
                raise InputError(
                    f"the {self.vartype} variable {label!r} has the value {sample.get(label)}; "
                    f"give it {values[0]} or {values[1]}."
                )
        return "".join("0" if sample[label] == 1 else "1" for label in self.labels)

    def __repr__(self) -> str:
        origin = " from BINARY" if self.vartype == "BINARY" else ""
        return f"Ising(h={dict(self.h)}, J={dict(self.J)}, offset={self.offset!r}){origin}"

    def _energies_without_offset(self) -> NDArray[np.float64]:
        def spin(qubit: int) -> NDArray[np.float64]:
            return np.array([1.0, -1.0]).reshape(2, *[1] * (self.qubits - 1 - qubit))

        energies = np.zeros([2] * self.qubits)
        for qubit, bias in enumerate(self._fields):
            energies += bias * spin(qubit)
        for (one, other), bias in self._couplings.items():
            energies += bias * spin(one) * spin(other)
        return energies.ravel()


def checked_vartype(vartype: Any) -> str:
    """Return "SPIN" or "BINARY" for such text in any case, or for dimod's own constants."""
    name = str(getattr(vartype, "name", vartype)).strip().upper()
    if name not in VALUES:
        raise InputError(f"got {vartype!r:.80}. {did_you_mean(name, VALUES)}", "vartype")
    return name


def _read_biases(
    h: Any, J: Any, vartype: str
) -> tuple[dict[Hashable, float], dict[tuple[Hashable, Hashable], float]]:
    """Return a linear bias for every variable, and the couplings of different variables."""
    if isinstance(h, str) or not isinstance(h, Iterable):
        raise InputError(f"expected a dictionary or a list of biases, got {h!r:.80}.", "h")
    if not isinstance(J, Mapping):
        raise InputError(f"expected a dictionary such as {{(0, 1): -1}}, got {J!r:.80}.", "J")
    linear = {
        label: checked_number(bias, f"h[{label!r}]", **_BIAS_RANGE)
        for label, bias in (h.items() if hasattr(h, "items") else enumerate(h))
    }
    quadratic = {}
    for pair, value in J.items():
        key = f"J[{pair!r}]"
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError("a key of J is a pair of labels, such as (0, 1).", key)
        bias = checked_number(value, key, **_BIAS_RANGE)
        for label in pair:
            linear.setdefault(label, 0.0)
        if pair[0] != pair[1]:
            quadratic[pair] = bias
        elif vartype == "BINARY":
            linear[pair[0]] += bias
        else:
            raise InputError("a spin cannot couple to itself. Put a field into h.", key)
    return linear, quadratic


def _natural_order(label: Hashable) -> tuple[Any, ...]:
    """Numbers first, then text with q2 before q10, then tuples, then the rest."""
    if isinstance(label, numbers.Real):
        return 0, label
    if isinstance(label, tuple):
        return 2, [_natural_order(part) for part in label]
    text = label if isinstance(label, str) else repr(label)
    parts = re.split("([0-9]{1,18})", text)
    words = [int(part) if index % 2 else part for index, part in enumerate(parts)]
    return 1 if isinstance(label, str) else 3, words, text

"""[solver] and [output]: how a point is solved, and what is kept of it."""

from typing import Any

from hoqst_hpc.errors import InputError
from hoqst_hpc.model.ising import Ising
from hoqst_hpc.model.observables import (
    ChannelMatrix,
    Distribution,
    Expectation,
    GateError,
    GateFidelity,
    Leakage,
    Level,
    Observable,
    Population,
    Probability,
)
from hoqst_hpc.model.state_text import expressions_in
from hoqst_hpc.solvers.problem.options import CONVERGED, DECLARED, TEXT
from hoqst_hpc.workflow.axes import read_values
from hoqst_hpc.workflow.ising_section import read_sample
from hoqst_hpc.workflow.parameters import under
from hoqst_hpc.workflow.section import Section, shown

_GATES = {"gate_fidelity": GateFidelity, "gate_error": GateError}
_KINDS = (
    *("operator", "population", "level", "probability", "distribution", "success", "energy"),
    *(*_GATES, "leakage", "channel"),
)


def read_solver(section: Section) -> dict[str, Any]:
    """Return the keywords of `Options` that the file sets."""
    options = {"equation": section.text("equation")}
    for name in section.entries:
        form = DECLARED[name].metadata["form"]
        if form == TEXT:
            options[name] = section.text(name)
        elif name == "levels" and _is_converged(section):
            options[name] = CONVERGED
        elif section.is_set(name):
            options[name] = section.number(name, form)
    return options


def _is_converged(section: Section) -> bool:
    """A parameter of that name comes first. One that holds numbers must not be marked as text."""
    written, parameters = section.raw("levels"), section.parameters
    if not isinstance(written, str) or parameters.values.get(written, written) != CONVERGED:
        return False
    return bool(parameters.text(written) == CONVERGED)


def read_output(section: Section, problem: Ising | None) -> dict[str, Any]:
    """Return the keywords of `Output` that the file sets."""
    listed = section.table("observables")
    output: dict[str, Any] = {
        "observables": {name: _observable(listed, name, problem) for name in listed.entries},
        "states": section.flag("states", False),
        "steady_state": section.flag("steady_state", False),
    }
    if problem is not None and not listed.entries:
        output["observables"] = {"P_success": problem.success, "energy": problem.energy}
    for name in ("samples", "keep_trajectories", "phase"):
        if section.is_set(name):
            output[name] = section.number(name, "")
    if section.is_set("times"):
        output["times"] = read_values(section, "times", "ns")
    if "jumps" in section:
        is_flag = section.raw("jumps") in ("true", "false") or isinstance(
            section.raw("jumps"), bool
        )
        output["jumps"] = section.flag("jumps", False) if is_flag else section.number("jumps", "")
    return output


def _observable(listed: Section, name: str, problem: Ising | None) -> Observable:
    if not isinstance(listed.entries[name], dict):
        raise listed.error(
            name,
            f"got {shown(listed.entries[name])}. Say what it is: "
            '{ operator = "Z0" }, { population = "01" } or { level = 0 }.',
        )
    section = listed.table(name).only((*_KINDS, "units", "subspace"))
    kinds = [kind for kind in _KINDS if kind in section]
    if len(kinds) != 1:
        raise InputError(f"give exactly one of: {', '.join(_KINDS)}.", section.key)
    kind = kinds[0]
    if kind not in (*_GATES, "leakage"):
        section.refuse(["subspace"], "only a gate or a leakage has a subspace. Remove this key.")
    if kind == "operator":
        return Expectation(section.operator(kind), section.text("units", Expectation.units))
    section.refuse(["units"], "only an operator has units. Remove this key.")
    if kind == "population":
        return Population(read_state(section, kind, problem))
    if kind == "level":
        return Level(section.integer(kind, minimum=0))
    if kind == "probability":
        bitstrings = [_state_text(section, value, key) for key, value in section.listed(kind)]
        with under(section.path(kind)):
            return Probability(bitstrings)
    if kind in _GATES:
        gate = section.operator(kind)
        array = getattr(section.parameters.numbers.get(gate), "array", gate)
        return _GATES[kind](array, _subspace(section))
    if not section.flag(kind, False):
        raise section.error(kind, "write true, or remove the observable.")
    if kind == "distribution":
        return Distribution()
    if kind == "leakage":
        return Leakage(_subspace(section))
    if kind == "channel":
        return ChannelMatrix()
    if problem is None:
        raise section.error(kind, "this needs an Ising problem. Add a [problem] section.")
    return problem.success if kind == "success" else problem.energy


def _subspace(section: Section) -> list[Any] | None:
    if "subspace" not in section:
        return None
    return [
        _state_text(section, state, key) if isinstance(state, str) else state
        for key, state in section.listed("subspace")
    ]


def read_state(section: Section, name: str, problem: Ising | None) -> Any:
    """Return a state given as text, as an array or, for a problem, as each variable's value."""
    written, parameters = section.raw(name), section.parameters
    if (
        isinstance(written, dict)
        and problem
        and ("file" in problem.labels or "file" not in written)
    ):
        return read_sample(section.table(name), problem)
    if isinstance(written, dict) or parameters.is_array(written):
        return parameters.numbers[section.operator(name)].array
    section.not_an_array(written, section.path(name))
    return _state_text(section, written, section.path(name))


def _state_text(section: Section, written: Any, key: str) -> str:
    text = section.as_text(written, key)
    with under(key):
        for expression in expressions_in(text):
            section.parameters.mention(expression)
    return text

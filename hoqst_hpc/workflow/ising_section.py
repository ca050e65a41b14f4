"""[problem]: an Ising problem, typed in or from a file."""

import functools
import re
from pathlib import Path
from typing import Any

from hoqst_hpc.errors import InputError, checked_number
from hoqst_hpc.model.ising import Ising
from hoqst_hpc.solvers.disorder.distributions import Instance
from hoqst_hpc.workflow.inputs import Inputs
from hoqst_hpc.workflow.parameters import under
from hoqst_hpc.workflow.problems.file import read_ising
from hoqst_hpc.workflow.problems.listing import CHOICES, Term, ising_from_terms
from hoqst_hpc.workflow.problems.rows import label_from_text
from hoqst_hpc.workflow.section import Section, shown


def read_problem(section: Section, inputs: Inputs) -> Ising:
    """Return the problem as the user gave it, before `scale`."""
    if "file" in section:
        section.refuse(("h", "J", "offset"), "the file holds the problem. Remove one of the two.")
        keys = {key: section.choice(key, known) for key, known in CHOICES.items() if key in section}
        sheet = section.text("sheet", None)
        return inputs.read(section, _read_file, "vartype", sheet=sheet, **keys).content
    section.refuse((*CHOICES, "sheet"), "this applies to a problem `file` only. Remove it.")
    if "h" not in section and "J" not in section:
        raise InputError("it holds no problem. Give a `file`, or `h` and `J`.", section.key)
    vartype = section.text("vartype", "SPIN")
    terms = (*_linear(section), *_quadratic(section, vartype.upper() == "BINARY"))
    offset = section.number("offset", "", 0.0)
    with under(section.key):
        return _from_terms(terms, offset, vartype)


def read_hamiltonian(section: Section, problem: Ising, gain: bool, drawn: Instance | None) -> str:
    """Return the annealer's Hamiltonian for a problem, with `scale`, offsets and errors."""
    offsets: Any = None
    if isinstance(section.raw("anneal_offsets", None), dict):
        offsets = _by_label(section.table("anneal_offsets"), problem)
    elif "anneal_offsets" in section:
        offsets = _numbers(section, "anneal_offsets")
    section.parameters.has_offsets |= offsets is not None
    annealed = _as_annealed(problem, section)
    with under(section.key):
        annealed = drawn.perturbed(annealed) if drawn else annealed
        return annealed.hamiltonian_with(offsets, h_gain=gain)


def _as_annealed(problem: Ising, section: Section) -> Ising:
    """Return the problem that the annealer is given: the user's, times `scale`."""
    scale = checked_number(section.number("scale", "", 1.0), section.path("scale"), above=0)
    return problem if scale == 1 else _scaled(problem, scale)


def read_sample(section: Section, problem: Ising) -> str:
    """Return the bit string for a table that gives each variable's value."""
    sample = _by_label(section, problem)
    with under(section.key):
        return problem.bitstring(sample)


def _by_label(section: Section, problem: Ising) -> dict[Any, float]:
    labels = {str(label): label for label in problem.labels}
    return {labels.get(n, label_from_text(n)): section.number(n, "") for n in section.entries}


def _numbers(section: Section, name: str) -> Any:
    """Return a list that is written out, or that a parameter holds."""
    if not section.parameters.is_array(section.raw(name)):
        return section.numbers(name, "")
    values = section.parameters.numbers[section.operator(name)].entries.tolist()
    return [checked_number(x, f"{section.path(name)}[{i}]") for i, x in enumerate(values)]


_from_terms = functools.lru_cache(maxsize=64)(ising_from_terms)


@functools.lru_cache(maxsize=64)
def _scaled(problem: Ising, scale: float) -> Ising:
    h, couplings = ({key: scale * bias for key, bias in x.items()} for x in (problem.h, problem.J))
    return Ising(h, couplings)


def _read_file(path: Path, vartype: str | None, **keys: str) -> Ising:
    return read_ising(path, vartype=vartype, **keys)


def _linear(section: Section) -> list[Term]:
    written = section.raw("h", [])
    if isinstance(written, list) or section.parameters.is_array(written):
        biases = dict(enumerate(_numbers(section, "h") if written else []))
        return [(label, label, bias) for label, bias in biases.items()]
    if not isinstance(written, dict):
        raise section.error(
            "h", f"expected [0.5, -1] or {{ a = 0.5, b = -1 }}, got {shown(written)}."
        )
    table = section.table("h")
    return [(label_from_text(n), label_from_text(n), table.number(n, "")) for n in written]


def _quadratic(section: Section, binary: bool) -> list[Term]:
    written = section.raw("J", [])
    entries: list[tuple[str, Any]] = []
    if isinstance(written, dict):
        for pair, bias in written.items():
            labels = re.split(r"\s*,\s*" if "," in pair else r"\s+", pair.strip("()[] "))
            entries.append((f"{section.path('J')}.{pair}", [*labels, bias]))
    elif written != []:
        entries = section.listed("J")
    terms: list[Term] = []
    for key, entry in entries:
        is_triple = isinstance(entry, list) and len(entry) == 3
        if not is_triple or not all(type(label) in (int, str) for label in entry[:2]):
            raise InputError(
                f"expected two labels and a bias, got {shown(entry)}. Write "
                'J = [[0, 1, -1.0], ["a", "b", 0.5]] or J = { "a, b" = 0.5 }.',
                key,
            )
        one, other = (label_from_text(str(label)) for label in entry[:2])
        if one == other and not binary:
            raise InputError(
                "a spin cannot couple to itself. Each entry is [i, j, bias]; fields go into h.", key
            )
        terms.append((one, other, section.evaluate(entry[2], key, "")))
    return terms

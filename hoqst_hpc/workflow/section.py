"""Typed access to the tables of a workflow file, with errors that name the key."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

from hoqst_hpc.errors import InputError, checked_integer, did_you_mean
from hoqst_hpc.solvers.problem.options import PYTHON_ONLY, TABLES
from hoqst_hpc.workflow.parameters import Parameters, nested, under

SECTIONS: dict[str, tuple[str, ...]] = {
    "parameters": (),
    "sweep": (),
    "cases": (),
    "schedule": ("builtin", "file", "sheet", "columns", "unit", "scale", "anneal_schedule"),
    "problem": (
        *("file", "sheet", "objective", "sum_over", "layout"),
        *("h", "J", "offset", "vartype", "scale", "anneal_offsets", "h_gain_schedule"),
    ),
    "system": ("qubits", "dims", "initial", "hamiltonian", "energy_unit"),
    "stages": ("duration", "controls", "pulse", "repeat", "stages"),
    "noise": ("operators", "bath", "lamb_shift", "polaron"),
    **{
        table: tuple(f.name for f in dataclasses.fields(kind) if f.metadata["form"] != PYTHON_ONLY)
        for table, kind in TABLES.items()
    },
    "analysis": (),
    "refine": ("axis", "of", "tolerance", "max_values"),
    "fit": (
        *("vary", "data", "sheet", "ignore", "logarithm", "starts", "max_evaluations"),
        *("maximize", "minimize", "maximise", "minimise"),
    ),
    "disorder": ("instances", "seed", "parameters", "h", "J", "keep"),
}
AUTOMATIC = "auto"
_LISTS = ("cases", "stages", "noise")
_REQUIRED: Any = object()


def heading(section: str) -> str:
    """Return the line that opens a section in a file."""
    return f"[[{section}]]" if section in _LISTS else f"[{section}]"


def shown(value: Any) -> str:
    """Return a value much as the file spells it, cut to a readable length."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


class Section:
    """One table of the file, read with the parameters of one point."""

    def __init__(self, entries: Any, key: str, parameters: Parameters) -> None:
        if not isinstance(entries, Mapping):
            form = heading(key) if key in SECTIONS else "{ key = value, ... }"
            raise InputError(f"expected one table, written {form}; got {shown(entries)}.", key)
        self.entries = entries
        self.key = key
        self.parameters = parameters

    def __contains__(self, name: str) -> bool:
        return name in self.entries

    def path(self, name: str) -> str:
        """Return the dotted key of an entry."""
        return f"{self.key}.{name}" if self.key else name

    def error(self, name: str, message: str) -> InputError:
        return InputError(message, self.path(name))

    def only(self, known: Collection[str]) -> "Section":
        """Refuse any key that is not known."""
        for name in self.entries:
            if name not in known:
                homes = [heading(section) for section, keys in SECTIONS.items() if name in keys]
                advice = f"It belongs under {homes[0]}." if homes else did_you_mean(name, known)
                raise self.error(name, f"unknown key. {advice}")
        return self

    def refuse(self, names: Collection[str], reason: str) -> None:
        """Refuse keys that are known but have no meaning here."""
        for name in names:
            if name in self.entries:
                raise self.error(name, reason)

    def raw(self, name: str, default: Any = _REQUIRED) -> Any:
        value = self.entries.get(name, default)
        if value is _REQUIRED:
            raise self.error(name, f"this key is missing. Add `{name} = ...`.")
        return value

    def is_set(self, name: str) -> bool:
        """Tell whether an optional key has a value; "auto" lets a case or --set take it away."""
        written = self.entries.get(name, AUTOMATIC)
        if isinstance(written, str) and self.parameters.values.get(written) == AUTOMATIC:
            written = self.parameters.text(written)
        return bool(written != AUTOMATIC)

    def table(self, name: str) -> "Section":
        """Return a table, empty if absent. A section of the file has its keys checked."""
        table = Section(self.raw(name, {}), self.path(name), self.parameters)
        return table.only(SECTIONS[name]) if not self.key and SECTIONS[name] else table

    def tables(self, name: str) -> list["Section"]:
        """Return a list of tables, such as the stages."""
        entries = self.raw(name, [])
        if not isinstance(entries, list):
            raise self.error(name, f"expected a list of tables. Open each with {heading(name)}.")
        found = [
            Section(entry, f"{self.path(name)}[{i}]", self.parameters)
            for i, entry in enumerate(entries)
        ]
        return [table.only(SECTIONS[name]) if SECTIONS[name] else table for table in found]

    def number(self, name: str, unit: str | None = None, default: Any = _REQUIRED) -> Any:
        """Return a number, a quantity or an expression as a number; `unit` is its dimension."""
        if name not in self.entries:
            return self.raw(name, default)
        return self.evaluate(self.entries[name], self.path(name), unit)

    def evaluate(self, value: Any, key: str, unit: str | None) -> Any:
        try:  # `under` would take longer than the number does
            return self.parameters.number(value, unit)
        except InputError as error:
            raise nested(error, key) from None

    def integer(self, name: str, minimum: int, maximum: int | None = None) -> int:
        value = self.number(name, "")
        return checked_integer(value, self.path(name), minimum=minimum, maximum=maximum)

    def listed(self, name: str) -> list[tuple[str, Any]]:
        """Return the key and value of each entry of a list; a single value is a list of one."""
        values = self.raw(name)
        if not isinstance(values, list):
            return [(self.path(name), values)]
        if not values:
            raise self.error(name, "the list is empty. Give at least one value.")
        return [(f"{self.path(name)}[{index}]", value) for index, value in enumerate(values)]

    def numbers(self, name: str, unit: str | None = None) -> Any:
        """Return a number or a list of numbers, whichever is written."""
        found = [self.evaluate(value, key, unit) for key, value in self.listed(name)]
        return found if isinstance(self.entries[name], list) else found[0]

    def text(self, name: str, default: Any = _REQUIRED) -> Any:
        if name not in self.entries:
            return self.raw(name, default)
        return self.as_text(self.entries[name], self.path(name))

    def as_text(self, written: Any, key: str) -> str:
        value = self.parameters.text(written)
        if not isinstance(value, str):
            source = "" if value is written else f" from the parameter {written}"
            raise InputError(f"expected text in quotes, got {shown(value)}{source}.", key)
        return value

    def choice(self, name: str, known: Collection[str]) -> str:
        if name not in self.entries:
            raise self.error(name, f"this key is missing. Use one of: {', '.join(known)}.")
        value = self.text(name)
        if value not in known:
            raise self.error(name, f"{value!r} is not known. {did_you_mean(value, known)}")
        return value

    def flag(self, name: str, default: bool) -> bool:
        value = self.parameters.text(self.raw(name, default))
        if not isinstance(value, bool) and value not in ("true", "false"):
            raise self.error(name, f"expected true or false, got {shown(value)}.")
        return value in (True, "true")

    def operator(self, name: str) -> str:
        """Return an operator's expression; the model reads it, with the parameters in it."""
        return self.as_operator(self.raw(name), self.path(name))

    def not_an_array(self, written: Any, key: str) -> str:
        """Return the text of an operator or a state. If an array is meant, say how to give one."""
        if isinstance(written, list):
            message = f"expected text, got {shown(written)}. Name an array under [parameters]."
            raise InputError(message, key)
        if (text := self.as_text(written, key)).endswith((".npy", ".npz")):
            raise InputError(f"to read a file, write {{ file = {shown(text)} }}.", key)
        return text

    def as_operator(self, written: Any, key: str) -> str:
        if isinstance(written, dict):
            with under(key):
                return self.parameters.name_for_file(written)
        text = written if self.parameters.is_array(written) else self.not_an_array(written, key)
        with under(key):
            self.parameters.mention(text)
        return text

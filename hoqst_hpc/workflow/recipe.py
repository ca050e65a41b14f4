"""From a workflow's tables and the values at one point to the problem that is solved there."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hoqst_hpc.errors import InputError
from hoqst_hpc.model import expressions
from hoqst_hpc.model.anneal import GAIN
from hoqst_hpc.model.ising import Ising
from hoqst_hpc.model.model import Model
from hoqst_hpc.model.noise import Noise, separated
from hoqst_hpc.model.sizes import subsystems
from hoqst_hpc.model.stages import Stage, written
from hoqst_hpc.solvers.disorder.distributions import Disorder, Instance
from hoqst_hpc.solvers.disorder.problem import disordered
from hoqst_hpc.solvers.problem.options import Options, Output
from hoqst_hpc.solvers.problem.problem import Problem
from hoqst_hpc.solvers.problem.size import refuse_before_building
from hoqst_hpc.workflow.disorder_section import read_disorder
from hoqst_hpc.workflow.inputs import Inputs
from hoqst_hpc.workflow.ising_section import read_hamiltonian, read_problem
from hoqst_hpc.workflow.noise import read_noise
from hoqst_hpc.workflow.output import read_output, read_solver, read_state
from hoqst_hpc.workflow.parameters import Parameters, Spellings, Usage, under
from hoqst_hpc.workflow.section import SECTIONS, Section
from hoqst_hpc.workflow.timeline import read_energies, read_stages


@dataclass(frozen=True)
class Reading:
    """The keywords of `Model`, `Options` and `Output` at one point."""

    model: dict[str, Any]
    options: dict[str, Any]
    output: dict[str, Any]
    ising: Ising | None
    disorder: tuple[Disorder, list[str]] | None  # with its parameters that are single numbers


@dataclass(frozen=True)
class Recipe:
    """Builds the problem of any point. It travels to the workers, input files included."""

    document: Mapping[str, Any]
    defaults: Mapping[str, Any]
    spellings: Spellings
    inputs: Inputs

    def __call__(self, /, **point: Any) -> Problem:
        return self._problem(point, None)

    def _problem(self, point: Mapping[str, Any], drawn: Instance | None) -> Problem:
        reading = self.read(point, drawn=drawn)
        try:
            given, options = reading.model, Options(**reading.options)
            sizes = (
                given[key] for key in ("qubits", "dims", "hamiltonian", "initial", "parameters")
            )
            refuse_before_building(subsystems(*sizes).dimension, given["noise"], options)
            problem = Problem(Model(**given), options, Output(**reading.output))
            if not reading.disorder:
                return problem
            disorder, scalars = reading.disorder
            return disordered(problem, disorder, functools.partial(self._problem, point), scalars)
        except InputError as error:
            key = _entry_in_file(error.key, reading.model["noise"])
            raise InputError(error.message, self._key_in_file(key)) from None

    def top(
        self, point: Mapping[str, Any], usage: Usage | None = None, drawn: Instance | None = None
    ) -> Section:
        """Return the whole file as it reads at a point, or in an instance drawn there."""
        values, shifted = {**self.defaults, **point}, drawn.shifted if drawn else None
        parameters = Parameters(values, self.spellings, usage, self.inputs.array, shifted)
        return Section(self.document, "", parameters)

    def read(
        self, point: Mapping[str, Any], usage: Usage | None = None, drawn: Instance | None = None
    ) -> Reading:
        top = self.top(point, usage, drawn)
        system = top.table("system")
        stages = read_stages(top)
        energy_unit = system.text("energy_unit", "GHz")
        model = {
            "stages": stages,
            "noise": [read_noise(noise, self.inputs, energy_unit) for noise in top.tables("noise")],
            "energy_unit": energy_unit,
            "qubits": system.number("qubits", "", None),
            "dims": _read_dims(system),
        }
        ising = None
        if "problem" in top:
            ising = read_problem(top.table("problem"), self.inputs)
            _check_annealer(top, ising, model)
            gain = any(GAIN in stage.controls for stage in written(stages))
            if gain and GAIN in top.parameters.numbers:
                message = "this is the name of the control that multiplies the fields. Rename it."
                raise InputError(message, f"parameters.{GAIN}")
            model["hamiltonian"] = read_hamiltonian(top.table("problem"), ising, gain, drawn)
        else:
            model["hamiltonian"] = system.operator("hamiltonian")
        from_the_start = ising is not None and "initial" not in system
        model["initial"] = "ground" if from_the_start else read_state(system, "initial", ising)
        options, output = read_solver(top.table("solver")), read_output(top.table("output"), ising)
        model["schedule"] = read_energies(top.table("schedule"), self.inputs)
        model["parameters"] = top.parameters.numbers
        is_random = "disorder" in top and not drawn
        disorder = read_disorder(self.top(point, usage)) if is_random else None
        return Reading(model, options, output, ising, disorder)

    def _key_in_file(self, key: str | None) -> str | None:
        """The Python API names arguments; in a file they stand in sections."""
        argument = re.match(r"\w*", key or "")[0]  # type: ignore[index]
        if argument == "hamiltonian" and "problem" in self.document:
            return "problem"
        homes = (name for name in ("system", "solver", "output") if argument in SECTIONS[name])
        return next((f"{home}.{key}" for home in homes), key)


def _entry_in_file(key: str | None, noises: list[Noise]) -> str | None:
    """A model gives the parts of a sum further entries, which the file does not have."""
    added = [place for place, noise in enumerate(noises) for _ in separated((noise,))[1:]]
    for index, place in enumerate(added, len(noises)):
        key = key and key.replace(f"noise[{index}]", f"noise[{place}]")
    return key


def _read_dims(system: Section) -> list[Any] | None:
    """Return the subsystems' sizes. A loop stays text, which the model writes out."""
    if "dims" not in system:
        return None
    sizes = []
    for key, entry in system.listed("dims"):
        with under(key):
            is_loop = isinstance(entry, str) and expressions.is_list(expressions.parse(entry))
        sizes.append(system.as_operator(entry, key) if is_loop else system.evaluate(entry, key, ""))
    return sizes


def _check_annealer(top: Section, ising: Ising, model: dict[str, Any]) -> None:
    system = top.table("system")
    system.refuse(["hamiltonian"], "[problem] gives the Hamiltonian. Remove one of the two.")
    system.refuse(["dims"], "the variables of a [problem] are qubits. Remove this key.")
    if not {"builtin", "file"} & top.table("schedule").entries.keys():
        raise top.error(
            "schedule",
            'a [problem] needs one. Add [schedule] with builtin = "dwave-two" or a file.',
        )
    if model["qubits"] not in (None, ising.qubits):
        raise system.error(
            "qubits", f"got {model['qubits']}, but the problem has {ising.qubits}. Remove this key."
        )
    model["qubits"] = ising.qubits
    if "initial" not in system and (s := _first_s(next(written(model["stages"])))) != 0:
        raise system.error(
            "initial",
            f"an anneal that starts at s = {s:g} needs its initial state. Give a bit string, each "
            'variable\'s value as in { a = 1, b = -1 }, or "ground".',
        )


def _first_s(stage: Stage) -> float:
    s = stage.controls.get("s", 0)
    return s[0] if isinstance(s, list | tuple) else s

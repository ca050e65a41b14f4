"""The model: a Hamiltonian, an initial state, a timeline and noise."""

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hoqst_hpc.baths.base import Bath
from hoqst_hpc.errors import HoqstWarning, InputError, did_you_mean
from hoqst_hpc.model import expressions
from hoqst_hpc.model.anneal import GAIN
from hoqst_hpc.model.binding import bind
from hoqst_hpc.model.callables import keywords_for
from hoqst_hpc.model.formula import UserFunction, compute
from hoqst_hpc.model.noise import Noise, ReadNoise, read_noise, separated
from hoqst_hpc.model.operators import Operator, Scope
from hoqst_hpc.model.polaron import qubit_bit, to_polaron_frame
from hoqst_hpc.model.pulses import bound_pulse, read_pulse
from hoqst_hpc.model.schedule import Schedule
from hoqst_hpc.model.segment import Channel, Fluctuation, Segment
from hoqst_hpc.model.sizes import subsystems
from hoqst_hpc.model.stages import (
    LOCAL_TIME,
    Kraus,
    Repeat,
    RepeatedBlock,
    Span,
    Stage,
    timeline,
    unrolled,
    written,
)
from hoqst_hpc.model.states import NAMED_STATES, read_state
from hoqst_hpc.model.user_code import ModelSnapshot, unshared
from hoqst_hpc.numerics.matrices import is_matrix
from hoqst_hpc.numerics.rules import GOLDEN
from hoqst_hpc.units import TWO_PI

ENERGY_UNITS = {"GHz": TWO_PI, "rad/ns": 1.0}


class Model:
    """What is simulated. The equation is not part of it, and it does not change once built.

    Args:
        hamiltonian: a Pauli expression such as `"-a(s)*X0 + b(s)*Z0"`; a matrix (dense, sparse or
            a QuTiP `Qobj`); a function that returns a matrix; or a list of those and of
            `(coefficient, operator)` pairs. A coefficient is a number, an expression or a function.
            A function's arguments are named `t` (ns), after controls, as in `lambda s: 1 - s`, or
            after parameters. QuTiP's `[H0, [H1, f]]` and `QobjEvo` are read as QuTiP reads them,
            but in `energy_unit`.
        initial: one of `01+-` for each qubit (`"+*"` for any number), a level for each subsystem,
            `"ground"`, `"gibbs"`, a ket or a density matrix.
        stages: a list of `Stage` and `Repeat`, or just a duration.
        noise: a `Noise`, or a list of them.
        qubits: needed only where neither the initial state nor a matrix shows the size.
        schedule: what `a(s)` and `b(s)` mean: a `Schedule` or the name of a built-in one.
        parameters: numbers, lists and matrices, for expressions and for functions' arguments.
        energy_unit: `"GHz"` (E/h, multiplied by 2π inside) or `"rad/ns"`, for the Hamiltonian
            and for the amplitudes of fluctuators.
        dims: the number of levels of each subsystem, where they are not all qubits.

    >>> Model("-(1 - s)*X0 - s*Z0", initial="+", stages="2 us").duration
    2000.0
    """

    def __init__(
        self,
        hamiltonian: Any,
        initial: Any,
        stages: Sequence[Stage | Repeat] | Stage | Repeat | float | str,
        noise: Sequence[Noise] | Noise = (),
        *,
        qubits: int | str | None = None,
        schedule: Schedule | str | None = None,
        parameters: Mapping[str, Any] | None = None,
        energy_unit: str = "GHz",
        dims: Sequence[int | str] | int | str | None = None,
    ) -> None:
        if not isinstance(stages, list | tuple):
            stages = [stages if isinstance(stages, Stage | Repeat) else Stage(stages)]  # type: ignore[arg-type]
        self.hamiltonian = hamiltonian
        self.noise = separated(tuple(noise) if isinstance(noise, list | tuple) else (noise,))
        self.parameters = _checked_parameters(parameters or {})
        self.schedule = _checked_schedule(schedule, energy_unit)
        self.energy_unit = energy_unit
        self.dims = subsystems(qubits, dims, hamiltonian, initial, self.parameters)
        self.dimension, self.qubits = self.dims.dimension, self.dims.qubits
        with _key("initial"):
            named = isinstance(initial, str) and initial in NAMED_STATES
            self.initial = initial if named else read_state(initial, self.dims, self.parameters)
        self._initial_label = initial if isinstance(initial, str) else "an array"

        keyed, blocks = unrolled(stages, self.parameters)
        self._repeats = tuple(blocks)
        if not keyed:  # every count is 0, so no time passes, but the controls need their values
            keyed = [("stages", Stage(0, getattr(s, "controls", {}))) for s in written(stages)]
        self.stages, keys = tuple(stage for _, stage in keyed), [key for key, _ in keyed]
        self.spans = timeline(self.stages, keys, self.parameters)
        self.starts = tuple(span.start for span in self.spans)
        self.duration = self.spans[-1].start + self.spans[-1].duration
        curves = _with_parameters(unshared(self.schedule), self.parameters)
        instant = _instant(self.spans[-1])
        self.scope = Scope(self.dims, self.parameters, curves, self.duration, instant)
        self.segments = self._segments(keys)
        self.blocks = tuple(_alike(block, self.segments) for block in blocks)
        self.snapshot = ModelSnapshot(self.segments)

    def locate(self, time: float) -> tuple[int, float]:
        """Return the stage at `time` and the time since it began. A boundary is the later one's."""
        stages, local = self.locate_all(np.array([time]))
        return int(stages[0]), float(local[0])

    def locate_all(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts, durations = np.array([(span.start, span.duration) for span in self.spans]).T
        stages = starts[1:].searchsorted(times + 1e-14 * self.duration, "right")
        lengths = durations[stages]
        local = np.minimum(np.maximum(times - starts[stages], 0.0), lengths)
        return stages, np.where(times >= self.duration, lengths, local)

    @functools.cached_property
    def has_kraus_pulse(self) -> bool:
        return any(isinstance(segment.pulse, Kraus) for segment in self.segments)

    def with_noise(self, noise: Sequence[Noise]) -> "Model":
        """Return the same system with other noise, checked as a new model is."""
        return self._rebuilt(noise=noise)

    def _rebuilt(self, **changes: Any) -> "Model":
        arguments = {name: getattr(self, name) for name in inspect.signature(Model).parameters}
        stages: list[Stage | Repeat] = list(self.stages)
        for first, length, count in reversed(self._repeats):
            stages[first : first + length * count] = [Repeat(stages[first : first + length], count)]
        arguments["stages"] = stages
        return Model(**arguments | changes)

    def __repr__(self) -> str:
        levels = " x ".join(map(str, self.dims))
        size = f"{self.qubits} qubit(s)" if set(self.dims) == {2} else f"dimension {levels}"
        schedule = f", {self.schedule}" if self.schedule else ""
        lines = [
            f"Model of {size} over {self.duration:g} ns",
            f"  hamiltonian ({self.energy_unit}{schedule}): {_describe(self.hamiltonian)}",
            f"  initial: {self._initial_label}",
        ]
        if self.parameters:
            lines.append(f"  parameters: {self.parameters}")
        for stage, span in zip(self.stages[:8], self.spans, strict=False):
            parts = [f"{n} = {a:g}" if a == b else f"{n}: {a:g} → {b:g}" for n, a, b in span.ramps]
            pulse = [] if stage.pulse is None else [f"after the pulse {_describe(stage.pulse)}"]
            lines.append("  stage: " + ", ".join([f"{span.duration:g} ns", *parts, *pulse]))
        if len(self.stages) > 8:
            lines.append(f"  ... and {len(self.stages) - 8} more stages")
        for noise in self.noise:
            frame = ", polaron frame" if noise.polaron else ""
            lines.append(f"  noise: {_describe(noise.operators)} to {noise.bath!r}{frame}")
        return "\n".join(lines)

    def _segments(self, keys: Sequence[str]) -> tuple[Segment, ...]:
        with _key("hamiltonian"):
            hamiltonian = self.scope.operator(self.hamiltonian)
        noises = []
        for index, noise in enumerate(self.noise):
            with _key(f"noise[{index}]"):
                noises.append(read_noise(noise, self.scope))
        names = hamiltonian.names.union(*(a.names for noise in noises for a in noise.operators))
        if GAIN in self.scope.variables - names and GAIN not in str(self.hamiltonian):
            warnings.warn(
                f"the stages set {GAIN}, but the Hamiltonian does not use it. For an Ising "
                "problem, take problem.hamiltonian_with(h_gain=True).",
                HoqstWarning,
                stacklevel=3,
            )
        scale, pulses = ENERGY_UNITS[self.energy_unit], {}
        for key, stage in dict(zip(keys, self.stages, strict=True)).items():
            with _key(f"{key}.pulse"):
                pulses[key] = read_pulse(stage.pulse, self.scope)
        # Repeats must be one object, however long their block is.
        spans = (span.seen_by(names) for span in self.spans)
        stages = list(zip(spans, map(pulses.__getitem__, keys), strict=True))
        shares_pauses = "t" not in names and any(noise.polaron for noise in noises)
        make = _polaron_segment if shares_pauses else _segment
        common = hamiltonian, tuple(noises), scale
        made = {stage: make(*stage, *common) for stage in dict.fromkeys(stages)}
        return tuple(map(made.__getitem__, stages))


def checked_model(value: object) -> Model:
    if not isinstance(value, Model):
        raise InputError(
            f"expected a Model, got {value!r:.80}. Build one with Model(...).", "model"
        )
    return value


@contextlib.contextmanager
def _key(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error.under(key) from None


def _alike(block: RepeatedBlock, segments: Sequence[Segment]) -> RepeatedBlock:
    """Keep the repeats that equal the last. The first may inherit other controls, and t runs on."""
    first, length, repeats = block
    stop = start = first + length * repeats
    while start > first and segments[start - length : start] == segments[stop - length : stop]:
        start -= length
    return RepeatedBlock(start, length, (stop - start) // length)


# The points of a sweep have most of their stages in common.
@functools.lru_cache(maxsize=32)
def _segment(
    span: Span,
    pulse: tuple[Operator, ...],
    hamiltonian: Operator,
    noises: tuple[ReadNoise, ...],
    scale: float,
) -> Segment:
    with _key("hamiltonian"):
        bound = bind(hamiltonian, span, hermitian=True, scale=scale)
    channels, jumps, fluctuations = [], [], []
    for index, (operators, bath, lamb_shift, polaron) in enumerate(noises):
        factor = 1.0 if bath is None or isinstance(bath, Bath) else scale
        couplings = []
        for position, operator in enumerate(operators):
            with _key(f"noise[{index}].operators[{position}]"):
                couplings.append(bind(operator, span, hermitian=bath is not None, scale=factor))
                if polaron:
                    qubit_bit(couplings[-1])
        if bath is None:
            jumps += couplings
        elif isinstance(bath, Bath):
            channels.append(Channel(tuple(couplings), bath, lamb_shift, polaron))
        else:
            fluctuations += [Fluctuation(coupling, bath) for coupling in couplings]
    segment = Segment(
        span.duration, bound_pulse(pulse), bound, tuple(channels), tuple(jumps), tuple(fluctuations)
    )
    if any(channel.polaron for channel in channels):
        return dataclasses.replace(to_polaron_frame(segment), laboratory=segment)
    return segment


@functools.lru_cache(maxsize=32)
def _polaron_segment(span: Span, *others: Any) -> Segment:
    """Build a stage whose operators do not use `t`. Pauses of any length share one transform."""
    if any(first != last for _, first, last in span.ramps):
        return _segment(span, *others)
    instant = _segment(span._replace(duration=0.0), *others)
    assert instant.laboratory
    laboratory = dataclasses.replace(instant.laboratory, duration=span.duration)
    return dataclasses.replace(instant, duration=span.duration, laboratory=laboratory)


def _checked_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    for name in parameters:
        if not isinstance(name, str):
            raise InputError(f"{name!r:.80} cannot name a parameter; use text.", "parameters")
        if name in expressions.RESERVED or expressions.OPERATOR_NAME.fullmatch(name):
            raise InputError(
                f"{name!r} already has a meaning in expressions; rename the parameter.",
                f"parameters.{name}",
            )
    return dict(parameters)


def _checked_schedule(schedule: Schedule | str | None, energy_unit: str) -> Schedule | None:
    if not isinstance(energy_unit, str) or energy_unit not in ENERGY_UNITS:
        message = f"unknown unit {energy_unit!r}. {did_you_mean(energy_unit, ENERGY_UNITS)}"
        raise InputError(message, "energy_unit")
    if schedule is not None and energy_unit != "GHz":
        message = "a schedule is in GHz, so 'rad/ns' cannot stand beside it; remove one of them."
        raise InputError(message, "energy_unit")
    if schedule is None or isinstance(schedule, Schedule):
        return schedule
    with _key("schedule"):
        return Schedule.builtin(str(schedule))


def _with_parameters(schedule: Schedule | None, parameters: Mapping[str, Any]) -> Schedule | None:
    """Give `parameters` to a schedule's functions, as to any other."""
    changed: dict[str, Any] = {}
    for name in ("a", "b") if schedule and parameters else ():
        wrapper = getattr(schedule, name).function
        if isinstance(wrapper, UserFunction) and (
            given := keywords_for(wrapper.function, parameters)
        ):
            changed[name] = functools.partial(wrapper.function, **given)
    return dataclasses.replace(schedule, **changed) if schedule and changed else schedule


@functools.lru_cache(maxsize=32)
def _instant(span: Span) -> Mapping[str, float]:
    """Return `t` and the controls at a time that is not round, where no function has a pole."""
    local = {LOCAL_TIME: span.duration * GOLDEN}
    return {name: float(compute(formula, local)) for name, formula in span.variables().items()}


def _describe(operator: Any) -> str:
    if isinstance(operator, str):
        return expressions.quoted(operator)[1:-1]
    if isinstance(operator, Kraus):
        return f"Kraus({_describe(list(operator.operators))})"
    if is_matrix(operator):
        return "matrix"
    if isinstance(operator, list | tuple):
        listed = ", ".join(map(_describe, operator))
        return f"[{listed}]" if isinstance(operator, list) else f"({listed})"
    return "function" if callable(operator) else repr(operator)

"""[[noise]]: operators and their baths."""

import functools
from collections.abc import Callable
from typing import Any

from hoqst_hpc.baths.correlated import CorrelatedBath
from hoqst_hpc.baths.custom import CustomBath
from hoqst_hpc.baths.fluctuators import Fluctuators
from hoqst_hpc.baths.hybrid import HybridOhmic
from hoqst_hpc.baths.lindblad import Lindblad
from hoqst_hpc.baths.ohmic import Ohmic
from hoqst_hpc.baths.super_ohmic import SuperOhmic
from hoqst_hpc.errors import InputError
from hoqst_hpc.model.noise import Noise
from hoqst_hpc.workflow.bath_file import read_correlation_table, read_spectrum_table
from hoqst_hpc.workflow.inputs import InputFile, Inputs
from hoqst_hpc.workflow.parameters import under
from hoqst_hpc.workflow.section import Section, shown

_OHMIC = {"eta": "", "cutoff": "GHz", "temperature": "mK"}
_BAND = ("count", "amplitude", "min_rate", "max_rate")
_KEYS = {
    "ohmic": (*_OHMIC, "correlations"),
    "hybrid_ohmic": (*_OHMIC, "width"),
    "super_ohmic": (*_OHMIC, "exponent", "correlations"),
    "spectrum_table": ("file", "sheet", "temperature", "correlations"),
    "correlation_table": ("file", "sheet", "correlations"),
    "lindblad": ("rate",),
    "fluctuators": (*_BAND, "amplitudes", "rates"),
}


def read_noise(section: Section, inputs: Inputs, energy_unit: str) -> Noise:
    """Return one entry of [[noise]]."""
    operators = [section.as_operator(value, key) for key, value in section.listed("operators")]
    parts = [Section(entry, key, section.parameters) for key, entry in section.listed("bath")]
    baths = [_bath(part, inputs, energy_unit) for part in parts]
    return Noise(
        operators,
        _built(section, sum, baths),
        lamb_shift=section.flag("lamb_shift", True),
        polaron=section.flag("polaron", False),
    )


def _bath(section: Section, inputs: Inputs, energy_unit: str) -> Any:
    kind = section.choice("kind", _KEYS)
    for name in section.entries.keys() - _KEYS[kind]:
        if kinds := [other for other, keys in _KEYS.items() if name in keys]:
            raise section.error(
                name,
                f"a bath of kind {kind!r} has {', '.join(_KEYS[kind])}. Remove this key, or use "
                f"the kind {kinds[0]!r}.",
            )
    section.only(("kind", *_KEYS[kind]))
    if kind == "lindblad":
        return _built(section, Lindblad, _rate(section))
    if kind == "fluctuators":
        return _fluctuators(section, "GHz" if energy_unit == "GHz" else "")
    bath = _quantum_bath(kind, section, inputs)
    if "correlations" not in section:
        return bath
    matrix = _matrix(section, "correlations")
    try:
        return CorrelatedBath(bath, matrix)
    except InputError as error:
        raise section.error("correlations", error.message) from None


def _built(section: Section, make: Callable[..., Any], *arguments: Any) -> Any:
    with under(section.key):
        return make(*arguments)


def _quantum_bath(kind: str, section: Section, inputs: Inputs) -> Any:
    if kind == "spectrum_table":
        file = inputs.read(section, read_spectrum_table, "sheet")
        return _built(section, _from_spectrum, file, section.number("temperature", "mK", None))
    if kind == "correlation_table":
        file = inputs.read(section, read_correlation_table, "sheet")
        return _built(section, _from_correlation, file)
    values = [section.number(name, unit) for name, unit in _OHMIC.items()]
    if kind == "hybrid_ohmic":
        return _built(section, HybridOhmic, *values, section.number("width", "mK"))
    if kind == "super_ohmic":
        exponent = section.number("exponent", "", SuperOhmic.exponent)
        return _built(section, SuperOhmic, *values, exponent)
    return _built(section, Ohmic, *values)


@functools.lru_cache(maxsize=64)
def _from_spectrum(file: InputFile, temperature: float | None) -> CustomBath:
    frequencies, values = file.content
    return CustomBath.from_spectrum_table(frequencies, values, temperature)


@functools.lru_cache(maxsize=64)
def _from_correlation(file: InputFile) -> CustomBath:
    times, real, imaginary = file.content
    return CustomBath.from_correlation_table(times, real + 1j * imaginary)


def _rate(section: Section) -> float | str:
    """Return a constant rate as a number, and leave one of time or controls to the model."""
    written = section.raw("rate")
    if isinstance(written, str):
        with under(section.path("rate")):
            if section.parameters.mention(written):
                return written
    return section.number("rate", "1/ns")


def _fluctuators(section: Section, amplitude_unit: str) -> Fluctuators:
    if "amplitudes" in section or "rates" in section:
        section.refuse(_BAND, "give either a band, or the lists `amplitudes` and `rates`.")
        amplitudes = section.numbers("amplitudes", amplitude_unit)
        return _built(section, Fluctuators, amplitudes, section.numbers("rates", "1/ns"))
    units = ("", amplitude_unit, "1/ns", "1/ns")
    band = [section.number(name, unit) for name, unit in zip(_BAND, units, strict=True)]
    return _built(section, Fluctuators.band, *band)


def _matrix(section: Section, name: str) -> list[list[Any]]:
    rows = []
    for key, row in section.listed(name):
        if not isinstance(row, list):
            raise InputError(f"expected a row such as [1, 0.5], got {shown(row)}.", key)
        rows.append([_complex(section, entry, f"{key}[{at}]") for at, entry in enumerate(row)])
    return rows


def _complex(section: Section, entry: Any, key: str) -> Any:
    with under(key):
        return section.parameters.entry(entry, "")

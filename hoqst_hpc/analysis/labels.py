"""Words and units on figures."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from hoqst_hpc.units import UNITS

_LONGEST = 48


def plain(text: object, width: int | None = None) -> str:
    """Return text that matplotlib shows as it is: no mathtext, and no hiding from a legend."""
    flat = " ".join(str(text).split())
    if len(flat) > 2 * _LONGEST:
        flat = f"{flat[:_LONGEST]}…{flat[-_LONGEST:]}"
    if width is not None:
        flat = textwrap.fill(flat, width)
    return (" " if flat.startswith("_") else "") + flat.replace("$", r"\$")


def with_unit(name: object, unit: str) -> str:
    return plain(f"{name} ({unit})" if unit else name)


def base_unit(array: xr.DataArray) -> tuple[float, str]:
    """Return the factor that takes an array to ns, GHz or mK, if it is in such a unit."""
    unit = str(array.attrs.get("units", ""))
    return UNITS.get(unit, (1.0, "" if unit == "1" else unit))


def readable_unit(unit: str, arrays: Iterable[np.ndarray]) -> tuple[float, str]:
    """Return a factor and a unit in which the largest of these values has few zeros."""
    largest = max((np.abs(a[np.isfinite(a)]).max(initial=0) for a in arrays), default=0)
    if unit == "ns" and largest >= 5e3:
        return 1e-3, "µs"
    if unit == "1/ns" and 0 < largest < 5e-2:
        return 1e3, "1/µs"
    return 1.0, unit


def names_along(array: xr.DataArray, dim: str, *, named: bool = True) -> list[str]:
    """Return a text for each entry of a dimension. A case goes by its name or its parameters."""
    if dim == "case":
        own = [coord for coord in array.coords.values() if coord.dims == (dim,)]
        varied = [c for c in own if c.name != dim and len(set(c.values.tolist())) > 1]
        titles = [coord for coord in own if coord.name == "name"]
        if titles or varied:
            columns = [_texts(coord, named=not titles) for coord in titles or varied]
            return [", ".join(row) for row in zip(*columns, strict=True)]
    return _texts(array[dim], named=named)


def _texts(coord: xr.DataArray, *, named: bool) -> list[str]:
    if coord.dtype.kind not in "fiu":
        flags = set(coord.values.tolist()) <= {"true", "false"}
        return [f"{coord.name} = {v}" if flags and named else str(v) for v in coord.values]
    factor, unit = base_unit(coord)
    more, unit = readable_unit(unit, [factor * coord.values])
    prefix = f"{coord.name} = " if named else ""
    return [f"{prefix}{value * factor * more:.4g} {unit}".rstrip() for value in coord.values]


def scale_for(values: np.ndarray) -> dict[str, Any]:
    """Return the keywords of `set_xscale` under which these positions are spread most evenly."""
    ordered = np.unique(values[np.isfinite(values)])
    positive = ordered[ordered > 0]
    if len(positive) < 3 or ordered[0] < 0 or positive[-1] < 30 * positive[0]:
        return {"value": "linear"}
    steps, log_steps = np.diff(positive), np.diff(np.log(positive))
    if log_steps.max() / log_steps.sum() >= steps.max() / steps.sum():
        return {"value": "linear"}
    if ordered[0] > 0:
        return {"value": "log"}
    return {"value": "symlog", "linthresh": positive[0], "linscale": 0.3}

"""From variables of several dimensions to the lines or sets of bars that stand for them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr

from hoqst_hpc.analysis.labels import names_along, plain

MOST_CURVES = 10
_LEGEND_WIDTH = 36
_LINE_STYLES = ("-", "--", ":", "-.")


@dataclass(frozen=True)
class Layer:
    """One variable of one dataset, without the dimensions of length one."""

    source: str
    values: xr.DataArray
    stderr: xr.DataArray | None = None
    poor: xr.DataArray | None = None
    derived: bool = False

    def isel(self, indices: dict[Any, Any]) -> "Layer":
        values, stderr, poor = (
            None if array is None else array.isel(indices, missing_dims="ignore")
            for array in (self.values, self.stderr, self.poor)
        )
        assert values is not None
        return Layer(self.source, values, stderr, poor, self.derived)


@dataclass(frozen=True)
class Series:
    """One line or one set of bars: entry `index` of `count` from the layer number `layer`."""

    label: str
    data: Layer
    layer: int
    index: int
    count: int
    ordered: bool


def is_numeric(values: xr.DataArray, name: str) -> bool:
    """Tell whether a coordinate gives positions, as opposed to categories."""
    return name not in ("case", "bitstring") and values[name].dtype.kind in "fiu"


def split(layers: Sequence[Layer], x: str) -> tuple[list[Series], str]:
    """Split layers into one-dimensional series, and return a note if some are left out."""
    several_sources = len({layer.source for layer in layers}) > 1
    several_names = len({layer.values.name for layer in layers}) > 1
    found, note = [], ""
    for number, layer in enumerate(layers):
        values = layer.values
        along = values[x].dims[-1]
        others = [str(dim) for dim in values.dims if dim != along]
        ordered = len(others) == 1 and is_numeric(values, others[0])
        if ordered:
            layer = layer.isel({others[0]: np.argsort(values[others[0]].values)})
        shape = [values.sizes[dim] for dim in others]
        total = math.prod(shape)
        most = total if others == ["level"] else max(MOST_CURVES // len(layers), 4)
        picks = np.linspace(0, total - 1, min(total, most)).round().astype(int)
        if len(picks) < total:
            note = f"{len(picks)} of {total:,} shown"
        names = [names_along(layer.values, dim) for dim in others]
        for index, pick in enumerate(picks):
            place = np.unravel_index(pick, shape)
            parts = [layer.source] * several_sources + [str(values.name)] * several_names
            parts += [own[at] for own, at in zip(names, place, strict=True)]
            hidden = len(picks) > MOST_CURVES and index >= 3
            data = layer.isel(dict(zip(others, place, strict=True)))
            label = "" if hidden else plain(", ".join(parts), _LEGEND_WIDTH)
            found.append(Series(label, data, number, index, len(picks), ordered))
    return found, note


def style_of(one: Series, series: Sequence[Series]) -> dict[str, Any]:
    """Colour tells a layer's series apart, and the line the layers; with one each, colour does."""
    if all(other.count == 1 for other in series):
        return {"color": f"C{one.layer}", "linestyle": _LINE_STYLES[one.layer // 10 % 4]}
    graded = one.ordered and one.count > 4 and "level" not in one.data.values.coords
    colour = mpl.colormaps["viridis"](0.9 * one.index / (one.count - 1)) if graded else None
    if one.count > MOST_CURVES and not one.label:
        colour = (0.6, 0.6, 0.6, 1.0)
    return {"color": colour or f"C{one.index}", "linestyle": _LINE_STYLES[one.layer % 4]}

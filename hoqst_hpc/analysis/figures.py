"""What every figure starts from."""

import math
from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hoqst_hpc.errors import InputError


def by_label(given: Any, word: str) -> dict[str, Any]:
    """Return one thing, a list or a mapping of things under the labels that a legend shows."""
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        labelled = {str(label): thing for label, thing in given.items()}
    elif isinstance(given, list | tuple):
        labelled = {f"{word} {index}": thing for index, thing in enumerate(given)}
    else:
        labelled = {"": given}
    if not labelled:
        raise InputError(f"there is nothing to draw. Give at least one {word}.")
    return labelled


def panels(
    count: int, figure: Figure | None, size: tuple[float, float]
) -> tuple[Figure, list[Axes]]:
    """Lay out `count` panels, each of `size` inches, in `figure` or in a new pyplot figure."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure.set_size_inches(size[0] * columns, size[1] * rows)
    figure.set_layout_engine("constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]

"""`hoqst plot`."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hoqst_hpc.analysis import plot as plotting
from hoqst_hpc.analysis.labels import base_unit
from hoqst_hpc.errors import InputError, did_you_mean
from hoqst_hpc.model import expressions
from hoqst_hpc.store.reading import open_store

_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")
_DOTS_PER_INCH = 200


def plot(arguments: argparse.Namespace) -> int:
    paths = [Path(store) for store in arguments.stores]
    labels = [path.name.removesuffix(".zarr") for path in paths]
    if len(set(labels)) < len(labels):
        labels = [str(path) for path in paths]
    datasets = {label: open_store(path) for label, path in zip(labels, paths, strict=True)}
    for selection in arguments.select:
        datasets = _selected(datasets, selection)
    figure = Path(os.path.expanduser(arguments.out))
    save_figure(datasets, figure, arguments.variables, arguments.x)
    print(figure)
    return 0


def save_figure(
    datasets: Mapping[str, xr.Dataset],
    path: Path,
    variables: Sequence[str] | None = None,
    x: str | None = None,
) -> None:
    """Draw without pyplot, which needs no display and starts sooner."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"{path} must end in one of: .{', .'.join(_FORMATS)}.", "--out")
    image = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        figure = plotting.plot(datasets, variables, x=x, figure=Figure())
        figure.savefig(image, format=kind, dpi=_DOTS_PER_INCH)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"warning: {message}", file=sys.stderr)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(image.getvalue())
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}).", "--out") from None


def _selected(datasets: Mapping[str, xr.Dataset], selection: str) -> dict[str, xr.Dataset]:
    name, _, value = (part.strip() for part in selection.partition("="))
    known = {str(c) for one in datasets.values() for c in one.coords if one[c].ndim == 1}
    try:
        if name not in known or not value:
            raise InputError(f"write NAME=VALUE for a coordinate. {did_you_mean(name, known)}")
        return {
            label: one.isel({one[name].dims[0]: _matching(one[name], value)})
            if name in one
            else one
            for label, one in datasets.items()
        }
    except InputError as error:
        raise InputError(error.message, f"--select {selection}") from None


def _matching(coordinate: xr.DataArray, text: str) -> np.ndarray:
    values = coordinate.values
    if values.dtype.kind in "fiu":
        wanted = expressions.evaluate(text, {})
        if expressions.unit_of(text):
            wanted /= base_unit(coordinate)[0]
        return np.flatnonzero(values == values[np.nanargmin(np.abs(values - wanted))])
    if text not in values.tolist():
        raise InputError(f"there is no such value. {did_you_mean(text, set(values.tolist()))}")
    return np.flatnonzero(values == text)

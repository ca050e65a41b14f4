"""A store as an xarray dataset."""

from pathlib import Path

import xarray as xr

from hoqst_hpc.store.layout import STATUS
from hoqst_hpc.store.store import Store, read_consistently

_LOADED_BYTES = 2**28


def open_store(path: str | Path) -> xr.Dataset:
    """Return the results in the store at `path`.

    Up to 256 MiB are read into memory at once, so that later runs on the store leave the
    dataset as it is. A larger store is read on demand, through dask.
    """
    return read_consistently(path, _dataset)


def _dataset(store: Store) -> xr.Dataset:
    dataset = xr.open_zarr(store.path, chunks=None, zarr_format=2)
    if dataset.nbytes > _LOADED_BYTES:
        return xr.open_zarr(store.path, zarr_format=2).drop_encoding()
    # The reverse of the writer's order: what reads as done has its values.
    dataset[STATUS].load()
    return dataset.load().drop_encoding()

"""A store as an xarray dataset."""

import asyncio
import json
import warnings
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import LocalStore

from hoqst_hpc.errors import HoqstWarning, RunError
from hoqst_hpc.store import dask_arrays
from hoqst_hpc.store.checked_files import Files
from hoqst_hpc.store.damage import CheckedStore, Damage, read_consistently
from hoqst_hpc.store.layout import STATUS
from hoqst_hpc.store.metadata import CONSOLIDATED, consolidated

_LOADED_BYTES = 2**28

dask_arrays.import_only_when_used()


def open_store(path: str | Path) -> xr.Dataset:
    """Return the results in the store at `path`.

    Every file is checked. A warning names any that is damaged, and the points that are lost with
    it read as pending.

    Up to 256 MiB are read into memory at once, so that later runs on the store leave the
    dataset as it is. A larger store is read on demand, through dask.
    """
    dataset, damage = read_consistently(path, _with_damage)
    if damage:
        warnings.warn(damage.report(path), HoqstWarning, stacklevel=2)
    return dataset


def read_whole(path: str | Path) -> xr.Dataset:
    """Return the results for a run to build on, unless some have just been lost."""
    dataset, damage = read_consistently(path, _with_damage)
    if damage.loses_values:
        raise RunError(damage.report(path))
    return dataset


def dataset_of(store: CheckedStore) -> xr.Dataset:
    source = store.path if store.is_rewritten else _CheckedSource(store)
    options: dict[str, Any] = {"zarr_format": 2, "drop_variables": store.damage.coordinates}

    def opened(chunks: dict[str, int] | None) -> xr.Dataset:
        own = xr.open_zarr(source, chunks=chunks, **options)
        if not store.appended:
            return own
        plain = xr.open_zarr(store.path, chunks=chunks, **options)
        added = {name: plain.variables[name] for name in store.appended if name in plain.variables}
        return own.assign(added).assign_attrs(plain.attrs | own.attrs)

    dataset = opened(None)
    if dataset.nbytes > _LOADED_BYTES:
        return opened({}).drop_encoding()  # by dask, in the stored chunks
    # The reverse of the writer's order: what reads as done has its values.
    dataset[STATUS].load()
    return dataset.load().drop_encoding()


def _with_damage(store: CheckedStore) -> tuple[xr.Dataset, Damage]:
    return dataset_of(store), store.damage


class _CheckedSource(LocalStore):
    """Gives zarr the files as the journal vouches for them. Format 2 is read in whole files."""

    def __init__(self, store: CheckedStore) -> None:
        super().__init__(store.path, read_only=True)
        self._files: Files = store.files
        self._documents = {**store.documents, CONSOLIDATED: consolidated(store.documents)}

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        content: bytes | None
        if key in self._documents:
            content = json.dumps(self._documents[key]).encode()
        else:
            content = await asyncio.to_thread(self._files.read, key)
        buffer = (prototype or default_buffer_prototype()).buffer
        return None if content is None else buffer.from_bytes(content)

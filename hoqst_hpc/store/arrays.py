"""Arrays in zarr format 2, written chunk by chunk.

Reading for users goes through zarr and xarray. Writing does not, because zarr never syncs a
chunk to the disk, and the store's promise rests on the order in which files get there.
"""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import VLenBytes

from hoqst_hpc.errors import RunError
from hoqst_hpc.store.files import sync_folder, write_atomically

COMPRESSOR = {"id": "zlib", "level": 1}
BYTES = "|O"  # byte strings of any length


def array_metadata(
    shape: Sequence[int], chunks: Sequence[int], dtype: str, *, masked: bool
) -> dict[str, Any]:
    """Return a `.zarray` document. Unwritten numbers of a `masked` array read as NaN."""
    fill_values = {"f": "NaN", "c": ["NaN", "NaN"], "i": -1}
    return {
        "zarr_format": 2,
        "shape": list(shape),
        "chunks": [max(1, size) for size in chunks],
        "dtype": np.dtype(dtype).str,
        "fill_value": fill_values.get(np.dtype(dtype).kind) if masked else None,
        "order": "C",
        "filters": [VLenBytes().get_config()] if dtype == BYTES else None,
        "compressor": COMPRESSOR,
        "dimension_separator": ".",
    }


@dataclass(frozen=True)
class ChunkedArray:
    """An array whose first `rank` dimensions number the points; only those are chunked."""

    folder: Path
    metadata: Mapping[str, Any]
    rank: int

    @property
    def point_shape(self) -> tuple[int, ...]:
        return tuple(self.metadata["shape"][self.rank :])

    def blank(self, count: int) -> np.ndarray:
        """Return the values of `count` points that were never written."""
        dtype = np.dtype(self.metadata["dtype"])
        blanks = {"f": np.nan, "c": complex(np.nan, np.nan), "i": -1, "O": b"", "U": ""}
        values = np.empty((count, *self.point_shape), dtype)
        values.fill(blanks.get(dtype.kind, 0))
        return values

    def read(self, points: np.ndarray) -> np.ndarray:
        """Return the values at `points`, which are flat indices."""
        values = self.blank(len(points))
        for key, members, places in self._by_chunk(points):
            values[members] = self._load(key)[places]
        return values

    def write(self, points: np.ndarray, values: np.ndarray) -> None:
        """Store `values` at `points`; on return they are on the disk."""
        changed = False
        for key, members, places in self._by_chunk(points):
            chunk = self._load(key)
            if not np.array_equal(
                chunk[places], values[members], equal_nan=chunk.dtype.kind in "fc"
            ):
                chunk[places] = values[members]
                self._save(key, chunk)
                changed = True
        if changed:
            sync_folder(self.folder)

    def write_whole(self, values: np.ndarray) -> None:
        """Store an array that is a single chunk."""
        self._save((0,) * self.rank, values.astype(self.metadata["dtype"]))
        sync_folder(self.folder)

    def written(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (points, values) for one chunk on the disk after another."""
        shape, chunks = (self.metadata[name][: self.rank] for name in ("shape", "chunks"))
        strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(self.rank)], int)
        offsets = np.indices(chunks).reshape(self.rank, math.prod(chunks)).T
        for key in np.ndindex(*self._chunk_counts):
            if self._path(key).exists():
                indices = offsets + np.multiply(key, chunks).astype(int)
                inside = (indices < shape).all(axis=1)
                yield indices[inside] @ strides, self._load(key)[inside]

    @property
    def _chunk_counts(self) -> list[int]:
        pairs = zip(self.metadata["shape"], self.metadata["chunks"], strict=True)
        return [-(-size // chunk) for size, chunk in pairs][: self.rank]

    def _by_chunk(
        self, points: np.ndarray
    ) -> Iterator[tuple[tuple[int, ...], np.ndarray, np.ndarray]]:
        """Yield each chunk's key, which of `points` it holds, and their places in it."""
        if not len(points):
            return
        if not self.rank:
            yield (), np.arange(len(points)), points
            return
        shape, chunks = (self.metadata[name][: self.rank] for name in ("shape", "chunks"))
        keys, offsets = np.divmod(np.unravel_index(points, shape), np.array(chunks)[:, None])
        numbers = np.ravel_multi_index(tuple(keys), self._chunk_counts)
        places = np.ravel_multi_index(tuple(offsets), chunks)
        order = np.argsort(numbers, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            yield tuple(keys[:, members[0]]), members, places[members]

    def _path(self, key: tuple[int, ...]) -> Path:
        return self.folder / (".".join(map(str, (*key, *[0] * len(self.point_shape)))) or "0")

    def _load(self, key: tuple[int, ...]) -> np.ndarray:
        count = math.prod(self.metadata["chunks"][: self.rank])
        try:
            raw = zlib.decompress(self._path(key).read_bytes())
            if self.metadata["dtype"] == BYTES:
                chunk = VLenBytes().decode(raw)
            else:
                chunk = np.frombuffer(raw, self.metadata["dtype"]).copy()
            return chunk.reshape(count, *self.point_shape)
        except FileNotFoundError:
            return self.blank(count)
        except (zlib.error, ValueError) as error:
            raise RunError(
                f"{self._path(key)} is damaged ({error}). Restore the store from a copy, or start "
                "again with --overwrite."
            ) from None

    def _save(self, key: tuple[int, ...], chunk: np.ndarray) -> None:
        raw = VLenBytes().encode(chunk.ravel()) if chunk.dtype == BYTES else chunk.tobytes()
        write_atomically(self._path(key), zlib.compress(raw, level=1))

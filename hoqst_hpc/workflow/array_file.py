"""Matrices, states and lists from numpy's .npy and .npz files. Nothing is ever unpickled."""

import io
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from hoqst_hpc.errors import InputError, did_you_mean
from hoqst_hpc.model.arrays import ArrayValue
from hoqst_hpc.model.subsystems import MAX_DIMENSION
from hoqst_hpc.textfiles import read_bytes

MAX_ARRAY_ENTRIES = 2**22  # a dense matrix of 11 qubits; the array travels to every worker
_SPARSE_MEMBERS = {"format", "shape", "data"}
_MOST_SPARSE_MEMBERS = 7  # that scipy writes


def is_array_file(data: bytes) -> bool:
    """Tell whether this is an .npy file, or a zip archive that starts with one."""
    first_name = data[30 : 30 + int.from_bytes(data[26:28], "little")]
    is_archive = data.startswith(b"PK\x03\x04") and first_name.endswith(b".npy")
    return is_archive or data.startswith(np.lib.format.MAGIC_PREFIX)


def read_array(path: Path, name: str | None, if_several: str | None = None) -> ArrayValue:
    """Return the array of an .npy file, or one of an .npz file, which may hold a sparse matrix.

    `if_several` is the advice for a file of several arrays, where the user cannot name one.
    """
    data = read_bytes(path)
    try:
        if data.startswith(np.lib.format.MAGIC_PREFIX):
            if name is not None:
                raise InputError(f"it holds one array, which has no name. Remove array = {name!r}.")
            _check_header(io.BytesIO(data))
            array = np.load(file := io.BytesIO(data), allow_pickle=False)
            if data.startswith(np.lib.format.MAGIC_PREFIX, file.tell()):
                raise InputError("it holds several arrays in a row. Name them with numpy.savez.")
        elif data.startswith(b"PK"):
            array = _from_archive(data, name, if_several)
        else:
            raise InputError("this is not an .npy or .npz file. Write it with numpy.save.")
        if array.dtype.kind not in "biufc" or array.ndim not in (1, 2) or 0 in array.shape:
            raise InputError(
                f"it holds {array.dtype} of shape {array.shape}. Save a list or matrix of numbers."
            )
        return ArrayValue(array)
    except InputError as error:
        raise InputError(f"{path}: {error.message}") from None
    except Exception as error:  # numpy, scipy, zipfile and zlib each report damage in many ways
        raise InputError(f"{path}: it is damaged ({error!s:.80}). Save it again.") from None


def _check_header(file: IO[bytes]) -> None:
    """Refuse by the header, before any memory is taken."""
    major, _ = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            "it holds pickled objects, which could run code and are never read. Save numbers, as "
            "in numpy.save(path, qobj.full()), or use scipy.sparse.save_npz."
        )
    if math.prod(shape) * max(1, dtype.itemsize // 16) > MAX_ARRAY_ENTRIES:
        raise InputError(
            f"the array has the shape {shape}; the limit is {MAX_ARRAY_ENTRIES:,} entries. Save a "
            "sparse matrix with scipy.sparse.save_npz, or write the operator as an expression."
        )


def _from_archive(data: bytes, name: str | None, if_several: str | None) -> Any:
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = [entry[:-4] for entry in archive.namelist() if entry.endswith(".npy")]

    def member(chosen: str) -> np.ndarray:
        with archive.open(f"{chosen}.npy") as file:
            _check_header(file)
        with archive.open(f"{chosen}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    if name is None and set(names) >= _SPARSE_MEMBERS and len(names) <= _MOST_SPARSE_MEMBERS:
        shape = {chosen: member(chosen) for chosen in names}["shape"]
        if shape.max() > MAX_DIMENSION:
            raise InputError(
                f"the matrix is {shape.tolist()}; the limit is {MAX_DIMENSION:,} rows."
            )
        matrix = sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # compiled code would trust a wrong index
        return matrix
    if name is None and len(names) == 1:
        return member(names[0])
    if if_several:
        raise InputError(f"it holds {len(names)} arrays. {if_several}")
    if name not in names:
        problem = 'choose one with array = "NAME"' if name is None else f"none is named {name!r}"
        advice = did_you_mean(name or "", names[:50])
        raise InputError(f"it holds {len(names)} arrays; {problem}. {advice}")
    return member(name)

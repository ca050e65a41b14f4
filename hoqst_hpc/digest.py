"""Content hashes that agree between processes, for sharing work and for recognising a store."""

import dataclasses
import functools
import hashlib
import numbers
import os
import pickle
import sys
import sysconfig
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def digest(value: object) -> str:
    """Hash `value` by content. A function counts with its code, closure and the globals it uses."""
    hasher = hashlib.blake2b(digest_size=16)
    _feed(value, hasher.update, [])
    return hasher.hexdigest()


def _feed(value: Any, write: Callable[[bytes], None], parents: list[int]) -> None:
    atom = _atom(value)
    if atom is not None:
        write(b"%d:%b" % (len(atom), atom))
    elif id(value) in parents:
        write(b"^%d" % parents.index(id(value)))
    else:
        parents.append(id(value))
        write(b"(")
        for part in _parts(value):
            _feed(part, write, parents)
        write(b")")
        parents.pop()


def _atom(value: Any) -> bytes | None:
    if isinstance(value, str):
        return b"s" + value.encode(errors="backslashreplace")
    if value is None or isinstance(value, bool | bytes):
        return repr(value).encode()
    if isinstance(value, float | numbers.Real):
        # 2 and 2.0 are one value, and so are 0.0 and -0.0.
        whole = isinstance(value, numbers.Integral) or float(value).is_integer()
        return b"%d" % int(value) if whole else repr(float(value)).encode()  # type: ignore[arg-type]
    if isinstance(value, complex):
        return repr(complex(value)).encode()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.dtype.str}{value.shape}".encode() + value.tobytes()
    if isinstance(value, os.PathLike):
        return os.fsencode(value)
    if isinstance(value, types.ModuleType):
        return value.__name__.encode()
    if isinstance(value, type | np.ufunc) or _is_library_function(value):
        return getattr(value, "__qualname__", value.__name__).encode()
    return None


def _is_library_function(value: Any) -> bool:
    if not isinstance(value, types.FunctionType) or "<" in value.__qualname__:
        return False
    ours = (value.__module__ or "").partition(".")[0] == __name__.partition(".")[0]
    return ours or value.__code__.co_filename.startswith(_LIBRARY_FOLDERS)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, Mapping):
        return ["map", *sorted(value.items(), key=lambda item: repr(item[0]))]
    if isinstance(value, set | frozenset):
        return ["set", *sorted(digest(item) for item in value)]
    if dataclasses.is_dataclass(value):
        compared = [field.name for field in dataclasses.fields(value) if field.compare]
        return [type(value), *(getattr(value, name) for name in compared)]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    sparse = sys.modules.get("scipy.sparse")
    if sparse and sparse.issparse(value):
        rows = value.tocsr().sorted_indices()
        return [rows.shape, rows.data, rows.indices.astype(np.int64), rows.indptr.astype(np.int64)]
    return _object_parts(value)


def _function_parts(function: types.FunctionType) -> list[Any]:
    used: set[str] = set()
    codes = [function.__code__]
    while codes:
        code = codes.pop()
        used.update(code.co_names)
        codes.extend(const for const in code.co_consts if isinstance(const, types.CodeType))
    known = {name: function.__globals__[name] for name in used & function.__globals__.keys()}
    closure = [cell.cell_contents for cell in function.__closure__ or () if _is_set(cell)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, known]


def _is_set(cell: types.CellType) -> bool:
    return cell != types.CellType()


def _object_parts(value: Any) -> list[Any]:
    """Describe any other object by what pickle would keep of it."""
    try:
        reduced = value.__reduce_ex__(4)
    except (TypeError, pickle.PicklingError):
        return [type(value)]  # a lock or an open file holds no numbers
    if isinstance(reduced, str):
        return [reduced]
    call = type(value).__dict__.get("__call__")
    code = call if isinstance(call, types.FunctionType) else None
    return [type(value), code, *reduced[1:3], *(list(items or ()) for items in reduced[3:5])]

"""Compiled kernels on disk. The cache only saves time: whatever is wrong with it, we compile.

It takes the place of numba's own, which numbers its files through a shared index. There a damaged
index fails every call, and two kinds of CPU that write at once can be given each other's code.
Here a file's name says which CPU and argument types it is for, and a checksum covers the rest.
"""

import contextlib
import gc
import hashlib
import importlib
import pickle
import secrets
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.environment import Environment
from numba.core.serialize import dumps

_CHECKSUM_BYTES = 32
_LAYOUT = 2  # of a file's content


class KernelCache(NullCache):
    """The files of one kernel. `source` must change whenever its code could."""

    def __init__(self, function: Callable[..., Any], source: bytes) -> None:
        self._function, self._source = function, source

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            packing = CompileResultCacheImpl(self._function)
            path = self._path(packing, signature, context.codegen())
            content = path.read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == self._checksum(path, payload):
                symbols, reduced = pickle.loads(payload)
                _provide(symbols, context)
                return packing.rebuild(context, reduced)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        gc.collect(1)  # what compiling has left, before `loading` makes it old
        with contextlib.suppress(Exception):
            packing = CompileResultCacheImpl(self._function)
            if packing.check_cachable(compiled):
                path = self._path(packing, signature, compiled.codegen)
                payload = dumps((_undefined_symbols(compiled), _light(packing.reduce(compiled))))
                draft = path.with_suffix(f".{secrets.token_hex(8)}")
                try:
                    draft.write_bytes(self._checksum(path, payload) + payload)
                    draft.replace(path)
                finally:
                    draft.unlink(missing_ok=True)

    def _path(self, packing: Any, signature: Any, codegen: Any) -> Path:
        """numba chooses the folder: NUMBA_CACHE_DIR, beside the source, or the user's cache."""
        versions = [library.__version__ for library in (numba, llvmlite, np)]
        target = codegen.magic_tuple(), sys.implementation.cache_tag, versions, signature, _LAYOUT
        kind = hashlib.sha256(repr(target).encode()).hexdigest()[:24]
        module = self._function.__module__.rpartition(".")[2]
        name = f"{module}.{self._function.__name__}.{kind}.kernel"
        return Path(packing.locator.get_cache_path(), name)

    def _checksum(self, path: Path, payload: bytes) -> bytes:
        return hashlib.sha256(self._source + path.name.encode() + payload).digest()


def _undefined_symbols(compiled: Any) -> list[str]:
    module = compiled.library._final_module
    names = [v.name for v in (*module.functions, *module.global_variables) if v.is_declaration]
    return [name for name in names if not name.startswith("llvm.")]


def _provide(symbols: list[str], context: Any) -> None:
    """Load numba's compiler only if the code calls something that it alone provides.

    Its tables, and compiling its allocator, take longer than everything else. A kernel holds a
    copy of that allocator, and needs only the C functions behind it.
    """
    with contextlib.suppress(Exception):
        allocator = importlib.import_module("numba.core.runtime._nrt_python")
        for name, address in allocator.c_helpers.items():
            llvmlite.binding.add_symbol(name if name[0] == "_" else f"NRT_{name}", address)
    if not all(map(llvmlite.binding.address_of_symbol, symbols)):
        context.refresh()


def _light(reduced: Any) -> Any:
    """Free a reduced kernel from numba's own modules, which unpickling would import.

    The environment of each function that it calls names a module, whose globals only code in
    object mode reads.
    """
    if type(reduced) is tuple:
        return tuple(map(_light, reduced))
    if not (isinstance(reduced, Environment) and reduced.globals["__name__"].startswith("numba.")):
        return reduced
    light = Environment(vars(numba))
    light.consts[:], light.env_name = reduced.consts, reduced.env_name
    return light

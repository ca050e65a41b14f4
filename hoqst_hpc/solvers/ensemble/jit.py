"""numba's decorators for kernels that call one another; `batches` imports these modules late."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no kernel allocates, and counting references would double a short step
}

_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    # numba's cache watches only a kernel's own file, and would keep old code of what it calls.
    function.__qualname__ += f"_{_SOURCES:08x}"
    try:
        return cast(Function, numba.njit(function, cache=True, nogil=True, **_OPTIONS))
    except RuntimeError:  # nowhere to write the cache
        return cast(Function, numba.njit(function, nogil=True, **_OPTIONS))


def inner(function: Function) -> Function:
    """Compile a function that only kernels call; with no entry from Python that is quicker."""
    return register_jitable(**_OPTIONS)(function)

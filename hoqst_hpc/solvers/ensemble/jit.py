"""numba's decorators for kernels that call one another; `batches` imports these modules late."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no kernel allocates, and counting references would double a short step
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    try:
        return numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(function, nogil=True, **_OPTIONS)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call; with no entry from Python that is quicker."""
    return register_jitable(**_OPTIONS)(function)

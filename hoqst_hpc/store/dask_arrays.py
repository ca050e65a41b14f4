"""Keeping xarray from importing `dask.array`, which takes as long as importing xarray itself.

xarray does that to see that a numpy array is not a dask array. None can be until the module has
been imported. The table in which xarray keeps the class is private; without it, nothing changes.
"""

import contextlib
import functools
import sys
from typing import Any


class _UnusedDask:
    def __init__(self, look_up: Any) -> None:
        self._look_up = look_up

    def __getattr__(self, name: str) -> Any:
        if name == "type" and "dask.array" not in sys.modules:
            return ()
        return getattr(self._look_up(), name)


def import_only_when_used() -> None:
    with contextlib.suppress(ImportError, AttributeError):
        from xarray.namedarray import pycompat

        real: Any = pycompat.DuckArrayModule
        table: Any = pycompat._cached_duck_array_modules
        table.setdefault("dask", _UnusedDask(functools.cache(lambda: real("dask"))))

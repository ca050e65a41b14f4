"""What a process pays once, for imports and kernels, and a clock that leaves it out."""

import contextlib
import functools
import gc
import importlib.util
import sys
import threading
import time
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_OBJECTS_OF_A_LIBRARY = 3000
_FROZEN_BY_PYTHON = 1000  # some versions freeze a few hundred objects of their own


class _ThreadState(threading.local):
    loaded_seconds = 0.0
    is_loading = False
    watches_imports = False


_state = _ThreadState()


def work_clock() -> float:
    """Return seconds on a clock that stands still while this thread is `loading`."""
    return time.perf_counter() - _state.loaded_seconds


def is_loading() -> bool:
    """Tell whether this thread is, in which case `work_clock` has yet to be put back."""
    return _state.is_loading


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """Stop the work clock, and the garbage collector, which would only visit what is to stay."""
    if _state.is_loading:
        yield
        return
    began, collects = time.perf_counter(), gc.isenabled()
    try:
        _state.is_loading = True
        gc.disable()
        yield
    finally:
        _state.is_loading = False
        if collects:
            try:
                if gc.get_count()[0] > gc.get_threshold()[0] > 0:
                    _make_old()
            finally:
                gc.enable()
        _state.loaded_seconds += time.perf_counter() - began


def _make_old() -> None:
    """Put the new objects in the oldest generation, which the collector seldom visits."""
    # Garbage would grow old too, so only after a large import. What a program froze must stay so.
    if gc.get_count()[0] < _OBJECTS_OF_A_LIBRARY or gc.get_freeze_count() > _FROZEN_BY_PYTHON:
        gc.collect(1)
    else:
        gc.freeze()
        gc.unfreeze()  # in no time, where a collection would add a tenth to the imports


def limited_threads(
    count: int | None, kind: str | None = None
) -> contextlib.AbstractContextManager[Any]:
    """Limit the threads of the loaded libraries, or of one `kind`, such as "blas"."""
    return _thread_pools(len(sys.modules)).limit(limits=count, user_api=kind)


@functools.lru_cache(1)
def _thread_pools(modules: int) -> Any:
    """Searching for them takes 8 ms, so that is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def imports_as_loading() -> Iterator[None]:
    """Count every import that this thread makes inside as `loading`, whoever asks for it."""
    if _ImportWatch not in sys.meta_path:
        sys.meta_path.insert(0, _ImportWatch)
    before, _state.watches_imports = _state.watches_imports, True
    try:
        yield
    finally:
        _state.watches_imports = before


class _ImportWatch:
    """A finder that finds what the others do. It stands aside outside `imports_as_loading`."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if _state.is_loading or not _state.watches_imports or name in sys.modules:
            return None
        with loading():
            spec = importlib.util.find_spec(name)
        if spec and hasattr(spec.loader, "exec_module"):
            spec.loader = _TimedLoader(spec)  # type: ignore[assignment]
        return spec


class _TimedLoader:
    """Stands in for a module's loader until the module runs."""

    def __init__(self, spec: ModuleSpec) -> None:
        self._spec = spec
        self._loader: Any = spec.loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        with loading():
            return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        self._spec.loader = module.__loader__ = self._loader
        with loading():
            self._loader.exec_module(module)

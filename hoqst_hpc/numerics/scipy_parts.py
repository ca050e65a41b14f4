"""What a solve needs of scipy, without the rest, which takes longer to import than most solves.

A part is one file that imports none of its neighbours. It is loaded alone under its own name, so
scipy will use the very same objects. Where it lies is private to scipy: whatever is not found
there comes from the public module.
"""

import contextlib
import importlib
import importlib.util
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import scipy

# scipy copies all of numpy's names, and so imports these two, which it does not use.
_UNUSED_OF_NUMPY = ("f2py", "testing")


class StandIn(ModuleType):
    """Has the attributes of the module `name`, and imports it only for those that `part` lacks."""

    def __init__(self, name: str, part: ModuleType | None = None) -> None:
        super().__init__(name)
        vars(self).update({key: v for key, v in vars(part or self).items() if key[0] != "_"})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__), name)


def with_part(public: str, part: str) -> Any:
    """Return a stand-in for a module of scipy that has loaded only `part`, or else the module."""
    with contextlib.suppress(Exception):
        if part not in sys.modules:
            folder = Path(scipy.__file__).parent.joinpath(*part.split(".")[1:-1])
            spec: Any = PathFinder.find_spec(part, [str(folder)])
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
            sys.modules.setdefault(part, module)
        return StandIn(public, sys.modules[part])
    return importlib.import_module(public)


def _import_sparse() -> None:
    unused = {name: StandIn(f"numpy.{name}") for name in _UNUSED_OF_NUMPY if name not in vars(np)}
    vars(np).update(unused)
    try:
        importlib.import_module("scipy.sparse")
    finally:
        for name, stand_in in unused.items():
            if vars(np).get(name) is stand_in:
                del vars(np)[name]


_import_sparse()
integrate = with_part("scipy.integrate", "scipy.integrate._ivp.base")  # OdeSolver, DenseOutput
optimize = with_part("scipy.optimize", "scipy.optimize._lsap")  # linear_sum_assignment
# Every routine. It brings a second BLAS, whose threads can be limited only once it is loaded.
lapack = with_part("scipy.linalg.lapack", "scipy.linalg._flapack")

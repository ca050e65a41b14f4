"""Parameters that hold a list, a state or a matrix."""

import functools
import hashlib
from typing import Any

import numpy as np
from scipy import sparse

from hoqst_hpc.errors import InputError
from hoqst_hpc.numerics.matrices import Matrix, as_array, dense, entries, is_matrix, tidy

MAX_INDEXED_ROWS = 4096  # of a sparse matrix: 128 MB when dense


class ArrayValue:
    """An array that compares by its contents, so that it can key a cache."""

    def __init__(self, value: Any) -> None:
        self.array: Matrix = tidy(as_array(value))
        places = []
        if sparse.issparse(self.array):
            self.array.sum_duplicates()
            places = [part.astype("<i8") for part in (self.array.indices, self.array.indptr)]
        # Stores keep the fingerprint of an input file, so it must not depend on the machine.
        hasher = hashlib.blake2b(str(list(map(int, self.array.shape))).encode(), digest_size=16)
        for part in (entries(self.array).astype("<c16") + 0.0, *places):
            hasher.update(part.astype(part.dtype.newbyteorder("<"), copy=False).tobytes())
        self.fingerprint = hasher.hexdigest()

    @functools.cached_property
    def entries(self) -> np.ndarray:
        if sparse.issparse(self.array) and self.array.shape[0] > MAX_INDEXED_ROWS:
            raise InputError("a sparse matrix of this size cannot be indexed; use it whole.")
        return dense(self.array)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ArrayValue) and other.fingerprint == self.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"array of shape {self.array.shape}"


def is_array(value: object) -> bool:
    if value is None or isinstance(value, float):
        return False
    listed = isinstance(value, ArrayValue | list | tuple | range)
    return listed or (is_matrix(value) and getattr(value, "ndim", 2) > 0)


def array_value(value: Any, name: str) -> ArrayValue:
    try:
        return value if isinstance(value, ArrayValue) else ArrayValue(value)
    except InputError as error:
        raise error.under(f"parameters.{name}") from None

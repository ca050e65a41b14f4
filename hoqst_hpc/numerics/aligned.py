"""Arrays that start on a cache line, so that no vector of a kernel lies in two."""

import math

import numpy as np
from numpy.typing import DTypeLike

_LINE_BYTES = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _LINE_BYTES, np.uint8)
    return memory[-memory.ctypes.data % _LINE_BYTES :][:size].view(dtype).reshape(shape)


def aligned_zeros(*shape: int) -> np.ndarray:
    zeros = aligned_empty(shape)
    zeros[...] = 0
    return zeros

"""Array types and allocation."""

import ctypes
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

CACHE_LINE = 64
_DISTANCE_PIECE = 2**18


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))  # raw.ctypes is slow
    return np.ndarray(shape, dtype, raw, -address % CACHE_LINE)


def frozen(array: Array) -> Array:
    """Mark an array that we own as read-only."""
    array.flags.writeable = False
    return array


def bands(values: Array, ratio: float) -> Iterator[Array]:
    """Masks that group values within `ratio` of each other, largest first. Zeros join the first."""
    remaining = np.ones(len(values), bool)
    while remaining.any():
        band = remaining & ((values >= values[remaining].max() / ratio) | (values == 0))
        yield band
        remaining &= ~band


def ceil_div(count: int, size: int) -> int:
    return -(-count // size)


def round_up(count: int, size: int) -> int:
    return ceil_div(count, size) * size


def distance(a: Array, b: Array | None) -> float:
    """max |a - b|, without a third array of their size."""
    a, b = a.ravel(), None if b is None else b.ravel()
    pieces = (slice(first, first + _DISTANCE_PIECE) for first in range(0, a.size, _DISTANCE_PIECE))
    return max(float(abs(a[own] if b is None else a[own] - b[own]).max()) for own in pieces)


def uneven_weights(shape: tuple[int, ...]) -> Array:
    """Numbers between 1 and 2 with no pattern that a model's terms are likely to cancel."""
    return 1 + np.sin(np.arange(math.prod(shape)) ** 2.0).reshape(shape) ** 2

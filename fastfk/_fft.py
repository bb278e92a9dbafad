"""The one place that makes FFTW plans.

Plans use FFTW_ESTIMATE, which is quick and gives the same bits in every run, and one thread,
since FFTW's own threads hang after a fork. A plan owns its buffers, so threads share none.
"""

import functools
import math
import threading
from collections.abc import Callable

import numpy as np
import pyfftw
from numpy.typing import DTypeLike

from fastfk._arrays import Array, aligned_zeros, round_up

_THREAD = threading.local()
_BATCH_POINTS = 2**15


def _plan(source: Array, target: Array, direction: str) -> Callable[[], None]:
    flags = ["FFTW_ESTIMATE"]
    return pyfftw.FFTW(source, target, direction=f"FFTW_{direction}", flags=flags).execute


class RowTransforms:
    """Unnormalised Fourier transforms between `signal` and `spectrum`.

    `backward` may destroy the spectrum, which is padded with zeros to a multiple of `multiple`.
    """

    def __init__(self, length: int, dtype: DTypeLike, multiple: int = 1) -> None:
        frequencies = length if np.dtype(dtype).kind == "c" else length // 2 + 1
        self.signal = aligned_zeros((length,), dtype)
        self.spectrum = aligned_zeros((round_up(frequencies, multiple),), complex)
        self.forward = _plan(self.signal, self.spectrum[:frequencies], "FORWARD")
        self.backward = _plan(self.spectrum[:frequencies], self.signal, "BACKWARD")


def _real_plan(kind: str, rows: int, length: int) -> tuple[Array, Callable[[], None]]:
    buffer = aligned_zeros((rows, length))
    return buffer, _plan(buffer, buffer, kind)


def real_transform(kind: str, values: Array, scale: float) -> Array:
    """FFTW's real-to-real transform `kind` (such as "RODFT00") of the last axis, times `scale`."""
    if not hasattr(_THREAD, "real_plan"):
        _THREAD.real_plan = functools.lru_cache(maxsize=16)(_real_plan)
    length = values.shape[-1]
    rows = values.reshape(-1, length)
    result = np.empty(rows.shape, rows.dtype)
    parts = [(rows, result)]
    if rows.dtype.kind == "c":
        parts = [(rows.real, result.real), (rows.imag, result.imag)]
    batch = math.ceil(_BATCH_POINTS / length)
    for source, target in parts:
        for first in range(0, len(rows), batch):
            chunk = source[first : first + batch]
            buffer, plan = _THREAD.real_plan(kind, len(chunk), length)
            buffer[...] = chunk
            plan()
            np.multiply(buffer, scale, out=target[first : first + batch])
    return result.reshape(values.shape)

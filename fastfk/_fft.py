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

from fastfk._arrays import Array, aligned_zeros, ceil_div, round_up

_BATCH_POINTS = 2**13  # rows are transformed in batches that stay in the cache


def _plan(source: Array, target: Array, direction: str) -> Callable[[], None]:
    flags = ["FFTW_ESTIMATE"]
    return pyfftw.FFTW(source, target, direction=f"FFTW_{direction}", flags=flags).execute


class RowTransforms:
    """Unnormalised Fourier transforms: forward[i] takes `signal` to spectra[i].

    backward[i] goes back, and may destroy the spectrum. Spectra are padded to a multiple.
    """

    def __init__(self, length: int, dtype: DTypeLike, rows: int, multiple: int) -> None:
        frequencies = length if np.dtype(dtype).kind == "c" else length // 2 + 1
        self.signal = aligned_zeros((length,), dtype)
        self.spectra = aligned_zeros((rows, round_up(frequencies, multiple)), complex)
        used = self.spectra[:, :frequencies]
        self.forward = [_plan(self.signal, spectrum, "FORWARD") for spectrum in used]
        self.backward = [_plan(spectrum, self.signal, "BACKWARD") for spectrum in used]


class _RealPlan:
    """A real-to-real transform of the last axis, for arrays of one shape."""

    def __init__(self, kind: str, shape: tuple[int, ...], scale: float) -> None:
        rows, length = math.prod(shape[:-1]), shape[-1]
        if kind == "RODFT00":
            # FFTW's own sine transform pads like this too, but uses no SIMD and is twice as slow.
            # Even strides avoid a crash in the FFTW of pyFFTW's wheels.
            padded = aligned_zeros((rows, 2 * length + 2))
            spectrum = aligned_zeros((rows, round_up(length + 2, 2)), complex)[:, : length + 2]
            self._execute = _plan(padded, spectrum, "FORWARD")
            source, target, scale = padded[:, 1 : length + 1], spectrum.imag[:, 1:-1], -2 * scale
        else:
            source = target = aligned_zeros((rows, length))
            self._execute = _plan(source, target, kind)
        self._source, self._target = source.reshape(shape), target.reshape(shape)
        self._scale = np.array(scale)

    def __call__(self, values: Array, out: Array) -> None:
        self._source[...] = values
        self._execute()
        np.multiply(self._target, self._scale, out)


class _ThreadPlans(threading.local):
    def __init__(self) -> None:
        self.get = functools.lru_cache(maxsize=16)(_RealPlan)


_PLANS = _ThreadPlans()


def real_transform(kind: str, values: Array, scale: float) -> Array:
    """FFTW's real-to-real transform `kind` (such as "RODFT00") of the last axis, times `scale`."""
    result = np.empty(values.shape, values.dtype)
    batches = [(values, result)]
    if not 0 < values.size <= _BATCH_POINTS:
        length = values.shape[-1]
        rows, targets = values.reshape(-1, length), result.reshape(-1, length)
        size = ceil_div(_BATCH_POINTS, length)
        batches = [(rows[i : i + size], targets[i : i + size]) for i in range(0, len(rows), size)]
    for source, target in batches:
        plan = _PLANS.get(kind, source.shape, scale)
        if source.dtype.kind == "c":
            plan(source.real, target.real)
            plan(source.imag, target.imag)
        else:
            plan(source, target)
    return result

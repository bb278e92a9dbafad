"""An even stencil, applied to a field that is zero beyond its box, by a padded FFT."""

import numpy as np
from scipy import fft

from fastfk.runtime.arrays import Array


def padded_shape(shape: tuple[int, ...]) -> list[int]:
    return [2 * fft.next_fast_len(n, real=True) for n in shape]


class Convolution:
    """`stencil` has the field's shape, with the centre first. Threads may call this at once."""

    def __init__(self, stencil: Array) -> None:
        self._shape, self._lengths = stencil.shape, padded_shape(stencil.shape)
        symbol = fft.dctn(stencil, 1, [length // 2 + 1 for length in self._lengths])
        for axis in range(stencil.ndim - 1):  # the last has half a spectrum
            mirrored = np.flip(symbol, axis).take(range(1, symbol.shape[axis] - 1), axis)
            symbol = np.concatenate([symbol, mirrored], axis)
        self._symbol = symbol

    def __call__(self, field: Array) -> Array:
        """An axis at a time, so that lines of mere padding are never transformed."""
        *lengths, last = self._lengths
        spectrum = fft.rfft(field, last)
        for axis in reversed(range(len(lengths))):
            spectrum = fft.fft(spectrum, lengths[axis], axis)
        spectrum *= self._symbol
        for axis, size in enumerate(self._shape[:-1]):
            spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True)[
                (*[slice(None)] * axis, slice(size))
            ]
        return fft.irfft(spectrum, last)[..., : self._shape[-1]]

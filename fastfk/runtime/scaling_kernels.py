"""The steps before, between and after the FFTs of a `RotatedFft`.

A row of an FFT holds two real strands of the flat array `data`, as its real and imaginary parts:
item j of each is data[starts[row, part] + j * stride]. The transforms are real, so they keep the
parts apart. Indices are unsigned, which spares Numba's test for negative ones.
"""

from typing import Any

from numpy import uint64

from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import inline, kernel

Two = tuple[Any, Any]


@inline
def _turn(turns: Array, f: int, values: Two) -> Two:
    """From a frequency's (a, b) to its two modes, and also back."""
    (a, b), c, s = values, turns[f, 0], turns[f, 1]
    return c * a + s * b, s * a - c * b


@inline
def _get_modes(spectrum: Array, length: int, turns: Array, f: int) -> tuple[Two, Two]:
    """Twice the two modes at a frequency, for each part of a row."""
    z, mirror = spectrum[f], spectrum[uint64(length - f if f else 0)]
    real = _turn(turns, f, (z.real + mirror.real, z.imag - mirror.imag))
    return real, _turn(turns, f, (z.imag + mirror.imag, mirror.real - z.real))


@inline
def _put_modes(spectrum: Array, length: int, turns: Array, f: int, real: Two, imag: Two) -> None:
    (a, b), (c, d) = _turn(turns, f, real), _turn(turns, f, imag)
    spectrum[f] = complex(a - d, c + b)
    spectrum[uint64(length - f if f else 0)] = complex(a + d, c - b)


@inline
def _times(gains: Array, f: int, modes: Two) -> Two:
    return gains[f, 0] * modes[0], gains[f, 1] * modes[1]


@kernel
def read_nodes(data: Array, starts: Array, stride: int, positions: Array, signal: Array) -> None:
    """The loops follow the order of `data`, since strides of a power of two thrash the cache."""
    if stride <= 2:
        for row in range(len(starts)):
            real, imag = starts[row, 0], starts[row, 1]
            for j in range(len(positions)):
                at = uint64(j * stride)
                signal[row, positions[j]] = complex(data[real + at], data[imag + at])
    else:
        for j, position in enumerate(positions):
            at = uint64(j * stride)
            for row in range(len(starts)):
                signal[row, position] = complex(
                    data[starts[row, 0] + at], data[starts[row, 1] + at]
                )


@kernel
def write_nodes(data: Array, starts: Array, stride: int, positions: Array, signal: Array) -> None:
    if stride <= 2:
        for row in range(len(starts)):
            real, imag = starts[row, 0], starts[row, 1]
            for j in range(len(positions)):
                at, z = uint64(j * stride), signal[row, positions[j]]
                data[real + at], data[imag + at] = z.real, z.imag
    else:
        for j, position in enumerate(positions):
            at = uint64(j * stride)
            for row in range(len(starts)):
                z = signal[row, position]
                data[starts[row, 0] + at], data[starts[row, 1] + at] = z.real, z.imag


@kernel
def write_modes(
    data: Array, starts: Array, stride: int, length: int, turns: Array, modes: Array, spectra: Array
) -> None:
    for row in range(len(starts)):
        real, imag = starts[row, 0], starts[row, 1]
        for f in range(len(turns)):
            x, y = _get_modes(spectra[row], length, turns, f)
            for which in range(2):
                if modes[f, which] >= 0:
                    offset = uint64(modes[f, which] * stride)
                    data[real + offset], data[imag + offset] = x[which], y[which]


@inline
def _item(data: Array, start: int, stride: int, mode: int) -> Any:
    return data[start + uint64(mode * stride)] if mode >= 0 else 0.0


@kernel
def read_modes(
    data: Array, starts: Array, stride: int, length: int, turns: Array, modes: Array, spectra: Array
) -> None:
    for row in range(len(starts)):
        real, imag = starts[row, 0], starts[row, 1]
        for f in range(len(turns)):
            x = _item(data, real, stride, modes[f, 0]), _item(data, real, stride, modes[f, 1])
            y = _item(data, imag, stride, modes[f, 0]), _item(data, imag, stride, modes[f, 1])
            _put_modes(spectra[row], length, turns, f, x, y)


@kernel
def scale_pairs(spectra: Array, length: int, turns: Array, gains: Array, strands: Array) -> None:
    """Multiply the modes of each part of a row by twice gains[strands[row, part]]."""
    for row in range(len(spectra)):
        spectrum, real, imag = spectra[row], gains[strands[row, 0]], gains[strands[row, 1]]
        for f in range(len(turns)):
            x, y = _get_modes(spectrum, length, turns, f)
            _put_modes(spectrum, length, turns, f, _times(real, f, x), _times(imag, f, y))


@kernel
def read_lone_nodes(data: Array, starts: Array, positions: Array, signal: Array) -> None:
    """A real field with one axis is a lone strand, and takes a real FFT."""
    for row, start in enumerate(starts[:, 0]):
        for j in range(len(positions)):
            signal[row, positions[j]] = data[start + uint64(j)]


@kernel
def write_lone_nodes(data: Array, starts: Array, positions: Array, signal: Array) -> None:
    for row, start in enumerate(starts[:, 0]):
        for j in range(len(positions)):
            data[start + uint64(j)] = signal[row, positions[j]]


@kernel
def scale_lone(spectra: Array, turns: Array, gains: Array) -> None:
    for row in range(len(spectra)):
        spectrum = spectra[row]
        for f in range(len(turns)):
            modes = _turn(turns, f, (2 * spectrum[f].real, 2 * spectrum[f].imag))
            a, b = _turn(turns, f, _times(gains[0], f, modes))
            spectrum[f] = complex(a, b)

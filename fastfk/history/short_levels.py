"""The levels of the FFT history that run inside the kernels, on lines."""

from typing import Any, NamedTuple

import numpy as np

from fastfk.history import line_fft
from fastfk.history.base import BLOCK, absorb, emit, first_weights
from fastfk.history.line_fft import PIECE, get, put
from fastfk.history.partition import Level
from fastfk.history.tempering import of_group
from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import implements, inline
from fastfk.runtime.simd import (
    PANEL,
    flush,
    load,
    load_panel,
    prefetch,
    store,
    zero_line,
    zero_panel,
)

_AHEAD = 2  # frequencies between a prefetch and its use


class ShortLevels(NamedTuple):
    inputs: Array  # ring of the latest inputs, each decayed to the end of its block
    outputs: Array  # ring of the sums so far for coming steps, as at the start of their block
    past: Array  # for each level, and each frequency, a ring of its latest values
    scratch: Array
    levels: Array  # rows of (size, partitions)
    spectra: Array  # of each level's partitions, laid out as `past` is, from the last to the first
    roots: Array
    decay: Array  # table of ρ^{BLOCK·i}


def partition_spectra(weights: Array, levels: list[Level]) -> Array:
    """The spectra of all partitions, end to end."""
    spectra = []
    for size, partitions in levels:
        rows = first_weights(weights[size:], partitions * size).reshape(partitions, size)
        spectra.append(line_fft.spectra(rows)[::-1].T.flatten())
    return np.concatenate(spectra).view(float)


@implements(emit, ShortLevels)
def _emit(far: ShortLevels, group: int, index: int, sums: Array) -> None:
    outputs = far.outputs[group]
    due = index * BLOCK % len(outputs)
    for i in range(0, BLOCK, PANEL):
        store(sums, i, load_panel(outputs, due + i))
        store(outputs, due + i, zero_panel(outputs))


@implements(absorb, ShortLevels)
def _absorb(far: ShortLevels, group: int, index: int, latest: Array) -> None:
    inputs, outputs, decay = far.inputs[group], far.outputs[group], of_group(far.decay, group)
    for i in range(0, BLOCK, PANEL):
        store(inputs, index * BLOCK % len(inputs) + i, load_panel(latest, i))

    done, offset = (index + 1) * BLOCK, 0
    for level in range(len(far.levels)):
        size, partitions = far.levels[level, 0], far.levels[level, 1]
        if done % size:
            break
        blocks, data = size // BLOCK, far.scratch[: 2 * size]
        earlier, later = (done - 2 * size) % len(inputs), (done - size) % len(inputs)
        for i in range(size):
            age = blocks - 1 - i // BLOCK
            first_half = load(decay, blocks + age) * load(inputs, earlier + i)
            put(data, i, (flush(first_half), flush(load(decay, age) * load(inputs, later + i))))

        past, spectra = far.past[group, offset:], far.spectra[offset:]
        for start in range(0, size, PIECE):
            line_fft.forward(data, far.roots, start)
            _multiply(spectra, past, partitions, done // size - 1, load(decay, blocks), data, start)
            line_fft.backward(data, far.roots, start)

        due = done % len(outputs)
        for i in range(size):
            second_half = load(decay, i // BLOCK) * load(data, 2 * i + 1)
            store(outputs, due + i, load(outputs, due + i) + second_half)
        offset += 2 * size * partitions


@inline
def _multiply(
    spectra: Array, past: Array, partitions: int, segment: int, decay: Any, data: Array, start: int
) -> None:
    """Keep a piece of the latest spectrum, and replace it by a sum, with Horner's rule:

    Σ_p decay^p · (the spectrum of partition p + 1) · (the spectrum of p segments ago).
    """
    newest = segment % partitions
    missing = partitions - 1 - segment if segment < partitions else 0
    oldest = (newest + 1 + missing) % partitions
    for f in range(start, start + PIECE):
        ring, slot = f * partitions, oldest
        put(past, ring + newest, get(data, f))
        real = imaginary = zero_line(data)
        for p in range(missing, partitions):
            prefetch(past, 2 * (ring + _AHEAD * partitions + slot))
            prefetch(past, 2 * (ring + _AHEAD * partitions + slot) + 1)
            (a, b), (x, y) = get(spectra, ring + p), get(past, ring + slot)
            real = decay * real + (a * x - b * y)
            imaginary = decay * imaginary + (a * y + b * x)
            slot = slot + 1 if slot + 1 < partitions else 0
        put(data, f, (real, imaginary))

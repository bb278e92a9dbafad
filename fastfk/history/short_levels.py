"""The levels of the FFT history that run inside the kernels, on lines."""

from typing import Any, NamedTuple

import numpy as np

from fastfk.history import line_fft
from fastfk.history.base import BLOCK, absorb, emit
from fastfk.history.partition import Level
from fastfk.history.tempering import of_group
from fastfk.runtime.arrays import Array, aligned_zeros
from fastfk.runtime.jit import implements, inline
from fastfk.runtime.simd import PANEL, flush, load, load_panel, store, zero_panel

_PIECE = 256  # frequencies that fit in the L1 cache


class ShortLevels(NamedTuple):
    inputs: Array  # ring of the latest inputs, each decayed to the end of its block
    outputs: Array  # ring of the sums so far for coming steps, as at the start of their block
    past: Array  # for each level, a ring of its latest spectra
    scratch: Array
    levels: Array  # rows of (size, partitions)
    spectra: Array  # of each level's partitions, laid out as `past` is
    roots: Array
    decay: Array  # table of ρ^{BLOCK·i}


def partition_spectra(weights: Array, levels: list[Level], roots: Array) -> Array:
    """The spectra of all partitions, end to end."""
    spectra: list[Array] = []
    for level in levels:
        for first in range(0, level.partitions, 8):
            lines = aligned_zeros((2 * level.size, 8))
            count = min(8, level.partitions - first)
            for lane in range(count):
                lines[: level.size, lane] = level.weights(weights, first + lane) / level.size
            line_fft.forward(lines, roots, 0, level.size, 1)
            spectra.extend(lines.T[:count])
    return np.concatenate(spectra)


@implements(emit, ShortLevels)
def _emit(far: ShortLevels, group: int, index: int, sums: Array) -> None:
    due = far.outputs[group, index * BLOCK % far.outputs.shape[1] :]
    for i in range(0, BLOCK, PANEL):
        store(sums, i, load_panel(due, i))
        store(due, i, zero_panel(due))


@implements(absorb, ShortLevels)
def _absorb(far: ShortLevels, group: int, index: int, latest: Array) -> None:
    inputs, outputs, decay = far.inputs[group], far.outputs[group], of_group(far.decay, group)
    for i in range(0, BLOCK, PANEL):
        store(inputs, index * BLOCK % len(inputs) + i, load_panel(latest, i))

    done, offset = (index + 1) * BLOCK, 0
    for size, partitions in far.levels:
        if done % size:
            break
        blocks, segment, length = size // BLOCK, done // size - 1, 2 * size
        past = far.past[group, offset : offset + partitions * length]
        newest, result = past[segment % partitions * length :][:length], far.scratch[:length]
        for block in range(2 * blocks):
            source = inputs[(done - length + block * BLOCK) % len(inputs) :]
            factor = load(decay, 2 * blocks - 1 - block)
            for i in range(0, BLOCK, PANEL):
                store(newest, block * BLOCK + i, flush(factor * load_panel(source, i)))

        # Only the outer passes need the whole segment. The rest run a piece at a time, in cache.
        piece, spectra = min(size, _PIECE), far.spectra[offset:]
        line_fft.forward(newest, far.roots, 0, size, piece)
        for start in range(0, size, piece):
            line_fft.forward(newest, far.roots, start, piece, 1)
            _multiply(spectra, past, segment, load(decay, blocks), result, start, start + piece)
            line_fft.backward(result, far.roots, start, piece, 1)
        line_fft.backward(result, far.roots, 0, size, piece)

        due, second_half = outputs[done % len(outputs) :], result[size:]
        for i in range(0, size, PANEL):
            store(due, i, load_panel(due, i) + load(decay, i // BLOCK) * load_panel(second_half, i))
        offset += len(past)


@inline
def _multiply(
    spectra: Array, past: Array, segment: int, decay: Any, result: Array, start: int, stop: int
) -> None:
    """result = Σ_p decay^p · spectra[p] · (the spectrum of p segments ago), by Horner's rule."""
    length, size = len(result), len(result) // 2
    for f in range(start, stop, PANEL):
        store(result, f, zero_panel(result))
        store(result, size + f, zero_panel(result))
    for p in range(min(segment, len(past) // length - 1), -1, -1):
        weights, earlier = spectra[p * length :], past[(segment - p) * length % len(past) :]
        for f in range(start, stop):
            a, b = load(weights, f), load(weights, size + f)
            x, y = load(earlier, f), load(earlier, size + f)
            store(result, f, decay * load(result, f) + a * x - b * y)
            store(result, size + f, decay * load(result, size + f) + a * y + b * x)

"""Small matrices that act on the stages of each unknown. Arrays are by stage and unknown."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fastfk.collocation.tableau import radau
from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import kernel

_COLUMNS = 128  # at a time, which stay in the first cache


class Schur(NamedTuple):
    """Every M is a function of B, and so is triangular in B's Schur vectors."""

    vectors: Array
    slowest: Array  # the eigenvector for which M is least


@functools.cache
def schur(stages: int) -> Schur:
    integral = radau(stages).integral
    values, vectors = np.linalg.eig(integral)
    unitary = np.ascontiguousarray(linalg.schur(integral, "complex")[1])
    return Schur(unitary, vectors[:, abs(values).argmax()])


def least_sizes(matrices: Array) -> Array:
    """Of each M, the size of its least eigenvalue."""
    vector = schur(matrices.shape[-1]).slowest
    return abs(matrices @ vector @ vector.conj())


def solve_shifted(matrix: Array, shifts: Array, x: Array) -> None:
    """Replace each column of x by (M + its shift)⁻¹ times it."""
    vectors = schur(len(matrix)).vectors
    room = np.empty((2, len(matrix), _COLUMNS))
    unit = x.dtype.type(1j if x.dtype.kind == "c" else 0)
    _solve_shifted(vectors, vectors.conj().T @ matrix @ vectors, shifts, x, unit, room)


@kernel
def _solve_shifted(
    vectors: Array, triangle: Array, shifts: Array, x: Array, unit: complex, room: Array
) -> None:
    """Real and imaginary parts are kept apart, so that the loops over columns vectorise."""
    stages, real, imag = len(x), room[0], room[1]
    for first in range(0, x.shape[1], _COLUMNS):
        count = min(_COLUMNS, x.shape[1] - first)
        own = shifts[first : first + count]
        for k in range(stages - 1, -1, -1):
            re, im = real[k], imag[k]
            for a in range(count):
                re[a] = im[a] = 0
            for i in range(stages):
                factor, row = vectors[i, k].conjugate(), x[i, first : first + count]
                for a in range(count):
                    term = factor * row[a]
                    re[a], im[a] = re[a] + term.real, im[a] + term.imag
            for j in range(k + 1, stages):
                factor, known_re, known_im = triangle[k, j], real[j], imag[j]
                for a in range(count):
                    re[a] -= factor.real * known_re[a] - factor.imag * known_im[a]
                    im[a] -= factor.real * known_im[a] + factor.imag * known_re[a]
            pivot = triangle[k, k]
            unit_size = 1 / abs(pivot)  # keeps the squares in range
            for a in range(count):
                along, across = (pivot.real + own[a]) * unit_size, pivot.imag * unit_size
                gain = unit_size / (along * along + across * across)
                re[a], im[a] = (
                    gain * (re[a] * along + im[a] * across),
                    gain * (im[a] * along - re[a] * across),
                )
        for i in range(stages):
            row = x[i, first : first + count]
            for a in range(count):
                row[a] = 0
            for k in range(stages):
                factor, re, im = vectors[i, k], real[k], imag[k]
                for a in range(count):
                    row[a] += factor.real * re[a] - factor.imag * im[a]
                    if unit != 0:
                        row[a] += unit * (factor.real * im[a] + factor.imag * re[a])


def multiplied(matrices: Array, bounds: Array, x: Array) -> Array:
    """Each kind's matrix times its columns."""
    out = np.zeros(x.shape, x.dtype)
    _add_products(matrices, bounds, x, out)
    return out


@kernel
def _add_products(matrices: Array, bounds: Array, x: Array, out: Array) -> None:
    for kind in range(len(matrices)):
        for first in range(bounds[kind], bounds[kind + 1], 8 * _COLUMNS):
            last = min(first + 8 * _COLUMNS, bounds[kind + 1])
            for i in range(len(x)):
                total = out[i, first:last]
                for j in range(len(x)):
                    factor, row = matrices[kind, i, j], x[j, first:last]
                    for a in range(len(row)):
                        total[a] += factor * row[a]

"""A small FFT across SIMD lines, for segments too short to repay a call to pyFFTW from Python.

It needs no transposes, and the lanes share no rounding error. Real data of length 2n, with n a
power of 4, are read as a polynomial modulo x^n - i: the first half holds the real parts and the
second the imaginary ones. Splitting x^m - w² into x^{m/2} ∓ w, down to degree 1, evaluates it at
the roots. A product of two such spectra is the negacyclic convolution of length 2n.
"""

from typing import Any

import numpy as np

from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import inline, kernel
from fastfk.runtime.simd import load, store

Pair = tuple[Any, Any]  # real and imaginary parts


def splitting_roots(n: int) -> Array:
    """The w of each split as (cos, sin), in heap order: the factors of node m are 2m and 2m + 1."""
    turns = [np.zeros(1), np.array([1 / 8])]
    while 2 * len(turns[-1]) < n:
        turns.append(np.add.outer(turns[-1] / 2, [0, 1 / 4]).ravel())
    return np.exp(2j * np.pi * np.concatenate(turns)).view(float)


@inline
def _get(data: Array, index: int) -> Pair:
    return load(data, index), load(data, len(data) // 2 + index)


@inline
def _put_two(data: Array, index: int, gap: int, values: tuple[Pair, Pair]) -> None:
    for real, imaginary in values:
        store(data, index, real)
        store(data, len(data) // 2 + index, imaginary)
        index += gap


@inline
def _root(roots: Array, node: int) -> Pair:
    return load(roots, 2 * node), load(roots, 2 * node + 1)


@inline
def _split(a: Pair, b: Pair, w: Pair) -> tuple[Pair, Pair]:
    """a + w b, a - w b"""
    real, imaginary = w[0] * b[0] - w[1] * b[1], w[0] * b[1] + w[1] * b[0]
    return (a[0] + real, a[1] + imaginary), (a[0] - real, a[1] - imaginary)


@inline
def _merge(a: Pair, b: Pair, w: Pair) -> tuple[Pair, Pair]:
    """a + b, (a - b) / w"""
    real, imaginary = a[0] - b[0], a[1] - b[1]
    quotient = w[0] * real + w[1] * imaginary, w[0] * imaginary - w[1] * real
    return (a[0] + b[0], a[1] + b[1]), quotient


@kernel
def forward(data: Array, roots: Array, start: int, degree: int, final_degree: int) -> None:
    """Split the residue of the given degree at `start` in place, two rounds in each pass."""
    stop = start + degree
    while degree > final_degree:
        quarter, node = degree // 4, (len(data) // 2 + start) // degree
        for first in range(start, stop, degree):
            w, left, right = _root(roots, node), _root(roots, 2 * node), _root(roots, 2 * node + 1)
            for i in range(first, first + quarter):
                a, c = _split(_get(data, i), _get(data, i + 2 * quarter), w)
                b, d = _split(_get(data, i + quarter), _get(data, i + 3 * quarter), w)
                _put_two(data, i, quarter, _split(a, b, left))
                _put_two(data, i + 2 * quarter, quarter, _split(c, d, right))
            node += 1
        degree = quarter


@kernel
def backward(data: Array, roots: Array, start: int, degree: int, final_degree: int) -> None:
    """Undo `forward` with the same arguments, but for a factor of degree / final_degree."""
    quarter = final_degree
    while quarter < degree:
        node = (len(data) // 2 + start) // (4 * quarter)
        for first in range(start, start + degree, 4 * quarter):
            w, left, right = _root(roots, node), _root(roots, 2 * node), _root(roots, 2 * node + 1)
            for i in range(first, first + quarter):
                a, b = _merge(_get(data, i), _get(data, i + quarter), left)
                c, d = _merge(_get(data, i + 2 * quarter), _get(data, i + 3 * quarter), right)
                _put_two(data, i, 2 * quarter, _merge(a, c, w))
                _put_two(data, i + quarter, 2 * quarter, _merge(b, d, w))
            node += 1
        quarter *= 4

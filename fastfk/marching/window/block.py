"""The arrays of one block of steps, which the kernels of `sweep.py` work in."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastfk.history.base import BLOCK
from fastfk.marching.implicit.task import Task
from fastfk.quadrature.memory_kernel import Weights
from fastfk.runtime.arrays import Array

D0, SCALE, SIZE = range(3)  # rows of the constants: d_0, τ^γ, and each unknown's size in the window
OWN, OVERALL, SPURIOUS = range(3)  # entries of the report


class Block(NamedTuple):
    """Row i is for step i + 1 of a block, except where row 0 is the step before the block."""

    known: Array  # F_n, less the part of H_n that earlier blocks add
    increments: Array  # by unknown and step
    values: Array  # from the step before
    carries: Array  # likewise
    trials: Array  # the values at which the reaction was last called
    nudges: Array
    jacobians: Array  # of g, by step
    factors: Array  # LU of d_0 + τ^γ A - J, by step
    pivots: Array
    weights: Array  # d_j ρ^j by unknown, with j descending to 1
    rho: Array  # rows (keep, change)
    matrix: Array  # τ^γ A
    constants: Array
    units: Array  # 1, and i if the unknowns are complex
    scratch: Array
    # The last sweep's largest update, relative to each unknown's own size and to the largest one's,
    # and whether a step has passed its pole.
    report: Array


def first_block(task: Task, lead: int) -> Block:
    """With the initial values after `lead` empty steps."""
    dtype, (components, columns) = task.dtype, task.shape
    units = np.array([1, 1j] if dtype.kind == "c" else [1], dtype)
    size, reals = components * columns, components * columns * len(units)
    block = Block(
        known=np.zeros((BLOCK, size), dtype),
        increments=np.zeros((size, BLOCK), dtype),
        values=np.zeros((BLOCK + 1, size), dtype),
        carries=np.zeros((BLOCK + 1, size), dtype),
        trials=np.zeros((BLOCK, size), dtype),
        nudges=np.zeros((BLOCK, size)),
        jacobians=np.zeros((BLOCK, reals, reals)),
        factors=np.zeros((BLOCK, reals, reals)),
        pivots=np.zeros((BLOCK, reals), np.int64),
        weights=np.empty((size, BLOCK), dtype),
        rho=np.empty((2, size), dtype),
        matrix=np.zeros((size, size)),
        constants=np.zeros((3, size)),
        units=units,
        scratch=np.zeros((2, reals)),
        report=np.zeros(3),
    )
    for c, (scheme, part) in enumerate(zip(task.schemes, task.parts, strict=True)):
        own = slice(c * columns, (c + 1) * columns)
        block.values[lead, own], block.rho[:, own] = scheme.initial.ravel(), scheme.rho
        block.constants[D0, own], block.constants[SCALE, own] = scheme.d0, scheme.scale
        block.weights[own] = _descending(scheme.weights)
        if scheme.tempering.rate.ndim or scheme.tempering.rate:
            block.weights[own] *= scheme.tempering.powers(np.arange(BLOCK, 0, -1)).T
        if not part.is_zero:
            block.matrix[own, own] = part.matrix
    return block


@lru_cache(maxsize=16)
def _descending(weights: Weights) -> Array:
    return weights.up_to(BLOCK)[:0:-1]

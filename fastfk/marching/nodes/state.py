"""The fields of a march on the nodes, and the kernels that every step of it runs.

A step solves for the change D = G^n - B from a base B, which is G^{n-1} after the first steps. With
the load Y = τ^γ A B, the formula in `scheme.py` becomes

    (d_0 + τ^γ A) D = F_n - H_n + d_0 (ρ G^{n-1} - B) - Y + τ^γ r(t_n, B + D).

The left side also says what τ^γ A D is, so Y is kept up without applying A. A step then needs
nothing of the operator but one resolvent.
"""

from collections.abc import Sequence

import numpy as np

from fastfk.marching.scheme import Scheme
from fastfk.runtime.arrays import Array, aligned_zeros, ceil_div
from fastfk.runtime.jit import kernel
from fastfk.runtime.simd import flush, lanes, load, store

(
    VALUE,  # B
    CARRY,  # its lost digits
    LOAD,  # Y
    DRIFT,  # ρ G^{n-1} - B
    DECAY,  # ρ - 1
    FORCING,  # F_n
    MEMORY,  # H_n
    KNOWN,  # the right side, but for r
    CHANGE,  # D
    CHANGE_LOAD,  # τ^γ A D
    INCREMENT,  # Δ_n
) = range(11)

PIECE_LINES = 1024  # a thread's share of the nodes. It is fixed, so the bits are too


class Fields:
    """Rows of fields, for each component. `lines` and `reals` are views for kernels."""

    def __init__(self, rows: int, components: int, columns: int, dtype: np.dtype) -> None:
        groups = ceil_div(columns, lanes(dtype))
        # A spare line keeps the rows out of each other's cache sets.
        self.lines = aligned_zeros((rows, components, groups + 1, lanes(dtype)), dtype)
        self.reals = self.lines.view(float)
        self.flat = self.lines.reshape(rows, components, -1)[..., :columns]
        self.pieces = [(i, min(i + PIECE_LINES, groups)) for i in range(0, groups, PIECE_LINES)]


class State(Fields):
    def __init__(self, schemes: Sequence[Scheme]) -> None:
        super().__init__(INCREMENT + 1, len(schemes), schemes[0].columns, schemes[0].dtype)
        self.d0 = np.array([scheme.d0 for scheme in schemes])
        self.scales = np.array([scheme.scale for scheme in schemes])
        for c, scheme in enumerate(schemes):
            self.flat[VALUE, c] = scheme.initial.ravel()
            self.flat[DECAY, c] = np.expm1(-scheme.tempering.rate)
        self.flat[DRIFT] = self.flat[DECAY] * self.flat[VALUE]

    def rebase(self, base: Array) -> None:
        """Take a base whose load cancels the term in a_n."""
        flat = self.flat
        flat[DRIFT] += flat[VALUE] - base
        flat[VALUE], flat[CARRY], flat[LOAD] = base, 0, 0


@kernel
def gather_known(reals: Array, d0: Array, first: int, stop: int) -> None:
    for c in range(len(d0)):
        for i in range(first, stop):
            sources = load(reals[FORCING, c], i) - load(reals[MEMORY, c], i)
            drift = load(d0, c) * load(reals[DRIFT, c], i)
            store(reals[KNOWN, c], i, sources + drift - load(reals[LOAD, c], i))


@kernel
def accept(lines: Array, d0: Array, is_linear: bool, first: int, stop: int) -> None:
    """G^n = B + D, Δ_n = G^n - ρ G^{n-1}, and what the next step starts from."""
    for c in range(len(d0)):
        for i in range(first, stop):
            change = load(lines[CHANGE, c], i)
            change_load = load(lines[CHANGE_LOAD, c], i)
            if is_linear:
                change_load = load(lines[KNOWN, c], i) - load(d0, c) * change
                store(lines[CHANGE_LOAD, c], i, change_load)
            store(lines[INCREMENT, c], i, change - load(lines[DRIFT, c], i))
            store(lines[LOAD, c], i, flush(load(lines[LOAD, c], i) + change_load))

            base, addend = load(lines[VALUE, c], i), change + load(lines[CARRY, c], i)
            value = base + addend
            store(lines[VALUE, c], i, flush(value))
            store(lines[CARRY, c], i, flush(addend - (value - base)))
            store(lines[DRIFT, c], i, flush(load(lines[DECAY, c], i) * value))

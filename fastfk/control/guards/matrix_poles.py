"""The poles of D^γ u = matrix · u, where each row may have a γ of its own."""

from collections.abc import Sequence

import numpy as np

from fastfk.quadrature.memory_kernel import MemoryKernel, PowerKernel
from fastfk.runtime.arrays import Array

_MOST_ITERATIONS = 8
_SETTLED_CHANGE = 0.01  # of an eigenvalue, relative, with which its pole is believed

Kernels = Sequence[MemoryKernel]


def matrix_poles(matrices: Array, kernels: Kernels) -> Array:
    """For a stack of matrices; -∞ where a mode has no pole.

    With unlike orders, s^γ̄ is an eigenvalue of diag(s^{γ̄ - γ}) · matrix. Iteration on that follows
    the eigenvalue that is nearest to growing, and the other poles are left out.
    """
    values = matrices[..., 0] if len(kernels) == 1 else np.linalg.eigvals(matrices)
    values = values.astype(complex)
    if len(set(kernels)) == 1:
        return kernels[0].poles(-values)
    gammas = np.array([kernel.power for kernel in kernels])
    mean = float(gammas.mean())
    angles = np.where(abs(values) > 1e-9 * abs(values).max(), abs(np.angle(values)), np.inf)
    value = np.take_along_axis(values, angles.argmin(axis=-1, keepdims=True), -1) + 1e-300
    for _ in range(_MOST_ITERATIONS):
        scaled = np.nan_to_num(
            (value ** (1 - gammas / mean))[..., None] * matrices, posinf=0, neginf=0
        )
        values = np.linalg.eigvals(scaled) + 1e-300
        changes = np.log(values / value)
        change = np.take_along_axis(changes, abs(changes).argmin(axis=-1, keepdims=True), -1)
        value = value * np.exp(change)
        if abs(change).max() < _SETTLED_CHANGE / 10:
            break
    found = np.full(values.shape, -np.inf, complex)
    found[..., :1] = np.where(
        abs(change) < _SETTLED_CHANGE, PowerKernel(mean).poles(-value), -np.inf
    )
    return found

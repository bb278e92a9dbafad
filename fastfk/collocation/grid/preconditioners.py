"""Improve the increments Z of a step,  (M + A) Z = rest,  where `rest` holds the reaction at Z.

An *iterate* is a stack of arrays by stage, component and node. Its first is Z.
"""

from typing import Protocol

import numpy as np

from fastfk.collocation.grid import stages
from fastfk.collocation.grid.jacobian import StageJacobian
from fastfk.collocation.grid.operators import Operators
from fastfk.collocation.grid.shifted import Diagonals, shifted_inverse
from fastfk.collocation.memory import Memory
from fastfk.operators.resolvent import is_diagonalised
from fastfk.runtime.arrays import Array

_MILD_RANGE = 100.0  # of ν - J over the nodes, up to which one shift serves them all


class Preconditioner(Protocol):
    is_exact: bool  # if there is no reaction

    def adopt(self, iterate: Array) -> Array:
        """From that of any preconditioner."""

    def update(self, iterate: Array, rest: Array) -> Array:
        """What to add to the iterate. `rest` is overwritten."""


def preconditioner(operators: Operators, memory: Memory, jacobian: StageJacobian) -> Preconditioner:
    least = np.repeat(stages.least_sizes(memory.matrices), np.diff(memory.bounds))
    diagonals = Diagonals.of(least.reshape(jacobian.sizes.shape), jacobian, operators)
    if operators.are_diagonalised and diagonals.spread <= _MILD_RANGE:
        return _ByModes(operators, memory, jacobian, diagonals)
    return _Blended(operators, memory, jacobian, diagonals)


class _ByModes:
    """Z ← (M + s + A)⁻¹ (rest + s Z), where -s stands for J. Each mode has a small system."""

    def __init__(
        self, operators: Operators, memory: Memory, jacobian: StageJacobian, diagonals: Diagonals
    ) -> None:
        self._operators, self._bounds = [*filter(is_diagonalised, operators.each)], memory.bounds
        count, nodes = len(operators.each), len(jacobian.sizes[0])
        # Where M varies from node to node, that of the middle one stands for the others.
        middles = np.argpartition(diagonals.least, nodes // 2, axis=1)[:, nodes // 2]
        kinds = memory.bounds.searchsorted(middles + nodes * np.arange(count), "right") - 1
        self._matrices, self._rest_of_matrices = memory.matrices[kinds], None
        if len(memory.matrices) > count:
            self._rest_of_matrices = self._matrices[memory.bounds[:-1] // nodes] - memory.matrices
        self.is_exact = self._rest_of_matrices is None
        central = diagonals.least[np.arange(count), middles]
        self._shifts = [
            (diagonals.own[c] if local is not None else diagonals.middle[c]) - central[c]
            for c, local in enumerate(operators.local)
        ]

    def adopt(self, iterate: Array) -> Array:
        return iterate[:1]

    def update(self, iterate: Array, rest: Array) -> Array:
        (increments,) = iterate
        if self._rest_of_matrices is not None:
            flat = increments.reshape(len(increments), -1)
            rest += stages.multiplied(self._rest_of_matrices, self._bounds, flat).reshape(
                rest.shape
            )
        for c, (operator, shift) in enumerate(zip(self._operators, self._shifts, strict=True)):
            right = (rest[:, c] + shift * increments[:, c]).reshape(-1, *operator.shape)
            modes = np.require(operator.to_modes(right), rest.dtype, ["C", "W"])
            shifts = np.ravel(operator.eigenvalues) + shift
            stages.solve_shifted(self._matrices[c], shifts, modes.reshape(len(modes), -1))
            solved = operator.from_modes(modes).reshape(len(modes), -1)
            np.subtract(solved, increments[:, c], out=rest[:, c])
        return rest[None]


class _Blended:
    """Brugnano and Magherini's blended iteration (Appl. Numer. Math. 42, 2002), with real shifts.

    With ν near the least eigenvalue of M, S ≈ (ν + A - J)⁻¹ and the residual G, the update is
    S (G + ν S (ν M⁻¹ G - G)). It is exact for the slowest and the stiffest modes. An iterate holds
    A Z too, which S gives for nothing.
    """

    is_exact = False

    def __init__(
        self, operators: Operators, memory: Memory, jacobian: StageJacobian, diagonals: Diagonals
    ) -> None:
        self._operators, self._memory = operators, memory
        self._inverses = np.linalg.inv(memory.matrices)
        self._solve, self._least = shifted_inverse(operators, jacobian, diagonals)

    def adopt(self, iterate: Array) -> Array:
        if len(iterate) == 2:
            return iterate
        (increments,) = iterate
        if self._operators.are_dear or not increments.any():  # the guess still serves the reaction
            return np.zeros((2, *increments.shape), increments.dtype)
        return np.array([increments, self._operators.apply(increments)])

    def update(self, iterate: Array, rest: Array) -> Array:
        increments, images = iterate
        residual = rest - self._by_kind(self._memory.matrices, increments) - images
        inner, _ = self._solve(self._least * self._by_kind(self._inverses, residual) - residual)
        return np.array(self._solve(residual + self._least * inner))

    def _by_kind(self, matrices: Array, x: Array) -> Array:
        flat = x.reshape(len(x), -1)
        return stages.multiplied(matrices, self._memory.bounds, flat).reshape(x.shape)

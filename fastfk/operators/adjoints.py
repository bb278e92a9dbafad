"""The operator of the forward equation, from that of the backward one.

If expectations follow A, then the probabilities of the nodes follow its transpose. A density is
those probabilities over the nodes' cells, or times the inverse of a mesh's mass matrix.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastfk.operators.axes.fourier import CosineAxis
from fastfk.operators.axes.polynomial import DenseAxis
from fastfk.operators.base import BuiltinOperator, Operator
from fastfk.operators.box import Axis, BoxOperator
from fastfk.operators.diagonal import DiagonalOperator
from fastfk.operators.drift.derivatives import node_weights
from fastfk.operators.fokker_planck import FokkerPlanck
from fastfk.operators.lattice.flight import LatticeFlight
from fastfk.operators.linalg.dense import apply_matrix, require_matrices
from fastfk.operators.linalg.pair import SparsePair
from fastfk.operators.matrix import MatrixOperator
from fastfk.operators.resolvent import (
    AnyOperator,
    BuiltinResolvent,
    Map,
    is_diagonalised,
    matrix_of,
)
from fastfk.operators.sparse import SparseOperator
from fastfk.runtime.arrays import Array


class Dual(NamedTuple):
    """The maps take real fields of shape (count, *shape)."""

    operator: AnyOperator
    from_density: Map = np.asarray  # to the field that `operator` moves
    to_density: Map = np.asarray


def dual(backward: AnyOperator) -> Dual:
    if isinstance(backward, FokkerPlanck):
        return Dual(backward.adjoint())
    if isinstance(backward, BoxOperator | DiagonalOperator | LatticeFlight):
        return Dual(backward)
    if isinstance(backward, SparseOperator) and backward.alpha == 2:
        mesh = _TransposedSparse(backward.stiffness, backward.mass, backward.shape)
        return Dual(mesh, lambda u: u @ backward.mass, mesh.swapped.unweigh)
    if isinstance(backward, SparseOperator):
        if backward._dense:
            return dual(backward._dense)
        return Dual(_TransposedPower(backward), lambda u: u @ backward.mass, backward._pair.unweigh)

    size = math.prod(backward.shape)
    require_matrices(4, size, f"density, which transposes {size} nodes densely,", "use fewer nodes")
    if not is_diagonalised(backward):
        return Dual(_TransposedSparse(matrix_of(backward), sparse.eye_array(size), backward.shape))
    transposed = _TransposedModes(backward)
    if not isinstance(backward, MatrixOperator):
        return Dual(transposed)
    # Its eigenvectors V are orthonormal in the mass, whose inverse is then V Vᵀ.
    return Dual(
        transposed,
        lambda u: transposed.from_modes(backward.to_modes(u)),
        lambda q: backward.from_modes(transposed.to_modes(q)),
    )


def point_source(
    backward: AnyOperator, start: Sequence[float], read: Callable[[Array], Array]
) -> Array:
    """The field that the dual operator moves, for a walker at `start`, where read(u) reads u."""
    box = backward.laplacian if isinstance(backward, FokkerPlanck) else backward
    if isinstance(box, BoxOperator):
        factors = zip(box._axes, box._reference_points(start), box._half_widths, strict=True)
        return functools.reduce(np.multiply.outer, [_delta(a, x) / h for a, x, h in factors])
    if isinstance(box, LatticeFlight):
        return box.point_density(start)
    if hasattr(box, "evaluate"):
        size = math.prod(box.shape)
        return read(np.eye(size).reshape(size, *box.shape)).reshape(box.shape)
    field = np.zeros(box.shape)
    field[tuple(map(int, start))] = 1
    return field


def _delta(axis: Axis, x: float) -> Array:
    """Σ φ(x) φ / |φ|² over the eigenfunctions φ."""
    values, weights = axis.basis(np.array([x]))[0], node_weights(axis)
    if isinstance(axis, DenseAxis):
        vectors = axis.from_modes(np.eye(len(weights)))
        values = axis.coefficients(vectors, 1, homogeneous=True) @ values
        return axis.from_modes(values / (vectors**2 @ weights))
    if isinstance(axis, CosineAxis):
        return axis.from_modes(values / np.where(axis.eigenvalues, 4, 2))
    return axis.from_modes(values) / weights


class _TransposedModes(BuiltinOperator):
    def __init__(self, operator: Operator) -> None:
        super().__init__(np.array(operator.eigenvalues, float))
        size = self.eigenvalues.size
        units = np.eye(size).reshape(size, *self.shape)
        self._analysis = operator.from_modes(units).reshape(size, size)
        self._synthesis = operator.to_modes(units).reshape(size, size)

    def _to_modes(self, u: Array) -> Array:
        return apply_matrix(self._analysis, u.reshape(-1, len(self._analysis))).reshape(u.shape)

    def _from_modes(self, c: Array) -> Array:
        return apply_matrix(self._synthesis, c.reshape(-1, len(self._analysis))).reshape(c.shape)


class _TransposedPower(BuiltinResolvent):
    """Aᵀ = M A M⁻¹, as A is symmetric in M."""

    has_real_spectrum = is_definite = True
    may_be_symmetric = False

    def __init__(self, operator: SparseOperator) -> None:
        super().__init__(operator.shape)
        self._operator = operator

    def largest_rate(self) -> float:
        return self._operator.largest_rate()

    def _apply(self, u: Array) -> Array:
        return self._on_densities(self._operator.apply, u)

    def _resolvent(self, shift: float) -> Map:
        return functools.partial(self._on_densities, self._operator.resolvent(shift))

    def _on_densities(self, function: Map, u: Array) -> Array:
        return function(self._operator._pair.unweigh(u)) @ self._operator.mass


class _TransposedSparse(BuiltinResolvent):
    """(M⁻¹K)ᵀ = Kᵀ M⁻ᵀ"""

    def __init__(self, stiffness: Array, mass: Array, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self.swapped = SparsePair(stiffness.T, mass.T)
        self.has_real_spectrum = self.swapped.has_real_spectrum

    def _apply(self, u: Array) -> Array:
        density = self.swapped.unweigh(u.reshape(len(u), -1))
        return self.swapped.loads(density)

    def _resolvent(self, shift: float) -> Map:
        factors = self.swapped.factorised(shift)
        return lambda b: (self.swapped.mass @ factors.solve(b.reshape(len(b), -1).T)).T

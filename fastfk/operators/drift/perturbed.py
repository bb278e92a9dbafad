"""Solve (shift + L + E) u = b, where L is diagonalised and E is of lower order.

With P = shift + L this is (1 + P⁻¹E) u = P⁻¹b. That form has none of L's large entries, so slow
modes keep their digits. A small box factorises it, and a large one iterates.
"""

import math
import threading
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, gmres

from fastfk.errors import ConvergenceError
from fastfk.operators.base import Operator, mode_scaler
from fastfk.operators.linalg.dense import require_matrices
from fastfk.operators.resolvent import Map
from fastfk.runtime import memory
from fastfk.runtime.arrays import Array

_DENSE_NODES, _DENSE_LINE = 1024, 4096  # in a box, and on one axis
_RESIDUAL = 1e-14
_ROUNDINGS = 16
_FEW_VECTORS, _MOST_VECTORS = 50, 300
_BASIS_POINTS = 2**25
_MOST_ITERATIONS = 3000


def perturbed_resolvent(
    laplacian: Operator, shift: float, rest: Map, rough_inverse: Callable[[], Map | None]
) -> Map:
    """For real fields of shape (count, *shape), which `rest` multiplies by E.

    rough_inverse() is about (P + E)⁻¹ for flat fields. It is asked for only if E proves large.
    """
    shape, size = laplacian.shape, math.prod(laplacian.shape)
    request = f"FokkerPlanck on {size} nodes", "use fewer nodes"

    def scaling(factors: Array) -> Map:
        scale = mode_scaler(laplacian, factors)

        def scaled(rows: Array) -> Array:
            out = np.empty(rows.shape)
            scale(np.ascontiguousarray(rows).reshape(-1, *shape), out.reshape(-1, *shape))
            return out

        return scaled

    def reduced(rows: Array) -> Array:
        """1 + P⁻¹E, for flat fields."""
        return rows + divide(rest(rows.reshape(-1, *shape))).reshape(rows.shape)

    def preconditioner() -> Map | None:
        inverse, multiply = rough_inverse(), scaling(shift + laplacian.eigenvalues)
        return inverse and (lambda row: inverse(multiply(row)))

    divide = scaling(1 / (shift + laplacian.eigenvalues))
    if size <= (_DENSE_LINE if len(shape) == 1 else _DENSE_NODES):
        require_matrices(7, size, *request)
        solve = _dense_inverse(reduced(np.eye(size)).T)
        return lambda b: solve(divide(b).reshape(-1, size)).reshape(b.shape)
    iteration = _Iteration(reduced, size, preconditioner)
    memory.require(8 * size * (iteration.vectors + 16), *request)
    return lambda b: np.reshape([iteration.solve(row.ravel()) for row in divide(b)], b.shape)


def _dense_inverse(matrix: Array) -> Map:
    """For each row. The matrix is overwritten."""
    factors, pivots = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
    # SciPy's dgetrs changes the pivots while it runs, so threads must not share them.
    return lambda rows: linalg.lapack.dgetrs(factors, pivots.copy(), rows.T)[0].T


class _Iteration:
    """GMRES, with a preconditioner from the first time that a few vectors do not suffice."""

    def __init__(self, product: Map, size: int, preconditioner: Callable[[], Map | None]) -> None:
        self.vectors = min(max(_BASIS_POINTS // size, _FEW_VECTORS), _MOST_VECTORS)
        self._matrix = LinearOperator((size, size), product, dtype=float)
        self._make_preconditioner = preconditioner
        self._is_hard, self._preconditioner = False, None
        self._hardening = threading.Lock()

    def solve(self, right: Array) -> Array:
        size = abs(right).max()
        if not 0 < size < np.inf:
            return right
        u = right = right / size
        wanted, residual = _RESIDUAL * np.linalg.norm(right), right - self._matrix @ right
        for _ in range(1 + _MOST_ITERATIONS // self.vectors):
            # Each round starts afresh, or GMRES would stop at once on its own measure.
            correction, _ = gmres(
                self._matrix,
                residual,
                rtol=0,
                atol=wanted,
                restart=self.vectors if self._is_hard else _FEW_VECTORS,
                maxiter=1,
                M=self._preconditioner,
            )
            u = u + correction
            image = self._matrix @ u
            residual = right - image
            error = np.linalg.norm(residual)
            if error <= wanted or error <= _ROUNDINGS * self._rounding(u, image):
                return size * u
            self._harden()
        raise ConvergenceError(
            "the iteration for a step did not converge, as drift is too strong or diffusivity too "
            "uneven for steps this long; take more steps, or use a smaller domain"
        )

    def _harden(self) -> None:
        """Other threads wait here, or they would use up their rounds without the preconditioner."""
        with self._hardening:
            if not self._is_hard:
                if found := self._make_preconditioner():
                    self._preconditioner = LinearOperator(self._matrix.shape, found, dtype=float)
                self._is_hard = True

    def _rounding(self, u: Array, image: Array) -> float:
        """What a change in the last bits of u does to its image."""
        noise = np.random.default_rng(0).normal(size=len(u)) * np.finfo(float).eps * abs(u).max()
        return float(np.linalg.norm(self._matrix @ (u + noise) - image))

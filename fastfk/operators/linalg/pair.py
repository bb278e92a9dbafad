"""A stiffness and a mass, both sparse: their products, inverses and factors."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab

from fastfk.errors import ConvergenceError, InputError
from fastfk.inputs import checks
from fastfk.operators.linalg.dense import mass_matrix
from fastfk.operators.linalg.factors import Factoriser, Factors
from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import kernel

_ASYMMETRY = 1e-12  # relative to the diagonal entries of the two nodes
_IMBALANCE = 8 * np.finfo(float).eps  # of a row that is meant to sum to zero
_FEW_ROWS = 20_000  # up to here, the mass is simply factorised too
_MASS_ITERATIONS = 300
_MASS_RESIDUAL = 1e-14


class SparsePair:
    def __init__(self, stiffness: Any, mass: Any = None) -> None:
        self.stiffness = _checked_matrix("stiffness", stiffness)
        rows = self.stiffness.shape[0]
        self.mass = _checked_matrix("mass", mass_matrix(np.ones(rows) if mass is None else mass))
        if self.mass.shape != self.stiffness.shape:
            raise InputError(f"mass must have shape {(rows, rows)}, got {self.mass.shape}")
        rates = self.stiffness.diagonal() * np.sign(self.mass.diagonal())
        if rates.max() <= 0 and rates.min() < 0:
            raise InputError(
                "stiffness has a negative diagonal; pass the matrix of -Δ, not of Δ, or minus a "
                "Markov chain's generator, and model growth by a reaction or a negative sigma"
            )
        self.asymmetric = [
            name for name in ("stiffness", "mass") if not _is_symmetric(getattr(self, name))
        ]
        self.has_real_spectrum = not self.asymmetric and rates.min() >= 0
        self.unweigh(np.random.default_rng(0).standard_normal((1, rows)))  # refuses a singular mass

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_mass_factors"}

    def loads(self, rows: Array) -> Array:
        """The stiffness times each real row.

        A matrix row that sums to zero acts on differences. Otherwise the rounding of its large
        entries would be a steady source, which a closed domain gathers and no estimate sees.
        """
        matrix, out = self.stiffness, np.empty(rows.shape)
        fields = np.array(rows, float, order="C")
        _multiply(matrix.indptr, matrix.indices, matrix.data, self.is_balanced, fields, out)
        return out

    def load(self, u: Array) -> Array:
        """The same for one field."""
        return self.loads(u[None])[0]

    @cached_property
    def is_balanced(self) -> Array:
        """Which rows sum to zero."""
        return abs(self.stiffness.sum(axis=1)) <= _IMBALANCE * abs(self.stiffness).sum(axis=1)

    def unweigh(self, rows: Array) -> Array:
        """mass⁻¹ times each real row. An element's mass needs few iterations on any mesh."""
        diagonal = self.mass.diagonal()
        if diagonal.all() and self.mass.nnz == len(diagonal):
            return rows / diagonal
        if diagonal.all() and len(diagonal) > _FEW_ROWS:
            solved = [self._iterate(row / diagonal) for row in rows]
            if all(row is not None for row in solved):
                return np.array(solved)
        return self._mass_factors.solve(rows.T).T

    def _iterate(self, right: Array) -> Array | None:
        size, matrix = abs(right).max(), self._scaled_mass
        if not 0 < size < np.inf:
            return right
        if "_mass_factors" in vars(self):
            return None
        u, _ = bicgstab(matrix, right / size, rtol=_MASS_RESIDUAL / 30, maxiter=_MASS_ITERATIONS)
        return size * u if abs(matrix @ u - right / size).max() <= _MASS_RESIDUAL else None

    @cached_property
    def _scaled_mass(self) -> Any:
        return sparse.diags_array(1 / self.mass.diagonal()) @ self.mass

    @cached_property
    def _mass_factors(self) -> Factors:
        found = Factoriser("mass", portable=True).factorise(self.mass)
        if found is None:
            raise InputError("mass is singular; check its assembly, and remove constrained nodes")
        return found

    @cached_property
    def _factoriser(self) -> Factoriser:
        return Factoriser("stiffness")

    def factorised(self, shift: float | Array) -> Factors:
        """Of mass · shift + stiffness. Let them go on the thread that asked for them."""
        found = self._factoriser.factorise(sparse.csr_array(self.mass * shift) + self.stiffness)
        if found is None:
            raise ConvergenceError(
                f"stiffness + {np.min(shift):g} · mass is singular, so steps of this length cannot "
                "be solved for; take more steps"
            )
        return found


@kernel
def _multiply(
    starts: Array, columns: Array, entries: Array, is_balanced: Array, u: Array, out: Array
) -> None:
    for field in range(len(u)):
        for i in range(len(is_balanced)):
            centre, total = u[field, i] if is_balanced[i] else 0.0, 0.0
            for entry in range(starts[i], starts[i + 1]):
                total += entries[entry] * (u[field, columns[entry]] - centre)
            out[field, i] = total


def _checked_matrix(name: str, matrix: Any) -> Any:
    """A copy in compressed rows."""
    if not sparse.issparse(matrix):
        matrix = checks.numeric(name, matrix)
    checks.require_square(name, matrix.shape)
    rows = sparse.csr_array(matrix, copy=True)
    rows.data = checks.finite_real(name, rows.data)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def _is_symmetric(matrix: Any) -> bool:
    gaps, scales = (matrix - matrix.T).tocoo(), np.sqrt(abs(matrix.diagonal()))
    return bool(np.all(abs(gaps.data) <= _ASYMMETRY * scales[gaps.row] * scales[gaps.col]))

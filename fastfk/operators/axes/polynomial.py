"""Axes that are built on polynomials, and diagonalised densely."""

import numpy as np
from scipy import special

from fastfk import lagrange
from fastfk.errors import InputError
from fastfk.operators.axes.jacobi import JacobiSeries, envelope
from fastfk.operators.box import Axis, Lattice
from fastfk.operators.linalg.dense import apply_matrix, require_matrices
from fastfk.runtime.arrays import Array

MAX_NODES = 4096
CHEBYSHEV = 0.5  # the interior Chebyshev points are Gauss's for the weight (1 - x²) to this power

_MATRICES_AT_PEAK = {"jacobi": 10, "chebyshev": 16}
_ROUNDING = 1e-14  # of the eigenvalues, relative to the largest


class DenseAxis(Axis):
    """The nodes are Gauss's for the weight (1 - x²)^gauss. Eigenvectors are columns."""

    _exponent = 0.0  # of the envelope

    def __init__(self, nodes: Array, gauss: float, eigenvalues: Array, vectors: Array) -> None:
        ascending = np.argsort(eigenvalues)
        self.nodes, self._gauss = nodes, gauss
        self.lattice = Lattice(first=gauss / 2 + 0.75, spare=gauss + 0.5, is_angular=True)
        self.eigenvalues = eigenvalues[ascending]
        self._vectors = vectors[:, ascending]
        self._inverse = np.linalg.inv(self._vectors)

    def to_modes(self, u: Array) -> Array:
        return apply_matrix(self._inverse, u)

    def from_modes(self, c: Array) -> Array:
        return apply_matrix(self._vectors, c)

    def series(self, is_load: bool = False) -> JacobiSeries:
        return JacobiSeries(self.nodes, self._gauss, self._exponent, is_load)


class PolynomialAxis(DenseAxis):
    """Functions that are (1 - x²)^exponent times a polynomial, and zero outside [-1, 1]."""

    def __init__(
        self,
        nodes: Array,
        gauss: float,
        barycentric: Array,
        exponent: float,
        eigenvalues: Array,
        vectors: Array,
    ) -> None:
        super().__init__(nodes, gauss, eigenvalues, vectors)
        self._barycentric = barycentric
        self._exponent = exponent

    def basis(self, x: Array) -> Array:
        x = np.clip(x, -1, 1)
        return self._envelope(x)[:, None] * self._polynomial_parts(x) @ self._vectors

    def integrals(self) -> Array:
        x, weights = special.roots_jacobi(len(self.nodes), self._exponent, self._exponent)
        return weights @ self._polynomial_parts(x) @ self._vectors

    def _envelope(self, x: Array) -> Array:
        return envelope(x, self._exponent)

    def _polynomial_parts(self, x: Array) -> Array:
        """The matrix from nodal values to the polynomial factor at x."""
        return lagrange.barycentric_values(self.nodes, self._barycentric, x) / self._envelope(
            self.nodes
        )


def require_dense(n: int, basis: str) -> None:
    if n > MAX_NODES:
        raise InputError(
            f"n must be at most {MAX_NODES} an axis with basis={basis!r}, which is diagonalised "
            f"densely, got {n}; use fewer nodes, or SpectralLaplacian with basis='fourier'"
        )
    require_matrices(_MATRICES_AT_PEAK[basis], n, f"n={n} with basis={basis!r}", "use fewer nodes")


def chebyshev_nodes(n: int) -> Array:
    """The n interior Chebyshev-Gauss-Lobatto points, exactly symmetric."""
    return np.sin(np.pi * np.arange(1 - n, n, 2) / (2 * (n + 1)))


def collocation_axis(matrix: Array) -> PolynomialAxis:
    """The axis for an operator's matrix on the interior Chebyshev points, with zero ends."""
    nodes = chebyshev_nodes(len(matrix))
    barycentric = (-1.0) ** np.arange(len(nodes)) * (1 - nodes) * (1 + nodes)
    return PolynomialAxis(nodes, CHEBYSHEV, barycentric, 1.0, *collocation_eigenpairs(matrix, True))


def collocation_eigenpairs(matrix: Array, is_symmetric: bool) -> tuple[Array, Array]:
    """Positive eigenvalues and real eigenvectors. The symmetry is that under x → -x."""
    n = len(matrix)
    if not is_symmetric:
        return _real_eigenpairs(matrix, n)
    # Even and odd modes are split first: the highest come in pairs too close to tell apart.
    identity = np.eye(n)
    even, odd = (
        (identity + identity[::-1])[:, : n - n // 2],
        (identity - identity[::-1])[:, : n // 2],
    )
    values, vectors = [], []
    for half in (even, odd):
        half = half / np.linalg.norm(half, axis=0)
        half_values, half_vectors = _real_eigenpairs(half.T @ matrix @ half, n)
        values.append(half_values)
        vectors.append(half @ half_vectors)
    return np.hstack(values), np.hstack(vectors)


def _real_eigenpairs(matrix: Array, n: int) -> tuple[Array, Array]:
    values, vectors = np.linalg.eig(matrix)
    if np.any((abs(values.imag) > _ROUNDING * abs(values).max(initial=0)) | (values.real <= 0)):
        raise InputError(f"n={n} leaves the collocation matrix to rounding; use fewer nodes")
    # Rounding can make a close pair conjugate. The two parts of its vector span the same plane.
    return values.real, np.where(values.imag < 0, vectors.imag, vectors.real)

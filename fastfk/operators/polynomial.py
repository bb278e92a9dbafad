"""Axes whose functions are (1 - x²)^exponent times a polynomial, and zero outside [-1, 1]."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from fastfk.errors import InputError
from fastfk.operators.box import Axis
from fastfk.operators.dense import apply_matrix, require_matrices
from fastfk.runtime.arrays import Array

MAX_NODES = 4096

_MATRICES_AT_PEAK = {"jacobi": 10, "chebyshev": 16}


class PolynomialAxis(Axis):
    """The columns of `vectors` are eigenvectors; `barycentric` holds the nodes' weights."""

    def __init__(
        self, nodes: Array, barycentric: Array, exponent: float, eigenvalues: Array, vectors: Array
    ) -> None:
        ascending = np.argsort(eigenvalues)
        self.nodes = nodes
        self.eigenvalues = eigenvalues[ascending]
        self._vectors = vectors[:, ascending]
        self._inverse = np.linalg.inv(self._vectors)
        self._barycentric = barycentric
        self._exponent = exponent

    def to_modes(self, u: Array) -> Array:
        return apply_matrix(self._inverse, u)

    def from_modes(self, c: Array) -> Array:
        return apply_matrix(self._vectors, c)

    def eigenfunctions(self, x: Array) -> Array:
        x = np.clip(x, -1, 1)
        return self._envelope(x)[:, None] * self._polynomial_parts(x) @ self._vectors

    def integrals(self) -> Array:
        x, weights = special.roots_jacobi(len(self.nodes), self._exponent, self._exponent)
        return weights @ self._polynomial_parts(x) @ self._vectors

    def _envelope(self, x: Array) -> Array:
        return ((1 - x) * (1 + x)) ** self._exponent

    def _polynomial_parts(self, x: Array) -> Array:
        """The matrix from nodal values to the polynomial factor at x."""
        distance = x[:, None] - self.nodes
        terms = self._barycentric / np.where(abs(distance) < 1e-200, 1e-200, distance)
        return terms / terms.sum(axis=1, keepdims=True) / self._envelope(self.nodes)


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


def collocation_axis(matrix: Array, is_inverse: bool = False) -> PolynomialAxis:
    """The axis for an operator's matrix, or its inverse, on the interior Chebyshev points."""
    n = len(matrix)
    # Even and odd modes are split first: the highest come in pairs too close to tell apart.
    identity = np.eye(n)
    even, odd = (
        (identity + identity[::-1])[:, : n - n // 2],
        (identity - identity[::-1])[:, : n // 2],
    )
    values, vectors = [], []
    for half in (even, odd):
        half = half / np.linalg.norm(half, axis=0)
        half_values, half_vectors = np.linalg.eig(half.T @ matrix @ half)
        if half_values.imag.any() or np.any(half_values.real <= 0):
            raise InputError(f"n={n} leaves the collocation matrix to rounding; use fewer nodes")
        values.append(1 / half_values.real if is_inverse else half_values.real)
        vectors.append(half @ half_vectors.real)
    nodes = chebyshev_nodes(n)
    barycentric = (-1.0) ** np.arange(n) * (1 - nodes) * (1 + nodes)
    return PolynomialAxis(nodes, barycentric, 1.0, np.hstack(values), np.hstack(vectors))


def chebyshev_axis(n: int) -> PolynomialAxis:
    """-d²/dx² with Dirichlet ends, by collocation.

    Its inverse is diagonalised. That matrix has norm 1, not n⁴, so the slow modes keep every digit.
    """
    require_dense(n, "chebyshev")
    nodes = chebyshev_nodes(n)
    twice_integrated = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, n - 1)), 2)
    left, right = chebyshev.chebvander([-1.0, 1.0], n + 1)
    chord = (np.outer(1 - nodes, left) + np.outer(1 + nodes, right)) / 2
    inverse = (chord - chebyshev.chebvander(nodes, n + 1)) @ twice_integrated
    return collocation_axis(inverse, is_inverse=True)

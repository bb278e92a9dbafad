"""First derivatives along one axis of a box, in the basis of its Laplacian.

The *gradient* takes a field that meets the axis's conditions. The *divergence* takes a flux, which
vanishes on a Dirichlet side, and of which nothing passes any other wall. The two are adjoint up to
sign: exactly, but for the Chebyshev basis, where each is spectrally accurate instead.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastfk.operators.axes.chebyshev import ChebyshevAxis
from fastfk.operators.axes.end_conditions import Conditions, unit_load
from fastfk.operators.axes.fourier import CosineAxis, PeriodicAxis, QuarterWaveAxis, SineAxis
from fastfk.operators.axes.polynomial import PolynomialAxis
from fastfk.operators.box import Axis
from fastfk.operators.linalg.dense import apply_matrix
from fastfk.operators.resolvent import Map
from fastfk.runtime.arrays import Array
from fastfk.runtime.fft import real_transform

_DENSE_NODES = 128  # up to here, a matrix beats two transforms


class Derivatives(NamedTuple):
    """On [-1, 1], along the last axis of a real array."""

    gradient: Map
    divergence: Map


def derivatives(axis: Axis, conditions: Conditions | None) -> Derivatives:
    if isinstance(axis, ChebyshevAxis) and conditions:
        matrices = _collocated(axis, conditions)
    elif isinstance(axis, PolynomialAxis):
        matrices = _enveloped(axis)
    else:
        fast = _fourier(axis)
        for end in _walls(conditions):
            fast = _with_wall(fast, axis, conditions, end)
        if len(axis.nodes) > _DENSE_NODES:
            return fast
        identity = np.eye(len(axis.nodes))
        matrices = fast.gradient(identity).T, fast.divergence(identity).T
    return Derivatives(*(partial(apply_matrix, matrix) for matrix in matrices))


def node_weights(axis: Axis) -> Array:
    """The quadrature rule on the nodes in which the axis's eigenfunctions are orthogonal."""
    n = len(axis.nodes)
    if isinstance(axis, PolynomialAxis):
        return axis.to_modes(np.eye(n)) @ axis.integrals()
    return np.full(n, 2 / (n + 1)) if isinstance(axis, SineAxis) else axis.weights()


def _fourier(axis: Axis) -> Derivatives:
    wavenumbers = np.sqrt(axis.eigenvalues)
    if isinstance(axis, PeriodicAxis):
        return Derivatives(_periodic, _periodic)
    if isinstance(axis, CosineAxis):
        return Derivatives(partial(_of_cosines, wavenumbers), partial(_to_cosines, wavenumbers))
    if isinstance(axis, QuarterWaveAxis):
        turn = partial(_quarter_waves, axis._direction)
        return Derivatives(
            partial(turn, "RODFT11", wavenumbers, "REDFT11"),
            partial(turn, "REDFT11", -wavenumbers, "RODFT11"),
        )
    return Derivatives(partial(_of_sines, wavenumbers), partial(_to_sines, wavenumbers))


def _walls(conditions: Conditions | None) -> list[int]:
    return [end for end, each in enumerate(conditions or ()) if each.slope]


def _with_wall(plain: Derivatives, axis: Axis, conditions: Any, end: int) -> Derivatives:
    """A flux that meets a wall leaves a kink in u. Their aliases cancel only with this term."""
    sign, node = 2 * end - 1, -end
    inflow = unit_load(axis, conditions, end) * conditions[end].slope
    missed = sign * (0.5 - inflow) - plain.divergence((1 + sign * axis.nodes) / 2)
    return Derivatives(
        partial(_less_at_node, plain.gradient, missed, node),
        partial(_more_from_node, plain.divergence, missed, node),
    )


def _less_at_node(gradient: Map, missed: Array, node: int, u: Array) -> Array:
    slopes = gradient(u)
    slopes[..., node] -= u @ missed
    return slopes


def _more_from_node(divergence: Map, missed: Array, node: int, flux: Array) -> Array:
    return divergence(flux) + flux[..., node, None] * missed


def _periodic(u: Array) -> Array:
    n = u.shape[-1]
    return np.fft.irfft(1j * np.pi * np.arange(n // 2 + 1) * np.fft.rfft(u), n)


def _of_cosines(wavenumbers: Array, u: Array) -> Array:
    slopes = -wavenumbers * real_transform("REDFT10", u, 1 / (2 * len(wavenumbers)))
    return real_transform("RODFT01", np.roll(slopes, -1, axis=-1), 1.0)


def _to_cosines(wavenumbers: Array, flux: Array) -> Array:
    sines = real_transform("RODFT10", flux, 1 / (2 * len(wavenumbers)))
    return real_transform("REDFT01", wavenumbers * np.roll(sines, 1, axis=-1), 1.0)


def _of_sines(wavenumbers: Array, u: Array) -> Array:
    return _inner_cosines(wavenumbers * real_transform("RODFT00", u, 1.0))


def _to_sines(wavenumbers: Array, flux: Array) -> Array:
    return real_transform("RODFT00", -wavenumbers * _inner_cosines(flux), 1.0)


def _inner_cosines(values: Array) -> Array:
    """The cosine transform on a grid whose ends are zero, scaled to undo a sine transform too."""
    padded = np.zeros((*values.shape[:-1], values.shape[-1] + 2))
    padded[..., 1:-1] = values
    return real_transform("REDFT00", padded, 1 / (2 * values.shape[-1] + 2))[..., 1:-1]


def _quarter_waves(direction: int, first: str, factors: Array, second: str, u: Array) -> Array:
    modes = real_transform(first, u[..., ::direction], direction / (2 * len(factors)))
    return real_transform(second, factors * modes, 1.0)[..., ::direction]


def _collocated(axis: ChebyshevAxis, conditions: Conditions) -> tuple[Array, Array]:
    n, barycentric = len(axis.nodes), axis._barycentric
    slopes = _differentiation(axis.points, barycentric)[1:-1]
    gradient = slopes[:, 1:-1] + slopes[:, [0, -1]] @ axis.end_values[:, 1:-1]

    # A flux reaches a wall as the polynomial of least degree does.
    walls = _walls(conditions)
    columns = [(n + 1) * end for end in walls]
    leading = np.array([barycentric, barycentric * axis.points])[: len(walls)]
    at_walls = -np.linalg.solve(leading[:, columns], leading[:, 1:-1])
    divergence = slopes[:, 1:-1] + slopes[:, columns] @ at_walls
    for end, flux in zip(walls, at_walls, strict=True):
        # What drifts out must diffuse back in, as Neumann data would make it.
        inflow = unit_load(axis, conditions, end) * conditions[end].slope
        divergence -= np.outer(inflow, (2 * end - 1) * flux)
    return gradient, divergence


def _enveloped(axis: PolynomialAxis) -> tuple[Array, Array]:
    x, envelope = axis.nodes, axis._envelope(axis.nodes)
    gradient = envelope[:, None] * _differentiation(x, axis._barycentric) / envelope
    gradient -= np.diag(2 * axis._exponent * x / ((1 - x) * (1 + x)))
    if axis._exponent == 1:  # plain polynomials, which collocation differentiates exactly
        return gradient, gradient
    weights = node_weights(axis)
    return gradient, -gradient.T * weights / weights[:, None]


def _differentiation(x: Array, barycentric: Array) -> Array:
    """The matrix from a polynomial's values at x to those of its derivative."""
    matrix = barycentric / barycentric[:, None] / (x[:, None] - x + np.eye(len(x)))
    return matrix - np.diag(matrix.sum(axis=1))

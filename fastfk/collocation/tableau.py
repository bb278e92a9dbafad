"""Radau IIA with m stages (Hairer and Wanner, "Solving Ordinary Differential Equations II", IV.5).

A step needs (I + x B)⁻¹ for a hundred x, and eigenvectors would cost digits. By Faddeev and
LeVerrier's recurrence, with det(I + x B) = Σ d_k x^k,

    (I + x B)⁻¹ = Σ_{k<m} b_k(x) G_k,      b_k(x) = d_k x^k / det(I + x B).

For x ≥ 0 the b_k are positive and sum to 1, and the G_k are of modest size, so nothing cancels.
"""

import decimal
import functools
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from fastfk import lagrange
from fastfk.runtime.arrays import Array

MOST_STAGES = 16  # with more, x^m could overflow for the fastest rate of a step
_DIGITS = 60  # the recurrence and the monomials lose about 30 of them at that size


class Tableau(NamedTuple):
    """The polynomial of a step is known by its *increments*: its stage values minus its first."""

    nodes: Array  # c, in (0, 1], which end with 1
    integral: Array  # B, from slopes at the stages to increments
    derivative: Array  # B⁻¹
    second_derivative: Array  # B⁻²
    ratios: Array  # d_{k+1} / d_k
    resolvents: Array  # G_k, each flat
    of_constant: Array  # G_k 1, as columns
    losses: Array  # 1 - (G_k 1)_m for k ≤ m, with G_m = 0
    to_legendre: Array  # from increments to the m + 1 coefficients, on the step
    to_start: Array  # from m values at the stages to that of their own polynomial at 0


@functools.cache
def radau(stages: int) -> Tableau:
    inner, _ = special.roots_jacobi(stages - 1, 1, 0)
    nodes = (1 + np.append(inner, 1)) / 2
    with decimal.localcontext(prec=_DIGITS):
        exact = [Decimal(node) for node in nodes.tolist()]
        degrees = np.arange(1, stages + 1).astype(object)
        powers = np.array([[node**k for k in range(stages + 1)] for node in exact])
        of_stages = np.array(lagrange.coefficients(exact, Decimal)).T
        with_start = np.array(lagrange.coefficients([Decimal(), *exact], Decimal)).T
        integral = (powers[:, 1:] / degrees) @ of_stages
        derivative = (powers[:, :-1] * degrees) @ with_start[1:, 1:]
        resolvents, ratios = _faddeev_leverrier(integral)
        of_constant = resolvents.sum(axis=2)
        flat = resolvents.reshape(stages, -1)
        losses = np.append(1 - of_constant[:, -1], 1)
        tables = integral, derivative, derivative @ derivative, ratios, flat, of_constant.T
    to_legendre = np.linalg.inv(legendre.legvander(np.append(-1, 2 * nodes - 1), stages))[:, 1:]
    rounded = (np.array(x, float, order="C") for x in (*tables, losses, to_legendre, of_stages[0]))
    return Tableau(nodes, *rounded)


def _faddeev_leverrier(matrix: Array) -> tuple[Array, Array]:
    """The G_k, and the d_{k+1} / d_k."""
    identity = np.eye(len(matrix), dtype=object) * Decimal(1)
    resolvents, ratios = [identity], []
    for k in range(1, len(matrix) + 1):
        product = matrix @ resolvents[-1]
        ratios.append(np.trace(product) / k)
        resolvents.append(identity - product / ratios[-1])
    return np.array(resolvents[:-1]), np.array(ratios)

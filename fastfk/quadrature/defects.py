"""What the samples at the steps miss of a function that is not smooth.

Order k needs Σ_n f_n p(n) = ∫ f p for polynomials p, with time counted in steps. Over a smooth
piece of f, the sum falls short only at the two ends. Each rule here gives that *defect* as a few
weighted samples, Σ_i w_i f(s_i) p(s_i). Its moments are then put on some steps nearby.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from fastfk.runtime.arrays import Array, frozen

SHORTEST_PIECE = 2  # for the rule at an edge; a shorter piece is integrated directly
_EDGE_REACH = 4
_EDGE_NODES = (1 + chebyshev.chebpts1(12)) / 2
_BERNOULLI = (1, -1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30, 0, 5 / 66, 0, -691 / 2730)
# Entry (l, j) is the coefficient of θ^j in B_{l+1}(θ) / (l + 1).
_EULER_MACLAURIN = np.array(
    [
        [math.comb(n, j) * _BERNOULLI[max(n - j, 0)] / n for j in range(len(_BERNOULLI))]
        for n in range(1, len(_BERNOULLI))
    ]
)
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(16)
_SHELL_RATIO = 3


class Rule(NamedTuple):
    offsets: Array  # from the end of the piece, inwards
    weights: Array


def edge(gaps: Array, lengths: Array) -> Rule:
    """Rules of shape (ends, nodes), for pieces whose nearest step is `gaps` inside the end.

    By Euler and Maclaurin, ∫_0 g - Σ_j g(θ + j) = Σ_l B_{l+1}(θ) g^{(l)}(0) / (l + 1)!. The rule
    applies this to the polynomial through its nodes.
    """
    reach = np.minimum(lengths, _EDGE_REACH)[:, None]
    powers = np.arange(len(_BERNOULLI))
    moments = (gaps[:, None] ** powers @ _EULER_MACLAURIN.T) / reach ** powers[:-1]
    weights = np.linalg.solve(_EDGE_NODES ** powers[:-1, None], moments.T).T
    return Rule(reach * _EDGE_NODES, weights)


def direct(length: float, steps: Array, power: float | None) -> Rule:
    """The integral over `length`, less the sum over the steps at the given offsets.

    With a `power`, the end is singular, and the integral up to s is about s to that power.
    """
    shells = 0 if power is None else math.ceil(math.log(1e17, _SHELL_RATIO) / power)
    borders = np.append(0, length * float(_SHELL_RATIO) ** np.arange(-shells, 1))
    halves = np.diff(borders)[:, None] / 2
    return Rule(
        np.append(borders[:-1, None] + halves * (1 + _GAUSS_NODES), steps),
        np.append(halves * _GAUSS_WEIGHTS, -np.ones(len(steps))),
    )


@functools.cache
def from_moments(count: int) -> Array:
    """The matrix that takes μ_q to the c_j with Σ_j c_j j^q = μ_q, for j and q below `count`."""
    nodes = np.arange(count)
    cardinal = [np.poly(np.delete(nodes, j)) / np.prod(j - np.delete(nodes, j)) for j in nodes]
    return frozen(np.reshape(cardinal, (count, count))[:, ::-1].copy())

"""Estimates and samples of an operator's eigenvalues."""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastfk.errors import CoarseGridError
from fastfk.operators.copies import ResolventCopies
from fastfk.operators.linalg.arnoldi import arnoldi
from fastfk.operators.resolvent import (
    AnyOperator,
    BuiltinResolvent,
    batched,
    is_diagonalised,
    matrix_of,
)
from fastfk.runtime.arrays import Array

_DENSE_NODES = 600
_VECTORS = 48
_RATIO = 32.0  # of one shift to the next. Each is trusted within a factor of _REACH
_REACH = 8
_MOST_SHIFTS = 12
_MOST_PASSES = 4096
_FAINT = 1e-10  # of a mode's amplitude at the start
_CLOSE = 0.1  # in the logarithm: eigenvalues that one of them stands for
_POWER_ITERATIONS, _POWER_MARGIN = 30, 1.1
_LEAST_SHARE = 0.1  # of a field, for a mode to be blamed
_LEAST_GROWTH = 1e-3  # e-foldings in a run
_WIDEST_SPECTRUM = 40  # in the logarithm


class Estimates(NamedTuple):
    values: Array
    doubts: Array  # each value is an eigenvalue of an operator about this far from the true one
    shares: Array  # of the field that the search began with

    @property
    def chief(self) -> "Estimates":
        return Estimates(*(column[self.shares >= _LEAST_SHARE] for column in self))


# A sweep, or a functional's many solves, asks for the same ones again.
_found: weakref.WeakKeyDictionary[BuiltinResolvent, dict[tuple[int, int] | None, Estimates]]
_found = weakref.WeakKeyDictionary()


def real_sample(operator: AnyOperator) -> Array:
    """Some eigenvalues, one close to each. If they are not known, any up to the largest may be."""
    if is_diagonalised(operator):
        return thinned(np.ravel(operator.eigenvalues).astype(float))
    u, largest = np.random.default_rng(0).normal(size=operator.shape), 1.0
    for _ in range(_POWER_ITERATIONS):
        if not (largest := float(np.linalg.norm(u := batched(operator).apply(u / largest)))):
            break
    return _POWER_MARGIN * largest * np.exp(-np.arange(0, _WIDEST_SPECTRUM, _CLOSE))


def thinned(values: Array) -> Array:
    """The largest of each group that are close, in size and in angle."""
    values = values[np.argsort(-abs(values))]
    groups = np.rint(np.log(values + np.finfo(float).tiny + 0j) / _CLOSE)
    return values[np.unique(groups, return_index=True)[1]]


def ritz_values(solve: Callable[[Array], Array], shift: float, u: Array, count: int) -> Estimates:
    """The eigenvalues that make up a flat field u, by Arnoldi's method on solve = (shift + A)⁻¹."""
    for space in arnoldi(lambda v: shift * solve(v), u / abs(u).max(), count):
        if space.is_closed(rounding=1e-12):
            break
    inverses, vectors = np.linalg.eig(space.hessenberg.astype(complex))
    inverses = np.where(abs(inverses) > 1e-100, inverses, 1e-100)
    doubts = (space.remainder * abs(vectors[-1]) + 1e-13) / abs(inverses) ** 2
    shares = abs(np.linalg.lstsq(vectors, np.eye(len(vectors))[0], rcond=None)[0])
    return Estimates(shift * (1 / inverses - 1), shift * doubts, shares)


def refuse_artefacts(modes: Estimates, growth: Array, nodes: int, scale: float = 1.0) -> None:
    """For an operator that keeps a mass or a maximum, and so has no mode that grows.

    The modes are those of `scale` times A, and `growth` has their e-foldings in the run.
    """
    is_certain = -modes.values.real > 2 * math.sqrt(nodes) * modes.doubts
    if np.any(is_certain & (growth > _LEAST_GROWTH)):
        worst = modes.values[np.where(is_certain, growth, 0).argmax()] / scale
        raise CoarseGridError(
            "operator has too coarse a grid for its drift: the mode with the eigenvalue "
            f"{worst:.3g} grows, as no walk's can; use more nodes or a smaller domain, and "
            "walls if the drift jumps across a periodic side"
        )


def eigenvalues_above(
    operator: BuiltinResolvent, least: float, dying: float = math.inf
) -> Estimates | None:
    """A sample that covers the moduli from `least` up, or None if there is nothing to look for.

    A finite `dying` asks for a dearer search, with fewer doubts. It may leave out any eigenvalue
    whose real part is over 40 times that.
    """
    if isinstance(operator, ResolventCopies):
        operator = operator.single
    found, size = _found.setdefault(operator, {}), math.prod(operator.shape)
    if size <= _DENSE_NODES:
        if None not in found:
            values = np.linalg.eigvals(matrix_of(operator)).astype(complex)
            found[None] = Estimates(values, np.full(size, 1e-13 * abs(values).max()), np.ones(size))
        return found[None]
    if operator.has_real_spectrum:
        return None

    bands, first = [], math.floor(math.log(least * _REACH, _RATIO))
    for power in range(first, first + _MOST_SHIFTS):
        shift = _RATIO**power
        most = min(shift / (4 * dying), _MOST_PASSES)
        passes = 4 ** int(math.log(most, 4)) if most >= 4 else 0
        for key in {(power, 0), (power, passes)} - set(found):
            found[key] = _sample(operator, shift, key[1])
        moduli = abs(found[power, passes].values) / shift
        bands.append(np.array(found[power, passes])[:, (moduli >= 1 / _REACH) & (moduli <= _REACH)])
        if abs(found[power, 0].values).max() <= _REACH * shift:
            break
    values, doubts, shares = np.hstack(bands)
    return Estimates(values, doubts.real, shares.real)


def _sample(operator: BuiltinResolvent, shift: float, passes: int) -> Estimates:
    """Each pass is a step of the trapezoidal rule, which damps only what A damps."""
    resolvent, shape = operator.resolvent(shift), operator.shape

    def solve(b: Array) -> Array:
        return resolvent(b.reshape(shape)).ravel()

    noise = np.random.default_rng(0).normal(size=math.prod(shape))
    for _ in range(passes):
        noise = 2 * shift * solve(noise) - noise
        if not _FAINT < abs(noise).max() < 1 / _FAINT:
            break
    values, doubts, shares = ritz_values(solve, shift, noise, _VECTORS)
    is_left = shares * np.linalg.norm(noise) > 100 * _FAINT
    return Estimates(values[is_left], doubts[is_left], shares[is_left])

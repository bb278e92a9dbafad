"""Estimates of the eigenvalues of an operator that is not diagonalised."""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastfk.operators.copies import ResolventCopies
from fastfk.operators.resolvent import BuiltinResolvent, matrix_of
from fastfk.runtime.arrays import Array

_DENSE_NODES = 600
_VECTORS = 48
_RATIO = 32.0  # of one shift to the next. Each is trusted within a factor of _REACH
_REACH = 8
_MOST_SHIFTS = 12
_MOST_PASSES = 4096
_MIXED_ITERATIONS, _SETTLED_CHANGE = 8, 0.01
_FAINT = 1e-10  # of a mode's amplitude at the start


class Estimates(NamedTuple):
    values: Array
    doubts: Array  # each value is an eigenvalue of an operator about this far from the true one
    shares: Array  # of the field that the search began with


# A sweep, or a functional's many solves, asks for the same ones again.
_found: weakref.WeakKeyDictionary[BuiltinResolvent, dict[tuple[int, int] | None, Estimates]]
_found = weakref.WeakKeyDictionary()


def ritz_values(solve: Callable[[Array], Array], shift: float, u: Array, count: int) -> Estimates:
    """The eigenvalues that make up a flat field u, by Arnoldi's method on solve = (shift + A)⁻¹."""
    basis, hessenberg = (
        np.zeros((count + 1, len(u)), u.dtype),
        np.zeros((count + 1, count), u.dtype),
    )
    basis[0] = u / abs(u).max()
    basis[0] /= np.linalg.norm(basis[0])
    for m in range(1, count + 1):
        image = shift * solve(basis[m - 1])
        for _ in range(2):  # one pass loses orthogonality
            overlaps = (basis[:m] @ image.conj()).conj()
            image -= overlaps @ basis[:m]
            hessenberg[:m, m - 1] += overlaps
        hessenberg[m, m - 1] = remainder = np.linalg.norm(image)
        if remainder <= 1e-12 * abs(hessenberg[:, m - 1]).max():
            break
        basis[m] = image / remainder
    inverses, vectors = np.linalg.eig(hessenberg[:m, :m].astype(complex))
    inverses = np.where(abs(inverses) > 1e-100, inverses, 1e-100)
    doubts = (remainder * abs(vectors[-1]) + 1e-13) / abs(inverses) ** 2
    shares = abs(np.linalg.lstsq(vectors, np.eye(m)[0], rcond=None)[0])
    return Estimates(shift * (1 / inverses - 1), shift * doubts, shares)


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


def poles(eigenvalues: Array, gamma: float) -> Array:
    """The s with s^γ = -λ, for which a mode has a term e^{st}; -∞ where it has none."""
    has_pole = abs(np.angle(-eigenvalues)) <= np.pi * gamma
    return np.where(has_pole, (-eigenvalues) ** (1 / gamma), -np.inf)


def matrix_poles(matrices: Array, gammas: Array) -> Array:
    """The poles of D^γ u = matrix · u, with an order for each row, as for `poles`.

    With unlike orders, s^γ̄ is an eigenvalue of diag(s^{γ̄ - γ}) · matrix. Iteration on that follows
    the eigenvalue that is nearest to growing, and the other poles are left out.
    """
    values, mean = np.linalg.eigvals(matrices).astype(complex), float(gammas.mean())
    if np.ptp(gammas) == 0:
        return poles(-values, mean)
    angles = np.where(abs(values) > 1e-9 * abs(values).max(), abs(np.angle(values)), np.inf)
    value = np.take_along_axis(values, angles.argmin(axis=-1, keepdims=True), -1) + 1e-300
    for _ in range(_MIXED_ITERATIONS):
        scaled = np.nan_to_num(
            (value ** (1 - gammas / mean))[..., None] * matrices, posinf=0, neginf=0
        )
        values = np.linalg.eigvals(scaled) + 1e-300
        changes = np.log(values / value)
        change = np.take_along_axis(changes, abs(changes).argmin(axis=-1, keepdims=True), -1)
        value = value * np.exp(change)
        if abs(change).max() < _SETTLED_CHANGE / 10:
            break
    found = np.full(values.shape, -np.inf, complex)
    found[..., :1] = np.where(abs(change) < _SETTLED_CHANGE, poles(-value, mean), -np.inf)
    return found

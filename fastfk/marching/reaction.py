"""One implicit step with a reaction, by a damped Newton iteration.

With g(u) = τ^γ r(t_n, u), the increment solves (d_0 + τ^γ A) Δ - g(ρ G^{n-1} + Δ) = right side.
The slope of g is pointwise, so one finite difference gives it at every node. With that slope
replaced by a constant the Newton system is diagonal in the modes. That is close enough where the
slope varies little, and otherwise it preconditions GMRES.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from fastfk.errors import ConvergenceError, InputError
from fastfk.inputs.fields import call
from fastfk.marching.scheme import Scheme
from fastfk.operators.diagonal import DiagonalOperator
from fastfk.runtime.arrays import Array

# Relative to the solution.
_CONVERGED = 4e-15
_NOISE = 1e-10  # a smaller update that cannot reduce the residual is the reaction's own rounding
_DIFFERENCE = 1e-7

_MOST_ITERATIONS = 100
_MOST_HALVINGS = 40
_GOOD_CONTRACTION = 0.2
_START_UP = 8  # times the order: the steps in which the corrections still ring


class StartFailure(ConvergenceError):
    """The start corrections overshoot a stiff reaction, so the run must do without them."""


class _Iterate(NamedTuple):
    modes: Array  # of the increment
    increment: Array
    u: Array
    g: Array
    residual: Array  # in the modes
    size: float  # of the residual; NaN if g is not finite


class _Slope(NamedTuple):
    """dg = linear · du + conjugate · conj(du). The second part allows terms such as |u|² u."""

    linear: Array
    conjugate: Array | float

    def apply(self, du: Array) -> Array:
        return self.linear * du + self.conjugate * du.conj()


class Reaction:
    def __init__(self, scheme: Scheme, start: Array) -> None:
        """`start` holds ρ^n G^0 at the corrected steps."""
        assert scheme.problem.reaction is not None
        self._function = scheme.problem.reaction
        self._scheme, self._operator = scheme, scheme.problem.operator
        self._diagonal = scheme.d0 + scheme.stiffness
        self._is_pointwise = isinstance(self._operator, DiagonalOperator)
        self._guess = self._zero = np.zeros(self._operator.shape, scheme.dtype)
        self._corrections = [self._start_correction(n, u) for n, u in enumerate(start)]

    def solve(self, n: int, right_side: Array, decayed: Array) -> Array:
        """Δ_n on the nodes, from the modes of the right side and ρ G^{n-1}."""
        self._step = n
        self._time = self._scheme.times(n - 1, n)[0]
        self._decayed = decayed
        is_start = n <= len(self._corrections)
        self._right_side = right_side + self._corrections[n - 1] if is_start else right_side

        # The first increments jump about, so they predict nothing.
        point = self._iterate(self._guess if n > 2 * self._scheme.order else self._zero)
        try:
            increment = self._newton(point)
        except ConvergenceError:
            increment = self._newton(self._relax(self._iterate(self._zero)))
        if n == 1 and is_start:
            self._require_mild_start(increment)
        return increment

    def _relax(self, point: _Iterate) -> _Iterate:
        """Follow the flow in short, stable strides, to the root that the solution would reach."""
        for _ in range(_MOST_ITERATIONS):
            slope = self._slope(point)
            size = abs(slope.linear) + np.abs(slope.conjugate)
            stride = point.residual / (
                self._diagonal + 2 * (size if self._is_pointwise else size.max())
            )
            further = self._iterate(point.modes + stride)
            if np.isnan(further.size):
                break
            point = further
        return point

    def _newton(self, point: _Iterate) -> Array:
        if np.isnan(point.size):
            raise self._failure("reaction is NaN or infinite")
        slope = self._slope(point)
        for _ in range(_MOST_ITERATIONS):
            update_modes = self._newton_update(slope, point.residual)
            update = self._operator.from_modes(update_modes)
            change = abs(update).max()
            scale = max(abs(point.u).max(), abs(point.increment).max())
            if change <= _CONVERGED * scale + np.finfo(float).tiny:
                break
            better = self._descend(point, update_modes, update, change <= _NOISE * scale)
            if better is None:
                break
            if better.size > _GOOD_CONTRACTION * point.size:
                slope = self._slope(better)
            point = better
        else:
            raise self._failure("the iteration for reaction did not converge")
        self._guess = point.modes + update_modes
        increment = point.increment + update
        self._require_resolved_growth(slope, increment)
        return increment

    def _start_correction(self, index: int, u: Array) -> Array:
        """Correct the reaction as a source, with u held at its unreacted value."""

        def held(times: Array) -> Array:
            values = np.array([self._g(time, u) for time in times])
            if not np.isfinite(values).all():
                raise InputError("reaction is NaN or infinite for the initial data; make it finite")
            return values

        return self._operator.to_modes(self._scheme.start_corrections(held)[index])

    def _g(self, time: float, u: Array) -> Array:
        arguments = (time, u.copy(), *self._operator.grid)
        values = call("reaction", self._function, arguments, self._operator.shape)
        return self._scheme.scale * self._scheme.admit(values)

    def _iterate(self, modes: Array, increment: Array | None = None) -> _Iterate:
        increment = self._operator.from_modes(modes) if increment is None else increment
        u = self._decayed + increment
        g = self._g(self._time, u)
        residual = self._right_side + self._operator.to_modes(g) - self._diagonal * modes
        scaled = abs(residual / self._diagonal).ravel()
        largest = scaled.max()  # dividing by it keeps the squares in range
        size = float(largest and largest * np.sqrt(np.sum((scaled / largest) ** 2)))
        return _Iterate(modes, increment, u, g, residual, size)

    def _slope(self, point: _Iterate) -> _Slope:
        magnitude = abs(point.u)
        h = _DIFFERENCE * (magnitude + (1e-6 * magnitude.max() or 1e-6)) + np.finfo(float).tiny

        def quotient(du: Array) -> Array:
            forward = (self._g(self._time, point.u + du) - point.g) / du
            if np.isfinite(forward).all():
                return forward
            backward = (point.g - self._g(self._time, point.u - du)) / du
            either = np.where(np.isfinite(forward), forward, backward)
            return np.where(np.isfinite(either), either, 0)

        along_real = quotient(h)
        if self._scheme.dtype.kind != "c":
            return _Slope(along_real, 0.0)
        along_imaginary = quotient(1j * h)
        return _Slope((along_real + along_imaginary) / 2, (along_real - along_imaginary) / 2)

    def _newton_update(self, slope: _Slope, residual: Array) -> Array:
        """Solve (d_0 + τ^γ A - slope) update = residual, in the modes."""
        if self._is_pointwise:
            diagonal = self._diagonal - slope.linear
            determinant = abs(diagonal) ** 2 - np.abs(slope.conjugate) ** 2
            return (diagonal.conj() * residual + slope.conjugate * residual.conj()) / determinant

        real = slope.linear.real
        shift = min((real.min() + real.max()) / 2, self._diagonal.min() / 2)
        shifted = self._diagonal - shift
        update = residual / shifted
        spread = (abs(slope.linear - shift) + abs(slope.conjugate)).max()
        largest = abs(update).max()
        if spread <= _GOOD_CONTRACTION * shifted.min() or largest == 0:
            return update

        # GMRES sees pairs of reals, since conjugation is not complex-linear.
        def preconditioned(reals: Array) -> Array:
            modes = np.ascontiguousarray(reals, float).view(update.dtype).reshape(update.shape)
            dg = self._operator.to_modes(slope.apply(self._operator.from_modes(modes)))
            return ((self._diagonal * modes - dg) / shifted).ravel().view(float)

        target = (update / largest).ravel().view(float)
        matrix = linalg.LinearOperator((len(target), len(target)), preconditioned, dtype=float)
        # The preconditioner shrinks the residual where the slope is mild, so ask for more there.
        accuracy = max(1e-3 / (1 + spread / shifted.min()), 1e-12)
        restart = min(max(2**23 // len(target), 20), 500)
        reals, _ = linalg.gmres(matrix, target, rtol=accuracy, restart=restart, maxiter=10)
        return largest * reals.view(update.dtype).reshape(update.shape)

    def _descend(
        self, point: _Iterate, update_modes: Array, update: Array, is_tiny: bool
    ) -> _Iterate | None:
        """The first of 1, 1/2, 1/4, ... of the update that helps. None at the rounding level."""
        for halvings in range(_MOST_HALVINGS):
            share = 0.5**halvings
            trial = self._iterate(
                point.modes + share * update_modes, point.increment + share * update
            )
            if trial.size < (0.9 if is_tiny else 1) * point.size:
                return trial
            if is_tiny:
                return None
        raise self._failure("the iteration for reaction did not converge")

    def _require_resolved_growth(self, slope: _Slope, increment: Array) -> None:
        """Refuse a root at which the Newton matrix is indefinite: it is on a spurious branch."""
        if slope.linear.real.max() < self._diagonal.min():
            return
        damping = self._operator.from_modes(self._diagonal * self._guess)
        energy = (increment.conj() * (damping - slope.apply(increment))).real
        if (energy.min() if self._is_pointwise else energy.sum()) < 0:
            raise self._failure("reaction grows faster than one step can follow")

    def _require_mild_start(self, increment: Array) -> None:
        """The corrections assume that g is nearly linear over the first step, or they do harm."""
        start, middle, end = (
            self._g(self._time, self._decayed + s * increment) for s in (0, 0.5, 1)
        )
        curvature = abs(start - 2 * middle + end).max() - _NOISE * abs(start).max()
        if not 4 * curvature <= self._scheme.d0 * abs(increment).max():
            raise self._failure("reaction is too stiff for the start corrections")

    def _failure(self, reason: str) -> ConvergenceError:
        is_early = self._corrections and self._step <= _START_UP * self._scheme.order
        return (StartFailure if is_early else ConvergenceError)(
            f"{reason} after reaching t = {(self._step - 1) * self._scheme.tau:g}; take more steps "
            "or a lower order, or shorten t_end if the solution blows up"
        )

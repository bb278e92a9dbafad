"""The linear part of a step on the nodes: τ^γ A and its resolvent."""

import math
from functools import cached_property, partial

import numpy as np

from fastfk.marching.scheme import Scheme
from fastfk.operators.base import Scaler, mode_scaler
from fastfk.operators.diagonal import DiagonalOperator
from fastfk.runtime.arrays import Array
from fastfk.runtime.threads import Team


class LinearPart:
    """For one component. Fields are flat, with one entry a column."""

    def __init__(self, scheme: Scheme, team: Team) -> None:
        self._scheme, self._operator, self._team = scheme, scheme.problem.operator, team
        self.d0 = scheme.d0
        # τ^γ A, where that acts on each node by itself.
        is_local = isinstance(self._operator, DiagonalOperator)
        self.local = scheme.stiffness.ravel() if is_local else None
        self._shift = math.nan
        self._resolvent: Scaler

    @property
    def slowest(self) -> float:
        """A lower bound on the eigenvalues of τ^γ A."""
        return float(self._scheme.stiffness.min())

    @cached_property
    def matrix(self) -> Array:
        """τ^γ A, dense."""
        if self.local is not None:
            return np.diag(self.local)
        operator, size = self._operator, self._scheme.columns
        modes = operator.to_modes(np.eye(size).reshape(size, *operator.shape))
        return operator.from_modes(self._scheme.stiffness * modes).reshape(size, size).T

    def load(self, u: Array) -> Array:
        """τ^γ A u"""
        out = np.empty_like(u)
        self._apply(u, out)
        return out

    def shift_near(self, wanted: float) -> float:
        """The shift to use where this one would be best."""
        return wanted

    def resolvent(self, shift: float) -> Scaler:
        """solve(b, out), for (shift + τ^γ A) out = b."""
        if shift != self._shift:
            self._shift, self._resolvent = shift, self._scaler(1 / (shift + self._scheme.stiffness))
        return self._resolvent

    @cached_property
    def _apply(self) -> Scaler:
        return self._scaler(self._scheme.stiffness)

    def _scaler(self, factors: Array) -> Scaler:
        if self.local is not None:
            return partial(np.multiply, factors.ravel())
        scale, shape = mode_scaler(self._operator, factors, self._team), self._operator.shape
        return (
            scale if len(shape) == 1 else lambda u, out: scale(u.reshape(shape), out.reshape(shape))
        )

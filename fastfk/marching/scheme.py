"""The corrected BDFk scheme for one problem and step count.

With ρ = e^{-στ}, the increments Δ_n = G^n - ρ G^{n-1}, and H_n = Σ_{j≥1} d_j ρ^j Δ_{n-j},

    (d_0 + τ^γ A) Δ_n = F_n - H_n - τ^γ A (ρ G^{n-1} + a_n ρ^n G^0),

where F_n is τ^γ times the source with its start corrections. Written for the values G^n, the same
scheme would cancel terms of size τ^{-γ} at each step, and get worse as N grows.
"""

import threading
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from fastfk.errors import ConvergenceError
from fastfk.history.tempering import Tempering
from fastfk.problem import Problem
from fastfk.quadrature import corrections
from fastfk.quadrature.weights import increment_weights
from fastfk.runtime.arrays import Array


class ComplexData(Exception):
    """A callable returned complex values to a real march, which must start again as complex."""


class Scheme:
    def __init__(
        self, problem: Problem, t_end: float, steps: int, order: int, corrected: bool, dtype: Any
    ) -> None:
        self.problem, self.t_end, self.steps, self.order = problem, t_end, steps, order
        self.corrected = corrected
        self.dtype = np.dtype(dtype)
        self.tau = t_end / steps
        self.scale = self.tau**problem.gamma
        self.d0 = increment_weights(problem.gamma, 0, order)[0]
        self.stiffness = self.scale * np.asarray(problem.operator.eigenvalues, float)  # τ^γ λ
        sigma = problem.sigma_values
        rate = np.asarray(self.tau * (sigma.ravel() if sigma.ndim else sigma))
        self.tempering = Tempering(rate, steps, self.dtype)
        self.rho = self.tempering.split(1, np.zeros(1))  # as tables (keep, change)
        self.a = corrections.initial_weights(order)[: steps if corrected else 0]

    @property
    def columns(self) -> int:
        return self.stiffness.size

    @property
    def is_diagonal(self) -> bool:
        """Whether the modes are independent."""
        return self.problem.sigma_values.ndim == 0 and self.problem.reaction is None

    def times(self, first: int, stop: int) -> Array:
        """t_n for first < n ≤ stop. This form cannot pass t_end."""
        return self.t_end * (np.arange(first + 1, stop + 1) / self.steps)

    def start_decay(self) -> Array:
        """ρ^n at the corrected steps, of shape (steps, columns or 1)."""
        return self.tempering.powers(np.arange(1, len(self.a) + 1))

    def start_corrections(self, function: Callable[[Array], Array]) -> Array:
        """What the corrected steps add to a function of time, from k + 1 samples of it."""
        intervals = max(self.steps, self.order)  # a short run is sampled more finely
        weights = corrections.sample_weights(self.order, Fraction(intervals, self.steps))
        samples = function(self.t_end * (np.arange(self.order + 1) / intervals))
        return np.einsum("ns,s...->n...", weights[: len(self.a)], self.admit(samples))

    def admit(self, values: Array) -> Array:
        if values.dtype.kind == "c" and self.dtype.kind != "c":
            raise ComplexData
        return values

    def require_finite(self, values: Array, step: int) -> None:
        if not np.isfinite(values).all():
            raise ConvergenceError(
                f"the solution overflowed before t = {step * self.tau:g}; shorten t_end, rescale "
                "the data, or take more steps if sigma should not make it grow"
            )


class Forcing:
    """F_n for a function of time, such as the source or its time factors."""

    def __init__(self, scheme: Scheme, function: Callable[[Array], Array]) -> None:
        self._scheme, self._function = scheme, function
        self._lock = threading.Lock()  # users' callables need not be thread-safe
        self._corrections = scheme.start_corrections(function) if len(scheme.a) else np.empty(0)

    def __call__(self, first: int, stop: int) -> Array:
        """F_n for first < n ≤ stop, as a new array."""
        scheme = self._scheme
        with self._lock:
            values = scheme.admit(self._function(scheme.times(first, stop)))
            values = np.multiply(values, scheme.scale, dtype=scheme.dtype, order="C")
        start = self._corrections[first:stop]
        if len(start):
            values[: len(start)] += scheme.scale * start
        return values

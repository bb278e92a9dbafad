"""The corrected BDFk scheme for one equation and one run.

With ρ = e^{-στ}, the increments Δ_n = G^n - ρ G^{n-1}, and H_n = Σ_{j≥1} d_j ρ^j Δ_{n-j},

    d_0 Δ_n + τ^γ A (G^n + a_n ρ^n G^0) = F_n - H_n + τ^γ r(t_n, G^n),

where F_n is τ^γ times the source with its corrections. Written for the values G^n, the same
scheme would cancel terms of size τ^{-γ} at each step, and get worse as N grows.
"""

from functools import cached_property

import numpy as np

from fastfk.history import make_history
from fastfk.history.base import BlockHistory
from fastfk.history.tempering import Tempering
from fastfk.inputs.survey import Survey
from fastfk.marching.method import Run
from fastfk.problem import ForwardProblem, Problem
from fastfk.quadrature import corrections
from fastfk.quadrature.memory_kernel import Weights
from fastfk.runtime.arrays import Array
from fastfk.runtime.simd import lanes

_SPARSE_LINE = 1 / 4  # of its lanes are in use


class Scheme:
    """`survey` describes the problem's source. A run that starts after t = 0 starts from zero."""

    def __init__(self, problem: Problem, run: Run, survey: Survey) -> None:
        clock, memory_kernel, sigma = run.clock, problem.memory_kernel, problem.sigma_values
        self.problem, self.survey, self.clock = problem, survey, clock
        self.order, self.corrected, self.dtype = run.method
        self.steps, self.columns = clock.steps, problem.initial_values.size
        self.scale = memory_kernel.step_scale(clock.tau, self.order)  # τ^γ
        self.weights = Weights(memory_kernel.per_step(clock.tau), self.order)
        self.d0 = self.weights.per_step.first_weight(self.order)
        self.a = corrections.initial_weights(self.order)[: self.steps if self.corrected else 0]
        rate = np.asarray(clock.tau * (sigma.ravel() if sigma.ndim else sigma))
        if not self.weights.are_shared:  # then all the tables are by column
            rate = np.broadcast_to(rate, self.columns)
        self.tempering = Tempering(rate, self.steps, self.dtype)
        self.is_forward = isinstance(problem, ForwardProblem) and sigma.ndim > 0  # nodes/density.py
        self.initial = problem.initial_values
        if self.is_forward or not clock.starts_at_zero:
            self.initial = np.zeros_like(self.initial)

    @cached_property
    def stiffness(self) -> Array:
        """τ^γ λ"""
        return self.scale * np.asarray(self.problem.diagonalised.eigenvalues, float)

    @cached_property
    def rho(self) -> Array:
        """Rows (keep, change) that sum to ρ, with one column if σ is constant."""
        rate = self.tempering.rate
        if not (rate.ndim or rate):
            return np.array([[1], [0]], rate.dtype)
        return np.concatenate(self.tempering.parts(1, np.zeros(1)))

    @cached_property
    def start_decay(self) -> Array:
        """ρ^n at the corrected steps, of shape (steps, columns or 1)."""
        return self.tempering.powers(np.arange(1, len(self.a) + 1))

    @property
    def start_factors(self) -> Array:
        """a_n ρ^n, of the same shape."""
        return self.a[:, None] * self.start_decay

    def history(self, kind: str, columns: slice | None = None, skipped: int = 0) -> BlockHistory:
        """The tables for some columns on the nodes, or for any modes, without the first lags."""
        tempering, per_step = self.tempering, self.weights.per_step
        if columns is not None:
            tempering, per_step = tempering.of(columns), per_step.of(columns)
        weights = Weights(per_step, self.order, skipped)
        prefers_rows = columns is not None or self.columns <= _SPARSE_LINE * lanes(self.dtype)
        return make_history(kind, weights, tempering, prefers_rows)

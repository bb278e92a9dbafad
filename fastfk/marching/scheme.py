"""The corrected BDFk scheme for one equation and one run.

With ρ = e^{-στ}, the increments Δ_n = G^n - ρ G^{n-1}, and H_n = Σ_{j≥1} d_j ρ^j Δ_{n-j},

    d_0 Δ_n + τ^γ A (G^n + a_n ρ^n G^0) = F_n - H_n + τ^γ r(t_n, G^n),

where F_n is τ^γ times the source with its corrections. Written for the values G^n, the same
scheme would cancel terms of size τ^{-γ} at each step, and get worse as N grows.
"""

from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from fastfk.errors import ConvergenceError
from fastfk.history import make_history
from fastfk.history.base import BlockHistory
from fastfk.history.tempering import Tempering
from fastfk.inputs.survey import Survey
from fastfk.marching.clock import Clock
from fastfk.problem import ForwardProblem, Problem
from fastfk.quadrature import corrections
from fastfk.quadrature.weights import first_weight
from fastfk.runtime.arrays import Array

Corrected = bool | Literal["paper"]


class ComplexData(Exception):
    """A callable returned complex values to a real march, which must start again as complex."""


def admit(values: Array, dtype: np.dtype[Any]) -> Array:
    if values.dtype.kind == "c" and dtype.kind != "c":
        raise ComplexData
    return values


class Run(NamedTuple):
    """One pass over uniform steps."""

    clock: Clock
    order: int
    corrected: Corrected


class Scheme:
    """`survey` describes the problem's source. A run that starts after t = 0 starts from zero."""

    def __init__(self, problem: Problem, run: Run, survey: Survey, dtype: Any) -> None:
        self.problem, self.survey, self.dtype = problem, survey, np.dtype(dtype)
        self.clock, self.order, self.corrected = run.clock, run.order, run.corrected
        self.steps, self.columns = run.clock.steps, problem.initial_values.size
        self.scale = run.clock.tau**problem.gamma
        self.d0 = first_weight(problem.gamma, run.order)
        sigma = problem.sigma_values
        rate = np.asarray(run.clock.tau * (sigma.ravel() if sigma.ndim else sigma))
        self.tempering = Tempering(rate, self.steps, self.dtype)
        self.is_forward = isinstance(problem, ForwardProblem) and sigma.ndim > 0  # see forward.py
        starts_from_data = run.clock.starts_at_zero and not self.is_forward
        self.initial = problem.initial_values * (1.0 if starts_from_data else 0.0)
        self.a = corrections.initial_weights(run.order)[: self.steps if run.corrected else 0]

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

    def history(self, kind: str, columns: slice | None = None, lead: int = 0) -> BlockHistory:
        """The tables for some columns on the nodes, after `lead` empty steps, or for any modes."""
        tempering = self.tempering if columns is None else self.tempering.of(columns, lead)
        return make_history(kind, self.problem.gamma, self.order, tempering, columns is not None)

    def require_finite(self, values: Array, step: int) -> None:
        if not np.isfinite(values).all():
            raise ConvergenceError(
                f"the solution overflowed before t = {self.clock.times(np.array(step)):g}; shorten "
                "t_end, rescale the data, or take more steps if it should not grow"
            )

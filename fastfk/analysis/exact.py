"""Solutions with no time stepping. For a mode with eigenvalue λ,

u(t) = e^{-σt} E_γ(-λt^γ) u(0) + ∫_0^t s^{γ-1} E_{γ,γ}(-λs^γ) e^{-σs} f(t - s) ds.
"""

import functools
import math
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from pymittagleffler import mittag_leffler
from scipy import interpolate, special

from fastfk.analysis import adaptive
from fastfk.errors import ConvergenceError, InputError
from fastfk.inputs import checks
from fastfk.problem import Problem, checked_problem
from fastfk.runtime import memory
from fastfk.runtime.arrays import Array
from fastfk.solution import Solution, Stats, describe_run

# Relative to the size of the source's contribution.
_INTERVAL_TOLERANCE = 1e-14
_WORST_ERROR = 1e-12
_FUNCTION_ERROR = 4e-15  # of the Mittag-Leffler values

_LOG_TABLE_END = 42
_BREAKS = (0.25, 0.5, 1, 2, 4, 8, 16, 32)


def exact(problem: Problem, t: ArrayLike) -> Solution:
    """The solution from its Mittag-Leffler representation, exact in time to about 1e-14.

    It shares no numerics with `solve`, so each checks the other. It has the same error in space.

    Parameters
    ----------
    problem : Problem
        With a constant σ and no reaction. The source may have jumps and be singular at t = 0. A
        pulse shorter than about t / 100 can fall between the quadrature's first samples.
    t : float or array_like
        One time or several.

    Returns
    -------
    Solution
        With `u` of shape `(len(t), *operator.shape)`, and an `error_estimate`.

    Raises
    ------
    InputError
        If the problem has no such formula.
    ConvergenceError
        If the source cannot be integrated to 1e-12 of its contribution.
    """
    started = time.perf_counter()
    operator = checked_problem(problem).operator
    if problem.reaction is not None:
        raise InputError("exact has no formula for a problem with a reaction; use solve with tol")
    if problem.sigma_values.ndim:
        raise InputError("exact has no formula for a sigma that varies; use solve with tol")
    times = checks.times("t", t)
    size = 32 * (len(times) + 100) * problem.initial_values.size
    memory.require(size, f"t with {len(times)} times", "ask for fewer times or nodes")

    gamma, sigma = problem.gamma, problem.sigma_values
    eigenvalues = np.ravel(operator.eigenvalues).astype(float)
    distinct, where = np.unique(eigenvalues, return_inverse=True)
    initial = operator.to_modes(problem.initial_values).ravel()

    def at(time: float) -> tuple[Array, float]:
        if time == 0:
            return problem.initial_values, 0.0
        relaxation = _mittag_leffler(distinct * time**gamma, gamma, 1)[where]
        modes, errors = np.exp(-sigma * time) * relaxation * initial, np.zeros(len(initial))
        if problem.source_terms:
            forced, errors = _forced_part(problem, eigenvalues, time)
            modes = modes + forced
        u = operator.from_modes(modes.reshape(operator.shape))
        if not np.isfinite(u).all():
            raise ConvergenceError(f"the solution overflows at t = {time:g}; ask for an earlier t")
        quadrature = abs(operator.from_modes(errors.reshape(operator.shape))).max()
        return u, float(quadrature + _FUNCTION_ERROR * abs(u).max())

    with np.errstate(all="ignore"):
        values, errors = zip(*map(at, times), strict=True)
    stats = Stats(0, 0, "none", 1, time.perf_counter() - started)
    metadata = describe_run(problem, t_end=float(times.max()))
    return Solution(times, np.array(values), operator.grid, max(errors), stats, metadata)


def _forced_part(problem: Problem, eigenvalues: Array, t: float) -> tuple[Array, Array]:
    """The integral in the formula for each mode, and its error."""
    gamma, sigma, operator = problem.gamma, problem.sigma_values, problem.operator
    kernel = _kernel_table(gamma)
    # These weights give all modes the same size, so that stiff ones keep their digits too.
    weights = eigenvalues + t**-gamma + abs(sigma) ** gamma

    def source(times: Array) -> Array:
        # The source's left limit at t is what counts, however short the lag.
        values = problem.source_terms(np.minimum(times, np.nextafter(t, 0)))
        return operator.to_modes(values).reshape(len(times), -1)

    def integrand(y: Array) -> tuple[Array, Array]:
        """The lag is (t/2) e^y for y < 0, and t - (t/2) e^{-y} after: both ends can be singular."""
        near = t / 2 * np.exp(-abs(y))
        lag = np.where(y < 0, near, t - near)
        z = np.outer(lag**gamma, eigenvalues)
        factor = near / lag * lag**gamma * np.exp(-sigma * lag)
        envelope = factor[:, None] * weights / (1 + z) * source(np.where(y < 0, t - near, near))
        return envelope * kernel(z), abs(envelope).max(axis=1)

    first, last = -45 - math.log1p(abs(sigma) * t), 100
    breaks = [first, *(-b for b in _BREAKS[::-1]), 0, *_BREAKS, last]
    integral, errors, size = adaptive.integrate(integrand, breaks, _INTERVAL_TOLERANCE)
    errors = errors + 10 * abs(integrand(np.array([last]))[0][0])  # what lies beyond the last break
    if errors.max() > _WORST_ERROR * size:
        raise ConvergenceError(
            f"exact could integrate the source only to {errors.max() / size:.0e} at t = {t:g}, "
            "as it is too rough, singular or oscillatory; use solve with tol"
        )
    # For small γ much of the kernel's mass lies at lags too short for the source to change.
    shortest = t / 2 * math.exp(first)
    head = _kernel_integral(gamma, eigenvalues, shortest) * source(np.array([t]))[0]
    return integral / weights + head, errors / weights


def _mittag_leffler(z: Array, gamma: float, beta: float) -> Array:
    """E_{γ,β}(-z)"""
    return np.reshape(mittag_leffler(-z, gamma, beta), z.shape).real


@functools.lru_cache(maxsize=8)
def _kernel_table(gamma: float) -> Callable[[Array], Array]:
    """z ↦ (1 + z) E_{γ,γ}(-z), as a spline in log z that is exact to rounding and much faster."""
    log_z = np.arange(-_LOG_TABLE_END, _LOG_TABLE_END + 1, 1 / 64)
    values = (1 + np.exp(log_z)) * _mittag_leffler(np.exp(log_z), gamma, gamma)
    spline = interpolate.make_interp_spline(log_z, values, k=9)
    return lambda z: spline(np.clip(np.log(z), -_LOG_TABLE_END, _LOG_TABLE_END))


def _kernel_integral(gamma: float, eigenvalues: Array, s: float) -> Array:
    """The kernel's integral up to s, which is s^γ (1 - E_γ(-z)) / z with z = λ s^γ."""
    z = eigenvalues * s**gamma
    result = np.polyval(special.rgamma(1 + gamma * np.arange(60, 0, -1)), -np.minimum(z, 0.5))
    large = z > 0.5
    if large.any():
        result[large] = (1 - _mittag_leffler(z[large], gamma, 1)) / z[large]
    return s**gamma * result

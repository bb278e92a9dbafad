"""The steps per unit of time that oscillations need: those of A, of σ, and of the reaction.

Implicit steps damp a mode that turns too fast for them, and all coarse runs then agree that it has
gone. So `tol` must know of such modes beforehand.
"""

from functools import partial

import numpy as np

from fastfk.control.model import Model
from fastfk.marching.implicit import jacobians
from fastfk.marching.implicit.magnitudes import Magnitudes
from fastfk.marching.method import Method
from fastfk.operators.resolvent import batched, is_diagonalised
from fastfk.operators.spectrum import Estimates, eigenvalues_above
from fastfk.problem import Problem
from fastfk.runtime.arrays import Array
from fastfk.system import Equations

_LIFE = 36  # e-foldings, after which nothing is left of a mode
_LIGHTLY_DAMPED, _RINGING = 4, 32  # Im s over Re s
_MANY_STEPS = 1000  # that are worth a closer look at the spectrum
_SEEN = 16  # radians in the whole run, which even the coarsest follows
# Up to here, an eigenvalue on the imaginary axis has a pole that is damped more than lightly.
_CALM_GAMMA = 0.86
_DENSE_REALS = 64  # up to here the reaction's whole Jacobian is found, and beyond only each node's
_FIRST_LIFE = 10  # e-foldings of an initial oscillation, after which the nested start has seen it


def operator_rate(equations: Equations, times: Array) -> float:
    """For the fastest mode that still turns, or grows, at a saved time."""
    if not times.any():
        return 0.0
    is_driven, times = equations.reaction is not None, np.sort(times[times > 0])
    return max(_rate(problem, times, is_driven) for problem in equations.components)


def tempering_rate(equations: Equations) -> float:
    """A constant σ is exact on the initial data, but not on a forcing."""
    rate = 0.0
    for problem in equations.components:
        sigma = problem.sigma_values
        if problem.source_terms or equations.reaction is not None:
            rate = max(rate, abs(sigma.imag).max() / 4, -sigma.real.min() / 4)
        rate = max(rate, np.ptp(sigma.imag) / 4, np.ptp(sigma.real) / 32)
    return rate


def reaction_rate(model: Model, method: Method, t_end: float) -> float:
    """For the fastest lasting oscillation about the initial value. The guards find later ones."""
    if model.reaction is None:
        return 0.0
    matrices = _first_jacobians(model, model.initial.astype(method.dtype), t_end)
    if matrices.shape[-1] == 1 or not np.isfinite(matrices).all():
        return 0.0
    kernel = min((p.memory_kernel for p in model.equations.components), key=lambda each: each.power)
    poles = kernel.poles(-np.linalg.eigvals(matrices).astype(complex))
    lasting = poles[_turns(poles) & np.isfinite(poles)]
    lives = np.minimum(t_end, _FIRST_LIFE / abs(lasting.real)) if method.keeps_order else t_end
    return float((abs(lasting.imag) * lives).max(initial=0)) / t_end


def _turns(poles: Array) -> Array:
    return abs(poles.imag) > _LIGHTLY_DAMPED * abs(poles.real)


def _first_jacobians(model: Model, u: Array, t_end: float) -> Array:
    values = model.first_rates(t_end, u)
    u, values = (x.astype(np.result_type(u, values)) for x in (u, values))

    def rates(v: Array) -> Array:
        return model.first_rates(t_end, v).astype(u.dtype)

    magnitudes = Magnitudes(model.components)
    nudges = magnitudes.nudges(u)
    if u.nbytes // 8 > _DENSE_REALS:
        return np.moveaxis(jacobians.pointwise_blocks(rates, u, values, nudges), 2, 0)
    return jacobians.dense_matrix(jacobians.directional(rates, u, values, magnitudes.of(nudges)), u)


def _rate(problem: Problem, times: Array, is_driven: bool) -> float:
    if is_diagonalised(problem.operator):
        return 0.0
    operator, kernel, t_end = batched(problem.operator), problem.memory_kernel, times.max()
    if operator.cannot_grow and kernel.power <= _CALM_GAMMA:
        return 0.0
    search = partial(eigenvalues_above, operator, kernel.symbol(_SEEN / t_end))
    needed = partial(_needed_rate, problem, times, is_driven or bool(problem.source_terms))
    rate = needed(search())
    return needed(search(1 / kernel.scale(times[0]))) if rate * t_end > _MANY_STEPS else rate


def _needed_rate(problem: Problem, times: Array, is_driven: bool, found: Estimates | None) -> float:
    if found is None:
        return 0.0
    with np.errstate(all="ignore"):
        s = problem.memory_kernel.poles(found.values)
        doubts = found.doubts / abs(found.values) * abs(s) / problem.memory_kernel.power
        damping = problem.sigma_values.real.min() - s.real
        grows = (s.real > 100 * doubts) & (not batched(problem.operator).cannot_grow)
        # The last saved time that each mode lives to see. The runs for it are as fine as need be.
        lives = _LIFE / np.maximum(damping - doubts, 0)
        spans = np.append(0, times)[times.searchsorted(lives, "right")]
        if is_driven:  # then a mode can be struck at any time
            spans[abs(s.imag) > _RINGING * damping] = times[-1]
        return float((abs(s) * spans)[_turns(s) | grows].max(initial=0)) / (2 * times[-1])

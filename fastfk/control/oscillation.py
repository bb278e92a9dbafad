"""The steps that an operator's own oscillations need.

Implicit steps damp a mode that turns too fast for them, and all coarse runs then agree that it has
gone. So `tol` must know of such modes beforehand.
"""

from functools import partial

import numpy as np

from fastfk.operators.resolvent import batched, is_diagonalised
from fastfk.operators.spectrum import Estimates, eigenvalues_above, poles
from fastfk.problem import Problem
from fastfk.runtime.arrays import Array
from fastfk.system import Equations

_LIFE = 36  # e-foldings, after which nothing is left of a mode
_LIGHTLY_DAMPED, _RINGING = 4, 32  # Im s over Re s
_MANY_STEPS = 1000  # that are worth a closer look at the spectrum
_SEEN = 16  # radians in the whole run, which even the coarsest follows
# Up to here, an eigenvalue on the imaginary axis has a pole that is damped more than lightly.
_CALM_GAMMA = 0.86


def oscillation_rate(equations: Equations, times: Array) -> float:
    """Steps per unit of time for the fastest mode that still turns, or grows, at a saved time."""
    if not times.any():
        return 0.0
    is_driven, times = equations.reaction is not None, np.sort(times[times > 0])
    return max(_rate(problem, times, is_driven) for problem in equations.components)


def _rate(problem: Problem, times: Array, is_driven: bool) -> float:
    if is_diagonalised(problem.operator):
        return 0.0
    operator, gamma, t_end = batched(problem.operator), problem.gamma, times.max()
    if operator.cannot_grow and gamma <= _CALM_GAMMA:
        return 0.0
    search = partial(eigenvalues_above, operator, (_SEEN / t_end) ** gamma)
    needed = partial(_needed_rate, problem, times, is_driven or bool(problem.source_terms))
    rate = needed(search())
    return needed(search(times[0] ** -gamma)) if rate * t_end > _MANY_STEPS else rate


def _needed_rate(problem: Problem, times: Array, is_driven: bool, found: Estimates | None) -> float:
    if found is None:
        return 0.0
    with np.errstate(all="ignore"):
        s = poles(found.values, problem.gamma)
        doubts = found.doubts / abs(found.values) * abs(s) / problem.gamma
        damping = problem.sigma_values.real.min() - s.real
        turns = abs(s.imag) > _LIGHTLY_DAMPED * abs(s.real)
        grows = (s.real > 100 * doubts) & (not batched(problem.operator).cannot_grow)
        # The last saved time that each mode lives to see. The runs for it are as fine as need be.
        lives = _LIFE / np.maximum(damping - doubts, 0)
        spans = np.append(0, times)[times.searchsorted(lives, "right")]
        if is_driven:  # then a mode can be struck at any time
            spans[abs(s.imag) > _RINGING * damping] = times[-1]
        return float((abs(s) * spans)[turns | grows].max(initial=0)) / (2 * times[-1])

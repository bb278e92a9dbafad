"""The steps that an operator's own oscillations need.

Implicit steps damp a mode that turns too fast for them, and all coarse runs then agree that it has
gone. So `tol` must know of such modes beforehand.
"""

import numpy as np

from fastfk.operators.resolvent import batched, is_diagonalised
from fastfk.operators.spectrum import eigenvalues_above, poles
from fastfk.problem import Problem
from fastfk.runtime.arrays import Array
from fastfk.system import Equations

_LIFE = 36  # e-foldings, after which nothing is left of a mode
_LIGHTLY_DAMPED = 4  # Im s over Re s
_SEEN = 16  # radians in the whole run, which even the coarsest follows
# Up to here, an eigenvalue on the imaginary axis has a pole that is damped more than lightly.
_CALM_GAMMA = 0.86


def oscillation_rate(equations: Equations, times: Array) -> float:
    """Steps per unit of time for the fastest mode that still turns, or grows, at a saved time."""
    if not times.any():
        return 0.0
    is_driven = equations.reaction is not None
    return max(_rate(problem, times[times > 0], is_driven) for problem in equations.components)


def _rate(problem: Problem, times: Array, is_driven: bool) -> float:
    if is_diagonalised(problem.operator):
        return 0.0
    operator, gamma, t_end = batched(problem.operator), problem.gamma, times.max()
    if operator.cannot_grow and gamma <= _CALM_GAMMA:
        return 0.0
    found = eigenvalues_above(operator, (_SEEN / t_end) ** gamma)
    if found is None:
        return 0.0
    with np.errstate(all="ignore"):
        s = poles(found.values, gamma)
        doubts = found.doubts / abs(found.values) * abs(s) / gamma
        damping = np.maximum(-s.real - doubts + problem.sigma_values.real.min(), 0)
        turns = abs(s.imag) > _LIGHTLY_DAMPED * abs(s.real)
        grows = (s.real > 100 * doubts) & (not operator.cannot_grow)
        # Each saved time has about a quarter of a run's steps before it, or more.
        spans = np.append(0, np.sort(times))[np.sort(times).searchsorted(_LIFE / damping, "right")]
        if is_driven or problem.source_terms:  # which can excite a mode at any time
            spans = np.where(turns & (abs(s.imag) > 8 * _LIGHTLY_DAMPED * damping), t_end, spans)
        return float((abs(s) * spans)[turns | grows].max(initial=0)) / (2 * t_end)

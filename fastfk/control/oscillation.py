"""The steps per unit of time that oscillations need: those of A, of σ, and of the reaction.

Implicit steps damp a mode that turns too fast for them, and all coarse runs then agree that it has
gone. So `tol` must know of such modes beforehand.
"""

from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from fastfk.control.model import FIRST_INSTANT, Model
from fastfk.marching.implicit import jacobians
from fastfk.marching.implicit.magnitudes import Magnitudes
from fastfk.marching.method import Method
from fastfk.operators.resolvent import batched, is_diagonalised
from fastfk.operators.spectrum import Estimates, eigenvalues_above, thinned
from fastfk.problem import Problem
from fastfk.quadrature.amplification import step_growth
from fastfk.runtime.arrays import Array
from fastfk.system import Equations

_LIFE = 36  # e-foldings, after which nothing is left of a mode
_MOST_LOST = 2  # e-foldings
_LIGHTLY_DAMPED, _RINGING = 4, 32  # Im s over Re s
_MANY_STEPS = 1000  # that are worth a closer look at the spectrum
_SEEN = 16  # radians in the whole run, which even the coarsest follows
# Up to here, an eigenvalue on the imaginary axis has a pole that is damped more than lightly.
_CALM_GAMMA = 0.86
_DENSE_REALS = 64  # up to here the reaction's whole Jacobian is found, and beyond only each node's
_FIRST_LIFE = 10  # e-foldings of an initial oscillation, after which the nested start has seen it


class Lasting(NamedTuple):
    """The modes of A that still turn, or grow, at a saved time."""

    exponents: Array  # s times the last saved time that each lives to see
    t_end: float

    @classmethod
    def of(cls, equations: Equations, times: Array) -> "Lasting":
        if not times.any():
            return cls(np.empty(0, complex), 1.0)
        times = np.sort(times[times > 0])
        found = np.multiply(*lasting_poles(equations, times))
        return cls(thinned(found) if len(found) else found, times[-1])

    @property
    def rate(self) -> float:
        """For the first run. With four times its steps, BDF5 keeps a third of the fastest mode."""
        radians = float(abs(self.exponents).max(initial=0))
        return radians / 2 * max(1, (radians / 6) ** 0.2 / 2) / self.t_end

    def survive(self, order: int, steps: int) -> bool:
        """Whether such a run keeps enough of each to differ from one that has lost it."""
        if not len(self.exponents):
            return True
        lost = self.exponents.real - steps * step_growth(order, self.exponents / steps)
        return bool(lost.max() <= _MOST_LOST)


def lasting_poles(equations: Equations, times: Array) -> tuple[Array, Array]:
    """Those of A that turn or grow, and the last of these ascending times that each sees."""
    is_driven = equations.reaction is not None
    poles, lives = np.hstack([_exponents(p, times, is_driven) for p in equations.components])
    return poles, lives.real


def tempering_rate(equations: Equations) -> float:
    """A constant σ is exact on the initial data, but not on a forcing."""
    rate = 0.0
    for problem in equations.components:
        sigma = problem.sigma_values
        if problem.source_terms or problem.past_source or equations.reaction is not None:
            rate = max(rate, abs(sigma.imag).max() / 4, -sigma.real.min() / 4)
        rate = max(rate, np.ptp(sigma.imag) / 4, np.ptp(sigma.real) / 32)
    return rate


def reaction_rate(model: Model, method: Method, t_end: float) -> float:
    """For the fastest lasting oscillation about the initial value. The guards find later ones."""
    if model.reaction is None:
        return 0.0
    matrices = reaction_jacobians(model, FIRST_INSTANT * t_end, model.initial.astype(method.dtype))
    if (matrices.shape[-1] == 1 and not model.has_waves) or not np.isfinite(matrices).all():
        return 0.0
    kernels = (problem.memory_kernel for problem in model.equations.components)
    calmest = min(kernels, key=lambda kernel: kernel.highest_order)
    poles = calmest.poles(-np.linalg.eigvals(matrices).astype(complex))
    poles = np.append(poles, reaction_waves(model, matrices))
    lasting = poles[_turns(poles) & np.isfinite(poles)]
    lives = np.minimum(t_end, _FIRST_LIFE / abs(lasting.real)) if method.keeps_order else t_end
    return float((abs(lasting.imag) * lives).max(initial=0)) / t_end


def reaction_waves(model: Model, matrices: Array) -> Array:
    """As `Problem.waves`, with the eigenvalues moved by those of some Jacobians of the reaction.

    Components with one memory kernel are taken together, and the others are held.
    """
    problems, found = model.components, [np.empty(0, complex)]
    for kernel in {p.memory_kernel for p in problems if p.memory_kernel.has_waves}:
        is_own = [problem.memory_kernel == kernel for problem in problems]
        rows = np.flatnonzero(np.repeat(is_own, matrices.shape[-1] // len(problems)))
        own = matrices[:, rows[:, None], rows]
        rates = thinned(np.ravel(own if len(rows) == 1 else np.linalg.eigvals(own)))
        losses = np.concatenate([p.sampled_eigenvalues for p in compress(problems, is_own)])
        found.append(kernel.waves(thinned(np.subtract.outer(losses, rates).ravel() + 0j)))
    return np.concatenate(found)


def _turns(poles: Array) -> Array:
    return abs(poles.imag) > _LIGHTLY_DAMPED * abs(poles.real)


def reaction_jacobians(model: Model, time: float, u: Array) -> Array:
    """A stack of them, for the reals: the whole one, or else one for each node."""
    reaction = model.reaction
    assert reaction is not None
    values = reaction(time, u.copy()).copy()
    u, values = (x.astype(np.result_type(u, values)) for x in (u, values))

    def rates(v: Array) -> Array:
        return reaction(time, v.copy()).astype(u.dtype)

    magnitudes = Magnitudes(model.components)
    nudges = magnitudes.nudges(u)
    if u.nbytes // 8 > _DENSE_REALS:
        return np.moveaxis(jacobians.pointwise_blocks(rates, u, values, nudges), 2, 0)
    derivative = jacobians.directional(rates, u, values, magnitudes.of(nudges))
    return jacobians.dense_matrix(derivative, u)[None]


def _exponents(problem: Problem, times: Array, is_driven: bool) -> Array:
    lasting = partial(
        _lasting, problem, times, is_driven or bool(problem.source_terms or problem.past_source)
    )
    of_waves = lasting(problem.waves, 0.0)
    if is_diagonalised(problem.operator) or batched(problem.operator).is_definite:
        return of_waves
    operator, kernel, t_end = batched(problem.operator), problem.memory_kernel, times.max()
    if operator.cannot_grow and kernel.highest_order <= _CALM_GAMMA:
        return of_waves
    search = partial(eigenvalues_above, operator, kernel.symbol(_SEEN / t_end))
    found = lasting(*_poles_and_doubts(problem, t_end, search()))
    if abs(found.prod(axis=0)).max(initial=0) > 2 * _MANY_STEPS:
        found = lasting(*_poles_and_doubts(problem, t_end, search(1 / kernel.scale(times[0]))))
    return np.hstack([found, of_waves])


def _poles_and_doubts(
    problem: Problem, t_end: float, found: Estimates | None
) -> tuple[Array, Array]:
    if found is None:
        return np.empty(0, complex), np.empty(0)
    with np.errstate(all="ignore"):
        s = problem.memory_kernel.poles(found.values)
        relative = found.doubts / abs(found.values) / problem.memory_kernel.lowest_order(t_end)
        return s, relative * abs(s)


def _lasting(
    problem: Problem, times: Array, is_driven: bool, s: Array, doubts: Array | float
) -> Array:
    """Two rows: the poles, and their lives."""
    if not len(s):
        return np.empty((2, 0), complex)
    # With waves, a complex eigenvalue grows even where a walk's could not.
    may_grow = problem.memory_kernel.has_waves or not batched(problem.operator).cannot_grow
    with np.errstate(all="ignore"):
        damping = problem.sigma_values.real.min() - s.real
        grows = (s.real > 100 * doubts) & may_grow
        # The last saved time that each mode lives to see. The runs for it are as fine as need be.
        lives = _LIFE / np.maximum(damping - doubts, 0)
        spans = np.append(0, times)[times.searchsorted(lives, "right")]
        if is_driven:  # then a mode can be struck at any time
            spans[abs(s.imag) > _RINGING * damping] = times[-1]
        return np.array([s, spans])[:, _turns(s) | grows]

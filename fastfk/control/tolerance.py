"""Meet a tolerance: look at the data first, and trust only runs that resolve them."""

import math
from functools import partial

import numpy as np

from fastfk.control.guards.doubts import Doubt
from fastfk.control.guards.growth import missed_growth
from fastfk.control.guards.guarded import Guarded, Guards, Request
from fastfk.control.oscillation import oscillation_rate
from fastfk.control.refinement import FIRST_STEPS, Attempt, Refined, refine
from fastfk.control.roughness import Roughness
from fastfk.control.runs import Data, Effort, Runner, examine, unexamined
from fastfk.inputs.sources import project
from fastfk.inputs.survey import Survey, merge, survey
from fastfk.marching.implicit import jacobians as slopes
from fastfk.marching.implicit.magnitudes import Scales
from fastfk.operators.resolvent import batched, is_diagonalised
from fastfk.runtime.arrays import Array
from fastfk.system import Equations

_SPARE_POINTS = 2**14  # of the data, that a survey may take
_FEWEST_SAMPLES = 96
_DENSE_REALS = 64
_MISSED_FOLDINGS = 1  # of an oscillation's growth, from which a run does not count
_NOISE_MARGIN = 2  # as one shadow run is one sample of the noise
_SMALL_SYSTEM, _PATIENCE = 24, (2**13, 2**17)


def solve_to_tolerance(
    runner: Runner, t_end: float, times: Array, tol: float, most_steps: int
) -> Refined:
    with np.errstate(all="ignore"):
        control = _Control(runner, t_end, times, tol)
        patience = _PATIENCE[runner.reaction is not None and runner.initial.size <= _SMALL_SYSTEM]

        def attempt(steps: int) -> Attempt:  # shorter steps may allow the order that longer did not
            return runner.stably(partial(control.attempt, steps))

        return refine(attempt, tol, runner.order, most_steps, control.fewest_steps, patience)


class _Control:
    def __init__(self, runner: Runner, t_end: float, times: Array, tol: float) -> None:
        self._runner, self._t_end, self._times = runner, t_end, times
        self._guards = Guards(runner, t_end, times, harmless=tol / _NOISE_MARGIN)
        self._first_steps = 0
        self._states = [runner.initial.ravel()]  # at which to examine the reaction
        self._rate = max(_tempering_rate(runner.equations), _rotation_rate(runner, t_end))
        self._rate = max(self._rate, oscillation_rate(runner.equations, times))
        self._noise = operator_noise(runner.equations, t_end)
        self._examine(_FEWEST_SAMPLES)
        while not self._known.is_complete and self._samples < 2**19:
            self._examine(8 * max(self._samples, 2**13))

    def fewest_steps(self) -> float:
        return max(self._t_end * self._rate, self._roughness.fewest_steps())

    def attempt(self, steps: int) -> Attempt:
        runner, known = self._runner, self._known
        self._first_steps = self._first_steps or steps
        growth = math.sqrt(steps / max(self._first_steps, FIRST_STEPS))
        data = self._data if runner.corrected is True else unexamined(runner.equations, self._t_end)
        run = self._guards.run(Request(steps, data, Effort(growth, True), known.breaks))

        # Longer runs see more of the data, and a reaction may hide its drive at the start.
        is_new_state = runner.reaction is not None and len(self._states) == 1
        if is_new_state:
            self._states.append(run.values[self._times.argmax()].ravel())
        if is_new_state or steps > 8 * self._samples:
            self._examine(max(steps // 2, self._samples))
        has_missed = len(self._known.breaks) > len(known.breaks)
        doubt = run.crossing or self._missed_oscillation(run)
        return Attempt(
            run.values,
            is_resolved=not (run.is_strained or has_missed or doubt),
            erratic=self._roughness.erratic(steps, growth),
            noise=self._noise,
            doubt=doubt or run.amplification,
            floor=_NOISE_MARGIN * run.noise,
        )

    def _missed_oscillation(self, run: Guarded) -> Doubt | None:
        missed = run.path and missed_growth(run.path, self._runner.order)
        return missed.doubt if missed and missed.foldings > _MISSED_FOLDINGS else None

    def _examine(self, samples: int) -> None:
        runner = self._runner
        self._samples = samples
        sources = examine(runner.equations, self._t_end, samples, _SPARE_POINTS)
        self._drive = Survey(self._t_end)
        if runner.calls:
            count = max(samples, min(_SPARE_POINTS // 4 // runner.initial.size, 2**12))
            trace = partial(project, self._reactions, columns=runner.initial.size)
            self._drive = survey(trace, self._t_end, np.array(runner.equations.breaks), count)
        self._known = merge([sources.merged, self._drive])
        self._data = Data(sources.sources, self._known)

    def _reactions(self, times: Array) -> Array:
        """The reaction against time, with u held."""
        calls, dtype = self._runner.calls, self._runner.dtype
        assert calls is not None
        total = np.zeros((len(times), self._runner.initial.size), complex)
        for weight, state in enumerate(self._states, 1):
            u = np.repeat(state.astype(dtype)[:, None], len(times), axis=1)
            while True:
                values = calls(times.copy(), u, watched=True)
                probes = [0, int(abs(values).sum(axis=0).argmax()), len(times) - 1]
                noise = (100 * abs(values).max(axis=1)).copy
                if calls.confirm(times[probes], u[:, probes], values[:, probes], noise):
                    break
            total += weight * np.nan_to_num(values.T, posinf=0, neginf=0)
        return total

    @property
    def _roughness(self) -> Roughness:
        runner = self._runner
        gamma = min(problem.gamma for problem in runner.components)
        is_corrected = runner.corrected is True and runner.order > 1
        has_reaction = runner.reaction is not None
        return Roughness(
            self._known, self._drive, self._times, runner.order, gamma, is_corrected, has_reaction
        )


def operator_noise(equations: Equations, t_end: float) -> float:
    """Without eigenvectors, the rounding of A u leaks into a conserved mode all through a run."""
    noise = 0.0
    for problem in equations.components:
        if not is_diagonalised(problem.operator):
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, *problem.operator.shape))
            fastest = abs(batched(problem.operator).apply(signs)).max()
            noise = max(noise, np.finfo(float).eps * t_end**problem.gamma * fastest)
    return noise


def _tempering_rate(equations: Equations) -> float:
    """Steps per unit of time. A constant σ is exact on the initial data, but not on a forcing."""
    rate = 0.0
    for problem in equations.components:
        sigma = problem.sigma_values
        if problem.source_terms or equations.reaction is not None:
            rate = max(rate, abs(sigma.imag).max() / 4, -sigma.real.min() / 4)
        rate = max(rate, np.ptp(sigma.imag) / 4, np.ptp(sigma.real) / 32)
    return rate


def _rotation_rate(runner: Runner, t_end: float) -> float:
    """Steps per unit of time for the fastest lasting oscillation about the initial value."""
    reaction = runner.reaction
    if reaction is None:
        return 0.0
    u = runner.initial.astype(runner.dtype)
    values = reaction(t_end / 2**20, u.copy()).copy()
    u, values = (x.astype(np.result_type(u, values)) for x in (u, values))

    def g(v: Array) -> Array:
        return reaction(t_end / 2**20, v.copy()).astype(u.dtype)

    scales = Scales(runner.components)
    nudges = scales.nudges(u)
    if u.nbytes // 8 <= _DENSE_REALS:
        matrices = slopes.dense_matrix(slopes.directional(g, u, values, scales.of(nudges)), u)
    else:
        matrices = np.moveaxis(slopes.pointwise_blocks(g, u, values, nudges), 2, 0)
    if matrices.shape[-1] == 1 or not np.isfinite(matrices).all():
        return 0.0
    # An eigenvalue ν makes the solution go as e^{st}, with s^γ = ν.
    gamma = min(problem.gamma for problem in runner.components)
    eigenvalues = np.linalg.eigvals(matrices).astype(complex)
    poles = eigenvalues[abs(np.angle(eigenvalues)) < np.pi * gamma] ** (1 / gamma)
    lasting = poles[(abs(poles.imag) > 4 * abs(poles.real)) & np.isfinite(poles)]
    lives = np.minimum(t_end, 10 / abs(lasting.real)) if runner.is_nested else t_end
    return float((abs(lasting.imag) * lives).max(initial=0)) / t_end

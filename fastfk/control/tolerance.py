"""Meet a tolerance: look at the data first, and trust only runs that resolve them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastfk.control.data import unexamined
from fastfk.control.estimate import UNPROVEN
from fastfk.control.finer.effort import Pace
from fastfk.control.guards import singular_data
from fastfk.control.guards.doubts import NOISY_SYMBOL
from fastfk.control.guards.growth import damped_oscillation
from fastfk.control.guards.guarded import Guards
from fastfk.control.oscillation import Lasting
from fastfk.control.outcome import Outcome
from fastfk.control.refinement import refine
from fastfk.control.resolution import Resolution, operator_noise
from fastfk.control.runs import Request, Runner, adapting
from fastfk.control.series import BELIEVED_STEPS, FIRST_STEPS, Attempt, Goal
from fastfk.errors import InputError
from fastfk.marching.method import Method
from fastfk.marching.signals import ComplexData, RunFailed, TooCoarse, Unstable
from fastfk.runtime.arrays import Array, distance

_MOST_FIRST_STEPS = 100  # up to here, a run costs little more than its set-up
_FEWEST_START_STEPS = 24  # that a start is sized for, however loose `tol` is
_SLACK = 1e-2  # of tol
_NEVER_RETURNED = 2  # of the first attempts, as an estimate takes two differences
_NOISE_MARGIN = 2  # as one shadow run is one sample of the noise
# The steps of a small system are cheap, so its failures are believed later.
_SMALL_SYSTEM, _SMALL_SYSTEMS_PATIENCE = 24, 2**17
_OBSERVED_STATE = 1e-10  # relative: the least error that is asked of it, whatever `tol` is


class Controlled(NamedTuple):
    outcome: Outcome
    request: Request  # of its last run
    breaks: Array


def solve_to_tolerance(
    runner: Runner, method: Method, tol: float, most_steps: int, is_patient: bool = True
) -> Controlled:
    if not (runner.observer or runner.resources.slack):  # an observer could magnify an error
        runner = replace(runner, resources=runner.resources._replace(slack=_SLACK * tol))
    is_small = runner.model.reaction is not None and runner.model.initial.size <= _SMALL_SYSTEM
    patience = _SMALL_SYSTEMS_PATIENCE if is_small and is_patient else BELIEVED_STEPS
    with np.errstate(all="ignore"):
        resolution = Resolution(runner, method)
        hoped = _hoped_steps(runner, method, tol)
        pace = Pace(max(hoped, _FEWEST_START_STEPS), method.order)
        attempts = _Attempts(runner, method, resolution, pace, tol)
        first = int(np.clip(hoped, FIRST_STEPS, _MOST_FIRST_STEPS))
        goal = Goal(tol, method.order, most_steps, resolution.fewest_steps, patience, first)
        error = refine(attempts.make, goal).error
    assert attempts.latest is not None
    assert attempts.outcome is not None
    # That bound is for a jump that has made the whole value, and too loose to refuse a tol by.
    if timing := resolution.timing_error:
        error = min(error + timing * distance(attempts.outcome.values, None), tol)
    outcome = attempts.outcome._replace(error=error)
    return Controlled(outcome, attempts.latest, resolution.breaks_left)


def repeat(runner: Runner, earlier: Controlled) -> Array | None:
    """The last run of a like problem again. None if its steps plainly do not suit this one."""
    if runner.model.has_waves:  # steps that damp a finer grid's own would make it agree
        lasting = Lasting.of(runner.model.equations, runner.times)
        if not lasting.survive(earlier.request.method.order, earlier.request.steps):
            return None
    try:
        run = Guards(runner).run_unexamined(earlier.request, earlier.breaks)
    except (ComplexData, RunFailed, TooCoarse, Unstable):
        return None
    return run.outcome.values if run.gaps.are_trusted else None


def _hoped_steps(runner: Runner, method: Method, tol: float) -> float:
    """With luck, a first run with so many is well within `tol`, and three will do."""
    size = abs(runner.model.initial).max() or 1
    return 3 * (UNPROVEN[0] * size / tol) ** (1 / method.order)


class _Attempts:
    """Makes guarded runs, and says of each whether it resolves the problem."""

    def __init__(
        self, runner: Runner, wanted: Method, resolution: Resolution, pace: Pace, tol: float
    ) -> None:
        self._runner, self._wanted, self._resolution = runner, wanted, resolution
        self._guards = Guards(runner, harmless=tol / _NOISE_MARGIN)
        self._noise = operator_noise(runner.model.equations, runner.t_end)
        self._pace, self._tol, self._made = pace, tol, 0
        span = runner.model.epoch + runner.t_end
        self._symbol_noise = max(p.memory_kernel.noise(span) for p in runner.model.components)
        self.latest: Request | None = None
        self.outcome: Outcome | None = None  # of the latest

    def make(self, steps: int) -> Attempt:
        runner, resolution, breaks = self._runner, self._resolution, self._resolution.breaks
        effort = self._pace.effort(steps)
        is_corrected = self._wanted.corrected is True
        data = resolution.data if is_corrected else unexamined(runner.model.equations, runner.t_end)

        guarded = self._guards.run_unexamined if self._made < _NEVER_RETURNED else self._guards.run
        # Complex data stay complex, but shorter steps may allow an order that longer ones did not.
        run, method = adapting(
            self._wanted._replace(
                dtype=(self.latest.method if self.latest else self._wanted).dtype
            ),
            lambda method: guarded(Request(method, steps, data, effort), resolution.breaks_left),
        )
        self._made += 1
        self.latest, self.outcome = Request(method, steps, data, effort), run.outcome
        if runner.observer and not np.isfinite(run.outcome.values).all():
            raise InputError(
                "observe gives NaN or infinity, which no tol can bound; mend it, or give steps"
            )
        self._pace.learn(run.gaps)
        resolution.learn(steps, run.trail)
        has_missed_a_break = len(resolution.breaks) > len(breaks)
        is_followed = run.gaps.are_trusted and resolution.lasting.survive(method.order, steps)
        doubt = run.crossing or damped_oscillation(run.path, method.order)
        # Errors that more steps do not lower.
        of_rounding = _NOISE_MARGIN * run.noise
        of_symbol = self._symbol_noise and self._symbol_noise * distance(run.outcome.values, None)
        floors_cause = NOISY_SYMBOL if of_symbol > of_rounding else run.amplification
        of_poles = 0.0
        if resolution.data.merged.poles:
            size = distance(run.outcome.values, None)
            of_poles, cause = singular_data.shared_error(
                runner.model, resolution.data, runner.times, size
            )
            floors_cause = cause if of_poles > max(of_rounding, of_symbol) else floors_cause
        return Attempt(
            self._compared(run.outcome),
            is_resolved=is_followed and not (has_missed_a_break or doubt),
            erratic=resolution.erratic(method, steps, effort.boost),
            noise=self._noise,
            doubt=doubt or floors_cause,
            floor=of_rounding + of_symbol + of_poles + runner.model.projection_error,
        )

    def _compared(self, outcome: Outcome) -> Array:
        """An observer can be blind to the errors of a state, and have quite other units."""
        if not (self._runner.observer and outcome.past):
            return outcome.values
        field, large = outcome.past.value, self._tol / _OBSERVED_STATE
        eased = large * np.arcsinh(np.append(field.real, field.imag) / large)
        return np.append(outcome.values, eased)

"""Solve with a given number of steps, and say if the run saw that its result is far off."""

from collections.abc import Callable

import numpy as np

from fastfk.control.data import Data, examine, unexamined
from fastfk.control.drive import (
    is_like_a_source,
    likely_states,
    may_drive,
    survey_drive,
    survey_visited,
)
from fastfk.control.guards import growth
from fastfk.control.guards.doubts import Doubt
from fastfk.control.guards.guarded import Guarded, Guards
from fastfk.control.outcome import Outcome
from fastfk.control.runs import Request, Runner, adapting
from fastfk.control.segments import Allowance
from fastfk.inputs.survey import Survey
from fastfk.marching.method import Method
from fastfk.runtime.arrays import distance

# The source is examined at a quarter as many times as there are steps, within these bounds.
_MOST_SAMPLES = 2**14
_SPARE_POINTS = 2**10
# The drive costs a good part of a step for each sample, so it gets fewer.
_STEPS_PER_DRIVE_SAMPLE, _DRIVE_SAMPLES, _PURSUED = 16, (32, 2**12), 128
_SAME_BREAK = 1e-9  # of t_end: two surveys need not place one jump at the very same time
# Noise is worth a warning if it hides the steps' own error, about N^-k, taken within these bounds.
_NOISE_BOUNDS = 3e-13, 1e-6


def solve_with_steps(runner: Runner, wanted: Method, steps: int) -> Outcome:
    (data, wanted), guards = _examined(runner, wanted, steps), Guards(runner)

    def run_with(known: Data) -> tuple[Guarded, Method]:
        known = runner.cut(known, wanted, Allowance.for_steps(steps))
        return adapting(wanted, lambda method: guards.run(Request(method, steps, known)))

    with np.errstate(all="ignore"):
        has_drive = wanted.keeps_order and runner.takes_steps and may_drive(runner.model)
        run, method = _with_drive(run_with, data, runner, steps) if has_drive else run_with(data)
    doubt = _doubt(run, steps, method.order)
    return run.outcome._replace(doubt=str(doubt) if doubt else None)


def _examined(runner: Runner, method: Method, steps: int) -> tuple[Data, Method]:
    """The sources, and the method that they allow."""
    model, t_end = runner.model, runner.t_end
    if method.corrected is not True:
        return unexamined(model.equations, t_end), method
    try:
        data = examine(model.equations, t_end, min(steps // 4, _MOST_SAMPLES), _SPARE_POINTS)
    except LookupError:  # a table with entries at the steps alone, which only the paper needs
        return unexamined(model.equations, t_end), method._replace(corrected="paper")
    return data, method


def _with_drive(
    run_with: Callable[[Data], tuple[Guarded, Method]], data: Data, runner: Runner, steps: int
) -> tuple[Guarded, Method]:
    """Run, and again if the run's own states show a new switch, as of a harvest above a quota."""
    model, t_end = runner.model, runner.t_end
    wanted = max(steps // _STEPS_PER_DRIVE_SAMPLE, _SPARE_POINTS // 4 // model.initial.size)
    samples, states = int(np.clip(wanted, *_DRIVE_SAMPLES)), likely_states(model, t_end)
    first = survey_drive(model, states, t_end, samples, _PURSUED)
    run, method = run_with(data.with_drive(first))
    assert run.trail is not None
    states = [states[-1], *run.trail.landmarks]
    if not len(first.breaks) and is_like_a_source(model, states, t_end, samples):
        return run, method
    later = survey_visited(model, states, t_end, samples, _PURSUED)
    if later and _has_new_jumps(later, first):
        return run_with(data.with_drive(later))
    return run, method


def _has_new_jumps(later: Survey, first: Survey) -> bool:
    jumps = later.breaks[later.jumps > 0]
    if not (len(jumps) and later.is_complete and first.is_complete):
        return False
    known, near = np.append(first.breaks, np.inf), _SAME_BREAK * first.t_end
    return bool((known[known.searchsorted(jumps - near)] > jumps + near).any())


def _doubt(run: Guarded, steps: int, order: int) -> Doubt | None:
    if doubt := run.crossing or growth.far_off(run.path, order):
        return doubt
    own_error = np.clip(float(steps) ** -order, *_NOISE_BOUNDS)
    if run.amplification and run.noise > own_error * distance(run.outcome.values, None):
        cause, remedy = run.amplification
        return Doubt(f"{cause}, which leaves an error of about {run.noise:.0e}", remedy)
    return None

"""Solve with a given number of steps, and say if the run saw that its result is far off."""

from collections.abc import Callable

import numpy as np

from fastfk.control.data import Data, examine, unexamined
from fastfk.control.drive import (
    are_rough,
    is_like_a_source,
    likely_states,
    may_drive,
    mixed_trace,
    survey_drive,
    survey_visited,
)
from fastfk.control.guards import growth, singular_data
from fastfk.control.guards.doubts import Doubt
from fastfk.control.guards.guarded import Guarded, Guards
from fastfk.control.model import Model
from fastfk.control.outcome import Outcome
from fastfk.control.runs import Request, Runner, adapting
from fastfk.control.segments import Allowance
from fastfk.inputs.survey import Survey
from fastfk.marching.method import Method
from fastfk.runtime.arrays import Array, distance

# The source is examined at a quarter as many times as there are steps, within these bounds.
_MOST_SAMPLES = 2**14
_SPARE_POINTS = 2**10
# The drive costs a good part of a step for each sample, so it gets fewer.
_STEPS_PER_DRIVE_SAMPLE, _DRIVE_SAMPLES, _PURSUED = 16, (32, 2**12), 128
_STEPS_PER_JOLT = 64  # more are those of a switch in u that chatters
_SAME_BREAK = 1e-9  # of t_end: two surveys need not place one jump at the very same time
_MATTERS = 1e-6  # a smaller error, relative to the solution, is not worth a warning
_EXPECTED, _MOST_EXPECTED = 10, 0.1  # times N^-k, and in all: the relative error of any run

_Made = tuple[Guarded, Request]


def solve_with_steps(runner: Runner, wanted: Method, steps: int) -> Outcome:
    data, wanted = _examined(runner, wanted, steps)
    with np.errstate(all="ignore"):
        has_drive = wanted.keeps_order and runner.takes_steps and may_drive(runner.model)
    guards = Guards(runner, feels_jolts=has_drive)

    def run_with(known: Data) -> _Made:
        known = runner.cut(known, wanted, Allowance.for_steps(steps))
        run, method = adapting(wanted, lambda method: guards.run(Request(method, steps, known)))
        return run, Request(method, steps, known)

    with np.errstate(all="ignore"):
        run, request = _with_drive(run_with, data, runner, steps) if has_drive else run_with(data)
    doubt = _doubt(runner, run, request)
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


def _with_drive(run_with: Callable[[Data], _Made], data: Data, runner: Runner, steps: int) -> _Made:
    """Run, and again if that shows a new switch.

    It may act only at the run's own states, as a harvest above a quota does, or be so brief that
    only the steps have met it.
    """
    model, t_end = runner.model, runner.t_end
    wanted = max(steps // _STEPS_PER_DRIVE_SAMPLE, _SPARE_POINTS // 4 // model.initial.size)
    samples, states = int(np.clip(wanted, *_DRIVE_SAMPLES)), likely_states(model, t_end)
    first = survey_drive(model, states, t_end, samples, _PURSUED)
    run, request = run_with(data.with_drive(first))
    assert run.trail is not None
    states = [states[-1], *run.trail.landmarks]
    missed = _missed_spans(run, request, model, states)
    if not (len(first.breaks) or len(missed)) and is_like_a_source(model, states, t_end, samples):
        return run, request
    pursued = _PURSUED + 2 * len(missed)
    later = survey_visited(model, states, t_end, samples, pursued, missed.ravel())
    if later and (_has_new_jumps(later, first) or _hold(missed, later.breaks).any()):
        return run_with(data.with_drive(later))
    return run, request


def _missed_spans(run: Guarded, request: Request, model: Model, states: list[Array]) -> Array:
    """Rows (first, last) of times, where the drive has jolted the run but no break is known."""
    assert run.jolts is not None
    spans = run.jolts.spans()
    spans = spans[~_hold(spans, request.data.merged.breaks)]
    spans = spans[: max(_PURSUED, request.steps // _STEPS_PER_JOLT)]
    return spans[are_rough(mixed_trace(model, states), spans)] if len(spans) else spans


def _hold(spans: Array, breaks: Array) -> Array:
    return breaks.searchsorted(spans[:, 0]) < breaks.searchsorted(spans[:, 1], "right")


def _has_new_jumps(later: Survey, first: Survey) -> bool:
    jumps = later.breaks[later.jumps > 0]
    if not (len(jumps) and later.is_complete and first.is_complete):
        return False
    known, near = np.append(first.breaks, np.inf), _SAME_BREAK * first.t_end
    return bool((known[known.searchsorted(jumps - near)] > jumps + near).any())


def _doubt(runner: Runner, run: Guarded, request: Request) -> Doubt | None:
    if doubt := run.crossing or growth.far_off(run.path, request.method.order):
        return doubt
    if run.amplification and run.noise > _MATTERS * _extent(runner, run):
        return _leaving(run.noise, run.amplification)
    if request.data.merged.poles:
        return _doubt_of_poles(runner, request, distance(run.outcome.values, None))
    return None


def _extent(runner: Runner, run: Guarded) -> float:
    """Of the solution. The saved values alone may all have decayed."""
    size = distance(run.outcome.values, None)
    if runner.observer or not run.trail:
        return size
    return max(size, float((run.trail.high - run.trail.low).max()))


def _doubt_of_poles(runner: Runner, request: Request, size: float) -> Doubt | None:
    model, data, method, tau = runner.model, request.data, request.method, request.longest_step
    times = np.append(runner.times, runner.t_end) if runner.is_resumable else runner.times
    approach, doubt = singular_data.shortest_approach(model, data, times)
    if approach < singular_data.CLEAR_STEPS * tau:
        return doubt
    expected = min(_EXPECTED * float(request.steps) ** -method.order, _MOST_EXPECTED)
    for error, doubt in (
        singular_data.shared_error(model, data, times, size),
        *singular_data.stepping_errors(model, data, times, size, method, tau),
    ):
        if doubt and error > max(_MATTERS, expected) * size:
            return _leaving(error, doubt)
    return None


def _leaving(error: float, doubt: Doubt) -> Doubt:
    return doubt._replace(cause=f"{doubt.cause}, which can leave an error of about {error:.0e}")

"""Solve with a given number of steps, and warn if the run saw that its result is far off."""

import warnings

import numpy as np

from fastfk.control.data import Data, examine, unexamined
from fastfk.control.guards import growth
from fastfk.control.guards.doubts import Doubt
from fastfk.control.guards.guarded import Guarded, Guards
from fastfk.control.outcome import Outcome
from fastfk.control.runs import Request, Runner, adapting
from fastfk.errors import AccuracyWarning
from fastfk.marching.method import Method
from fastfk.runtime.arrays import distance

# The source is examined at a quarter as many times as there are steps, within these bounds.
_MOST_SAMPLES = 2**14
_SPARE_POINTS = 2**10
# E-foldings of an oscillation that the steps miss, or that they add. The first starts from little.
_FAR_OFF = {growth.missed_growth: 5, growth.spurious_growth: 2}
# Noise is worth a warning if it hides the steps' own error, about N^-k, taken within these bounds.
_NOISE_BOUNDS = 3e-13, 1e-6


def solve_with_steps(runner: Runner, wanted: Method, steps: int) -> Outcome:
    (data, wanted), guards = _examined(runner, wanted, steps), Guards(runner)
    run, method = adapting(wanted, lambda method: guards.run(Request(method, steps, data)))
    if doubt := _doubt(run, steps, method.order):
        message = f"the result may be far off, as {doubt.cause}; {doubt.remedy}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return Outcome(run.values, method, steps)


def _examined(runner: Runner, method: Method, steps: int) -> tuple[Data, Method]:
    """The data, and the method that they allow."""
    equations, t_end = runner.model.equations, runner.t_end
    if method.corrected is True:
        try:
            return examine(equations, t_end, min(steps // 4, _MOST_SAMPLES), _SPARE_POINTS), method
        except LookupError:  # a table with entries at the steps alone, which only the paper needs
            method = method._replace(corrected="paper")
    return unexamined(equations, t_end), method


def _doubt(run: Guarded, steps: int, order: int) -> Doubt | None:
    if run.crossing:
        return run.crossing
    for judge, most in _FAR_OFF.items():
        if run.path and (found := judge(run.path, order)).foldings > most:
            return found.doubt
    own_error = np.clip(float(steps) ** -order, *_NOISE_BOUNDS)
    if run.amplification and run.noise > own_error * distance(run.values, None):
        cause, remedy = run.amplification
        return Doubt(f"{cause}, which leaves an error of about {run.noise:.0e}", remedy)
    return None

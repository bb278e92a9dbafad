"""A run with all its guards, for `steps` and for `tol` alike."""

import math
from typing import NamedTuple

import numpy as np

from fastfk.control.guards import crossings, growth, rounding
from fastfk.control.guards.conservation import conserving
from fastfk.control.guards.doubts import Amplified, Doubt
from fastfk.control.guards.poles import PathPoles, path_poles
from fastfk.control.runs import Data, Effort, Runner
from fastfk.errors import ConvergenceError
from fastfk.marching.implicit.barriers import BarrierWatch
from fastfk.marching.implicit.task import Watchers
from fastfk.marching.watchers.prediction_gaps import Strain
from fastfk.marching.watchers.trail import Trail
from fastfk.runtime.arrays import Array, distance

# In e-foldings of hidden growth.
_WORTH_A_SHADOW = 10  # rounding is then 5e-12
_NEW_SHADOW = 2  # more than at the last shadow, whose result otherwise stands
_FATAL = 25  # a run that fails after this much has failed for its rounding
_SATURATING = 33  # rounding may then be as large as the solution


class Request(NamedTuple):
    steps: int
    data: Data
    effort: Effort = Effort()
    breaks: Array | None = None  # given if the strain is wanted


class Guarded(NamedTuple):
    values: Array
    is_strained: bool = False  # by dynamics that are too fast for the steps
    crossing: Doubt | None = None
    path: PathPoles | None = None
    noise: float = 0.0  # the error that amplified rounding causes
    amplification: Doubt | None = None


class Guards:
    """For the runs of one solve. A noise of up to `harmless` need not be measured twice."""

    def __init__(self, runner: Runner, t_end: float, times: Array, harmless: float = 0) -> None:
        self._runner, self._t_end, self._times, self._harmless = runner, t_end, times, harmless
        self._noise, self._shadowed_growth = math.inf, 0.0
        if runner.reaction is not None:
            gamma = min(problem.gamma for problem in runner.components)
            with np.errstate(all="ignore"):
                runner.use(conserving(runner.reaction, runner.initial, t_end, gamma))

    def run(self, request: Request) -> Guarded:
        if self._runner.reaction is None or not self._times.any():
            return Guarded(self._march(request, Watchers()))
        with np.errstate(all="ignore"):
            values, watchers = self._clear_of_barriers(request)
            strain, trail, barriers = watchers
            assert trail is not None
            crossed_at = barriers.crossed_at if barriers else None
            result = Guarded(
                values,
                is_strained=strain is not None and not strain.is_resolved,
                crossing=None if crossed_at is None else crossings.crossing(crossed_at),
                path=path_poles(self._runner, trail),
            )
            hidden = growth.hidden_growth(result.path) if result.path else 0.0
            is_growth = hidden > _WORTH_A_SHADOW
            if result.is_strained or not (is_growth or rounding.has_cusp(self._runner, trail)):
                return result
            if self._noise > self._harmless or hidden > self._shadowed_growth + _NEW_SHADOW:
                self._noise = self._shadow_gap(request, values, watchers, hidden > _SATURATING)
                self._shadowed_growth = hidden
            doubt = rounding.amplification(self._runner, trail, is_growth)
            return result._replace(noise=self._noise, amplification=doubt)

    def _clear_of_barriers(self, request: Request) -> tuple[Array, Watchers]:
        """Run, and if a barrier may lie on the way, run again with every step checked."""
        runner = self._runner
        for checks_steps in (False, True):
            watchers = self._watchers(request, checks_steps)
            trail = watchers.trail
            assert trail is not None
            try:
                values = self._march(request, watchers)
            except ConvergenceError as failure:
                self._blame_rounding(trail, failure)
                if checks_steps or not crossings.meets_barrier(runner, trail, self._t_end, True):
                    raise
            else:
                if checks_steps or not crossings.meets_barrier(runner, trail, self._t_end, False):
                    break
        return values, watchers

    def _blame_rounding(self, trail: Trail, failure: ConvergenceError) -> None:
        path = path_poles(self._runner, trail)
        if path and growth.hidden_growth(path) > _FATAL:
            cause, remedy = rounding.amplification(self._runner, trail, is_growth=True)
            raise Amplified(f"the run failed because {cause}; {remedy}") from failure

    def _shadow_gap(self, request: Request, values: Array, own: Watchers, saturates: bool) -> float:
        watchers = self._watchers(request, own.barriers is not None)._replace(strain=None)
        trail, shadow_trail = own.trail, watchers.trail
        assert trail is not None
        assert shadow_trail is not None
        with self._runner.using(rounding.shaken(self._runner, trail)):
            try:
                shadow = self._march(request, watchers)
            except ConvergenceError:
                return distance(values, None)
        return max(distance(values, shadow), saturates * rounding.parting(trail, shadow_trail))

    def _watchers(self, request: Request, checks_steps: bool) -> Watchers:
        return Watchers(
            None if request.breaks is None else Strain(request.breaks),
            Trail(self._runner.initial, self._t_end),
            BarrierWatch() if checks_steps else None,
        )

    def _march(self, request: Request, watchers: Watchers) -> Array:
        effort = request.effort._replace(watchers=watchers)
        return self._runner.run(self._t_end, request.steps, self._times, request.data, effort)

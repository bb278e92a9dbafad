"""A run with all its guards, for `steps` and for `tol` alike."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastfk.control.guards import crossings, growth, rounding
from fastfk.control.guards.conservation import conserving
from fastfk.control.guards.doubts import Amplified, Doubt
from fastfk.control.guards.poles import PathPoles, path_poles
from fastfk.control.guards.waves import require_stable_path
from fastfk.control.model import Model
from fastfk.control.outcome import Outcome
from fastfk.control.runs import Request, Runner
from fastfk.marching.implicit.barriers import BarrierWatch
from fastfk.marching.implicit.task import Watchers
from fastfk.marching.signals import RunFailed
from fastfk.marching.watchers.jolts import Jolts
from fastfk.marching.watchers.prediction_gaps import GapSums, PredictionGaps
from fastfk.marching.watchers.trail import Trail
from fastfk.runtime.arrays import Array, distance
from fastfk.runtime.threads import Team

# In e-foldings of hidden growth.
_WORTH_A_SHADOW = 10  # rounding is then 5e-12
_NEW_SHADOW = 2  # more than at the last shadow, whose result otherwise stands
_FATAL = 25  # a run that fails after this much has failed for its rounding
_SATURATING = 29  # rounding may then be as large as the solution, as the count errs by a few


class Guarded(NamedTuple):
    """A result, and what each guard has found."""

    outcome: Outcome
    trail: Trail | None = None
    gaps: GapSums = GapSums()  # large if the dynamics are too fast for the steps
    crossing: Doubt | None = None
    path: PathPoles | None = None
    noise: float = 0.0  # the error that amplified rounding causes
    amplification: Doubt | None = None
    jolts: Jolts | None = None


class _Watched(NamedTuple):
    outcome: Outcome
    trail: Trail
    gaps: PredictionGaps | None
    barriers: BarrierWatch | None
    jolts: Jolts | None

    @property
    def unexamined(self) -> Guarded:
        sums = self.gaps.sums if self.gaps else GapSums()
        return Guarded(self.outcome, self.trail, sums, jolts=self.jolts)


class _MayHaveCrossed(Exception):
    """Before a checkpoint, a barrier has been found on the way."""


class Guards:
    """For the runs of one solve. A noise of up to `harmless` need not be measured twice."""

    def __init__(self, runner: Runner, harmless: float = 0, feels_jolts: bool = False) -> None:
        self._feels_jolts = feels_jolts
        balanced = conserving(runner.model, runner.t_end)
        self._runner = runner.with_reaction(balanced) if balanced else runner
        self._model, self._harmless = self._runner.model, harmless
        self._noise, self._shadowed_growth = math.inf, 0.0  # at the last shadow run

    def run(self, request: Request, breaks: Array | None = None) -> Guarded:
        """Whether the steps follow the dynamics is checked only if the `breaks` are given."""
        if self._model.reaction is None or not self._runner.takes_steps:
            return Guarded(self._runner.run(request, Watchers()))
        with np.errstate(all="ignore"):
            run = self._clear_of_barriers(request, breaks)
            if run.gaps and not (run.gaps.sums.are_trusted or run.barriers):
                require_stable_path(self._model, run.trail, None, request, self._runner.t_end)
                return run.unexamined
            crossing, path = self._examine(request, run.trail, run.barriers)
            result = run.unexamined._replace(crossing=crossing, path=path)
            return self._with_noise(result, request, run) if result.gaps.are_trusted else result

    def run_unexamined(self, request: Request, breaks: Array) -> Guarded:
        """For a result that is only compared with a later one, and is never returned."""
        if self._model.reaction is None or not self._runner.takes_steps:
            return self.run(request)
        with np.errstate(all="ignore"):
            run = self._clear_of_barriers(request, breaks, is_examined=False)
            require_stable_path(self._model, run.trail, None, request, self._runner.t_end)
        return run.unexamined

    def _clear_of_barriers(
        self, request: Request, breaks: Array | None, is_examined: bool = True
    ) -> _Watched:
        """Run, and if a barrier may lie on the way, run again with every step checked."""
        t_end, trail = self._runner.t_end, self._new_trail(request)
        try:
            run = self._watched(request, trail, breaks, None)
            with self._model_on_threads() as model:
                if not (is_examined and crossings.meets_barrier(model, trail, t_end, False)):
                    return run
        except _MayHaveCrossed:
            pass
        except Amplified:
            raise
        except RunFailed:
            if not crossings.meets_barrier(self._model, trail, t_end, has_failed=True):
                raise
        return self._watched(request, self._new_trail(request), breaks, BarrierWatch())

    def _watched(
        self, request: Request, trail: Trail, breaks: Array | None, barriers: BarrierWatch | None
    ) -> _Watched:
        gaps = None
        if breaks is not None:
            unknowns = self._model.initial.size
            gaps = PredictionGaps(breaks, self._model.epoch, unknowns, request.steps)
        jolts = Jolts(self._model.epoch) if self._feels_jolts else None
        doubt = partial(self._doubt_so_far, request, trail, barriers)
        if self._runner.pauses:
            self._runner.pauses.trail = trail
        try:
            outcome = self._runner.run(request, Watchers(gaps or jolts, trail, barriers), doubt)
        except RunFailed as failure:
            path = path_poles(self._model, trail)
            require_stable_path(self._model, trail, path, request, self._runner.t_end)
            if path and growth.hidden_growth(path) > _FATAL:
                cause, remedy = rounding.amplification(self._model, trail, is_growth=True)
                raise Amplified(f"the run failed because {cause}; {remedy}") from failure
            raise
        return _Watched(outcome, trail, gaps, barriers, jolts)

    def _doubt_so_far(
        self, request: Request, trail: Trail, barriers: BarrierWatch | None
    ) -> str | None:
        """A run that goes on from a checkpoint cannot examine the steps before it."""
        if not barriers and crossings.meets_barrier(self._model, trail, self._runner.t_end, False):
            raise _MayHaveCrossed
        crossing, path = self._examine(request, trail, barriers)
        doubt = crossing or growth.far_off(path, request.method.order)
        return str(doubt) if doubt else None

    def _examine(
        self, request: Request, trail: Trail, barriers: BarrierWatch | None
    ) -> tuple[Doubt | None, PathPoles | None]:
        with self._model_on_threads() as model:
            path = path_poles(model, trail)
            require_stable_path(model, trail, path, request, self._runner.t_end)
        crossed_at = barriers.crossed_at if barriers else None
        return None if crossed_at is None else crossings.crossing(crossed_at), path

    def _with_noise(self, result: Guarded, request: Request, run: _Watched) -> Guarded:
        hidden = growth.hidden_growth(result.path) if result.path else 0.0
        is_growth = hidden > _WORTH_A_SHADOW
        if not (is_growth or rounding.has_cusp(self._model, run.trail)):
            return result
        if self._noise > self._harmless or hidden > self._shadowed_growth + _NEW_SHADOW:
            self._noise = self._shadow_gap(request, run, hidden)
            # Steps that damp an oscillation damp the noise too, so later runs must look again.
            is_damped = growth.damped_oscillation(result.path, request.method.order)
            self._shadowed_growth = -math.inf if is_damped else hidden
        doubt = rounding.amplification(self._model, run.trail, is_growth)
        return result._replace(noise=self._noise, amplification=doubt)

    def _shadow_gap(self, request: Request, run: _Watched, hidden: float) -> float:
        is_growth, saturates = hidden > _WORTH_A_SHADOW, hidden > _SATURATING
        shaken = self._runner.with_reaction(rounding.shaken(self._model, run.trail, is_growth))
        trail, barriers = self._new_trail(request), BarrierWatch() if run.barriers else None
        try:
            shadow = replace(shaken, pauses=None).run(request, Watchers(None, trail, barriers))
        except RunFailed:
            return distance(run.outcome.values, None)
        parting = rounding.parting(run.trail, trail) if saturates else 0.0
        return max(distance(run.outcome.values, shadow.values), parting)

    @contextmanager
    def _model_on_threads(self) -> Iterator[Model]:
        """An examination calls the reaction a hundred times, so it gets the run's threads too."""
        assert self._model.reaction is not None
        with Team(self._runner.tally.team.size) as team:
            yield replace(self._model, reaction=self._model.reaction.on_team(team))

    def _new_trail(self, request: Request) -> Trail:
        initial = self._model.initial.astype(request.method.dtype)
        return Trail(initial, self._runner.t_end, self._model.epoch)

"""Fill in the saved times of one segment: a march, with the finer runs that it needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fastfk.control.data import Data
from fastfk.control.endings import correct_ending, rings_at_end
from fastfk.control.finer.compression import compress
from fastfk.control.finer.early_times import Zones, all_but_top, plan_zones, with_finer_runs
from fastfk.control.finer.effort import SETTLED_STEPS, Effort
from fastfk.control.finer.levels import lay_out
from fastfk.control.finer.nested_start import march_finer_levels
from fastfk.control.finer.projection import Projection, is_projectable, pays
from fastfk.control.keeping import Keeper
from fastfk.control.marches import Marches
from fastfk.errors import InputError
from fastfk.inputs.survey import Survey
from fastfk.marching.implicit.task import Handover, Watchers
from fastfk.marching.method import Run
from fastfk.marching.shields import is_ringing
from fastfk.marching.sink import Sink
from fastfk.problem import Problem
from fastfk.runtime.arrays import Array


@dataclass(frozen=True)
class Filling:
    """With a keeper, the march of the whole run comes last, so that it can pause with all known."""

    marches: Marches
    run: Run
    data: Data
    effort: Effort
    keeper: Keeper | None

    def fill(self, sink: Sink, watchers: Watchers) -> None:
        model = self.marches.model
        if model.reaction and self.run.method.keeps_order:
            self._from_nested_start(sink, watchers)
        elif model.reaction or (len(model.components) > 1 and not sink.keeps_fields):
            self._together(sink, watchers)
        elif self.keeper:
            self._side_by_side(sink, self.keeper)
        else:
            self._apart(sink)

    def _from_nested_start(self, sink: Sink, watchers: Watchers) -> None:
        run, model = self.run, self.marches.model
        initial = model.initial.astype(run.method.dtype)
        if not np.isfinite(model.first_rates(run.clock.tau, initial)).all():
            when = f"at t = {model.epoch:g}" if model.past else "for the initial data"
            raise InputError(f"reaction is NaN or infinite {when}; make it finite")
        earliest = sink.times.min(initial=run.clock.t_end)
        layout = lay_out(run, earliest, initial.size, self.marches.cheap_steps(run), self.effort)
        march = partial(self.marches.together, self.data, watchers)
        power = model.lowest_power(run.clock.t_end)
        start, later = march_finer_levels(march, layout, sink, power)
        march(layout.run, later, Handover(start), self.keeper)

    def _together(self, sink: Sink, watchers: Watchers) -> None:
        march = partial(self.marches.together, self.data, watchers, handover=Handover())
        zones = plan_zones(self.run, Survey(self.run.clock.t_end), self.effort)
        if self.keeper:
            march(self.run, all_but_top(march, self.run, sink, zones), keeper=self.keeper)
        else:
            with_finer_runs(march, self.run, sink, zones)

    def _side_by_side(self, sink: Sink, keeper: Keeper) -> None:
        model, surveys, sinks = self.marches.model, [], []
        for problem, survey, part in zip(
            model.components, self.data.sources, sink.parts(len(model.components)), strict=True
        ):
            own = part if part is sink else part.blank()
            survey, later = self._before_top(problem, survey, own)
            if own is not part:
                part.put(own.table)
            surveys.append(survey)
            sinks.append(later if own is part else part.where(later.rows))
        zones = [self._zones(own, sink) for own in self.data.sources]
        correct_ending(self.marches, self.run, zones, keeper)
        self.marches.side_by_side(surveys, self.run, sinks, keeper)

    def _before_top(self, problem: Problem, survey: Survey, sink: Sink) -> tuple[Survey, Sink]:
        """What is left for the one march that is kept. It has shields unless its end would ring."""
        (clock, method), zones = self.run, self._zones(survey, sink)
        march = partial(self.marches.linear, problem, survey, zones.breaks)
        later = all_but_top(march, self.run, sink, zones)
        rings = is_ringing(survey, clock, method.order, later.times, zones.breaks)
        end_rings = rings_at_end(survey, self.run, zones)
        if len(others := later.where(rings != end_rings)):
            own = others.blank() if sink.keeps_fields else others
            march(self.run, own)
            if own is not others:
                others.add(own.table)
        kept = replace(survey, allows_shields=False) if end_rings else survey
        return kept, later.where(rings == end_rings)

    def _apart(self, sink: Sink) -> None:
        model = self.marches.model
        parts = sink.parts(len(model.components))
        for c, (problem, survey, part) in enumerate(
            zip(model.components, self.data.sources, parts, strict=True)
        ):
            fill = partial(self._linear, survey)
            if self._project(c, fill, part):
                continue
            own = part if part is sink else part.blank()
            if self.marches.resources.compress and sink.keeps_fields:
                compress(fill, problem, self.run.clock.steps, own)
            else:
                fill(problem, own)
            if own is not part:
                part.put(own.table)

    def _project(self, c: int, fill: Callable[[Problem, Sink], None], sink: Sink) -> bool:
        """Whether this component has been solved on a projected operator."""
        model, resources = self.marches.model, self.marches.resources
        problem, (clock, method) = model.components[c], self.run
        if not (resources.compress and is_projectable(problem)):
            return False
        finer_runs = math.log(max(SETTLED_STEPS * clock.tau / sink.times.min(), 1), 4) * (
            sink.times.min() < clock.t_end
        )
        if not (
            self.effort.is_controlled
            or pays(problem, clock.steps, 1 + finer_runs * method.keeps_order)
        ):
            return False
        if c not in model.projections:
            model.projections[c] = Projection(problem, resources.slack)

        def compute(modes: Problem) -> Array:
            values = Sink.new(sink.times, modes.initial_values.size, sink.dtype)
            fill(modes, values)
            return values.table

        if projected := model.projections[c].solve(compute):
            projected.put_into(sink)
        return projected is not None

    def _linear(self, survey: Survey, problem: Problem, sink: Sink) -> None:
        zones = self._zones(survey, sink)
        march = partial(self.marches.linear, problem, survey, zones.breaks)
        with_finer_runs(march, self.run, sink, zones)

    def _zones(self, survey: Survey, sink: Sink) -> Zones:
        """What has been observed cannot be corrected afterwards."""
        return plan_zones(
            self.run, survey if sink.keeps_fields else Survey(survey.t_end), self.effort
        )

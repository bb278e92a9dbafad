"""Choose the march for one clock, plan its memory and threads, and drive it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastfk.control.data import Data
from fastfk.control.model import Model
from fastfk.control.planning import Plan, Resources, plan_modes, plan_nodes
from fastfk.inputs.survey import Survey
from fastfk.marching.driver import March, drive
from fastfk.marching.implicit.task import Handover, Start, Task, Watchers
from fastfk.marching.method import Run
from fastfk.marching.modes.march import Modes
from fastfk.marching.nodes.march import NodeMarch
from fastfk.marching.recording import Recording
from fastfk.marching.scheme import Scheme
from fastfk.marching.shields import is_ringing
from fastfk.marching.sink import Sink
from fastfk.marching.window.block import longest_block
from fastfk.marching.window.march import WindowMarch, suits_windows
from fastfk.operators.resolvent import is_diagonalised
from fastfk.problem import Problem
from fastfk.runtime.arrays import Array
from fastfk.runtime.progress import Progress
from fastfk.runtime.threads import Team

_CHEAP_NODE_STEPS = 128


class Tally:
    """The work of one solve, for its bar and its `Stats`. It decides nothing."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self.points = progress, 0
        # Of the longest march behind the latest result.
        self._steps, self.history, self.team = 0, "none", Team(1)

    def begin_result(self) -> None:
        self._steps = 0

    def begin_march(self, plan: Plan, steps: int, unknowns: int) -> Team:
        team = Team(plan.workers, reserved=plan.total_bytes)
        self.points += steps * unknowns
        self.progress.begin(f"{steps:,} steps", steps * unknowns)
        if steps >= self._steps:
            self._steps, self.history, self.team = steps, plan.history, team
        return team


class _Unknowns(NamedTuple):
    """Those that one march takes together."""

    problems: Sequence[Problem]
    data: Data
    watchers: Watchers = Watchers()


@dataclass(frozen=True)
class Marches:
    """Both methods fill a sink. Times that ring take a second march: see `marching/shields.py`."""

    model: Model
    resources: Resources
    tally: Tally

    def linear(self, problem: Problem, survey: Survey, zones: Array, run: Run, sink: Sink) -> None:
        """One component with no reaction. `zones` are the steps redone after each break."""
        data = Data([survey], survey)
        rings = is_ringing(survey, run.clock, run.method.order, sink.times, zones)
        if rings.any():
            self._one_component(problem, data.unshielded(), run, sink.where(rings))
            sink = sink.where(~rings)
        if len(sink):
            self._one_component(problem, data, run, sink)

    def reacting(
        self, data: Data, watchers: Watchers, run: Run, sink: Sink, handover: Handover
    ) -> Start:
        """All components, with the reaction."""
        problems, rings = self.model.components, np.zeros(len(sink), bool)
        for survey in data.sources if len(data.merged.breaks) else ():
            rings |= is_ringing(survey, run.clock, run.method.order, sink.times, np.empty(0))
        if len(data.merged.breaks) and rings.any():
            unshielded = _Unknowns(problems, data.unshielded(), watchers)
            if rings.all() and not handover.keeps:
                return self._together(unshielded, run, sink, handover)
            unwatched = unshielded._replace(watchers=Watchers(barriers=watchers.barriers))
            self._together(unwatched, run, sink.where(rings), Handover(handover.start))
            sink = sink.where(~rings)
        return self._together(_Unknowns(problems, data, watchers), run, sink, handover)

    def cheap_steps(self, run: Run) -> int:
        """With a reaction, about as many as cost what setting up a march or two does."""
        model, dtype = self.model, run.method.dtype
        if not suits_windows(model.components, dtype, run.clock.t_end):
            return _CHEAP_NODE_STEPS
        assert model.calls is not None
        takes_blocks = model.calls.takes_blocks(run.clock.tau, model.initial.astype(dtype).ravel())
        return longest_block(model.initial.size, dtype) if takes_blocks else 0

    def _one_component(self, problem: Problem, data: Data, run: Run, sink: Sink) -> None:
        if problem.sigma_values.ndim or not is_diagonalised(problem.operator):
            self._together(_Unknowns([problem], data), run, sink, Handover())
            return
        scheme = Scheme(problem, run, data.merged)
        recording = Recording(sink, run.clock, run.method.order, data.merged)
        plan = plan_modes(scheme, self.resources)
        with self.tally.begin_march(plan, scheme.steps, scheme.columns) as team:
            modes = Modes(scheme, scheme.history(plan.history), plan.width, recording)
            modes.march(team, self.tally.progress)

    def _together(self, unknowns: _Unknowns, run: Run, sink: Sink, handover: Handover) -> Start:
        (problems, data, watchers), clock, calls = unknowns, run.clock, self.model.calls
        schemes = [Scheme(p, run, survey) for p, survey in zip(problems, data.sources, strict=True)]
        recording = Recording(sink, clock, run.method.order, data.merged)
        kept_steps = clock.steps * handover.keeps if calls else None
        plan = plan_nodes(schemes, self.resources, kept_steps)
        with self.tally.begin_march(plan, clock.steps, len(schemes) * schemes[0].columns) as team:
            task = Task(schemes, self.model.reaction, handover, watchers, team)
            if watchers.gaps:
                watchers.gaps.begin(run, task.given)
            march: March
            if calls and suits_windows(problems, run.method.dtype, clock.t_end):
                march = WindowMarch(task, plan.history, recording, calls)
            else:
                march = NodeMarch(task, plan.history, recording)
            drive(march, self.tally.progress)
        return task.handed_on(march.latest)

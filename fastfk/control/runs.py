"""Solve once with a given number of steps: pick the march, and the finer runs that it needs."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fastfk.control.finer.compression import compress
from fastfk.control.finer.early_times import SETTLED_STEPS, plan_zones, zoom
from fastfk.control.finer.nested_start import NestedStart, Start
from fastfk.control.planning import Plan, output_bytes, plan_modes, plan_nodes
from fastfk.errors import ConvergenceError, InputError
from fastfk.inputs.reactions import BlockCalls, Reaction
from fastfk.inputs.survey import LEAST_POWER, Survey, merge
from fastfk.marching.clock import Clock
from fastfk.marching.implicit.task import Task, Watchers
from fastfk.marching.modes.march import ModeMarch
from fastfk.marching.nodes.march import NodeMarch
from fastfk.marching.nodes.stability import Unstable
from fastfk.marching.recording import Recording, Saves
from fastfk.marching.scheme import ComplexData, Corrected, Run, Scheme
from fastfk.marching.shields import is_ringing
from fastfk.marching.window import march as window
from fastfk.operators.resolvent import is_diagonalised
from fastfk.problem import Problem
from fastfk.runtime import memory
from fastfk.runtime.arrays import Array
from fastfk.runtime.progress import Progress
from fastfk.runtime.threads import Team
from fastfk.system import Equations, value_shape

_KEPT_POINTS = 2**24  # of a reaction, handed from level to level

T = TypeVar("T")


class Data(NamedTuple):
    """What is known of the data over [0, t_end]."""

    sources: Sequence[Survey]  # for each component
    merged: Survey  # with the breaks of all

    def unshielded(self) -> "Data":
        surveys = [replace(each, allows_shields=False) for each in (*self.sources, self.merged)]
        return Data(surveys[:-1], surveys[-1])


class Effort(NamedTuple):
    """How the finer runs keep pace. Under `tol` they must improve with the run that they serve."""

    growth: float = 1.0  # of the fewest steps that they take
    is_controlled: bool = False
    watchers: Watchers = Watchers()


@dataclass
class Runner:
    equations: Equations
    order: int
    corrected: Corrected
    history: str
    workers: int
    progress: Progress
    compresses: bool
    points: int = 0

    def __post_init__(self) -> None:
        # Of the longest march behind the latest result.
        self.history_used, self.team = "none", Team(1)
        self.wanted_order = self.order
        self.components = self.equations.marched
        self.reaction = self.equations.reaction_term
        self.calls = None if self.reaction is None else BlockCalls(self.reaction)
        self.initial = np.array([problem.initial_values.ravel() for problem in self.components])
        others = (x for p in self.components for x in (p.sigma_values, p.source_terms.spaces))
        self.dtype: np.dtype[Any] = np.result_type(self.initial, *{x.dtype for x in others})

    @property
    def is_nested(self) -> bool:
        return self.reaction is not None and self.corrected is True and self.order > 1

    def use(self, reaction: Reaction) -> None:
        self.reaction, self.calls = reaction, BlockCalls(reaction)

    @contextmanager
    def using(self, reaction: Reaction) -> Iterator[None]:
        before = self.reaction, self.calls
        self.use(reaction)
        try:
            yield
        finally:
            self.reaction, self.calls = before

    def stably(self, run: Callable[[], T]) -> T:
        """run(), with the highest order up to the one asked for that proves stable."""
        self.order = self.wanted_order
        while True:
            try:
                return run()
            except Unstable as unstable:
                self.order = unstable.order
            if self.corrected == "paper":
                raise ConvergenceError(
                    f"order={self.wanted_order} is unstable for this operator with these steps; "
                    f"use order={self.order} or lower, or take more steps"
                )

    def run(self, t_end: float, steps: int, times: Array, data: Data, effort: Effort) -> Array:
        """The values at `times`, of shape (len(times), *shape)."""
        run = Run(Clock(t_end, float(steps), steps), self.order, self.corrected)
        self._largest = 0
        with np.errstate(all="ignore"):
            try:
                u = self._fill(run, times, data, effort)
            except ComplexData:
                self.dtype = np.dtype(complex)
                u = None  # leaving the handler frees the real arrays
            u = self._fill(run, times, data, effort) if u is None else u
        u[times == 0] = self.initial.ravel()
        return u.reshape(len(times), *value_shape(self.equations))

    def _fill(self, run: Run, times: Array, data: Data, effort: Effort) -> Array:
        count, columns = self.initial.shape
        is_apart = self.reaction is None and count > 1
        size = output_bytes(len(times), (count + is_apart) * columns, self.dtype.itemsize)
        memory.require(size, f"t_eval with {len(times)} times", "list fewer times in t_eval")
        u = np.zeros((len(times), count * columns), self.dtype)
        saves = Saves(times, u, np.arange(len(times))).where(times > 0)
        if len(saves.times) and self.reaction is not None:
            self._fill_coupled(run, saves, data, effort)
        else:
            for c, (problem, survey) in enumerate(zip(self.components, data.sources, strict=True)):
                own = saves._replace(out=np.zeros_like(u[:, :columns])) if is_apart else saves
                fill = partial(self._fill_linear, run, survey, effort)
                if self.compresses and len(own.times) and is_diagonalised(problem.operator):
                    compress(fill, problem, run.clock.steps, own)
                else:
                    fill(problem, own)
                if is_apart:
                    u[:, c * columns : (c + 1) * columns] = own.out
        return u

    def _fill_linear(
        self, run: Run, survey: Survey, effort: Effort, problem: Problem, saves: Saves
    ) -> None:
        data, zones = Data([survey], survey), plan_zones(run, survey, *effort[:2])

        def march(clock: Clock, saves: Saves) -> None:
            rings = is_ringing(survey, clock, run.order, saves.times, zones.breaks)
            own = run._replace(clock=clock)
            if rings.any():
                self._march_linear(problem, data.unshielded(), own, saves.where(rings))
                saves = saves.where(~rings)
            if len(saves.times):
                self._march_linear(problem, data, own, saves)

        zoom(march, run.clock, saves, zones)

    def _fill_coupled(self, run: Run, saves: Saves, data: Data, effort: Effort) -> None:
        march = partial(self._march_reacting, data, effort.watchers)
        if not self.is_nested:

            def plain(clock: Clock, saves: Saves) -> None:
                march(Run(clock, run.order, run.corrected), saves, None, False)

            zoom(plain, run.clock, saves, plan_zones(run, Survey(run.clock.t_end), *effort[:2]))
            return
        assert self.reaction is not None
        values = self.reaction(run.clock.tau / 2**20, self.initial.astype(self.dtype))
        if not np.isfinite(values).all():
            raise InputError("reaction is NaN or infinite for the initial data; make it finite")
        most = min(SETTLED_STEPS, max(SETTLED_STEPS // 3, _KEPT_POINTS // self.initial.size))
        if effort.is_controlled:
            # Or else an early time would be read with the same step in run after run.
            if saves.times.min() < run.clock.t_end / 2:
                most = max(most, math.isqrt(most * run.clock.steps // 2))
            most = max(most, run.clock.steps // 16)
        gamma = min(problem.gamma for problem in self.components)
        NestedStart(march, gamma, most, effort.growth)(run, saves)

    def _march_reacting(
        self, data: Data, watchers: Watchers, run: Run, saves: Saves, start: Start | None,
        keeps: bool,
    ) -> Start:  # fmt: skip
        march = partial(self._march_coupled, self.components)
        rings = np.zeros(len(saves.times), bool)
        for survey in data.sources if len(data.merged.breaks) else ():
            rings |= is_ringing(survey, run.clock, run.order, saves.times, np.empty(0))
        if rings.any():
            is_all = rings.all() and not keeps
            own = watchers if is_all else Watchers(barriers=watchers.barriers)
            result = march(data.unshielded(), own, run, saves.where(rings), start, False)
            if is_all:
                return result
            saves = saves.where(~rings)
        return march(data, watchers, run, saves, start, keeps)

    def _march_linear(self, problem: Problem, data: Data, run: Run, saves: Saves) -> None:
        clock, survey = run.clock, data.merged
        if problem.sigma_values.ndim or not is_diagonalised(problem.operator):
            self._march_coupled([problem], data, Watchers(), run, saves, None, False)
            return
        scheme = Scheme(problem, run, survey, self.dtype)
        recording = Recording(saves, clock, run.order, survey)
        plan = plan_modes(scheme, self.history, self.workers)
        with self._team(plan, clock.steps, scheme.columns) as team:
            march = ModeMarch(scheme, scheme.history(plan.history), plan.width, recording)
            march.run(team, self.progress)

    def _march_coupled(
        self, problems: Sequence[Problem], data: Data, watchers: Watchers,
        run: Run, saves: Saves, start: Start | None, keeps: bool,
    ) -> Start:  # fmt: skip
        pairs = zip(problems, data.sources, strict=True)
        schemes = [Scheme(problem, run, survey, self.dtype) for problem, survey in pairs]
        recording = Recording(saves, run.clock, run.order, data.merged)
        steps = run.clock.steps
        reacting = None if self.reaction is None else steps * keeps
        plan = plan_nodes(schemes, self.history, self.workers, reacting)
        with self._team(plan, steps, len(schemes) * schemes[0].columns) as team:
            task = Task(
                schemes, self.reaction, plan.history, recording, start, keeps, watchers, team,
                self.progress,
            )  # fmt: skip
            if watchers.strain:
                watchers.strain.begin(run, task.given)
            if self.calls and window.suits(problems, self.dtype, run.clock.t_end):
                return task.handed_on(window.WindowMarch(task, self.calls).run())
            return task.handed_on(NodeMarch(task).run())

    def _team(self, plan: Plan, steps: int, columns: int) -> Team:
        """Announce and count a march, and give it its threads."""
        self.points += steps * columns
        self.progress.begin(f"{steps:,} steps", steps * columns)
        team = Team(plan.workers, reserved=plan.total_bytes)
        if steps >= self._largest:
            self._largest, self.history_used, self.team = steps, plan.history, team
        return team


def examine(equations: Equations, t_end: float, samples: int, spare_points: int) -> Data:
    """Survey each source at `samples` times, or at more if they cost only `spare_points`."""
    named = np.array(equations.breaks)
    sources = [
        p.source_terms.survey(t_end, named, samples, spare_points).with_late_kinks()
        for p in equations.marched
    ]
    merged = merge(sources)
    if merged.start_power < LEAST_POWER:
        raise InputError(
            f"source grows like t^{merged.start_power - 1:.2g} towards t = 0, so it cannot be "
            f"integrated; it must be milder than t^{LEAST_POWER - 1:g}"
        )
    return Data(sources, merged)


def unexamined(equations: Equations, t_end: float) -> Data:
    return Data([Survey(t_end)] * len(equations.marched), Survey(t_end))

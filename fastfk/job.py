"""One checked call of `solve`: how it becomes a `Runner`, and an outcome a `Solution`."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfk.control.marches import Tally
from fastfk.control.model import Model
from fastfk.control.outcome import Outcome
from fastfk.control.planning import Resources
from fastfk.control.runs import Runner
from fastfk.history.past import Past
from fastfk.inputs.breaks import blur
from fastfk.inputs.observer import Observer
from fastfk.inputs.windows import Window
from fastfk.marching.method import Corrected, Method
from fastfk.runtime.arrays import Array
from fastfk.solution import Solution, Stats, describe_run, inside_of
from fastfk.state import State
from fastfk.system import Equations, System


@dataclass(frozen=True)
class Job:
    """Its times are the user's own."""

    problem: Equations
    model: Model  # from t = 0
    past: Past | None  # from which it goes on instead
    t_end: float
    times: Array
    order: int
    corrected: Corrected
    resources: Resources
    observer: Observer | None
    is_resumable: bool
    tally: Tally
    started: float  # by `time.perf_counter`

    @property
    def start(self) -> float:
        return self.past.time if self.past else 0.0

    def runner(self) -> Runner:
        model, start, times = self.model, self.start, self.times
        if self.past:
            window = Window(start, start + float(blur(start)), self.t_end)
            model = model.within(window, self.t_end - start, self.past)
            times = np.where(self.past.has_seen(times), 0, times - start)
        work = self.resources, self.tally, self.observer, self.is_resumable
        return Runner(model, self.t_end - start, times, *work)

    def method(self, runner: Runner) -> Method:
        return Method(self.order, self.corrected, runner.model.dtype)

    def solution(self, outcome: Outcome, **options: Any) -> Solution:
        """With these options among its metadata."""
        problem, used, tally = self.problem, outcome.method, self.tally
        operator, seconds = problem.components[0].operator, time.perf_counter() - self.started
        work = tally.history, tally.team.size, seconds, tally.points
        stats = Stats(outcome.steps, used.order, *work, nodes=outcome.nodes or operator.shape)
        metadata = describe_run(problem, t_end=self.t_end, corrected=used.corrected, **options)
        if used.order < self.order:
            metadata["order_lowered_from"] = self.order
        if self.past:
            metadata["t_start"] = self.start
        is_system = isinstance(problem, System) and not self.observer
        past = outcome.past
        if past and outcome.rows is None:  # its time is a sum of spans, and so rounded
            past = past._replace(time=self.t_end)
        return Solution(
            self.times if outcome.rows is None else self.times[outcome.rows],
            outcome.values,
            () if self.observer else operator.grid,
            outcome.error,
            stats,
            metadata,
            len(problem.components) if is_system else None,
            State.of(past, problem) if past else None,
            None if self.observer else inside_of(problem),
        )

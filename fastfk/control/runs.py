"""The result for one step count: a march, with the finer runs that it needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from fastfk.control.data import Data
from fastfk.control.finer.compression import compress
from fastfk.control.finer.early_times import plan_zones, with_finer_runs
from fastfk.control.finer.effort import Effort
from fastfk.control.finer.levels import lay_out
from fastfk.control.finer.nested_start import march_nested
from fastfk.control.marches import Marches, Tally
from fastfk.control.model import Model
from fastfk.control.planning import Resources, output_bytes
from fastfk.errors import ConvergenceError, InputError
from fastfk.inputs.reactions import Reaction
from fastfk.inputs.survey import Survey
from fastfk.marching.clock import Clock
from fastfk.marching.implicit.task import Handover, Watchers
from fastfk.marching.method import Method, Run
from fastfk.marching.signals import ComplexData, Unstable
from fastfk.marching.sink import Sink
from fastfk.operators.resolvent import is_diagonalised
from fastfk.problem import Problem
from fastfk.runtime import memory
from fastfk.runtime.arrays import Array
from fastfk.system import value_shape

Result = TypeVar("Result")


class Request(NamedTuple):
    """What may differ from one run of a solve to the next."""

    method: Method
    steps: int
    data: Data
    effort: Effort = Effort()


@dataclass(frozen=True)
class Runner:
    """What all the runs of a solve share."""

    model: Model
    t_end: float
    times: Array  # that are saved
    resources: Resources
    tally: Tally

    def with_reaction(self, reaction: Reaction) -> "Runner":
        return replace(self, model=self.model.with_reaction(reaction))

    def run(self, request: Request, watchers: Watchers) -> Array:
        """The values at `times`, of shape (len(times), *shape)."""
        model, dtype = self.model, request.method.dtype
        run = Run(Clock(self.t_end, float(request.steps), request.steps), request.method)
        self._require_room(dtype.itemsize)
        self.tally.begin_result()
        result = Sink.new(self.times, model.initial.size, dtype)
        result.where(self.times == 0).put(model.initial.ravel())
        later = result.where(self.times > 0)
        with np.errstate(all="ignore"):
            if len(later) and model.reaction:
                self._fill_reacting(run, request, watchers, later)
            elif len(later):
                self._fill_each_component(run, request, later)
        return result.table.reshape(len(self.times), *value_shape(model.equations))

    @property
    def _marches(self) -> Marches:
        return Marches(self.model, self.resources, self.tally)

    def _require_room(self, itemsize: int) -> None:
        count, columns = self.model.initial.shape
        spare = self.model.reaction is None and count > 1  # for the component in progress
        size = output_bytes(len(self.times), (count + spare) * columns, itemsize)
        memory.require(size, f"t_eval with {len(self.times)} times", "list fewer times in t_eval")

    def _fill_each_component(self, run: Run, request: Request, sink: Sink) -> None:
        count, columns = self.model.initial.shape
        for c, problem in enumerate(self.model.components):
            own = sink.blank(columns) if count > 1 else sink
            fill = partial(self._fill_linear, run, request.data.sources[c], request.effort)
            if self.resources.compress and is_diagonalised(problem.operator):
                compress(fill, problem, run.clock.steps, own)
            else:
                fill(problem, own)
            if count > 1:
                sink.put(own.table, slice(c * columns, (c + 1) * columns))

    def _fill_linear(
        self, run: Run, survey: Survey, effort: Effort, problem: Problem, sink: Sink
    ) -> None:
        zones = plan_zones(run, survey, effort)
        march = partial(self._marches.linear, problem, survey, zones.breaks)
        with_finer_runs(march, run, sink, zones)

    def _fill_reacting(self, run: Run, request: Request, watchers: Watchers, sink: Sink) -> None:
        march = partial(self._marches.reacting, request.data, watchers)
        if not run.method.keeps_order:
            zones = plan_zones(run, Survey(self.t_end), request.effort)
            with_finer_runs(partial(march, handover=Handover()), run, sink, zones)
            return
        initial = self.model.initial.astype(run.method.dtype)
        if not np.isfinite(self.model.first_rates(run.clock.tau, initial)).all():
            raise InputError("reaction is NaN or infinite for the initial data; make it finite")
        cheap_steps = self._marches.cheap_steps(run)
        layout = lay_out(run, sink.times.min(), initial.size, cheap_steps, request.effort)
        march_nested(march, layout, sink, self.model.lowest_power(self.t_end))


def adapting(wanted: Method, compute: Callable[[Method], Result]) -> tuple[Result, Method]:
    """compute(method), and that method: complex if need be, and of an order that proves stable."""
    method = wanted
    while True:
        try:
            return compute(method), method
        except ComplexData:
            method = method._replace(dtype=np.dtype(complex))
        except Unstable as unstable:
            method = method._replace(order=unstable.order)
        if method.corrected == "paper" and method.order < wanted.order:
            raise ConvergenceError(
                f"order={wanted.order} is unstable for this problem with these steps; "
                f"use order={method.order} or lower, or take more steps"
            )

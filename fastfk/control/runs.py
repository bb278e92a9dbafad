"""The result for one step count: its segments, one after another."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from fastfk.control.data import Data
from fastfk.control.filling import Filling
from fastfk.control.finer.compression import is_compressible
from fastfk.control.finer.effort import Effort
from fastfk.control.finer.projection import is_projectable
from fastfk.control.keeping import Keeper, Pauses, Stop
from fastfk.control.marches import Marches, Tally
from fastfk.control.model import Model
from fastfk.control.outcome import Outcome
from fastfk.control.planning import Resources, output_bytes
from fastfk.control.segments import Allowance, Segment, owners, share
from fastfk.errors import ConvergenceError
from fastfk.inputs.observer import Observer
from fastfk.inputs.reactions import Reaction
from fastfk.marching.clock import Clock
from fastfk.marching.implicit.task import Watchers
from fastfk.marching.method import Method, Run
from fastfk.marching.signals import ComplexData, Unstable
from fastfk.marching.sink import ObservedSink, Sink
from fastfk.runtime import memory
from fastfk.runtime.arrays import Array, ceil_div
from fastfk.system import value_shape

Result = TypeVar("Result")

_HELD_BYTES = 2**27  # of fields that wait to be observed
# With more steps for each time, and more modes, `compress` saves more than its batches cost.
_BATCHED_STEPS, _BATCHED_MODES = 64, 2**12


class Request(NamedTuple):
    """What may differ from one run of a solve to the next."""

    method: Method
    steps: int
    data: Data
    effort: Effort = Effort()

    @property
    def longest_step(self) -> float:
        segments = self.data.segments
        return max(s.span / n for s, n in zip(segments, share(segments, self.steps), strict=True))


@dataclass(frozen=True)
class Runner:
    """What all the runs of a solve share. Its times count from the model's epoch."""

    model: Model
    t_end: float
    times: Array  # that are saved
    resources: Resources
    tally: Tally
    observer: Observer | None = None
    is_resumable: bool = False
    pauses: Pauses | None = None

    def with_reaction(self, reaction: Reaction) -> "Runner":
        return replace(self, model=self.model.with_reaction(reaction))

    @property
    def takes_steps(self) -> bool:
        return self.is_resumable or bool(self.times.any())

    @property
    def is_streamed(self) -> bool:
        """Whether the fields are too many to be held until they are observed."""
        return bool(self.observer) and len(self.times) * self.model.initial.nbytes > _HELD_BYTES

    def cut(self, data: Data, method: Method, allowance: Allowance) -> Data:
        """Into segments, if that is needed. A plain linear run does without, to compress."""
        model = self.model
        is_projected = self.resources.compress and [*map(is_projectable, model.components)] == [
            True
        ]
        is_plain = not (model.reaction or self.is_resumable or self.pauses) and (
            is_projected or not self.is_streamed
        )
        return data if is_plain or not method.keeps_order else data.cut(self.model, allowance)

    def run(
        self, request: Request, watchers: Watchers, doubt: Callable[[], str | None] = lambda: None
    ) -> Outcome:
        """With the values at `times`. doubt() examines the run so far, before each checkpoint."""
        if self._is_batched(request):
            return self._in_batches(request, watchers)
        sink = self._new_sink(request.method.dtype)
        self.tally.begin_result()
        if self.pauses:
            self.pauses.follow(partial(self._outcome_at, request.method, sink, doubt))
        with np.errstate(all="ignore"):
            sink.where(self.times == 0).put(self.model.initial.ravel())
            keeper = None
            for filling, own in self._segments(request, sink.where(self.times > 0)):
                filling.fill(own, watchers)
                keeper = filling.keeper
            past = keeper.past if keeper and self.is_resumable else None
            return Outcome(
                self._values(sink, slice(None)), request.method, request.steps, past=past
            )

    def _segments(self, request: Request, sink: Sink) -> Iterator[tuple[Filling, Sink]]:
        """As far as any are needed. Each must be filled before the next is asked for."""
        segments, past = request.data.segments, None
        counts, sinks = share(segments, request.steps), self._divided(segments, sink)
        for i, (segment, steps, own) in enumerate(zip(segments, counts, sinks, strict=False)):
            model = self.model.within(segment.window, segment.span, past)
            run = Run(Clock(segment.span, float(steps), steps, epoch=model.epoch), request.method)
            data, keeper, later_steps = (
                request.data.of(segment),
                None,
                sum(counts[i + 1 : len(sinks)]),
            )
            if later_steps or self.is_resumable or self.pauses:
                keeper = Keeper(model, data.merged, self.pauses, later_steps)
            if self.pauses and data.ringing(run, np.append(own.times, segment.span)).any():
                data = data.unshielded()  # as a second march would have no checkpoints
            marches = Marches(model, self.resources, self.tally)
            yield Filling(marches, run, data, request.effort, keeper), own
            past = keeper.past if keeper else None

    def _divided(self, segments: Sequence[Segment], sink: Sink) -> list[Sink]:
        if len(segments) == 1:
            return [sink] if self.takes_steps else []
        indices = owners(segments, sink.times, self.model.epoch)
        needed = segments if self.is_resumable else segments[: indices.max(initial=-1) + 1]
        return [sink.where(indices == i).within(s.start, s.span) for i, s in enumerate(needed)]

    def _new_sink(self, dtype: np.dtype) -> Sink:
        if self.observer and self.is_streamed:
            return ObservedSink.observing(self.times, self.observer, dtype)
        count, columns = self.model.initial.shape
        spare = self.model.reaction is None and count > 1  # for the component in progress
        size = output_bytes(len(self.times), (count + spare) * columns, dtype.itemsize)
        memory.require(size, f"t_eval with {len(self.times)} times", "list fewer times in t_eval")
        return Sink.new(self.times, self.model.initial.size, dtype)

    def _values(self, sink: Sink, rows: Array | slice) -> Array:
        table = sink.table[rows]
        if not sink.keeps_fields:
            return np.array(table.tolist())
        if self.observer:
            return self.observer.table(table)
        return table.reshape(len(table), *value_shape(self.model.equations))

    def _outcome_at(
        self, method: Method, sink: Sink, doubt: Callable[[], str | None], stop: Stop
    ) -> Outcome:
        rows = np.flatnonzero(stop.past.has_seen(self.model.epoch + self.times))
        values = self._values(sink, rows)
        return Outcome(values, method, stop.steps_left, past=stop.past, rows=rows, doubt=doubt())

    def _is_batched(self, request: Request) -> bool:
        model = self.model
        return (
            self.is_streamed
            and len(self.times) > 1
            and not (model.reaction or self.is_resumable or self.pauses)
            and self.resources.compress
            and request.steps >= _BATCHED_STEPS * len(self.times)
            and model.initial.shape[1] >= _BATCHED_MODES
            and all(map(is_compressible, model.components))
        )

    def _in_batches(self, request: Request, watchers: Watchers) -> Outcome:
        """A run for each group of times whose fields can be held."""
        assert self.observer is not None
        count = ceil_div(len(self.times) * self.model.initial.nbytes, _HELD_BYTES)
        uncut, order = request._replace(data=request.data.uncut()), self.times.argsort()
        runners = (
            replace(self, times=self.times[rows], observer=None)
            for rows in np.array_split(order, min(count, len(order)))
        )
        tables = [self.observer.table(each.run(uncut, watchers).values) for each in runners]
        return Outcome(np.concatenate(tables)[order.argsort()], request.method, request.steps)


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

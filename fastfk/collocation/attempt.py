"""One pass over the whole time: a leading run, and a following one close behind it."""


import numpy as np

from fastfk.collocation.allowance import new_allowance
from fastfk.collocation.comparison import Comparison
from fastfk.collocation.controller import Course, new_controller
from fastfk.collocation.forcing import Forcing
from fastfk.collocation.grid.operators import Operators
from fastfk.collocation.grid.run import GridRun
from fastfk.collocation.guards import PathGuard
from fastfk.collocation.past import EXACT, Lattice, new_memory, past_of
from fastfk.collocation.pieces import Pieces
from fastfk.collocation.run import Run, Setup
from fastfk.collocation.small.run import SmallRun
from fastfk.collocation.task import Effort, Task
from fastfk.collocation.visited import Visited
from fastfk.history.past import Past
from fastfk.runtime.arrays import Array

MOST_STEPS = 2**22
_LOCAL_SHARE = 0.5  # of the tolerance, for the last coefficients of a leading step
_OF_EXCURSION = 1e-3
_OVERREACH = 1e-3  # of an attempt's precision. Beyond it, more stages are cheaper than more steps
# Of the local error that is allowed: what the iteration may leave, and the exponentials.
_LEADING_GOAL, _FOLLOWING_GOAL = 2e-2, 2e-3
_LEADING_LATTICE, _FOLLOWING_LATTICE = 1e-1, 1e-3
_PROGRESS_UNITS = 10**6
_SHORT = 1e-6  # of the time since a break. Shorter steps may be closing in on a blow-up
_PACE_STEPS = 2048  # over which the pace is judged


class MixedTimes(Exception):
    """A reaction that was called for many times at once has turned out to mix them."""


class Attempt:
    def __init__(self, task: Task, course: Course, effort: Effort) -> None:
        self.task, self.course, self.effort = task, course, effort
        self.stages, self._precision = effort.stages(task), effort.precision(task)
        self._operators = None if effort.is_small(task) else Operators(task.model)
        self._forcing = Forcing(task.model, course, effort.dtype)
        self.leader = self._new_run(self.stages[0], _LEADING_GOAL, _LEADING_LATTICE, True)
        self.follower = self._new_run(self.stages[1], _FOLLOWING_GOAL, _FOLLOWING_LATTICE, False)
        self.comparison = Comparison(task, course, self.leader.position.values.copy())
        self.visited = Visited(self.leader.position, task.model.epoch)
        self.is_followed, self.is_crawling, self.count = True, False, 0
        self._mark = 0, 0.0, 0.0  # the count and time at which the pace was last judged, and that
        self.latest: Pieces | None = None  # of the leader
        self.worst_local = self.size_before_end = 0.0

    @property
    def time(self) -> float:
        """That the leader has reached."""
        return float(self.leader.setup.controller.state["time"][0])

    @property
    def is_finished(self) -> bool:
        return bool(self.leader.setup.controller.state["segment"][0] == len(self.course.kinds))

    def run(self) -> None:
        """The leader goes on alone if the follower fails, to tell a blow-up from a loose attempt."""
        task, controller = self.task, self.leader.setup.controller
        guard = PathGuard(task.model, controller, self._operators, self.effort.watches_barriers)
        task.progress.begin("steps", _PROGRESS_UNITS)
        while not (self.is_finished or self.is_crawling):
            before, leading = self.time, self.leader.lead(guard)
            if not len(leading.steps):
                return
            self._note(leading)
            self._follow(leading, self.leader.setup.allowance.settled)
            shares = np.array([before, self.time]) * (_PROGRESS_UNITS / task.t_end)
            task.progress.advance(int(shares[1]) - int(shares[0]))

    def past(self, run: Run, time: float) -> Past:
        rates = self._lattice(1.0).rates
        return past_of(run.memory, self.task.model, rates, time, run.position.values)

    def _follow(self, leading: Pieces, excursions: Array) -> None:
        if self.is_followed:
            following = self.follower.follow(*leading)
            self.is_followed = len(following.steps) == len(leading.steps)
            if done := len(following.steps):
                self.comparison.add(Pieces(*(x[:done] for x in leading)), following, excursions)

    def _note(self, leading: Pieces) -> None:
        self.latest, self.count = leading, self.count + len(leading.steps)
        self.worst_local = max(self.worst_local, float(leading.steps["error"].max()))
        self.visited.note(leading)
        if not self.leader.confirm_calls(leading):
            raise MixedTimes
        is_long = leading.steps["length"] > _SHORT * leading.steps["age"]
        for last in np.flatnonzero(is_long)[-1:]:
            self.size_before_end = float(abs(leading.coefficients[last].sum(axis=0)).max())
        count, time, pace = self._mark
        if self.count >= count + _PACE_STEPS:
            latest = (self.time - time) / (self.count - count)
            is_hopeless = self.task.t_end - self.time > latest * (MOST_STEPS - self.count)
            self.is_crawling = is_hopeless and 0 < pace and latest < 1.2 * pace
            self._mark = self.count, self.time, latest if is_hopeless else 0.0

    def _lattice(self, share: float) -> Lattice:
        task, course = self.task, self.course
        accuracy = max(share * self._precision, EXACT) if self._operators else EXACT
        earliest = min(course.saved[0], course.dense_after, course.breaks[1])
        return Lattice.of(task.model, task.t_end, earliest, accuracy, task.keeps_past)

    def _new_run(self, stages: int, goal: float, lattice_share: float, is_leading: bool) -> Run:
        task, model, dtype = self.task, self.task.model, self.effort.dtype
        values, share = model.initial.astype(dtype).ravel(), _LOCAL_SHARE * self.effort.tightening
        order = min(1.0, max(problem.memory_kernel.highest_order for problem in model.components))
        opening = self._precision ** (1 / (1 + order)) if order < 1 else self._precision**0.25
        setup = Setup(
            model,
            self._forcing,
            new_controller(self.course, stages, order, opening),
            new_memory(model, model.past, self._lattice(lattice_share), stages, dtype),
            new_allowance(
                share * task.absolute,
                share * task.tolerance.relative,
                _OVERREACH * self._precision,
                _OF_EXCURSION * self.effort.tightening,
                values,
            ),
            values,
            goal,
            is_shaken=is_leading,
        )
        return GridRun(setup, self._operators) if self._operators else SmallRun(setup)

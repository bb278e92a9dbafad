"""Meet one tolerance in time and space.

The steps are chosen on the first grid, and the finer grids take the same ones. Their errors in time
are then alike, so their differences show space alone. The last grid has its steps checked again.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastfk.control.model import Model
from fastfk.control.outcome import Outcome
from fastfk.control.runs import Runner
from fastfk.control.tolerance import Controlled, repeat, solve_to_tolerance
from fastfk.errors import ConvergenceError
from fastfk.marching.method import Method
from fastfk.marching.signals import RunFailed
from fastfk.operators.fokker_planck import FokkerPlanck
from fastfk.operators.regridding import Box, Grid
from fastfk.runtime import memory
from fastfk.runtime.arrays import Array, distance
from fastfk.space.equations import Family
from fastfk.space.grids import Effort
from fastfk.space.ladder import Readings, Result
from fastfk.space.reading import Reader
from fastfk.space.refinement import Subject, out_of_reach_in_time, refine_in_space
from fastfk.system import value_shape

_SPACE, _TIME = 0.5, 0.4  # shares of tol. The rest is for reusing a coarser grid's check in time
_OTHER_DYNAMICS = 1e-3  # of the result. Steps that are off by more say nothing of space
_COPIES = 32  # of the result, that the trends hold


class _Checked(NamedTuple):
    """A grid on which the error in time is known."""

    grid: Grid
    run: Controlled
    readings: Readings


def solve_in_space_too(runner: Runner, method: Method, tol: float, most_steps: int) -> Outcome:
    equations, is_later = runner.model.equations, runner.times > 0
    family = Family(equations, runner.t_end, tol)
    if not is_later.any():
        return solve_to_tolerance(runner, method, tol, most_steps).outcome
    size = _COPIES * len(runner.times) * runner.model.initial.nbytes
    memory.require(
        size, f"refine=True with {len(runner.times)} times", "list fewer times in t_eval"
    )
    runs = _Runs(family, replace(runner, times=runner.times[is_later]), method, tol, most_steps)
    has_drift = any(isinstance(each.operator, FokkerPlanck) for each in equations.components)
    effort, box = Effort(family.is_modal, has_drift), family.box
    subject = Subject(runs.compute, family.box_on, family.bases, family.fields, effort, box.nodes)
    outcome = None
    while outcome is None:
        outcome = runs.checked_in_time(refine_in_space(subject, tol, _SPACE))
    values = np.empty((len(is_later), *runner.model.initial.shape), outcome.values.dtype)
    values[is_later] = outcome.values.reshape(-1, *values.shape[1:])
    values[~is_later] = runner.model.initial
    return outcome._replace(values=values.reshape(-1, *value_shape(equations)))


class _Runs:
    def __init__(
        self, family: Family, runner: Runner, method: Method, tol: float, most_steps: int
    ) -> None:
        self._family, self._runner, self._method = family, runner, method
        self._tol, self._most_steps = tol, most_steps
        self._reader = Reader(family.box.nodes, tol)
        self._checked: _Checked | None = None
        self._latest: dict[Grid, Readings] = {}

    def compute(self, grid: Grid) -> Readings:
        runner, boxes = self._on(grid)
        values = repeat(runner, self._checked.run) if self._checked else None
        readings = self._check(grid, runner, boxes) if values is None else self._read(boxes, values)
        self._latest = {grid: readings}
        return readings

    def checked_in_time(self, result: Result) -> Outcome | None:
        """None if the steps behind it were far too few. The next search has better ones."""
        assert self._checked is not None
        values, gap = result.values, 0.0
        if result.grid != self._checked.grid:
            unchecked = self._latest[result.grid].values[result.way]
            gap = distance(unchecked, self._checked.readings.values[result.way])
            if gap > (1 - _SPACE - _TIME) * self._tol:
                try:
                    checked = self._check(result.grid, *self._on(result.grid)).values[result.way]
                except ConvergenceError as failure:
                    raise out_of_reach_in_time(self._tol, result.grid, failure) from None
                if distance(checked, unchecked) > max(
                    _OTHER_DYNAMICS * distance(checked, None), self._tol
                ):
                    return None
                values, gap = values + (checked - unchecked), 0.0
        outcome = self._checked.run.outcome
        assert outcome.error is not None
        error = result.error + outcome.error + gap
        return outcome._replace(values=values, error=error, nodes=result.grid.shape)

    def _on(self, grid: Grid) -> tuple[Runner, list[Box]]:
        equations, boxes = self._family.on(grid)
        return replace(self._runner, model=Model.of(equations)), boxes

    def _check(self, grid: Grid, runner: Runner, boxes: list[Box]) -> Readings:
        method = self._method._replace(dtype=runner.model.dtype)
        try:
            # If this grid fails, the next may not.
            run = solve_to_tolerance(
                runner, method, _TIME * self._tol, self._most_steps, is_patient=False
            )
        except RunFailed as failure:
            raise ConvergenceError(str(failure)) from None
        readings = self._read(boxes, run.outcome.values)
        self._checked = _Checked(
            grid, run._replace(outcome=run.outcome._replace(values=np.empty(0))), readings
        )
        return readings

    def _read(self, boxes: list[Box], values: Array) -> Readings:
        return self._reader(boxes, values.reshape(len(values), len(boxes), *boxes[0].grid.shape))

"""What an attempt has found, in the user's own times."""

from typing import NamedTuple

import numpy as np

from fastfk.collocation.attempt import Attempt
from fastfk.collocation.comparison import listed
from fastfk.collocation.pieces import Pieces
from fastfk.collocation.steps import Origin, Steps
from fastfk.history.past import Past
from fastfk.inputs.survey import Survey
from fastfk.runtime.arrays import Array


class Result(NamedTuple):
    values: Array  # by time and unknown, or as observed
    times: Array | None  # unless they are those that were asked for
    steps: Steps
    error: float | None
    points: int
    coefficients: Array | None  # of a dense result
    past: Past | None


def result_of(attempt: Attempt, points: int, survey: Survey, is_partial: bool = False) -> Result | None:
    task, comparison, epoch = attempt.task, attempt.comparison, attempt.task.model.epoch
    count = comparison.reached.steps if is_partial else None
    if count == 0:
        return None
    records, coefficients = (each[:count] for each in Pieces.joined(comparison.pieces))
    ends = epoch + np.append(0, records["end"][listed(records, attempt.course)])
    tol, size = float(task.absolute.min()), float(comparison.sizes.max())
    steps = Steps(ends, records, Origin(attempt.stages[1], tol, task.tolerance.relative, size))
    coefficients = coefficients if task.is_dense else None
    if not is_partial:
        past = attempt.past(attempt.follower, task.t_end) if task.keeps_past else None
        times = ends if task.times is None else None
        return Result(comparison.values(), times, steps, comparison.error, points, coefficients, past)
    last, (_, value, error) = epoch + records["end"][-1], comparison.reached
    times = ends if task.times is None else epoch + np.sort(task.times)
    times = times[times < last]
    rows = np.concatenate(comparison.rows)[: len(times)]
    values = np.concatenate([rows, [task.observer(value) if task.observer else value]])
    return Result(values, np.append(times, last), steps, error, points, coefficients, None)

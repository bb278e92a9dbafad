"""How hard one attempt tries: its precision, and the stages that suit that."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from fastfk.collocation.allowance import EPSILON
from fastfk.collocation.small.modes import suits_modes
from fastfk.collocation.small.run import MOST_REALS
from fastfk.collocation.tableau import MOST_STAGES
from fastfk.collocation.task import Task
from fastfk.operators.diagonal import DiagonalOperator
from fastfk.runtime.arrays import Array

_FEWEST_DIGITS, _MOST_DIGITS = 3.0, 15.0
_USUAL_DIGITS = 8  # that are taken to be asked for, if the data give no hint of the size
_ROW_DIGITS = 3  # more, as the coefficients fall only slowly after a kink
_MOST_LEADING = 12
_NEWTON_ROWS = 120  # beyond which its matrix costs more than more stages save
_DENSE_MARGIN = 30  # by which the rounding of a dense A must be below the tolerance


class Effort(NamedTuple):
    sizes: Array  # that each group is expected to reach
    dtype: np.dtype[Any]
    tightening: float = 1.0  # of the local errors
    watches_barriers: bool = False
    has_rows: bool = False  # of a long table, each of which is to be one step
    unseen_change: float = 0.0  # of an unknown, by the reaction: see `resolution.py`

    @classmethod
    def first(cls, task: Task, dtype: np.dtype[Any]) -> Self:
        """An initial value that is within reach of the tolerance says nothing of the size."""
        sizes, tol = task.sizes(task.model.initial), task.absolute
        if not (sizes > 10**_FEWEST_DIGITS * tol).any():
            is_near_one = (tol > 10**-_MOST_DIGITS) & (tol < 1)
            sizes = np.where(is_near_one, 1, 10**_USUAL_DIGITS * tol)
        return cls(sizes, dtype)

    def precision(self, task: Task) -> float:
        """Relative, of the group that is asked for most."""
        shares = task.absolute / (self.sizes + np.finfo(float).tiny) + task.tolerance.relative
        precision = self.tightening * float(shares.min())
        return min(max(precision, 10**-_MOST_DIGITS), 10**-_FEWEST_DIGITS)

    def is_small(self, task: Task) -> bool:
        """A dense A is rounded alike for both runs, so no gap would show what that costs."""
        model = task.model
        if suits_modes(model):
            return True
        if self.unseen_change or model.initial.size * self.dtype.itemsize // 8 > MOST_REALS:
            return False
        dense = [p for p in model.components if not isinstance(p.operator, DiagonalOperator)]
        loss = max(
            (
                EPSILON * p.sampled_eigenvalues.max() * p.memory_kernel.scale(task.t_end)
                for p in dense
            ),
            default=0,
        )
        return bool(_DENSE_MARGIN * loss < self.precision(task))

    def stages(self, task: Task) -> tuple[int, int]:
        """Of the leader and the follower. The cheapest counts were found by measurement."""
        digits = -math.log10(self.precision(task)) + _ROW_DIGITS * self.has_rows
        if not self.is_small(task):
            leading = max(round(1.5 + digits / 2), 4)
            return leading, leading + 2
        leading = min(round(4.5 + 0.6 * digits), _MOST_LEADING)
        reals = task.model.initial.size * self.dtype.itemsize // 8
        if not suits_modes(task.model):
            leading = min(leading, max(_NEWTON_ROWS // reals, 5))
        return leading, min(leading + max(leading // 3, 2), MOST_STAGES)

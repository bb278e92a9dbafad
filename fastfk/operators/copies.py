"""Many fields of one operator, marched as one."""

import numpy as np

from fastfk.operators.base import BuiltinOperator, Operator, Scaler, mode_scaler
from fastfk.runtime.arrays import Array
from fastfk.runtime.threads import Team


class Copies(BuiltinOperator):
    """The operator on fields with one more leading axis, of length `count`."""

    def __init__(self, operator: Operator, count: int) -> None:
        super().__init__(np.broadcast_to(operator.eigenvalues, (count, *operator.shape)))
        self._single = operator

    def _to_modes(self, u: Array) -> Array:
        return self._single.to_modes(u)

    def _from_modes(self, c: Array) -> Array:
        return self._single.from_modes(c)

    def _scaler(self, factors: Array, team: Team | None = None) -> Scaler:
        return mode_scaler(self._single, factors[0], team)

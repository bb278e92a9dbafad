"""Many fields of one operator, marched as one."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fastfk.operators.base import BuiltinOperator, Operator, Scaler, mode_scaler
from fastfk.operators.powers.recycling import Slack
from fastfk.operators.resolvent import AnyOperator, BuiltinResolvent, Map, batched, is_diagonalised
from fastfk.runtime.arrays import Array
from fastfk.runtime.threads import Team


def copies(operator: AnyOperator, count: int) -> AnyOperator:
    """The operator on fields with one more leading axis, of length `count`."""
    if is_diagonalised(operator):
        return _DiagonalisedCopies(operator, count)
    return ResolventCopies(batched(operator), count)


class _DiagonalisedCopies(BuiltinOperator):
    def __init__(self, operator: Operator, count: int) -> None:
        super().__init__(np.broadcast_to(operator.eigenvalues, (count, *operator.shape)))
        self._single = operator

    def _to_modes(self, u: Array) -> Array:
        return self._single.to_modes(u)

    def _from_modes(self, c: Array) -> Array:
        return self._single.from_modes(c)

    def _scaler(self, factors: Array, team: Team | None = None) -> Scaler:
        return mode_scaler(self._single, factors[0], team)


class ResolventCopies(BuiltinResolvent):
    def __init__(self, operator: BuiltinResolvent, count: int) -> None:
        super().__init__((count, *operator.shape))
        self.single = operator
        self.has_real_spectrum, self.cannot_grow = operator.has_real_spectrum, operator.cannot_grow
        self.is_definite, self._region = operator.is_definite, operator._region

    may_be_symmetric = False

    def resolvent_within(self, shift: float, slack: Slack) -> Callable[[ArrayLike], Array]:
        return self.single.resolvent_within(shift, slack)

    def largest_rate(self) -> float:
        return self.single.largest_rate()

    def _apply(self, u: Array) -> Array:
        return self.single.apply(u)

    def _resolvent(self, shift: float) -> Map:
        return self.single.resolvent(shift)

"""A solution at any times: the polynomials of all its steps."""

from typing import Any, NamedTuple, Self

from fastfk.collocation.pieces import Pieces
from fastfk.collocation.steps import Steps
from fastfk.errors import InputError
from fastfk.inputs import checks
from fastfk.runtime.arrays import Array

_ROUNDING = 1e-10  # by which a time may pass either end, relative


class Dense(NamedTuple):
    steps: Steps
    coefficients: Array  # by step, degree and unknown
    initial: Array  # with the shape of a field. The first polynomial has it only to rounding

    @classmethod
    def checked(cls, steps: Steps, coefficients: Array, initial: Array) -> Self:
        """A kernel reads them, and that checks no bounds."""
        if coefficients.shape != (len(steps._records), steps.stages + 1, initial.size):
            raise ValueError("its polynomials do not match its steps")
        return cls(steps, coefficients, initial)

    def __call__(self, t: Any) -> Array:
        times, (first, last) = checks.finite_real("t", t), self.steps.times[[0, -1]]
        if times.size and not first * (1 - _ROUNDING) <= times.min() <= times.max() <= last * (
            1 + _ROUNDING
        ):
            outside = times.min() if times.min() < first else times.max()
            raise InputError(
                f"t must lie in [{first:g}, {last:g}], which the run has covered, got {outside:g}"
            )
        pieces, own = Pieces(self.steps._records, self.coefficients), times.ravel() - first
        values = pieces.at(own, pieces.holding(own))
        values[own <= 0] = self.initial.ravel()
        return values.reshape(times.shape + self.initial.shape)

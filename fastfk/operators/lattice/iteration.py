"""Shifted solves on a region: conjugate gradients, preconditioned by the box's sine transform."""

import functools

import numpy as np

from fastfk.errors import ConvergenceError
from fastfk.operators.base import Scaler, mode_scaler
from fastfk.operators.lattice.convolution import Convolution
from fastfk.operators.powers.recycling import Approximations, within
from fastfk.operators.powers.symmetric import shifts_between
from fastfk.operators.spectral import SpectralLaplacian
from fastfk.runtime.arrays import Array

_MOST_ITERATIONS = 5000  # a maze at α = 2 may take a thousand
_ROUNDING = 1e-15
_MARGIN = 2  # the error over the preconditioned residual, as that gives the box's own
_SLOWEST_SHARE = 0.3  # of the box's spectral eigenvalue. The integral one is over half of it


class Region:
    """A `Symmetric`, on flat fields of the whole box that are zero outside. One thread's."""

    power = 1.0

    def __init__(
        self, box: SpectralLaplacian, rates: Array, convolution: Convolution, inside: Array
    ) -> None:
        """`rates` are the box's sine modes', for the same power of the same differences."""
        self._box, self._rates, self._convolution, self._inside = box, rates, convolution, inside
        self.low, self.high = _SLOWEST_SHARE * float(rates.min()), 2 * float(rates.max())
        self.shifts = shifts_between(self.low, self.high)
        self._preconditioner = functools.cache(functools.partial(_preconditioner, box, rates))

    def weigh(self, u: Array) -> Array:
        return u

    def load(self, u: Array) -> Array:
        return (self._inside * self._convolution(u.reshape(self._inside.shape))).ravel()

    def null_part(self, u: Array) -> Array:
        return np.zeros(len(u))

    def solve(self, index: int, load: Array, accuracy: float) -> Array:
        return within(self.approximations(float(self.shifts[index]), load), accuracy)[0]

    def approximations(self, shift: float, u: Array) -> Approximations:
        """The shift may be huge, so the system is divided by its slowest rate."""
        unit, scale, inside = shift + self.low, self._preconditioner(shift, self.low), self._inside
        residual, solved = inside * u.reshape(inside.shape), np.zeros(inside.shape)
        direction, energy = np.zeros(inside.shape), 1.0
        for _ in range(_MOST_ITERATIONS):
            scale(residual, update := np.empty(inside.shape))
            update *= inside
            change, size = _MARGIN * abs(update).max(), abs(solved).max()
            earlier, energy = energy, float(np.vdot(residual, update))
            direction *= energy / earlier
            direction += update
            del update  # many iterations may be waiting at once
            if change <= size:
                yield solved.ravel() / unit, change / size if change > _ROUNDING * size else 0.0
            image = (shift * direction + self.load(direction).reshape(inside.shape)) / unit
            length = energy / np.vdot(direction, image)
            solved += length * direction
            residual -= length * image
            del image
        raise ConvergenceError(
            f"the iteration for a RieszLaplacian has not converged in {_MOST_ITERATIONS} passes; "
            "take more steps, or use a SparseOperator for a maze at alpha = 2"
        )


def _preconditioner(box: SpectralLaplacian, rates: Array, shift: float, low: float) -> Scaler:
    return mode_scaler(box, (shift + low) / (shift + rates))

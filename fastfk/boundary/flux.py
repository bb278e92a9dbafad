"""Refuse data that bring a net flux into a box where that has no meaning.

A flux below the error of the quadrature along the sides passes, and the operator drops it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastfk.boundary.data import General, Product
from fastfk.errors import InputError
from fastfk.inputs.fields import Function
from fastfk.runtime.arrays import Array

_ROUNDING = 1e-12  # of the flux in and out
_EARLIER = np.linspace(0, 1, 38)[1:]


class Balance:
    """The data of each side, with the weights that integrate over it."""

    def __init__(self, data: Mapping[str, Product | General], weights: Mapping[str, Array]) -> None:
        self._sides = [(data[name], weights[name]) for name in data]

    def check(self, times: Array) -> None:
        net, gross, error = self._fluxes(times)
        excess = abs(net) - error
        if np.all(excess <= _ROUNDING * gross):
            return
        # Where all the data pass through zero, only their earlier size tells what rounding is.
        worst = excess.argmax()
        if excess[worst] > _ROUNDING * self._fluxes(times[worst] * _EARLIER)[1].max():
            raise InputError(
                f"boundary_data bring the net flux {net[worst]:.3g} into a closed box at "
                f"t = {times[worst]:g}, which has no meaning for alpha < 2; make the outward "
                "derivatives integrate to zero, open a side, or put the inflow in source"
            )

    def checked(self, term: Function, t: Any, *grid: Array) -> Any:
        """term(t, *grid), after a check at those times."""
        self.check(np.asarray(t).ravel())
        return term(t, *grid)

    def _fluxes(self, times: Array) -> tuple[Array, Array, Array]:
        """At each time the net flux, the flux in and out, and the error of their quadrature."""
        parts = np.array(
            [
                _integrals(data.space[None], weights) * data.time(times)
                if isinstance(data, Product)
                else _integrals(data(times), weights)
                for data, weights in self._sides
            ]
        )
        _, gross, error = abs(parts).sum(axis=0)
        return parts[:, 0].sum(axis=0), gross, error


def _integrals(values: Array, weights: Array) -> Array:
    """For each field in `values`: its integral, that of its size, and a bound on the first's error.

    The midpoint rule is off by 1/24 of the integral of the second differences. A jump costs up to
    half a cell, which the third differences show.
    """
    side = tuple(range(1, values.ndim))
    weighted = values * weights
    error = np.zeros(len(values))
    for axis in side:
        second, third = (np.diff(values, order, axis) for order in (2, 3))
        inner = weights.take(range(1, 1 + second.shape[axis]), axis - 1)
        error += abs((second * inner).sum(side)) / 8
        error += abs(third * inner.take(range(third.shape[axis]), axis - 1)).sum(side) / 6
    return np.array([weighted.sum(side), abs(weighted).sum(side), error])

"""Cells on which a function is still no polynomial, as where a curved jump passes through.

Each gets the values of its best polynomial. That is found by halving it again and again, which
costs far less than cutting the whole box there would.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fastfk.operators.projection.cells import (
    NODES,
    POINTS,
    TO_LEGENDRE,
    WEIGHTS,
    Integrand,
    misfits,
)
from fastfk.runtime.arrays import Array

_MOST_VALUES = 2**24  # of all the halves
_SPLITS = 0.4711, 0.5213, 0.4937  # unlike, so that no diagonal meets all its cells in the same way


class Remainder(NamedTuple):
    """What is left of the error in the integral, over the volume of the box."""

    errors: Array
    centres: Array  # of the cells that have them, of shape (cells, axes)
    widths: Array  # for each axis, that of the widest cell that was rough along it

    @property
    def total(self) -> float:
        """The cells' errors have unlike signs, and each is far below its bound."""
        return float(np.linalg.norm(self.errors))


class _Cells(NamedTuple):
    low: Array  # of shape (cells, axes)
    high: Array
    values: Array  # of shape (cells, POINTS, POINTS, ...)

    def where(self, mask: Array) -> "_Cells":
        return _Cells(*(entry[mask] for entry in self))


def mend(
    integrand: Integrand, edges: list[Array], values: Array, accuracy: float, size: float
) -> Remainder:
    """Change `values`, which are contiguous, in place. `size` is the mean of |f|."""
    count = len(edges)
    split = values.reshape([n for each in edges for n in (len(each) - 1, POINTS)])
    by_cell = split.transpose(*range(0, 2 * count, 2), *range(1, 2 * count, 2))
    low, high = (
        np.stack(np.meshgrid(*(each[ends] for each in edges), indexing="ij"), axis=-1)
        for ends in (np.s_[:-1], np.s_[1:])
    )
    mender = _Mender(integrand, accuracy * size)
    is_rough_along = mender.errors(_Cells(low, high, by_cell)) > accuracy * size
    is_rough = np.asarray(is_rough_along.any(axis=-1))
    cells = _Cells(low, high, by_cell).where(is_rough)
    by_cell[is_rough] = mender.best_values(cells, _MOST_VALUES)
    errors, centres = map(np.concatenate, zip(*mender.left_over, strict=True))
    return Remainder(
        errors, centres, ((high - low) * is_rough_along)[is_rough].max(axis=0, initial=0)
    )


class _Mender:
    def __init__(self, integrand: Integrand, allowed: float) -> None:
        self._integrand, self._allowed = integrand, allowed
        self._dimensions = len(integrand.domain)
        self.left_over: list[tuple[Array, Array]] = []

    def errors(self, cells: _Cells) -> Array:
        """Of each cell's integral, as each axis shows it."""
        count, widths = self._dimensions, cells.high - cells.low
        volumes = (widths / self._integrand.lengths).prod(axis=-1)
        errors = []
        for axis in range(count):
            shares = self._integrand.grains[axis] / widths[..., axis]
            rows = np.moveaxis(cells.values, axis - count, -1)
            misfit = misfits(rows, shares.reshape(shares.shape + (1,) * (count - 1)))
            errors.append(volumes * functools.reduce(np.matmul, [WEIGHTS] * (count - 1), misfit))
        return np.stack(errors, axis=-1)

    def best_values(self, cells: _Cells, budget: int) -> Array:
        """Halve each rough cell across its roughest axis, as long as the budget of values lasts."""
        errors = self.errors(cells)
        axes, worst = errors.argmax(axis=1), errors.max(axis=1)
        widths = np.take_along_axis(cells.high - cells.low, axes[:, None], axis=1)[:, 0]
        is_rough = worst > self._allowed
        splits = is_rough & (widths > self._integrand.narrowest[axes])
        cost = 2 * np.count_nonzero(splits) * POINTS**self._dimensions
        splits &= cost <= budget
        stays = is_rough & ~splits
        self.left_over.append((worst[stays], (cells.low + cells.high)[stays] / 2))
        if not splits.any():
            return cells.values
        parents, axes = np.flatnonzero(splits), axes[splits]
        halves = self.best_values(self._halves(cells.where(parents), axes), budget - cost)
        halves = halves.reshape(2, *cells.values[parents].shape)
        for axis in np.unique(axes):
            own = np.moveaxis(halves[:, axes == axis], 2 + axis, -1)
            lower, upper = _restrictions(_SPLITS[axis])
            joined = own[0] @ lower.T + own[1] @ upper.T
            cells.values[parents[axes == axis]] = np.moveaxis(joined, -1, 1 + axis)
        return cells.values

    def _halves(self, cells: _Cells, axes: Array) -> _Cells:
        count, is_cut = self._dimensions, axes[:, None] == np.arange(self._dimensions)
        middle = cells.low + _SPLITS[:count] * (cells.high - cells.low)
        low = np.concatenate([cells.low, np.where(is_cut, middle, cells.low)])
        high = np.concatenate([np.where(is_cut, middle, cells.high), cells.high])
        # The cells lie end to end along the first axis, as the function expects `count` axes.
        coordinates = []
        for axis in range(count):
            points = self._integrand.points(axis, low[:, axis], high[:, axis])
            shape = [POINTS if i == axis else 1 for i in range(1, count)]
            coordinates.append(points.repeat(POINTS if axis else 1, axis=0).reshape(-1, *shape))
        return _Cells(low, high, self._integrand(coordinates).reshape(-1, *[POINTS] * count))


@functools.cache
def _restrictions(split: float) -> tuple[Array, Array]:
    """From the values on each part of an interval to those of the best polynomial on the whole."""
    x, weights = legendre.leggauss(POINTS)
    to_gauss = legendre.legvander(x, POINTS - 1) @ TO_LEGENDRE
    to_nodes = legendre.legvander(2 * NODES - 1, POINTS - 1) * (np.arange(POINTS) + 0.5)

    def restriction(start: float, width: float) -> Array:
        whole = legendre.legvander(2 * start - 1 + width * (x + 1), POINTS - 1)
        return to_nodes @ (whole.T * width * weights) @ to_gauss

    return restriction(0, split), restriction(split, 1 - split)

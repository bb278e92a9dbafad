"""Look along a run for features in x that a reaction has only at some times or states.

Grids whose nodes all miss such a patch agree with each other. So the run's fields are read on a
fine lattice, and there x is moved a little while t and u are held. A high difference of the rates
then shows how the reaction itself varies in x, and not how u does.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fastfk.inputs.reactions import OUT_OF_DOMAIN, Reaction
from fastfk.operators.projection.series import from_reference
from fastfk.operators.regridding import Box
from fastfk.runtime.arrays import Array, uneven_weights
from fastfk.space.fields import Fields
from fastfk.space.reactions import mixed, reaction_on
from fastfk.system import Equations

# For one, two and three axes: the points of each, and the times.
_POINTS, _TIMES = (509, 127, 41), (512, 128, 48)
_EARLY_TIMES = 4.0 ** -np.arange(3, 10)  # of t_end
_DIFFERENCE = {-1.0: 1, -0.5: -4, 0.0: 6, 0.5: -4, 1.0: 1}  # weights, by share of the reach
_REACHES = 0.6, 0.53, 0.67  # in spacings. Over a half, so that no jump falls between two points
_ROUNDING = 1e-10  # of the largest rate
_EXPLAINED = 4  # times a profile's own differences
_MOST_PROFILES = 16  # as a feature that moves is somewhere else at each time


class Patches:
    """It adds what it finds to the fields. `averages` is whether the reaction takes means."""

    def __init__(self, equations: Equations, t_end: float, fields: Fields, averages: bool) -> None:
        self._equations, self._fields, self._averages = equations, fields, averages
        index, domain = len(fields.box.domain) - 1, fields.box.domain
        count, reaches = _POINTS[index], 2 * np.array(_REACHES[: index + 1]) / _POINTS[index]
        self._ticks = [np.linspace(-1, 1, count) * (1 - 1.01 * reach) for reach in reaches]
        self._shape = (count,) * len(domain)

        def moved(share: float) -> list[Array]:
            axes = zip(self._ticks, reaches, domain, strict=True)
            ticks = (from_reference(x + share * reach, *ends) for x, reach, ends in axes)
            return list(np.meshgrid(*ticks, indexing="ij", sparse=True))

        self._lattices = [moved(share) for share in _DIFFERENCE]
        self._times = _times(t_end, _TIMES[index], np.array(equations.breaks))
        self._room = _MOST_PROFILES

    @property
    def has_room(self) -> bool:
        return self._room > 0

    def find(self, boxes: Sequence[Box], times: Array, u: Array) -> bool:
        """Whether a run shows any that are new. u is by time and component, from 0 to t_end."""
        with np.errstate(all="ignore"):
            scores, moments, states, means = self._sharpest(_path(boxes, self._ticks, times, u))
        room = self._room
        for _ in range(_MOST_PROFILES):
            if not (scores.any() and self.has_room):
                break
            point: tuple[Any, ...] = np.unravel_index(scores.argmax(), self._shape)
            state, mean = (np.moveaxis(each, 0, -1)[point] for each in (states, means))
            held = functools.partial(self._held, moments[point], state, mean)
            with suppress(*OUT_OF_DOMAIN):  # that state need not belong elsewhere
                shown = _difference([held(*lattice) for lattice in self._lattices])
                scores[scores <= _EXPLAINED * shown] = 0
                profile = self._fields.profile("reaction", held)
                self._room -= self._fields.add_if_new(profile, boxes[0].cells)
            scores[point] = 0
        return self._room < room

    def _sharpest(self, path: Callable[[float], Array]) -> tuple[Array, Array, Array, Array]:
        """For each point: its largest difference, and the time, the state and the means there."""
        components = len(self._equations.components)
        reactions = [reaction_on(self._equations, self._shape, x) for x in self._lattices]
        scores, moments, largest = np.zeros(self._shape), np.zeros(self._shape), 0.0
        states, means = np.zeros((2, components, *self._shape), path(0).dtype)
        for time, u, rates in _along(path, self._times, reactions):
            difference = _difference(rates)
            largest = max(largest, abs(rates[0]).max(where=np.isfinite(rates[0]), initial=0))
            difference = np.where(np.isfinite(difference), difference, 0).max(axis=0)
            is_sharper = difference > scores
            scores[is_sharper], moments[is_sharper] = difference[is_sharper], time
            np.copyto(states, u, where=is_sharper)
            np.copyto(means, u.mean(axis=tuple(range(1, u.ndim)), keepdims=True), where=is_sharper)
        scores[scores < _ROUNDING * largest] = 0
        return scores, moments, states, means

    def _held(self, time: float, state: Array, mean: Array, *grid: Array) -> Array:
        """The reaction against x, at one uniform state."""
        if not self._averages:
            return mixed(self._equations, np.array([time]), state[None], *grid)
        # A term in u - u.mean() would vanish, so a copy of the points has another state.
        points = np.broadcast_arrays(*grid)
        ones, twice = np.ones(points[0].shape), [np.concatenate([x, x]) for x in points]
        u = np.concatenate([np.multiply.outer(own, ones) for own in (state, mean)], axis=1)
        rates = reaction_on(self._equations, u.shape[1:], twice)(time, u)[:, : len(ones)]
        return np.tensordot(uneven_weights(state.shape), np.where(np.isfinite(rates), rates, 0), 1)


def _times(t_end: float, count: int, breaks: Array) -> Array:
    """Unevenly spaced, and between each two of the breaks."""
    shares = (np.arange(count) + uneven_weights((count,)) / 2.5) / count
    middles = (breaks[1:] + breaks[:-1])[:count] / 2
    middles = middles[(middles > 0) & (middles < t_end)]
    return np.union1d(t_end * np.append(shares, _EARLY_TIMES), middles)


def _path(
    boxes: Sequence[Box], ticks: list[Array], times: Array, u: Array
) -> Callable[[float], Array]:
    """The fields on a lattice, linearly between the saved times."""

    @functools.lru_cache(maxsize=2)
    def read(row: int) -> Array:
        fields = []
        for box, own in zip(boxes, u[row], strict=True):
            field = box.read(own, ticks)
            is_positive = np.isrealobj(own) and own.min() >= 0  # a ripple must not change that
            fields.append(np.maximum(field, 0) if is_positive else field)
        return np.array(fields)

    def at(time: float) -> Array:
        row = min(int(times.searchsorted(time, "right")), len(times) - 1)
        share = (time - times[row - 1]) / (times[row] - times[row - 1])
        return (1 - share) * read(row - 1) + share * read(row)

    return at


def _along(
    path: Callable[[float], Array], times: Array, reactions: list[Reaction]
) -> Iterator[tuple[float, Array, list[Array]]]:
    for time in times:
        u = path(time)
        try:
            rates = [reaction(time, u.copy()).copy() for reaction in reactions]
        except OUT_OF_DOMAIN:  # the fields are only close to the run's
            continue
        yield time, u, rates


def _difference(rates: list[Array]) -> Array:
    pairs = zip(_DIFFERENCE.values(), rates, strict=True)
    return np.abs(sum(weight * own for weight, own in pairs))

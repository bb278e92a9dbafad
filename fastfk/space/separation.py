"""Write f(t, x) as a short sum of products, so that its few profiles can be projected.

If f has the rank r, then for r well chosen times T and points X (a *skeleton*),

    f(t, x) = f(t, X) · f(T, X)⁻¹ · f(T, x).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastfk.inputs.blocks import call_at_times
from fastfk.inputs.fields import Function
from fastfk.inputs.survey import Survey
from fastfk.inputs.truncation import Untruncated
from fastfk.operators.projection.cells import Integrand
from fastfk.operators.projection.pieces import find_pieces
from fastfk.operators.regridding import Box
from fastfk.runtime.arrays import Array, ceil_div, uneven_weights
from fastfk.space.profiles import Profile

_MOST_RANK = 20
_ROUNDING = 3e-14  # of a pivot, where each time's largest value is 1
_FEWEST_TIMES, _MOST_TIMES, _EARLY_TIMES = 96, 2048, 16
_FEW_TIMES = 8  # that are looked at to see how rough it is
_MOST_POINTS = 2**12
_ROUGHLY = 1e-7  # the accuracy of the pieces that only place those points

ProfileOf = Callable[[Function], Profile]


class Skeleton(NamedTuple):
    factors: list[Function]  # f(t, X)
    profiles: list[Profile]  # f(T, x), scaled
    crossing: Array  # their values at X

    def spaces(self, box: Box) -> Array:
        """The fields that go with the factors."""
        fields = np.array([profile.projected(box) for profile in self.profiles])
        spaces = np.linalg.solve(self.crossing, fields.reshape(len(fields), -1))
        return spaces.reshape(fields.shape)


class Varying:
    """A function of t and x. `survey` is of its course in time."""

    def __init__(
        self, name: str, function: Function, survey: Survey, profile_of: ProfileOf
    ) -> None:
        self._name, self._function, self._profile_of = name, Untruncated(name, function), profile_of
        self._times = _telling_times(survey)
        middles = np.mean(survey.pieces, axis=0)
        few = np.concatenate([_thinned(self._times), _thinned(middles), survey.spikes[:, 0]])
        # A mixture has the roughness of all its parts.
        self.mixture = profile_of(functools.partial(self._mixed, few))

    def skeleton(self) -> Skeleton | None:
        """None if the rank is high, as for a source that moves."""
        points = _telling_points(self.mixture.integrand)
        table = self._at(self._times, points).reshape(len(self._times), -1)
        sizes = abs(table).max(axis=1)
        table = table / np.where(sizes, sizes, 1)[:, None]
        rest = table.copy()
        pivots: list[tuple[int, int]] = []
        while abs(rest).max() > _ROUNDING:
            if len(pivots) == _MOST_RANK:
                return None
            row, column = divmod(int(abs(rest).argmax()), _MOST_POINTS)
            rest -= np.outer(rest[:, column] / rest[row, column], rest[row])
            pivots.append((row, column))
        if not pivots:
            return None
        rows, columns = zip(*pivots, strict=True)
        places = [[np.full((1,) * len(points), x.flat[j]) for x in points] for j in columns]
        profiles = [functools.partial(self._scaled, self._times[i], sizes[i]) for i in rows]
        return Skeleton(
            [functools.partial(self._at_point, place) for place in places],
            list(map(self._profile_of, profiles)),
            table[np.ix_(rows, columns)],
        )

    def _at(self, times: Array, points: Any) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, points))
        return call_at_times(self._name, self._function, times, points, shape)

    def _at_point(self, point: list[Array], t: Any) -> Array:
        return self._at(np.asarray(t).ravel(), point).reshape(np.shape(t))

    def _scaled(self, time: float, size: float, *point: Array) -> Any:
        return np.asarray(self._function(time, *point)) / size

    def _mixed(self, times: Array, *point: Array) -> Any:
        weighted = zip(uneven_weights(times.shape), times, strict=True)
        return sum(weight * np.asarray(self._function(time, *point)) for weight, time in weighted)


def _telling_times(survey: Survey) -> Array:
    count = int(np.clip(2 * survey.t_end / survey.shortest_scale, _FEWEST_TIMES, _MOST_TIMES))
    index = np.arange(count)
    even = (index + 0.5 + 0.3 * np.sin(index + 1.0)) / count
    early = 3.0 ** -np.arange(5, 5 + _EARLY_TIMES * (not survey.is_smooth_at_start))
    first, last = survey.pieces
    within = first + np.multiply.outer([0.31, 0.83], last - first)
    return np.concatenate(
        [
            survey.t_end * even,
            survey.t_end * early,
            _thinned(within.ravel(), _MOST_TIMES),
            survey.spikes[:, 0],
        ]
    )


def _thinned(values: Array, most: int = _FEW_TIMES) -> Array:
    return values[:: ceil_div(len(values), most)]


def _telling_points(integrand: Integrand) -> list[Array]:
    """Scattered, but as dense as the function's pieces are. They lie along the first axis."""
    edges = find_pieces(integrand, _ROUGHLY, integrand.lengths / 16).edges
    rng, shape = np.random.default_rng(0), (_MOST_POINTS, *[1] * (len(edges) - 1))
    ways = (rng.permutation(np.arange(_MOST_POINTS) + 0.4142) / _MOST_POINTS for _ in edges)
    return [
        np.interp(way * (len(each) - 1), np.arange(len(each)), each).reshape(shape)
        for way, each in zip(ways, edges, strict=True)
    ]

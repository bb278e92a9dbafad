"""A source, as the solver samples it."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from fastfk.inputs.blocks import call_at_times
from fastfk.inputs.fields import (
    Field,
    Function,
    Nodes,
    coordinate_names,
    field_values,
    require_arguments,
)
from fastfk.inputs.intervals import Sampler
from fastfk.inputs.pole_search import PoleSearch
from fastfk.inputs.regions import region_of
from fastfk.inputs.survey import NO_TIMES, Survey, survey
from fastfk.inputs.truncation import Untruncated
from fastfk.inputs.windows import Window
from fastfk.runtime.arrays import Array, ceil_div, frozen

_PIECE_POINTS = 2**18  # evaluated in one call
_FEWEST_SAMPLES = 32
_CLOSER = 32
_MOST_SAMPLES = 2**13  # that are taken only because they are cheap


class SourceTerms:
    """A source as Σ_i factor_i(t) · spaces[i] + Σ_j function_j(t, *grid).

    `knots` are breaks that its callables have declared.
    """

    def __init__(
        self,
        separable: Sequence[tuple[Function, Field]],
        functions: Sequence[Function],
        nodes: Nodes,
        knots: Array,
    ) -> None:
        spaces = [field_values("source", space, nodes) for _, space in separable]
        self.spaces = frozen(np.array(spaces).reshape(len(spaces), *nodes.shape))
        self.time_factors = [factor for factor, _ in separable]
        self.functions = list(functions)
        self.knots, self._grid, self._shape = knots, nodes.grid, nodes.shape
        self._factors = [Untruncated("source", factor) for factor in self.time_factors]
        self._functions = [Untruncated("source", function) for function in self.functions]
        self._windows: tuple[Window, ...] = ()
        self._region = region_of(nodes)
        for function in self.functions:
            require_arguments("source", function, ["t", *coordinate_names(len(nodes.grid))])

    def __bool__(self) -> bool:
        return bool(self.time_factors or self.functions)

    def within(self, window: Window) -> Self:
        """The same source, for a run that counts its times from the window's start."""
        terms = copy.copy(self)
        terms.knots, terms._windows = self.knots - window.start, (window, *self._windows)
        return terms

    def factors(self, times: Array) -> Array:
        """The separable terms' time factors, of shape (len(times), terms)."""
        times = self._own_times(times)
        columns = [call_at_times("source", factor, times, (), ()) for factor in self._factors]
        return np.array(columns).T if columns else np.zeros((len(times), 0))

    def general(self, times: Array) -> Array:
        """The sum of the other terms, of which there is at least one: (len(times), *shape)."""
        times, grid, shape = self._own_times(times), self._grid, self._shape
        values = (
            call_at_times("source", f, times, grid, shape, self._region) for f in self._functions
        )
        return sum(values, next(values))

    def __call__(self, times: Array) -> Array:
        """The whole source, of shape (len(times), *shape)."""
        values = np.einsum("ti,i...->t...", self.factors(times), self.spaces)
        return values + self.general(times) if self.functions else values

    def survey(
        self,
        t_end: float,
        breaks: Array,
        samples: int,
        spare_points: int,
        suspected: Array = NO_TIMES,
    ) -> Survey:
        """Examine the source at `samples` times, or at more if they cost only `spare_points`."""
        if not self.functions and all(factor is np.ones_like for factor in self.time_factors):
            return Survey(t_end)
        columns = math.prod(self._shape) if self.functions else 1
        if not self.functions:  # time factors cost next to nothing
            samples = max(samples, min(8 * samples, 4 * _MOST_SAMPLES))
        samples = max(samples, _FEWEST_SAMPLES, min(spare_points // columns, _MOST_SAMPLES))
        epoch = sum(window.start for window in self._windows)
        search = PoleSearch("source", self, self.trace, epoch)
        examine = functools.partial(_survey_for_pulses, t_end, samples, suspected)
        found = search.survey(examine, np.union1d(breaks, self.knots))
        found.require_integrable("source", epoch)
        return found

    def _own_times(self, times: Array) -> Array:
        for window in self._windows:
            times = window(times)
        return times

    def trace(self, times: Array) -> Array:
        if not self.functions:
            return self.factors(times)
        general = project(self.general, times, math.prod(self._shape))
        return np.hstack([self.factors(times), general])


def _survey_for_pulses(
    t_end: float, samples: int, suspected: Array, trace: Sampler, named: Array
) -> Survey:
    """Where there is a switch, or nothing at all, there may be pulses between the samples."""
    found = survey(trace, t_end, named, samples, suspected=suspected)
    if found.is_blank or (found.jumps.any() and len(found.breaks) < samples // _CLOSER):
        closer = min(_CLOSER * samples, max(samples, 16 * _MOST_SAMPLES))
        found = survey(
            trace,
            t_end,
            np.union1d(named, found.breaks[found.jumps > 0]),
            closer,
            suspected=suspected,
        )
    return found


def project(function: Function, times: Array, columns: int) -> Array:
    """A few numbers for each time that change whenever the field function(time) does."""
    piece = ceil_div(_PIECE_POINTS, columns)
    parts = (times[first : first + piece] for first in range(0, len(times), piece))
    fields = (function(part).reshape(len(part), columns) for part in parts)
    return np.concatenate([f if columns <= 2 else f @ _directions(columns) for f in fields])


@functools.lru_cache(maxsize=4)
def _directions(columns: int) -> Array:
    return np.random.default_rng(0).uniform([0.5, -1], [1.5, 1], (columns, 2)) / columns

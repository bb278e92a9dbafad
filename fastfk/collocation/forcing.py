"""The source at the stages of steps.

Beside a pole of the source, samples would miss most of its integral. So a step that touches one
gets the polynomial with the source's own moments, and those near it get exact lags.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from fastfk import lagrange
from fastfk.collocation.controller import Course, stage_times
from fastfk.collocation.course import segment_beside
from fastfk.collocation.pieces import STEP, Step
from fastfk.collocation.tableau import Tableau
from fastfk.control.model import Model
from fastfk.inputs.poles import Pole, sample_at_lags
from fastfk.marching.signals import admit
from fastfk.quadrature.cardinal import gauss
from fastfk.runtime.arrays import Array

_SHELL_RATIO, _SHELL_NODES = (
    4.0,
    24,
)  # which integrate a power times a step's polynomial to rounding
_INNERMOST = 1e-17  # of the step. Within it the polynomials are constant
_SAMPLED_BYTES, _MOST_ROWS = 2**22, 512


class Forcing:
    def __init__(
        self,
        model: Model,
        course: Course,
        poles: Sequence[Pole],
        dtype: np.dtype[Any],
        lock: AbstractContextManager[Any],
    ) -> None:
        self._course, self._dtype, self._lock = course, dtype, lock
        self._poles = [
            (pole, segment_beside(pole, course.breaks)) for pole in poles if pole.name == "source"
        ]
        self._constant = np.zeros(model.initial.shape, dtype)
        self._varying = {}
        self._rows: dict[int, tuple[int, Array]] = {}  # by stages, with their first segment
        for c, terms in enumerate(problem.source_terms for problem in model.components):
            if terms.functions or any(f is not np.ones_like for f in terms.time_factors):
                self._varying[c] = terms
            elif terms:
                self._constant[c] = terms.spaces.sum(axis=0).ravel()
        self.is_constant, self.constant = not self._varying, self._constant.ravel()

    def at(self, steps: Array, tableau: Tableau) -> Array:
        """By step, stage and unknown."""
        if len(steps) == 1 and (row := self._row(steps[0], tableau)) is not None:
            return row
        return self._evaluated(steps, tableau)

    def _row(self, step: Step, tableau: Tableau) -> Array | None:
        """A step that is a whole segment is most likely a table's row, so the next come with it."""
        breaks, segment, stages = self._course.breaks, step["segment"], len(tableau.nodes)
        if step["length"] != breaks[segment + 1] - breaks[segment]:
            return None
        first, rows = self._rows.get(stages, (0, np.empty(0)))
        if not first <= segment < first + len(rows):
            count = min(_SAMPLED_BYTES // (stages * self.constant.nbytes) + 1, _MOST_ROWS)
            borders = breaks[segment : segment + count + 1]
            steps = np.zeros(len(borders) - 1, STEP)
            steps["start"], steps["end"] = borders[:-1], borders[1:]
            steps["length"] = steps["age"] = np.diff(borders)
            steps["segment"] = segment + np.arange(len(steps))
            first, rows = self._rows[stages] = segment, self._evaluated(steps, tableau)
        return rows[segment - first, None]

    def _evaluated(self, steps: Array, tableau: Tableau) -> Array:
        times = stage_times(self._course, steps, tableau.nodes)
        if not self._poles:
            return self._sample(times.ravel()).reshape(*times.shape, -1)
        offsets = steps["start_low"][:, None] + steps["length"][:, None] * tableau.nodes
        lags = []
        for pole, segment in self._poles:
            own = pole.side * ((steps["start"][:, None] - self._origin(pole, segment)) + offsets)
            # The last stage of a step that ends on the pole is replaced below.
            own = np.where(steps["segment"][:, None] == segment, np.maximum(own, 1e-300), 0)
            lags.append((pole, own.ravel()))
        values = sample_at_lags(self._sample, times.ravel(), lags).reshape(*times.shape, -1)
        for pole, segment in self._poles:
            opens, closes = (
                steps["age"] == steps["length"],
                steps["end"] == self._origin(pole, segment),
            )
            touches = (steps["segment"] == segment) & (opens if pole.side > 0 else closes)
            for index in np.flatnonzero(touches):
                values[index] = self._projected(pole, steps["length"][index], tableau)
        return values

    def _origin(self, pole: Pole, segment: int) -> float:
        return float(self._course.breaks[segment + (pole.side < 0)])

    def _sample(self, times: Array) -> Array:
        values = np.empty((len(times), *self._constant.shape), self._dtype)
        values[:] = self._constant
        with self._lock:
            for c, terms in self._varying.items():
                values[:, c] = admit(terms(times), self._dtype).reshape(len(times), -1)
        return values.reshape(len(times), -1)

    def _projected(self, pole: Pole, h: float, tableau: Tableau) -> Array:
        """∫ f ℓ_i / ∫ ℓ_i over the step, for the polynomial ℓ_i of each stage."""
        count = math.ceil(-math.log(min(pole.nearest / h, _INNERMOST), _SHELL_RATIO))
        borders, (nodes, weights) = _SHELL_RATIO ** -np.arange(count + 1.0), gauss(_SHELL_NODES)
        widths = borders[:-1] - borders[1:]
        shares = np.append(borders[1:, None] + np.outer(widths, nodes), pole.mean_lag(borders[-1]))
        weights = np.append(np.outer(widths, weights), borders[-1])
        terms = weights * lagrange.values(tableau.nodes, shares if pole.side > 0 else 1 - shares).T
        total, parts = 0, math.ceil(len(shares) * self.constant.nbytes / _SAMPLED_BYTES)
        for part in np.array_split(np.arange(len(shares)), parts):
            lags = h * shares[part]
            times = pole.time + pole.side * lags
            total += terms[:, part] @ sample_at_lags(self._sample, times, [(pole, lags)])
        return np.asarray(total / tableau.integral[-1][:, None])

"""Step a few eigenvalues, and interpolate the rest.

With a constant σ and separable sources, a mode's value is its data times a few *responses*: one to
the initial value, and one to each time factor. They depend on λ alone, and are smooth in log λ. So
they are stepped at the Chebyshev points of some panels. A mode is interpolated only where the
stepped values confirm that this keeps its relative digits. All others are stepped.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np

from fastfk.control.finer.interpolants import Fit, Panel
from fastfk.errors import ConvergenceError
from fastfk.marching.modes.march import to_nodes
from fastfk.marching.recording import Saves
from fastfk.marching.scheme import admit
from fastfk.operators.diagonal import DiagonalOperator
from fastfk.problem import Problem, Separable
from fastfk.runtime.arrays import Array, ceil_div

_WIDE_PANEL, _NARROW_PANEL = 12.0, 2.5  # in log λ
_FEWEST_POINTS = 24
_MOST_VALUES = 2**22  # of stepped modes, held beside the result
# Costs, in steps of one mode. For each mode: of a Chebyshev point, more for each value saved, and
# of being picked out from the others.
_POINT_COST, _VALUE_COST, _PICKING_COST = 0.25, 0.012, 8
_MARCH_COST, _PANEL_COST = 100_000, 30_000
_LONG_RUN = 2000  # steps, beside which it costs next to nothing to sort all the modes
_RISKED = 0.075  # the share of the plain cost that may go on panels which then fail


def compress(
    fill: Callable[[Problem, Saves], None], problem: Problem, steps: int, saves: Saves
) -> None:
    """Do what fill(problem, saves) does, but on a smaller problem where that clearly saves time."""
    modes = _Modes(fill, problem, saves)
    fits = _plan(modes, problem, steps, len(saves.rows))
    if fits is None:
        fill(problem, saves)
        return
    left = np.arange(problem.initial_values.size)
    for fit in fits:
        is_covered = fit.covers(modes.eigenvalues[left])
        modes.interpolate(fit, left[is_covered])
        left = left[~is_covered]
    if len(left):
        modes.step(left, sorts=steps >= _LONG_RUN / 4)
    to_nodes(problem.diagonalised, saves)


def _plan(modes: "_Modes", problem: Problem, steps: int, saved: int) -> list[Fit] | None:
    """The fits that pay, or None if the plain march is best. Costs here are in modes."""
    size = problem.initial_values.size
    allowance = size * _RISKED - _MARCH_COST / steps
    point_cost = (_POINT_COST + _VALUE_COST * modes.responses * saved) / steps
    is_possible = not (problem.source_terms.functions or problem.sigma_values.ndim)
    is_cheap = _FEWEST_POINTS * modes.responses + _PANEL_COST / steps < allowance
    if not (is_possible and modes.responses and is_cheap and 4 * _FEWEST_POINTS * point_cost < 1):
        return None

    def cost(panel: Panel) -> float:
        return panel.points * modes.responses + _PANEL_COST / steps

    # In a short run, each mode of a sample stands for `stride` of them.
    stride, eigenvalues = ceil_div(_LONG_RUN, steps), modes.eigenvalues
    sample = np.append(eigenvalues[::stride], [eigenvalues.min(), eigenvalues.max()])
    waiting = modes.panels(sample, _WIDE_PANEL, density=1)
    if max(map(cost, waiting)) > allowance:  # what one narrow panel saves can pay for the next
        waiting = modes.panels(sample, _NARROW_PANEL, density=1)
    fits, saving = [], 0.0
    while waiting:
        chosen = []
        for panel, own in list(waiting.items())[::-1]:  # stiff modes are the likeliest to fit
            plain = count = stride * len(own)
            if panel.density > 1 and stride == 1:  # equal eigenvalues need stepping only once
                plain = min(count, len(np.unique(own)) * modes.responses)
            if cost(panel) + panel.points * point_cost * count > plain / 2:
                del waiting[panel]
            elif cost(panel) <= allowance:
                chosen.append(panel)
                allowance -= cost(panel)
        if not (found := modes.fit(chosen)):
            break
        for fit in found:
            own = waiting.pop(fit.panel)
            failed = own[~fit.covers(own)]
            gain = stride * (len(own) - len(failed)) * (1 - fit.panel.points * point_cost)
            gain -= size * _PICKING_COST / steps
            if gain > 0:
                fits.append(fit)
                saving, allowance = saving + gain, allowance + gain / 2
            if len(failed) and not fit.is_noisy:
                density = 2 * fit.panel.density
                waiting |= modes.panels(failed, _WIDE_PANEL / density, density)
        allowance -= _MARCH_COST / steps
    return fits if saving > size * _PICKING_COST / steps or stride == 1 else None


class _Modes:
    """Writes the modes' values into `saves`."""

    def __init__(
        self, fill: Callable[[Problem, Saves], None], problem: Problem, saves: Saves
    ) -> None:
        self._fill, self._problem, self._saves = fill, problem, saves
        self._has_initial = bool(problem.initial_values.any())
        self.responses = self._has_initial + len(problem.source_terms.spaces)

    @cached_property
    def eigenvalues(self) -> Array:
        return np.ravel(self._problem.diagonalised.eigenvalues).astype(float, copy=False)

    @cached_property
    def _corners(self) -> Array:
        """Responses begin to fall where λ passes this, at each time."""
        gamma = self._problem.gamma
        return self._saves.times**-gamma + abs(self._problem.sigma_values) ** gamma

    @cached_property
    def _data(self) -> Array:
        problem = self._problem
        fields = [problem.initial_values] * self._has_initial + list(problem.source_terms.spaces)
        data = np.array([problem.diagonalised.to_modes(field).ravel() for field in fields])
        return admit(data, self._saves.out.dtype)

    def panels(self, eigenvalues: Array, widest: float, density: int) -> dict[Panel, Array]:
        """Panels that span these eigenvalues, each with those that lie in it."""
        offset = self._corners.min() / 4
        shifted = eigenvalues + offset
        low, high = shifted.min(), shifted.max() * (1 + 1e-3)
        count = math.ceil(math.log(high / low) / widest)
        # Responses near γ = 1 are nearly exponentials, and need more points.
        per_unit = (2.5 + 8 * self._problem.gamma**2) * math.sqrt(density)
        points = 4 * math.ceil((14 + per_unit * (3 + math.log(high / low) / count)) / 4)
        return {
            Panel(start, end, offset, points, density): own
            for start, end in pairwise(low * (high / low) ** (i / count) for i in range(count + 1))
            if len(own := eigenvalues[(start <= shifted) & (shifted < end)])
        }

    def fit(self, panels: list[Panel]) -> list[Fit]:
        if not panels:
            return []
        try:
            responses = self._responses(np.concatenate([panel.eigenvalues for panel in panels]))
        except ConvergenceError:  # a response can overflow where small data do not
            return []
        parts = np.split(responses, np.cumsum([panel.points for panel in panels[:-1]]))
        return [Fit(*pair, self._corners) for pair in zip(panels, parts, strict=True)]

    def interpolate(self, fit: Fit, members: Array) -> None:
        for piece, responses in fit.pieces(self.eigenvalues[members]):
            self._combine(responses, members[piece])

    def step(self, members: Array, sorts: bool) -> None:
        """If it `sorts`, equal eigenvalues are stepped only once."""
        saves = self._saves
        pieces = ceil_div(len(members) * len(saves.rows) * self.responses, _MOST_VALUES)
        for piece in np.array_split(members, min(pieces, len(members))):
            own = self.eigenvalues[piece]
            if sorts and len(distinct := np.unique(own)) * self.responses < len(own):
                self._combine(self._responses(distinct)[distinct.searchsorted(own)], piece)
            else:
                saves.out[saves.rows[:, None], piece] = self._march(own, self._data[:, piece])

    def _combine(self, responses: Array, members: Array) -> None:
        values = np.einsum("mtj,jm->tm", responses, self._data[:, members])
        self._saves.out[self._saves.rows[:, None], members] = values

    def _responses(self, eigenvalues: Array) -> Array:
        """Of shape (eigenvalues, times, responses)."""
        count = self.responses
        values = self._march(
            np.tile(eigenvalues, count), np.repeat(np.eye(count), len(eigenvalues), 1)
        )
        return values.reshape(len(values), count, -1).transpose(2, 0, 1)

    def _march(self, eigenvalues: Array, data: Array) -> Array:
        problem, times = self._problem, self._saves.times
        spaces = data[self._has_initial :]
        small = Problem(
            DiagonalOperator(eigenvalues),
            problem.gamma,
            sigma=problem.sigma_values,
            initial=data[0] if self._has_initial else 0,
            source=list(map(Separable, problem.source_terms.time_factors, spaces)),
        )
        values = np.zeros((len(times), len(eigenvalues)), self._saves.out.dtype)
        self._fill(small, Saves(times, values, np.arange(len(times))))
        return values

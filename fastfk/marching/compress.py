"""Step a few eigenvalues, and interpolate the rest.

With a constant σ and separable sources, a mode's value is its data times a few *responses*: one to
the initial value, and one to each time factor. They depend on λ alone, and are smooth in log λ. So
they are stepped at the Chebyshev points of some panels. A mode is interpolated only where the
stepped values confirm that this keeps its relative digits. All others are stepped.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fastfk.errors import ConvergenceError
from fastfk.marching.modes import to_nodes
from fastfk.marching.recording import Saves
from fastfk.marching.scheme import admit
from fastfk.operators.diagonal import DiagonalOperator
from fastfk.problem import Problem, Separable
from fastfk.runtime.arrays import Array, ceil_div

_ACCURACY = 6e-15  # of the misfit at the stepped points, relative to the response
_WIDEST_PANEL = 12.0  # in log λ
_NEIGHBOURHOOD = 0.25  # in log λ: a response is passing through zero if it is larger on both sides
_FEWEST_POINTS = 24
_PIECE_POINTS = 2**16
_MOST_VALUES = 2**22  # of stepped modes, held beside the result
# Costs, in steps of one mode: of a Chebyshev point for each mode, and more for each value saved.
_POINT_COST, _VALUE_COST, _MARCH_COST = 0.25, 0.012, 50_000
_RISKED = 0.08  # the share of the plain cost that may go on panels which then fail
_RISKED_IF_SMOOTH = 0.3


class _Panel(NamedTuple):
    members: Array  # indices of the modes
    low: float  # the ends, as λ + λ0
    high: float
    points: int


def compress(
    fill: Callable[[Problem, Saves], None], problem: Problem, steps: int, saves: Saves
) -> None:
    """Do what fill(problem, saves) does, but on a smaller problem where that clearly saves time."""
    source, size = problem.source_terms, problem.initial_values.size
    responses = len(source.spaces) + bool(problem.initial_values.any())
    is_smooth = problem.gamma <= 0.8 and steps >= 256
    allowance = size * (_RISKED_IF_SMOOTH if is_smooth else _RISKED)
    is_possible = responses and not (source.functions or problem.sigma_values.ndim)
    point_cost = (_POINT_COST + _VALUE_COST * responses * len(saves.rows)) / steps  # in modes
    is_cheap = _FEWEST_POINTS * responses + _MARCH_COST / steps < allowance
    if not (is_possible and is_cheap and 4 * _FEWEST_POINTS * point_cost < 1):
        fill(problem, saves)
        return
    modes = _Modes(fill, problem, saves)
    pending, stepped, density = [np.arange(size)], [], 1.0
    while pending:
        panels = [panel for members in pending for panel in modes.panels(members, density)]
        chosen, allowance = [], allowance - _MARCH_COST / steps
        for panel in panels:
            cost = panel.points * responses
            plain = len(panel.members) if density == 1 else modes.plain_cost(panel.members)
            if (
                cost <= allowance
                and cost + panel.points * point_cost * len(panel.members) < plain / 2
            ):
                chosen.append(panel)
                allowance -= cost
            else:
                stepped.append(panel.members)
        failed = modes.interpolate(chosen)
        allowance += sum(len(p.members) - len(f) for p, f in zip(chosen, failed, strict=True)) / 4
        pending, density = [members for members in failed if len(members)], 2 * density
    if stepped:
        modes.step(np.concatenate(stepped))
    to_nodes(problem.diagonalised, saves)


class _Modes:
    """Writes the modes' values into `saves`."""

    def __init__(
        self, fill: Callable[[Problem, Saves], None], problem: Problem, saves: Saves
    ) -> None:
        self._fill, self._problem, self._saves = fill, problem, saves
        self._eigenvalues = np.ravel(problem.diagonalised.eigenvalues).astype(float, copy=False)
        self._has_initial = bool(problem.initial_values.any())
        fields = [problem.initial_values] * self._has_initial + list(problem.source_terms.spaces)
        data = np.array([problem.diagonalised.to_modes(field).ravel() for field in fields])
        self._data = admit(data, saves.out.dtype)
        # Responses begin to fall where λ passes this, at each time.
        self._corners = saves.times**-problem.gamma + abs(problem.sigma_values) ** problem.gamma
        self._offset = self._corners.min() / 4  # λ0: it brings zero and tiny λ into the first panel

    def panels(self, members: Array, density: float) -> list[_Panel]:
        shifted = self._eigenvalues[members] + self._offset
        low, high = shifted.min(), shifted.max() * (1 + 1e-3)
        count = math.ceil(math.log(high / low) / _WIDEST_PANEL * density)
        borders = np.geomspace(low, high, count + 1)
        # Responses near γ = 1 are nearly exponentials, and need more points.
        per_unit = (2.5 + 8 * self._problem.gamma**2) * math.sqrt(density)
        points = 4 * math.ceil((12 + per_unit * (3 + math.log(high / low) / count)) / 4)
        owners = borders[1:-1].searchsorted(shifted)
        panels = (
            _Panel(members[owners == i], borders[i], borders[i + 1], points) for i in range(count)
        )
        return [panel for panel in panels if len(panel.members)]

    def interpolate(self, panels: list[_Panel]) -> list[Array]:
        """Fill what the panels can, and return the members that each leaves."""
        if not panels:
            return []
        nodes = [chebyshev.chebpts2(panel.points) for panel in panels]
        shifted = [
            p.low * (p.high / p.low) ** ((1 + x) / 2) for p, x in zip(panels, nodes, strict=True)
        ]
        eigenvalues = [np.maximum(x - self._offset, 0) for x in shifted]
        with suppress(ConvergenceError):  # a response can overflow where small data do not
            responses = self._responses(np.concatenate(eigenvalues))
            parts = np.split(responses, np.cumsum([p.points for p in panels[:-1]]))
            return list(map(self._fill_panel, panels, nodes, eigenvalues, parts))
        return [panel.members for panel in panels]

    def plain_cost(self, members: Array) -> int:
        """Equal eigenvalues need stepping only once."""
        return min(len(members), len(np.unique(self._eigenvalues[members])) * len(self._data))

    def step(self, members: Array) -> None:
        pieces = ceil_div(len(members) * len(self._saves.rows) * len(self._data), _MOST_VALUES)
        for piece in np.array_split(members, min(pieces, len(members))):
            self._step(piece)

    def _step(self, members: Array) -> None:
        distinct, where = np.unique(self._eigenvalues[members], return_inverse=True)
        data, saves = self._data[:, members], self._saves
        if len(distinct) * len(data) < len(members):
            values = np.einsum("mtj,jm->tm", self._responses(distinct)[where], data)
        else:
            values = self._march(self._eigenvalues[members], data)
        saves.out[saves.rows[:, None], members] = values

    def _responses(self, eigenvalues: Array) -> Array:
        """Of shape (eigenvalues, times, responses)."""
        count = len(self._data)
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

    def _fill_panel(
        self, panel: _Panel, nodes: Array, eigenvalues: Array, responses: Array
    ) -> Array:
        # A response falls like a power of λ, which is taken out so that all of it weighs alike.
        fall = np.log(abs(responses[0] / responses[-1]))
        first, last = self._weights(eigenvalues[[0, -1]], 1)
        powers = np.rint(np.clip(np.nan_to_num(fall / np.log(last / first)), 0, 2))
        level = np.ascontiguousarray(responses * self._weights(eigenvalues, powers))
        width = math.log(panel.high / panel.low)
        is_sound = _confirmed(nodes, level, 2 * _NEIGHBOURHOOD / width)

        x = 2 * np.log((self._eigenvalues[panel.members] + self._offset) / panel.low) / width - 1
        is_filled = (is_sound[:-1] & is_sound[1:])[nodes[1:-1].searchsorted(x)]
        members, x = panel.members[is_filled], x[is_filled]
        signs = (-1.0) ** np.arange(len(nodes)) * np.where(abs(nodes) == 1, 0.5, 1)
        table = signs[:, None] * level.reshape(len(nodes), -1).view(float)
        piece = ceil_div(_PIECE_POINTS, max(len(nodes), table.shape[1] // 8))
        for first in range(0, len(members), piece):
            own = members[first : first + piece]
            terms = np.subtract.outer(x[first : first + piece], nodes)
            terms[terms == 0] = 1e-30
            np.reciprocal(terms, out=terms)
            values = (terms @ table / (terms @ signs)[:, None]).view(level.dtype)
            values = values.reshape(len(own), *level.shape[1:]) / self._weights(
                self._eigenvalues[own], powers
            )
            self._saves.out[self._saves.rows[:, None], own] = np.einsum(
                "mtj,jm->tm", values, self._data[:, own]
            )
        return panel.members[~is_filled]

    def _weights(self, eigenvalues: Array, powers: Array | int) -> Array:
        weights = (1 + np.divide.outer(eigenvalues, self._corners))[..., None]
        return weights if np.all(powers == 1) else weights**powers


def _confirmed(nodes: Array, values: Array, reach: float) -> Array:
    """The nodes near which a polynomial of a lower degree already fits all these functions."""
    flat = values.reshape(len(nodes), -1)
    basis = chebyshev.chebvander(nodes, len(nodes) - 1)
    last = slice(-max(4, len(nodes) // 10), None)
    misfit = abs(basis[:, last] @ (np.linalg.inv(basis)[last] @ flat)).max(axis=0)
    sizes = abs(flat)
    misfit += np.finfo(float).eps * sizes.max(axis=0)
    lows, highs = nodes.searchsorted(nodes - reach), nodes.searchsorted(nodes + reach, "right")
    envelopes = (
        np.minimum(sizes[low : i + 1].max(axis=0), sizes[i:high].max(axis=0))
        for i, (low, high) in enumerate(zip(lows, highs, strict=True))
    )
    return np.array([(misfit <= _ACCURACY * envelope).all() for envelope in envelopes])

"""The march by modes: cut them into tiles, and spread those over a team."""

import functools
import threading
from collections.abc import Callable

import numpy as np

from fastfk.history.base import BLOCK, BlockHistory
from fastfk.marching.driver import drive
from fastfk.marching.forcing import Forcing
from fastfk.marching.modes.tile import Tile
from fastfk.marching.recording import Recording
from fastfk.marching.scheme import Scheme
from fastfk.marching.signals import admit
from fastfk.runtime.arrays import Array, aligned_zeros, ceil_div, round_up
from fastfk.runtime.progress import Progress
from fastfk.runtime.simd import lanes
from fastfk.runtime.threads import Team

_CHUNK_STEPS = 2**16  # between evaluations of the source
CACHED_STEPS = 2**20  # of time factors, for later tiles
_GENERAL_POINTS = 2**22  # of a general source, held at once
PIECE_POINTS = 2**18  # evaluated or transformed in one call

Factors = Callable[[int, int], Array]  # of the separable terms, for the steps first < n ≤ stop


def general_chunk(scheme: Scheme) -> int:
    """The steps for which a general source is held at once."""
    steps = min(ceil_div(_GENERAL_POINTS, scheme.columns), _CHUNK_STEPS, scheme.steps)
    return round_up(steps, BLOCK)


class Modes:
    """The modes of one run, in tiles of `width`."""

    def __init__(
        self, scheme: Scheme, tables: BlockHistory, width: int, recording: Recording
    ) -> None:
        self._scheme, self._tables, self._width, self._recording = scheme, tables, width, recording
        source = scheme.problem.source_terms
        moving = [] if scheme.velocity is None else [scheme.velocity.reshape(scheme.initial.shape)]
        self._spaces = _to_modes(scheme, np.array([*source.spaces, *moving, scheme.initial]))
        self._initial = self._spaces[-1].copy()
        self._spaces[-1] *= -scheme.stiffness.ravel()  # the term in a_n
        self._factor_forcing = Forcing(scheme, source.factors) if source.time_factors else None
        self._columns = [
            range(first, min(first + width, scheme.columns))
            for first in range(0, scheme.columns, width)
        ]

    def march(self, team: Team, progress: Progress) -> None:
        """Fill the recording with values on the nodes."""
        scheme, operator = self._scheme, self._scheme.problem.diagonalised
        if team.size > 1:  # Ctrl-C cannot interrupt a compilation on a worker thread
            self._tile(range(1), self._tables.allocate(1)).compile()
        self._recording.add_initial(self._initial)
        if scheme.problem.source_terms.functions:
            tiles = [self._tile(own, self._tables.allocate(self._width)) for own in self._columns]
            drive(_TilesInStep(scheme, tiles, self._factors, team), progress)
        else:
            self._march_apart(team, progress)
        self._recording.sink.transform(operator.from_modes, operator.shape, team)

    def _march_apart(self, team: Team, progress: Progress) -> None:
        """Take each tile through all the steps, so that a worker holds only one history."""
        factors: Factors = self._factors
        if len(self._columns) > 1:
            factors = functools.lru_cache(CACHED_STEPS // _CHUNK_STEPS)(factors)
        worker = threading.local()

        def march(columns: range) -> None:
            if hasattr(worker, "history"):
                worker.history.reset()
            else:
                worker.history = self._tables.allocate(self._width)
            drive(_LoneTile(self._scheme, self._tile(columns, worker.history), factors), progress)

        team.run(march, self._columns)

    def _tile(self, columns: range, history: BlockHistory) -> Tile:
        own = slice(columns.start, columns.stop)
        data = self._initial[own], self._spaces[:, own]
        return Tile(self._scheme, history, self._recording, columns, *data)

    def _factors(self, first: int, stop: int) -> Array:
        """The factors of `_spaces`. The last, a_n ρ^n, is left out where it can be."""
        scheme, forcing = self._scheme, self._factor_forcing
        if first > 0 and forcing and scheme.velocity is None:
            return forcing(first, stop)
        factors = np.zeros((stop - first, len(self._spaces)), scheme.dtype)
        if forcing:
            factors[:, : len(scheme.problem.source_terms.spaces)] = forcing(first, stop)
        if scheme.velocity is not None:
            factors[:, -2:-1] = scheme.velocity_factors(first, stop)
        if first == 0:
            factors[: len(scheme.a), -1:] = scheme.start_factors
        return factors


class _LoneTile:
    """The march of one tile, where the source is separable."""

    def __init__(self, scheme: Scheme, tile: Tile, factors: Factors) -> None:
        self.clock, self.unknowns, self.latest = scheme.clock, len(tile.columns), tile.latest
        self._tile, self._factors = tile, factors

    def advance(self, done: int) -> int:
        stop = min(done + _CHUNK_STEPS, self.clock.steps)
        self._tile.take_steps(done, self._factors(done, stop))
        return stop


class _TilesInStep:
    """The march of all tiles together, so that a general source is evaluated only once."""

    def __init__(self, scheme: Scheme, tiles: list[Tile], factors: Factors, team: Team) -> None:
        self.clock, self.unknowns = scheme.clock, scheme.columns
        self._scheme, self._tiles, self._factors, self._team = scheme, tiles, factors, team
        self._forcing = Forcing(scheme, scheme.problem.source_terms.general)
        self._chunk, self._piece = general_chunk(scheme), ceil_div(PIECE_POINTS, scheme.columns)
        shape = len(tiles), len(tiles[0].latest), self._chunk, lanes(scheme.dtype)
        self._general = aligned_zeros(shape, scheme.dtype)  # F_n by tile, group, step and lane

    @property
    def latest(self) -> Array:
        return np.array([tile.latest for tile in self._tiles])

    def advance(self, done: int) -> int:
        stop = min(done + self._chunk, self.clock.steps)
        evaluate = functools.partial(self._evaluate_source, done, stop)
        self._team.run(evaluate, range(0, stop - done, self._piece))
        factors, pairs = self._factors(done, stop), zip(self._tiles, self._general, strict=True)
        self._team.run(lambda pair: pair[0].take_steps(done, factors, pair[1]), pairs)
        return stop

    def _evaluate_source(self, done: int, stop: int, row: int) -> None:
        """For a piece of the chunk, from this row on."""
        scheme, line = self._scheme, self._general.shape[-1]
        modes = _to_modes(scheme, self._forcing(done + row, min(done + row + self._piece, stop)))
        by_step = self._general.reshape(-1, self._chunk, line).swapaxes(0, 1)
        padded = np.zeros((len(modes), by_step[0].size), scheme.dtype)
        padded[:, : scheme.columns] = modes
        by_step[row : row + len(modes)] = padded.reshape(len(modes), -1, line)


def _to_modes(scheme: Scheme, fields: Array) -> Array:
    modes = admit(scheme.problem.diagonalised.to_modes(fields), scheme.dtype)
    return modes.reshape(-1, scheme.columns)

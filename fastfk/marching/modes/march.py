"""The march by modes, for constant σ and no reaction."""

import functools
import threading

import numpy as np

from fastfk.history.base import BLOCK, BlockHistory
from fastfk.marching.forcing import Forcing
from fastfk.marching.modes.tile import Tile
from fastfk.marching.recording import Recording, Saves
from fastfk.marching.scheme import Scheme, admit
from fastfk.operators.base import Operator
from fastfk.runtime.arrays import Array, aligned_zeros, ceil_div, round_up
from fastfk.runtime.progress import Progress
from fastfk.runtime.simd import lanes
from fastfk.runtime.threads import Team

_CHUNK_STEPS = 2**16  # between evaluations of the source
CACHED_STEPS = 2**20  # of time factors, for later tiles
_GENERAL_POINTS = 2**22  # of a general source, held at once
PIECE_POINTS = 2**18  # evaluated or transformed in one call


def general_chunk(scheme: Scheme) -> int:
    """The steps for which a general source is held at once."""
    steps = min(ceil_div(_GENERAL_POINTS, scheme.columns), _CHUNK_STEPS, scheme.steps)
    return round_up(steps, BLOCK)


def to_nodes(operator: Operator, saves: Saves, team: Team | None = None) -> None:
    """Transform the saved modes in place."""
    piece = ceil_div(PIECE_POINTS, saves.out.shape[1])

    def transform(first: int) -> None:
        rows = saves.rows[first : first + piece]
        modes = saves.out[rows].reshape(len(rows), *operator.shape)
        saves.out[rows] = operator.from_modes(modes).reshape(len(rows), -1)

    (team or Team(1)).run(transform, range(0, len(saves.rows), piece))


class ModeMarch:
    """Splits the modes into tiles of `width`, and spreads them over a team."""

    def __init__(
        self, scheme: Scheme, tables: BlockHistory, width: int, recording: Recording
    ) -> None:
        self._scheme, self._tables, self._width, self._recording = scheme, tables, width, recording
        problem = scheme.problem
        self._spaces = self._to_modes(
            np.concatenate([problem.source_terms.spaces, scheme.initial[None]])
        )
        self._initial = self._spaces[-1].copy()
        self._spaces[-1] *= -scheme.stiffness.ravel()  # the term in a_n
        source = problem.source_terms
        self._factor_forcing = Forcing(scheme, source.factors) if source.time_factors else None
        self._tiles = [
            range(first, min(first + width, scheme.columns))
            for first in range(0, scheme.columns, width)
        ]

    def run(self, team: Team, progress: Progress) -> None:
        """Fill the recording with values on the nodes."""
        if team.size > 1:  # Ctrl-C cannot interrupt a compilation on a worker thread
            self._tile(range(1), self._tables.allocate(1)).compile()
        self._recording.add_initial(self._initial)
        if self._scheme.problem.source_terms.functions:
            self._march_together(team, progress)
        else:
            self._march_apart(team, progress)
        to_nodes(self._scheme.problem.diagonalised, self._recording.saves, team)

    def _march_apart(self, team: Team, progress: Progress) -> None:
        """Take each tile through all the steps, so that a worker holds only one history."""
        steps = self._scheme.steps
        factors = self._factors
        if len(self._tiles) > 1:
            factors = functools.lru_cache(CACHED_STEPS // _CHUNK_STEPS)(factors)
        worker = threading.local()

        def march(columns: range) -> None:
            if hasattr(worker, "history"):
                worker.history.reset()
            else:
                worker.history = self._tables.allocate(self._width)
            tile = self._tile(columns, worker.history)
            for first in range(0, steps, _CHUNK_STEPS):
                stop = min(first + _CHUNK_STEPS, steps)
                tile.advance(factors(first, stop))
                progress.advance((stop - first) * len(columns))

        team.run(march, self._tiles)

    def _march_together(self, team: Team, progress: Progress) -> None:
        """Keep all tiles in step, so that the source is evaluated and transformed only once."""
        scheme = self._scheme
        forcing = Forcing(scheme, scheme.problem.source_terms.general)
        tiles = [self._tile(columns, self._tables.allocate(self._width)) for columns in self._tiles]
        chunk = general_chunk(scheme)
        piece = ceil_div(PIECE_POINTS, scheme.columns)
        line = lanes(scheme.dtype)
        groups = ceil_div(self._width, line)
        general = aligned_zeros((len(tiles), groups, chunk, line), scheme.dtype)
        by_step = general.reshape(-1, chunk, line).swapaxes(0, 1)

        def transform(first: int, stop: int, row: int) -> None:
            modes = self._to_modes(forcing(first + row, min(first + row + piece, stop)))
            padded = np.zeros((len(modes), by_step[0].size), scheme.dtype)
            padded[:, : scheme.columns] = modes
            by_step[row : row + len(modes)] = padded.reshape(len(modes), -1, line)

        def advance(factors: Array, index: int) -> None:
            tiles[index].advance(factors, general[index])

        for first in range(0, scheme.steps, chunk):
            stop = min(first + chunk, scheme.steps)
            team.run(functools.partial(transform, first, stop), range(0, stop - first, piece))
            team.run(functools.partial(advance, self._factors(first, stop)), range(len(tiles)))
            progress.advance((stop - first) * scheme.columns)

    def _tile(self, columns: range, history: BlockHistory) -> Tile:
        return Tile(self._scheme, history, self._recording, columns, self._initial, self._spaces)

    def _factors(self, first: int, stop: int) -> Array:
        """The factors of `_spaces`. The last, a_n ρ^n, is left out where it can be."""
        scheme, forcing = self._scheme, self._factor_forcing
        if first > 0 and forcing:
            return forcing(first, stop)
        factors = np.zeros((stop - first, len(self._spaces)), scheme.dtype)
        if forcing:
            factors[:, :-1] = forcing(first, stop)
        if first == 0:
            factors[: len(scheme.a), -1] = scheme.a * scheme.start_decay[:, 0]
        return factors

    def _to_modes(self, fields: Array) -> Array:
        modes = admit(self._scheme.problem.diagonalised.to_modes(fields), self._scheme.dtype)
        return modes.reshape(-1, self._scheme.columns)

"""Multiply the sine, cosine or Hartley modes of fields by factors, through FFTs with SIMD.

The later axes go to their modes, the first goes there and back, and then the later ones return.
Each such pass is cut into pieces that stay in the cache. The cuts depend on the shape alone, so
any team gives the same bits.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from fastfk.runtime import scaling_kernels as kernels
from fastfk.runtime.arrays import Array, ceil_div
from fastfk.runtime.fft import RotatedFft, batch_transforms
from fastfk.runtime.threads import Team

_PIECE_POINTS = 2**14  # with smaller pieces, threads lose more time in waiting for the GIL


class _AxisPasses:
    """The passes along one axis of flat arrays that hold `count` fields of real numbers.

    The parts of complex numbers count as a last axis of the shape.
    """

    def __init__(self, fft: RotatedFft, count: int, shape: tuple[int, ...], axis: int) -> None:
        self._fft = fft
        self._stride = math.prod(shape[axis + 1 :])
        size = math.prod(shape)
        strands = np.add.outer(range(0, size, shape[axis] * self._stride), range(self._stride))
        # The strands of a row share rounding errors, so both come from one field, whose
        # neighbours may be far larger. An odd one out is paired with itself.
        pairs = np.append(strands, strands.flat[-1])[: 2 * ceil_div(strands.size, 2)]
        starts = np.add.outer(size * np.arange(count), pairs).reshape(-1, 2).astype(np.uint64)
        self._positions = fft.positions.astype(np.uint64)
        cuts = min(len(starts), ceil_div(len(starts) * fft.length, _PIECE_POINTS))
        self._starts = np.array_split(starts, cuts) if cuts else []
        self._gain_rows = [piece % size // shape[-1] for piece in self._starts]
        self.pieces = range(len(self._starts))

    def to_modes(self, source: Array, target: Array, piece: int) -> None:
        fft, starts = self._fft, self._starts[piece]
        plans = batch_transforms(len(starts), fft, complex)
        kernels.read_nodes(source, starts, self._stride, self._positions, plans.signal)
        plans.forward()
        kernels.write_modes(
            target, starts, self._stride, fft.length, fft.turns, fft.modes, plans.spectrum
        )

    def from_modes(self, source: Array, target: Array, piece: int) -> None:
        fft, starts = self._fft, self._starts[piece]
        plans = batch_transforms(len(starts), fft, complex)
        kernels.read_modes(
            source, starts, self._stride, fft.length, fft.turns, fft.modes, plans.spectrum
        )
        plans.backward()
        kernels.write_nodes(target, starts, self._stride, self._positions, plans.result)

    def scale(self, gains: Array, source: Array, target: Array, piece: int) -> None:
        """Only for the first axis."""
        fft, starts = self._fft, self._starts[piece]
        plans = batch_transforms(len(starts), fft, complex)
        kernels.read_nodes(source, starts, self._stride, self._positions, plans.signal)
        plans.forward()
        kernels.scale_pairs(plans.spectrum, fft.length, fft.turns, gains, self._gain_rows[piece])
        plans.backward()
        kernels.write_nodes(target, starts, self._stride, self._positions, plans.result)

    def scale_lone(self, gains: Array, source: Array, target: Array, piece: int) -> None:
        """As `scale`, at half the cost, for real fields with one axis."""
        starts = self._starts[piece]
        plans = batch_transforms(len(starts), self._fft, float)
        kernels.read_lone_nodes(source, starts, self._positions, plans.signal)
        plans.forward()
        kernels.scale_lone(plans.spectrum, self._fft.turns, gains)
        plans.backward()
        kernels.write_lone_nodes(target, starts, self._positions, plans.result)


_Pass = tuple[Callable[[Array, Array, int], None], range]


class FftScaler:
    """A function scale(u, out) for a box with these transforms on its axes."""

    def __init__(self, ffts: Sequence[RotatedFft], factors: Array, team: Team | None) -> None:
        # An axis with one node has one mode, which is that node.
        self._ffts = [fft for fft in ffts if len(fft.positions) > 1]
        self._shape = tuple(len(fft.positions) for fft in self._ffts)
        self._team = team
        # There and back, an axis multiplies by twice its length, or half of that if it is padded.
        growth = math.prod(f.length * (1 + (f.length == len(f.positions))) for f in self._ffts)
        modes = self._ffts[0].modes
        self._gains = factors.reshape(self._shape[0], -1).T.take(modes, 1) / growth
        self._gains *= modes >= 0
        self._passes: dict[tuple[int, int], list[_Pass]] = {}

    def __call__(self, u: Array, out: Array) -> None:
        source, target = u.ravel().view(float), out.ravel().view(float)
        team = self._team
        passes = self._passes.get((u.size, u.itemsize))
        if passes is None:
            passes = self._passes[u.size, u.itemsize] = self._plan(u)
            team = None  # Ctrl-C cannot interrupt a compilation on a worker thread
        for step, pieces in passes:
            if team and len(pieces) > 1:
                team.run(functools.partial(step, source, target), pieces)
            else:
                for piece in pieces:
                    step(source, target, piece)
            source = target

    def _plan(self, u: Array) -> list[_Pass]:
        count, shape = u.size // math.prod(self._shape), (*self._shape, u.itemsize // 8)
        first, *later = (_AxisPasses(f, count, shape, i) for i, f in enumerate(self._ffts))
        scale = first.scale if later or u.dtype.kind == "c" else first.scale_lone
        return [
            *((axis.to_modes, axis.pieces) for axis in reversed(later)),
            (functools.partial(scale, self._gains), first.pieces),
            *((axis.from_modes, axis.pieces) for axis in later),
        ]

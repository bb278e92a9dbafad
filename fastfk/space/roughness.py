"""Where a function of x jumps, and how fast it varies. Each axis is surveyed as time is."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastfk.inputs.intervals import Sampler
from fastfk.inputs.sources import project
from fastfk.inputs.survey import Survey, survey
from fastfk.operators.projection.cells import Integrand
from fastfk.runtime.arrays import Array
from fastfk.space.scales import shortest_scale

# For one, two and three axes: the samples along a line, and the lines across each other axis.
_SAMPLES, _LINES = (2048, 256, 96), (1, 48, 16)
_MOST_VALUES = 2**22  # with more, a jump is curved, and each line has its own
_MOST_BREAKS = 24  # of an axis in a box, for the same reason
_AT_END = 1e-6  # of an axis. Nearer breaks are the rounding of x beside a singular end
_RADIANS_PER_CELL = 2.5  # of the fastest wave. At π the nodes would miss it
_BUMP_PIECES = 3  # as in a trapezoid

_RADII = 4.0 ** -np.arange(2, 24)  # of an axis. A point that is nearer to a jump is on it
_CLIFF = 100  # a smooth function's rise falls by at most 64 over a quarter of the distance
_NEGLIGIBLE = 1e-11  # relative. A smaller rise may be rounding


class Roughness(NamedTuple):
    """Of one axis, with all lengths as shares of it."""

    jumps: Array
    is_smooth_inside: bool = True
    is_smooth_at_ends: bool = True
    widest_spacing: float = math.inf  # of nodes that see all of its smooth features
    narrowest_piece: float = math.inf  # between two jumps, or of a bump between kinks
    has_only_jumps: bool = False


_UNKNOWN = Roughness(np.empty(0), is_smooth_inside=False)


class _TooRough(Exception):
    pass


def roughness(integrand: Integrand, axis: int) -> Roughness:
    dimensions, (left, right) = len(integrand.domain), integrand.domain[axis]
    lines = np.arange(_LINES[dimensions - 1])
    shares = (lines + 0.5 + 0.3 * np.sin(lines + 1.0)) / len(lines)
    ticks = [low + (high - low) * shares for low, high in integrand.domain]
    columns, spent = len(lines) ** (dimensions - 1), 0
    inset = 2 * integrand.grains[axis]

    def on_lines(way: Array) -> Array:
        nonlocal spent
        spent += len(way) * columns
        if spent > _MOST_VALUES:
            raise _TooRough
        x = np.clip(left + (right - left) * way, left + inset, right - inset)
        return np.moveaxis(integrand.on_lattice([*ticks[:axis], x, *ticks[axis + 1 :]]), axis, 0)

    trace = functools.partial(project, on_lines, columns=columns)
    try:
        return _judged(survey(trace, 1.0, np.empty(0), _SAMPLES[dimensions - 1]), trace, dimensions)
    except _TooRough:
        return _UNKNOWN


def _judged(found: Survey, trace: Sampler, dimensions: int) -> Roughness:
    is_inside = abs(found.breaks - 0.5) < 0.5 - _AT_END
    is_spike = np.isin(found.breaks, found.spikes[:, 0])
    breaks = found.breaks[is_inside & ~is_spike]
    if not found.is_complete or (dimensions > 1 and len(breaks) > _MOST_BREAKS):
        return _UNKNOWN
    jumps = found.breaks[is_inside & (found.jumps > 0)]
    ends_are_smooth = found.is_smooth_at_start and found.is_smooth_at_end and is_inside.all()
    widest = _RADIANS_PER_CELL * shortest_scale(trace, breaks, _SAMPLES[dimensions - 1])
    # In a box, lines that graze a curve see jumps close together.
    piece = np.diff([0, *jumps, 1]).min() if dimensions == 1 and len(jumps) else math.inf
    if dimensions == 1:
        is_kink = is_inside & ~is_spike & (found.jumps == 0) & (found.singular == 0)
        piece = min(piece, _narrowest_bump(trace, found.breaks[is_kink]))
    has_only_jumps = len(jumps) == len(breaks) and not found.singular[is_inside & ~is_spike].any()
    return Roughness(jumps, not len(breaks), bool(ends_are_smooth), widest, piece, has_only_jumps)


def _narrowest_bump(trace: Sampler, kinks: Array) -> float:
    """Such as a tent, which coarse grids may all miss. They cannot miss a ramp, however steep."""
    narrowest = math.inf
    for count in range(1, min(_BUMP_PIECES + 1, len(kinks))):
        left, right = kinks[:-count], kinks[count:]
        first, middle, last = (trace(x) for x in (left, (left + right) / 2, right))
        height = abs(middle - (first + last) / 2) - _NEGLIGIBLE * abs(middle)
        is_bump = (height > abs(last - first)).any(axis=1)
        narrowest = min(narrowest, (right - left)[is_bump].min(initial=math.inf))
    return narrowest


def distances_to_jumps(integrand: Integrand, points: Sequence[Array]) -> Array:
    """From each point of a lattice, along any axis and as a share of it. Infinite if on a jump.

    The rise of the function across a point drops at once when the reach gets too short for a jump.
    """
    nearest = np.full([len(x) for x in points], np.inf)
    for axis, (left, right) in enumerate(integrand.domain):
        inset, earlier = 2 * integrand.grains[axis], None
        for radius in _RADII:
            reach = radius * (right - left)
            before, after = (
                integrand.on_lattice([*points[:axis], x, *points[axis + 1 :]])
                for x in np.clip(
                    np.add.outer([-reach, reach], points[axis]), left + inset, right - inset
                )
            )
            rise = abs(after - before)
            if earlier is None:
                floor = _NEGLIGIBLE * abs(after).max()
            else:
                is_cliff = earlier > np.maximum(_CLIFF * rise, floor)
                nearest[is_cliff] = np.minimum(nearest[is_cliff], radius)
            earlier = rise
    return nearest

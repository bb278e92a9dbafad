"""Read a fine grid's fields at the user's points.

A series that is cut short ripples everywhere, even far from the roughness that causes it. If its
terms fade out smoothly instead, the ripple stays within a few dozen nodes of there. That *filter*
costs half of the modes, so the plain interpolant is read too.
"""

import math
from collections.abc import Sequence

import numpy as np

from fastfk.filters import fading
from fastfk.operators.regridding import Box, Gains
from fastfk.runtime.arrays import Array, distance
from fastfk.space.ladder import Readings

_FLATNESS_PER_FOLDING = 0.8  # of the accuracy. A flatter filter keeps more, but ripples further
_FLATNESS_BOUNDS = 6, 26
AMPLE = 0.75  # a grid whose result needs a smaller share of its modes has some to spare
_SPARE_DIGITS = 1e-3  # of tol, that a mode must be below to count as empty


class Reader:
    def __init__(self, points: Sequence[Array], tol: float) -> None:
        self._points, self._tol = points, tol
        self._flatness = 0.0  # it must be the same on all grids, so the first one sets it
        self._ample: Array | int = 0  # the first grid's cells, if it has modes to spare

    def __call__(self, boxes: Sequence[Box], u: Array, noise: float = 0.0) -> Readings:
        """For u of shape (..., components, *shape), with a box for each component."""
        size, axis = distance(u, None) or 1, -1 - len(self._points)
        needed, fields = None, list(zip(boxes, np.moveaxis(u, axis, 0), strict=True))
        if not self._flatness:
            foldings = math.log(size / self._tol)
            self._flatness = float(np.clip(_FLATNESS_PER_FOLDING * foldings, *_FLATNESS_BOUNDS))
            empty = max(_SPARE_DIGITS * self._tol / size, 1e-14)
            needed = np.max([_needed(box, field, empty) for box, field in fields], axis=0)
            self._ample = boxes[0].cells if needed.max() < AMPLE else 0

        def read(gains: Gains | None) -> Array:
            return np.stack([box.read(field, self._points, gains) for box, field in fields], axis)

        plain, has_no_ripple = read(None), (boxes[0].cells <= self._ample).all()
        return Readings([plain, plain if has_no_ripple else read(self._gains)], noise, needed)

    def _gains(self, frequencies: Array) -> Array:
        return fading(frequencies, self._flatness)


def _needed(box: Box, u: Array, empty: float) -> list[float]:
    """For each axis, the frequency above which all modes are empty, with a few to spare."""
    shares = []
    for axis, series in enumerate(box.series):
        sizes = box.spectrum(u, axis)
        highest = series.frequencies[sizes > empty * sizes.max()].max(initial=0)
        shares.append(highest + 3 / len(sizes))
    return shares

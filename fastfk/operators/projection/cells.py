"""A function on a cell, which is a product of intervals, as a polynomial through sampled values."""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from fastfk.errors import InputError
from fastfk.inputs.fields import Function, call
from fastfk.inputs.truncation import Untruncated
from fastfk.runtime.arrays import Array

POINTS = 16  # along each axis. They include the ends, so that no jump can hide beside one
NODES = (1 + chebyshev.chebpts2(POINTS)) / 2
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, POINTS - 1))
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, POINTS - 1))
WEIGHTS = TO_LEGENDRE[0]

_TAIL = TO_CHEBYSHEV[-3:]
_INSET = 2  # grains, by which the end points keep off a jump or a pole on the border
_NARROWEST = 64  # grains
_NOISE = 2e-15  # of a tail, relative to the values
_JITTER = 40  # times a slope's change over one grain


class Integrand:
    """A user's function on a box, at any points. A *grain* is the rounding of a coordinate."""

    def __init__(self, name: str, function: Function, domain: Array) -> None:
        self.name, self._function = name, Untruncated(name, function)
        self.domain, self.lengths = domain, domain[:, 1] - domain[:, 0]
        self.grains = np.spacing(abs(domain).max(axis=1)) / 2
        self.narrowest = _NARROWEST * self.grains

    def points(self, axis: int, left: Array, right: Array) -> Array:
        """Of shape (intervals, POINTS)."""
        inset = np.minimum(_INSET * self.grains[axis], (right - left) / 4)
        points = left[:, None] + (right - left)[:, None] * NODES
        points[:, 0], points[:, -1] = left + inset, right - inset
        return points

    def on_lattice(self, ticks: list[Array]) -> Array:
        return self(np.meshgrid(*(x.ravel() for x in ticks), indexing="ij", sparse=True))

    def __call__(self, coordinates: list[Array] | tuple[Array, ...]) -> Array:
        shape = np.broadcast_shapes(*(x.shape for x in coordinates))
        with np.errstate(all="ignore"):
            values = call(self.name, self._function, coordinates, shape)
            if not np.isfinite(values).all():  # a point may have hit a pole, or 0 / 0
                beside = [x + grain for x, grain in zip(coordinates, self.grains, strict=True)]
                again = call(self.name, self._function, beside, shape)
                values = np.where(np.isfinite(values), values, again)
        if not np.isfinite(values).all():
            index = np.unravel_index(np.isfinite(values).argmin(), shape)
            point = ", ".join(f"{np.broadcast_to(x, shape)[index]:g}" for x in coordinates)
            raise InputError(
                f"{self.name} is NaN or infinite around ({point}), between the nodes; "
                "define it on the whole domain"
            )
        return np.array(values)  # a callable may reuse its output array


def misfits(values: Array, grain_shares: Array) -> Array:
    """How far each row of POINTS values is from a polynomial, beyond what rounding explains.

    `grain_shares` is a grain over the width of each row's interval.
    """
    tails = abs(values @ _TAIL.T).max(axis=-1)
    # The smaller of two differences does not notice a jump.
    rise = np.minimum(abs(values[..., 5] - values[..., 4]), abs(values[..., 11] - values[..., 10]))
    rounding = _NOISE * abs(values[..., POINTS // 2]) + _JITTER * rise * grain_shares
    return np.maximum(tails - rounding, 0)

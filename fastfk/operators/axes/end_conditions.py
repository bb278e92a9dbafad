"""The conditions at the two ends of an axis, and the load that their data put on its nodes."""

from typing import NamedTuple

import numpy as np

from fastfk.operators.box import Axis
from fastfk.operators.sides import Kind, Robin
from fastfk.runtime.arrays import Array


class Condition(NamedTuple):
    """value·u + slope·∂u/∂n = data, with n outward on [-1, 1] and the data in the user's units."""

    value: float
    slope: float


Conditions = tuple[Condition, Condition]


def condition(kind: Kind, half_width: float) -> Condition:
    if kind == "dirichlet":
        return Condition(1.0, 0.0)
    return Condition(kind.h if isinstance(kind, Robin) else 0.0, 1 / half_width)


def unit_load(axis: Axis, conditions: Conditions, end: int) -> Array:
    """b such that -u'' = L u - b·data on the nodes, where L is the axis's homogeneous operator.

    If the polynomial p has the data 1 at this end and 0 at the other, then L applies to u - p·data,
    and so b = L p + p''.
    """
    own, other = conditions[end], conditions[1 - end]
    distance = 1 + axis.nodes if end else 1 - axis.nodes  # from the other end
    if own.slope and other.slope:  # no line has a net flux
        lift, curvature = distance**2 / 4, 0.5
        data = own.value + own.slope
    else:
        lift, curvature = other.value * distance + other.slope, 0.0
        data = own.value * (2 * other.value + other.slope) + own.slope * other.value
    modes = axis.eigenvalues * axis.to_modes(lift) + axis.to_modes(np.full_like(lift, curvature))
    load = axis.from_modes(modes)
    # The load is up to n⁴ beside the end. Unrefined, its rounding would swamp the slow modes.
    return (load + axis.from_modes(modes - axis.to_modes(load))) / data

"""What a drift needs to know of a side that has boundary data."""

from collections.abc import Callable

import numpy as np

from fastfk import lagrange
from fastfk.operators.axes.chebyshev import ChebyshevAxis
from fastfk.operators.axes.end_conditions import Condition, Conditions
from fastfk.operators.box import Axis
from fastfk.operators.sides import Side
from fastfk.runtime.arrays import Array

FLUX_ENDS = (Condition(1.0, 0.0), Condition(1.0, 0.0))  # a flux is known at both


def on_side(field: Array, axis: Axis, side: Side) -> Array:
    """A coefficient, extrapolated from the nearest nodes only, as it may jump further in."""
    count = 10 if isinstance(axis, ChebyshevAxis) else 3
    nearest = np.arange(len(axis.nodes))[:: -1 if side.end else 1][:count]
    (weights,) = lagrange.values(axis.nodes[nearest], np.array([2.0 * side.end - 1]))
    nearest_values = np.moveaxis(field.take(nearest, side.axis), side.axis, -1)
    return (nearest_values @ weights).reshape(side.shape)


def missed_slope(
    derivative: Callable[[Array], Array], axis: Axis, conditions: Conditions | None, side: Side
) -> Array:
    """What a derivative that assumes zero data leaves out, for unit data on this side.

    If the polynomial p has those data, the derivative applies to u - p, and so misses p' - D p.
    """
    assert conditions is not None
    powers = np.arange(3 if all(each.slope for each in conditions) else 2)  # no line has a net flux
    data = [
        sign**powers * (each.value + each.slope * powers)
        for sign, each in zip((-1, 1), conditions, strict=True)
    ]
    p = np.polynomial.Polynomial(np.linalg.pinv(data)[:, side.end])
    missed = p.deriv()(axis.nodes) - derivative(p(axis.nodes))
    return missed.reshape([-1 if i == side.axis else 1 for i in range(len(side.shape))])

"""The terms that boundary data add to a problem's source."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastfk.boundary.data import General, Given, Product, side_data
from fastfk.boundary.flux import Balance
from fastfk.errors import InputError
from fastfk.inputs.fields import Function
from fastfk.operators.sides import Bounded, spread
from fastfk.runtime.arrays import Array

Terms = tuple[list[tuple[Function, Array]], list[Function]]


def boundary_terms(operator: object, given: Given | Mapping[str, Given]) -> Terms:
    """The separable terms as (time, space), and the others as f(t, *grid)."""
    if not isinstance(operator, Bounded):
        raise InputError(
            "boundary_data needs an operator with sides, such as a SpectralLaplacian; leave it out "
            "(in a System, list None for this component), or put its effect in source"
        )
    data = {
        side: side_data(f"boundary_data[{side!r}]", entry, operator.sides[side])
        for side, entry in by_side(operator, given).items()
    }
    general = {side: each for side, each in data.items() if isinstance(each, General)}
    products = {side: each for side, each in data.items() if isinstance(each, Product)}
    constant = {side: each.space for side, each in products.items() if each.time is np.ones_like}

    functions: list[Function] = [functools.partial(_source, operator, general)] if general else []
    separable = [
        (each.time, operator.boundary_source({side: each.space}))
        for side, each in products.items()
        if side not in constant
    ]
    weights = {side: w for side in data if (w := operator.flux_weights(side)) is not None}
    if weights:
        # Sides may cancel each other at some times only, so one term checks them all on each call.
        balance = Balance(data, weights)
        if functions:
            functions[0] = functools.partial(balance.checked, functions[0])
        elif separable:
            separable[0] = functools.partial(balance.checked, separable[0][0]), separable[0][1]
        else:
            balance.check(np.zeros(1))
    if any(space.any() for space in constant.values()):
        separable.append((np.ones_like, operator.boundary_source(constant)))
    return separable, functions


def by_side(operator: Bounded, given: Any) -> dict[str, Any]:
    walls = [name for name, side in operator.sides.items() if side.kind != "periodic"]
    if isinstance(given, Mapping):
        entries = spread("boundary_data", given, len(operator.sides) // 2)
    else:
        entries = dict.fromkeys(walls or operator.sides, given)
    for name in entries:
        if name not in walls:
            raise InputError(
                f"boundary_data cannot apply to the side {name!r}, which is periodic; "
                "leave it out, or give the operator another boundary there"
            )
    return entries


def _source(operator: Bounded, data: Mapping[str, General], t: Any, *_: Array) -> Array:
    times = np.asarray(t).ravel()
    values = operator.boundary_source({side: each(times) for side, each in data.items()})
    return values if np.ndim(t) else values[0]

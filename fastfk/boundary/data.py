"""The data on one side, as a product of time and space wherever that is certain."""

import contextlib
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfk.errors import InputError
from fastfk.inputs import checks
from fastfk.inputs.arguments import ignored_arguments
from fastfk.inputs.blocks import call_at_times
from fastfk.inputs.fields import (
    Field,
    Function,
    call,
    coordinate_names,
    field_values,
    require_arguments,
)
from fastfk.inputs.truncation import Untruncated
from fastfk.operators.sides import Side
from fastfk.runtime.arrays import Array

Given = tuple[Function, Field] | Function  # a time factor and a field, or g(t, *grid)


@dataclass(frozen=True, eq=False)
class Product:
    """time(t) · space. The factor takes any array of times, and is np.ones_like if constant."""

    time: Function
    space: Array


@dataclass(frozen=True, eq=False)
class General:
    """g(t, *grid), which may vary in time and along the side in any way."""

    name: str
    function: Function
    side: Side

    def __call__(self, times: Array) -> Array:
        """The values, of shape (len(times), *side.shape)."""
        return call_at_times(self.name, self.function, times, self.side.grid, self.side.shape)


def side_data(name: str, given: Given, side: Side) -> Product | General:
    """A callable is a product if its code never reads t, or no coordinate that varies on the side.

    No number of samples could show that. What it is thought to ignore is passed as None, so that a
    callable that reads its arguments by a trick fails, and is then taken as general.
    """
    if isinstance(given, tuple):
        time, space = given
        if time is not np.ones_like:
            time = functools.partial(_factor, name, Untruncated(name, time), ())
        return Product(time, _on_side(name, space, side))

    require_arguments(name, given, ["t", *coordinate_names(len(side.grid))])
    ignores_time, *ignores = ignored_arguments(given, 1 + len(side.grid))
    given = Untruncated(name, given)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a true fault will recur
        if ignores_time:
            values = call(name, given, (None, *side.grid), side.shape)
            return Product(np.ones_like, field_values(name, values, side))
    if all(x.size == 1 or is_ignored for x, is_ignored in zip(side.grid, ignores, strict=True)):
        point = tuple(x if x.size == 1 else None for x in side.grid)
        uniform = functools.partial(_one_number, name, given)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            if side.shape != (1,) * len(point):  # it may hold a profile of its own
                call(name, uniform, (0.0, *point), (1,) * len(point))
            return Product(functools.partial(_factor, name, uniform, point), np.ones(side.shape))
    return General(name, given, side)


def _on_side(name: str, field: Field, side: Side) -> Array:
    """An array may leave out the axis across the side."""
    along = side.shape[: side.axis] + side.shape[side.axis + 1 :]
    if not callable(field) and np.shape(field) == along:
        field = np.reshape(checks.numeric(name, field), side.shape)
    return field_values(name, field, side)


def _factor(name: str, function: Function, point: tuple[Any, ...], t: Any) -> Array:
    times = np.asarray(t).ravel()
    return call_at_times(name, function, times, point, (1,) * len(point)).reshape(np.shape(t))


def _one_number(name: str, function: Function, t: Any, *point: Any) -> Any:
    value = function(t, *point)
    if np.size(value) > np.size(t):
        raise InputError(
            f"{name} must return one number, as it did at t = 0 or as the side is one point, got "
            f"shape {np.shape(value)}; for a profile along a side, use Separable(time, profile)"
        )
    return value

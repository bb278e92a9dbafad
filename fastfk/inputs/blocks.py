"""Call a function of time for many times at once, where that means the same as single calls.

A block call can change a callable's meaning: `g.sum()`, `g[0]`, `g[::-1]` and `np.all(t > 1)` then
reach across times. So a block counts only if nothing in it collapses to one number, a block of
other times agrees with it, and so do single calls where its values say most.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastfk.errors import InputError
from fastfk.inputs import checks
from fastfk.inputs.fields import Function, Shape, call, shaped
from fastfk.runtime.arrays import Array

AGREEMENT = 1e-14  # NumPy's scalar and vector routines may differ in the last place
_FEWEST_TIMES_IN_A_BLOCK = 8
_MOST_TIMES_REPEATED = 256


class Watched(np.ndarray[Any, Any]):
    """An array that spans many times. Neither it nor what is made of it reduces to a number."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if array.ndim == 0:
            raise TypeError("a reduction would mix different times")
        return array.view(Watched)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = super().__array_function__(func, types, args, kwargs)
        if isinstance(result, np.inexact):  # as from np.linalg.norm, which works on a plain view
            raise TypeError("a reduction would mix different times")
        return result

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if np.size(part) == 1 and np.ndim(part) < self.ndim and not isinstance(key, np.ndarray):
            raise TypeError("one entry would stand for different times")
        return part


def telling_columns(u: Array) -> list[int]:
    """Of states in order of time, those at which a block call is to be compared with single ones.

    Compiled code and `np.asarray` hide a reduction from `Watched`. Behind a threshold, as in
    min(largest(u), 1), it shows only in states that lie beyond that. So these are the ends, and
    where an unknown or the norm of them all is least or greatest.
    """
    norms = np.add.reduce((u * u.conj()).real)
    extremes = [*u.argmin(axis=1).tolist(), *u.argmax(axis=1).tolist()]
    return sorted({0, len(norms) - 1, int(norms.argmin()), int(norms.argmax()), *extremes})


def call_at_times(
    name: str,
    function: Function,
    times: Array,
    grid: Sequence[Array],
    shape: Shape,
    region: Array | None = None,
) -> Array:
    """function(t, *grid), finite and 0 outside any region, with shape (len(times), *shape)."""
    with np.errstate(all="ignore"):
        if len(times) >= _FEWEST_TIMES_IN_A_BLOCK:
            block = _checked_block(name, function, times, grid, shape)
            if block is not None:
                return block if region is None else region * block
        values = _call_each(name, function, times, grid, shape)
    values = values if region is None else np.where(region, values, 0)
    if not np.isfinite(values).all():
        time = times[np.argmin(np.isfinite(values).reshape(len(times), -1).all(axis=1))]
        remedy = ", except on a singular point that breaks names"
        if time == 0:
            remedy = "; only corrected='paper' needs it at 0"
        raise InputError(f"{name} is NaN or infinite at t = {time:g}, but must be finite{remedy}")
    return values


def _call_each(
    name: str, function: Function, times: Array, grid: Sequence[Array], shape: Shape
) -> Array:
    if not shape:
        values = checks.numeric(f"the result of {name}", [function(t) for t in times])
        if values.size != times.size:
            raise InputError(f"{name} must return one number, got shape {values.shape[1:]}")
        return values.reshape(times.shape)
    # Copy each result, as a callable may reuse its output array.
    return np.array([call(name, function, (t, *grid), shape).copy() for t in times])


def _checked_block(
    name: str, function: Function, times: Array, grid: Sequence[Array], shape: Shape
) -> Array | None:
    """Finite values from one call, or None."""

    def block(times: Array, kind: type) -> Array:
        column: Array = times.reshape(-1, *(1 for _ in shape)).copy().view(kind)
        return shaped(name, function(column, *grid), (len(times), *shape))

    count = len(times)
    others = slice(count - 2, 0, -max(min(count // 3, 9), count // _MOST_TIMES_REPEATED))
    try:
        again = block(times[others], Watched).copy()
        values = block(times, np.ndarray)
    except Exception:
        return None
    sizes = abs(values).reshape(count, -1).sum(axis=1) if shape else abs(values)
    peak, steepest = int(sizes.argmax()), int(abs(sizes[1:] - sizes[:-1]).argmax())
    allowed = AGREEMENT * abs(values[peak]).max()
    if not (allowed < np.inf and abs(values[others] - again).max() <= allowed):
        return None
    probes = sorted({0, peak, steepest, steepest + 1, count - 1})
    singles = _call_each(name, function, times[probes], grid, shape)
    return values if abs(values[probes] - singles).max() <= allowed else None

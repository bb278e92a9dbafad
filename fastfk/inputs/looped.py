"""A compiled reaction of ODEs, inside a compiled loop over many times and states.

Each call is for one time, so it means what the user wrote. Kernels call the loop by its address,
and need no GIL for it.
"""

import functools
import math
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError

from fastfk.inputs import compiled
from fastfk.inputs.fields import Function, Shape
from fastfk.inputs.reactions import Reaction, Windowed
from fastfk.runtime.arrays import Array

_POINTER = numba.types.voidptr
_SIGNATURE = numba.intp(_POINTER, _POINTER, _POINTER, _POINTER, numba.intp)


class Looped(Reaction):
    """loop(times, states, results, extras, count) returns 0 if the reaction has raised."""

    keeps_times_apart = True

    def __init__(self, reaction: Reaction, loop: Any, dtype: np.dtype[Any], epoch: float) -> None:
        self.__dict__.update(reaction.__dict__)
        self._inner, self._loop, self._dtype = reaction, loop, dtype
        self.address, self.extras = loop.address, np.array([epoch])

    def ignores_time(self, u: Array) -> bool:
        return self._inner.ignores_time(u)

    def __call__(self, t: float, u: Array) -> Array:
        return self.block(np.array([t], float), u.reshape(-1, 1), 0, False).reshape(u.shape)

    def block(self, times: Array, u: Array, axis: int, watched: bool) -> Array:
        if np.can_cast(u.dtype, self._dtype):
            states = np.ascontiguousarray(u, self._dtype)
            arrays = np.ascontiguousarray(times), states, np.empty_like(states), self.extras
            if self._loop.ctypes(*(array.ctypes.data for array in arrays), len(times)):
                return arrays[2]
        columns = zip(times, u.T.copy(), strict=True)
        return np.transpose([self._inner(t, column).copy() for t, column in columns])


def looped(reaction: Reaction, dtype: np.dtype[Any]) -> Looped | None:
    """None unless it is the user's own compiled function, and returns what a loop can store."""
    plain, epoch = reaction, 0.0
    if type(reaction) is Windowed:
        plain, epoch = reaction._inner, reaction._window.start
    if type(plain) is not Reaction or plain._grid or not compiled.python_original(plain._given):
        return None
    loop = _loop(plain._given, plain._shape, plain._components is not None, dtype)
    return loop and Looped(reaction, loop, dtype, epoch)


@functools.lru_cache(maxsize=32)
def _loop(function: Function, shape: Shape, is_system: bool, dtype: np.dtype[Any]) -> Any:
    """As in Python, a `Problem`'s reaction that rejects arrays is called node by node."""
    size, number = math.prod(shape), dtype.type

    def whole(times: Array, states: Array, results: Array, extras: Array) -> None:
        u = np.empty(size, number)
        for column in range(len(times)):
            for a in range(size):
                u[a] = states[a, column]
            rates = np.asarray(function(extras[0] + times[column], u.reshape(shape)))
            if rates.size != size and (is_system or rates.ndim):
                raise ValueError
            for a in range(size):
                results[a, column] = rates.flat[min(a, rates.size - 1)]

    def listed(times: Array, states: Array, results: Array, extras: Array) -> None:
        """As `whole`, but with no new array for the result."""
        u = np.empty(size, number)
        for column in range(len(times)):
            for a in range(size):
                u[a] = states[a, column]
            rates = function(extras[0] + times[column], u)
            if len(rates) != size:
                raise ValueError
            for a in range(size):
                results[a, column] = rates[a]

    def by_node(times: Array, states: Array, results: Array, extras: Array) -> None:
        for column in range(len(times)):
            for a in range(size):
                results[a, column] = function(extras[0] + times[column], states[a, column])

    # For one node both mean the same, and numbers are far faster than arrays.
    ways = [listed, whole] if len(shape) == 1 else [whole]
    if not is_system:
        ways.insert(0 if size == 1 else len(ways), by_node)
    for way in ways:
        with suppress(NumbaError):
            return numba.cfunc(_SIGNATURE)(_by_pointers(numba.njit(way), size, number))
    return None


def _by_pointers(each: Function, size: int, number: type) -> Function:
    def loop(times: Any, states: Any, results: Any, extras: Any, count: int) -> int:
        try:
            each(
                numba.carray(times, count, np.float64),
                numba.carray(states, (size, count), number),
                numba.carray(results, (size, count), number),
                numba.carray(extras, 1, np.float64),
            )
        except Exception:
            return 0
        return 1

    return loop

"""A compiled reaction of ODEs, inside a compiled loop over many times and states.

Each call is for one time, so it means what the user wrote. Kernels call the loop by its address,
and need no GIL for it.
"""

import functools
import math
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

    def __init__(self, reaction: Reaction, loop: Any, dtype: np.dtype[Any], epoch: float) -> None:
        self.__dict__.update(reaction.__dict__)
        self._inner, self._loop, self._dtype = reaction, loop, dtype
        self.address, self.extras = loop.address, np.array([epoch])

    def ignores_time(self, u: Array) -> bool:
        return self._inner.ignores_time(u)

    def __call__(self, t: float, u: Array) -> Array:
        return self._inner(t, u)

    def block(self, times: Array, u: Array, axis: int, watched: bool) -> Array:
        states = np.ascontiguousarray(u, self._dtype)
        arrays = np.ascontiguousarray(times), states, np.empty_like(states), self.extras
        if self._loop.ctypes(*(array.ctypes.data for array in arrays), len(times)):
            return arrays[2]
        return np.transpose([self(t, state) for t, state in zip(times, states.T, strict=True)])


def looped(reaction: Reaction, dtype: np.dtype[Any]) -> Looped | None:
    """None unless it is the user's own compiled function, and returns what a loop can store."""
    plain, epoch = reaction, 0.0
    if type(reaction) is Windowed:
        plain, epoch = reaction._inner, reaction._window.start
    if type(plain) is not Reaction or plain._grid or not compiled.python_original(plain._given):
        return None
    loop = _loop(plain._given, plain._shape, dtype)
    return loop and Looped(reaction, loop, dtype, epoch)


@functools.lru_cache(maxsize=32)
def _loop(function: Function, shape: Shape, dtype: np.dtype[Any]) -> Any:
    size, number = math.prod(shape), dtype.type

    @numba.njit
    def each(times: Array, states: Array, results: Array, extras: Array) -> None:
        u = np.empty(size, number)
        for column in range(len(times)):
            for a in range(size):
                u[a] = states[a, column]
            rates = np.asarray(function(extras[0] + times[column], u.reshape(shape))).ravel()
            if len(rates) not in (1, size):
                raise ValueError
            for a in range(size):
                results[a, column] = rates[a if len(rates) > 1 else 0]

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

    try:
        return numba.cfunc(_SIGNATURE)(loop)
    except NumbaError:
        return None

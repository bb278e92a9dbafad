"""Call a user's `observe` on saved fields."""

import threading
from collections.abc import Sequence

import numpy as np

from fastfk.errors import InputError
from fastfk.inputs import checks
from fastfk.inputs.fields import Function, require_arguments
from fastfk.runtime.arrays import Array

_NAME = "the result of observe"
_TRIAL_DECADES = 12


class Observer:
    """The function gets a copy of each field, of this shape, one call at a time."""

    def __init__(self, function: Function, shape: tuple[int, ...]) -> None:
        require_arguments("observe", function, ["u"])
        self._function, self._shape, self._lock = function, shape, threading.Lock()
        self._result_shape: tuple[int, ...] | None = None

    def __call__(self, field: Array) -> Array:
        with self._lock:
            result = self.unchecked(field)
            if self._result_shape not in (None, result.shape) or not result.size:
                earlier = "" if self._result_shape is None else f" after {self._result_shape}"
                raise InputError(
                    "observe must return a number, or an array of one shape that is not empty; "
                    f"got the shape {result.shape}{earlier}"
                )
            self._result_shape = result.shape
        return result

    def table(self, fields: Sequence[Array] | Array) -> Array:
        return np.array([self(field) for field in fields])

    def trial(self, initial: Array) -> Array:
        """So that a faulty function fails before the run, and not after it.

        A sound one may fail on the initial field, as a front that has not formed has no place.
        It then gets a field with values of all signs and sizes.
        """
        with np.errstate(all="ignore"):
            try:
                return self.unchecked(initial)
            except InputError:
                raise
            except Exception:
                waves = np.sin(np.arange(1.0, initial.size + 1) ** 2)
                sizes = np.logspace(_TRIAL_DECADES, -_TRIAL_DECADES, initial.size)
            return self.unchecked((waves * sizes).astype(initial.dtype))

    def unchecked(self, field: Array) -> Array:
        """For a made-up field, whose result need not have the shape of the others."""
        return checks.numeric(_NAME, self._function(field.reshape(self._shape).copy())).copy()

"""Keep a field as it was given, so that it can be put on another grid."""

import pickle
import sys
from contextlib import suppress
from typing import Any, Self

import numpy as np

from fastfk.errors import InputError
from fastfk.inputs.fields import Function


def formula(name: str, field: Any) -> Function | complex:
    """A callable or a number. An array has no values between its nodes."""
    if callable(field):
        return field
    if np.size(field) != 1:
        raise InputError(
            f"{name} is an array, which says nothing of other grids; give it as a number or a "
            "callable of the coordinates, or leave out refine or n"
        )
    return np.asarray(field).item()


class Remembered:
    """For an object that must pickle, as it holds only values, even if they came from a lambda."""

    def __init__(self, name: str, field: Any) -> None:
        self.name = name
        self._field = field if callable(field) or np.size(field) == 1 else np.empty(0)

    @property
    def formula(self) -> Function | complex:
        if self._field is None:
            raise InputError(
                f"{self.name} is a callable that could not be pickled, so only its values at the "
                "nodes arrived; define it with def in a module, or build this object here"
            )
        return formula(self.name, self._field)

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        with suppress(Exception):  # Dask loads cloudpickle, which takes lambdas too
            return _restored, (self.name, sys.modules.get("cloudpickle", pickle).dumps(self._field))
        return Remembered, (self.name, None)


def _restored(name: str, pickled: bytes) -> Remembered:
    with suppress(Exception):  # a worker may lack the module that defines it
        return Remembered(name, pickle.loads(pickled))
    return Remembered(name, None)

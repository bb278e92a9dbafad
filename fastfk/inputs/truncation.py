"""Keep `np.vectorize` from rounding a callable's results.

It gives a whole array the type of its first result, so `0.5 if t > 1 else 0` comes out as zeros.
That may happen anywhere inside the callable. It shows as a cast from objects to integers, which
an array of our own can see. That array refuses, and the caller falls back on single numbers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastfk.errors import InputError


class Untruncated:
    """A callable, watched for as long as it may be using `np.vectorize`."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self._name, self._function = name, function
        self._harmless: set[tuple[type, ...]] = set()  # arguments' types that met no np.vectorize

    def __call__(self, *arguments: Any) -> Any:
        types = tuple(map(type, arguments))
        if types in self._harmless:
            return self._function(*arguments)
        sightings = _Sightings(self._name)
        try:
            result = self._function(*map(sightings.watched, arguments))
        except Exception:
            if sightings.has_objects or np.ndarray not in types:
                raise
            result = self._function(*arguments)  # it may insist on plain arrays
        if not sightings.has_objects:
            self._harmless.add(types)
        return result


class _Sightings:
    def __init__(self, name: str) -> None:
        self.name, self.has_objects = name, False

    def watched(self, argument: Any) -> Any:
        if type(argument) is not np.ndarray:
            return argument
        view = argument.view(_CastWatch)
        view.sightings = self
        return view


class _CastWatch(np.ndarray[Any, Any]):
    sightings: _Sightings | None

    def __array_finalize__(self, source: Any) -> None:
        self.sightings = sightings = getattr(source, "sightings", None)
        if sightings is None:
            return
        sightings.has_objects |= self.dtype.kind == "O"
        if source.dtype.kind == "O" and self.dtype.kind in "biu":
            values = np.asarray(source)
            if (values.astype(self.dtype) != values).any():
                raise InputError(
                    f"np.vectorize would round the results of {sightings.name} to integers, as "
                    "its first result is one; give it otypes=[float]"
                )

"""Measured tables: SciPy's interpolants, and advice for a table without one."""

import datetime
import sys
from types import FunctionType
from typing import Any

import numpy as np

from fastfk.errors import InputError
from fastfk.runtime.arrays import Array

_OF_ONE_VARIABLE = (
    "PPoly",
    "BPoly",
    "BSpline",
    "UnivariateSpline",
    "interp1d",
    "BarycentricInterpolator",
    "KroghInterpolator",
    "FloaterHormannInterpolator",
    "AAA",
)
# How to get numbers from the index of a Series s, by its `time_kind`.
_SECONDS = {
    "dates": "(pd.to_datetime(s.index) - pd.to_datetime(s.index[0])).total_seconds()",
    "periods": "(s.index.to_timestamp() - s.index[0].to_timestamp()).total_seconds()",
    "durations": "pd.to_timedelta(s.index).total_seconds()",
}


def _is_a(function: Any, *names: str) -> bool:
    interpolate = sys.modules.get("scipy.interpolate")  # slow to import, and then not in use
    if interpolate is None or isinstance(function, FunctionType):
        return False
    return any(isinstance(function, getattr(interpolate, name, ())) for name in names)


def is_interpolant(function: Any) -> bool:
    """Of one variable. A spline takes a second argument too, but as the order of a derivative."""
    is_one = _is_a(function, *_OF_ONE_VARIABLE)
    return is_one and type(function).__call__.__module__.startswith("scipy.")  # not overridden


def is_time_factor(function: Any) -> bool:
    """An interpolant that gives one number for each time."""
    return is_interpolant(function) and np.ndim(function(np.empty(0))) == 1


def knots(function: Any) -> Array:
    """The times at which an interpolant of SciPy's changes its polynomial. Others have none."""
    if _is_a(function, "PPoly", "BPoly"):
        return np.asarray(function.x, float)
    if _is_a(function, "BSpline"):
        return np.asarray(function.t, float)
    if _is_a(function, "UnivariateSpline"):
        return np.asarray(function.get_knots(), float)
    return np.empty(0)


def time_kind(times: Any) -> str | None:
    """Whether these are "dates", "periods" or "durations", which have a unit, unlike numbers."""
    if isinstance(times, list | tuple):
        return next(filter(None, map(time_kind, [*times[:1], *times[-1:]])), None)
    first = times
    if getattr(getattr(times, "dtype", None), "kind", "") == "O" and np.size(times):
        first = np.ravel(times)[0]
    kind, pandas = getattr(getattr(first, "dtype", None), "kind", ""), sys.modules.get("pandas")
    if kind == "M" or isinstance(first, datetime.date):
        return "dates"
    if kind == "m" or isinstance(first, datetime.timedelta):
        return "durations"
    return "periods" if pandas and isinstance(first, pandas.Period) else None


def _is_series(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series)


def refuse_dated(name: str, value: Any, arguments: str | None = None) -> None:
    """A Series in time is no field, even if it has a value for each node.

    `arguments` are those of a callable that could stand for it, if there is one.
    """
    if _is_series(value) and (kind := time_kind(value.index)):
        raise InputError(
            f"{name} is indexed by {kind}, so it is no field. If its values do belong to the "
            f"nodes, pass its .to_numpy(){advice(value, arguments) if arguments else ''}"
        )


def advice(value: Any, arguments: str = "t") -> str:
    """To end the message that refuses a value. It is empty unless that is a pandas Series."""
    if not _is_series(value):
        return ""
    kind = time_kind(value.index)
    times = f"{_SECONDS[kind]}, which makes the second the unit of time" if kind else "s.index"
    is_tidy = value.index.is_monotonic_increasing and not value.hasnans
    tidying = "" if is_tidy else "s = s.dropna().sort_index() and "
    return (
        f". If the pandas Series s is a table in time, interpolate it: with {tidying}"
        f"times = {times}, pass lambda {arguments}: np.interp(t, times, s)"
    )

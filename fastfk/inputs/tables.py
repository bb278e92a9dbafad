"""Measured tables: the knots of SciPy's interpolants, and advice for a table without one."""

import sys
from typing import Any

import numpy as np

from fastfk.runtime.arrays import Array


def knots(function: Any) -> Array:
    """The times at which an interpolant of SciPy's changes its polynomial. Others have none."""
    interpolate = sys.modules.get("scipy.interpolate")  # slow to import, and then not in use
    if interpolate is None:
        return np.empty(0)
    if isinstance(function, interpolate.PPoly | interpolate.BPoly):
        return np.asarray(function.x, float)
    if isinstance(function, interpolate.BSpline):
        return np.asarray(function.t, float)
    if isinstance(function, interpolate.UnivariateSpline):
        return np.asarray(function.get_knots(), float)
    return np.empty(0)


def advice(value: Any, arguments: str = "t") -> str:
    """To end the message that refuses a value. It is empty unless that is a pandas Series."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(value, pandas.Series):
        return ""
    has_dates = getattr(value.index.dtype, "kind", "") == "M"
    times = "(s.index - s.index[0]).total_seconds()" if has_dates else "s.index"
    return (
        f". If the pandas Series s is a table in time, interpolate it: with times = {times}, "
        f"pass lambda {arguments}: np.interp(t, times, s)"
    )

"""The s with K(s) = -λ, for any symbol."""

import numpy as np

from fastfk.quadrature.symbols.forms import Symbol
from fastfk.runtime.arrays import Array

_LOG_RADII = np.arange(-80.0, 81.0, 2.0)  # from which the first guess is interpolated
_TURNS, _FINAL_ITERATIONS = 8, 6
_NUDGE = 1e-6  # of log s, for the local order
_LONGEST_STRIDE = 8.0, 0.5  # of log s, in its real and imaginary part
_WIDEST_ANGLE = 0.999 * np.pi  # beyond it a root has left through the cut
_FOUND = 1e-8


def roots(symbol: Symbol, values: Array) -> Array:
    """The s with K(s) = value, or -∞ where there is none.

    Each is followed from the positive axis, as its value is turned from there. That is Newton's
    method on log K against log s, which for a power is a straight line.
    """
    found = np.where(values == 0, 0, -np.inf).astype(complex)
    may_exist = (values != 0) & (abs(np.angle(values)) <= _WIDEST_ANGLE * symbol.highest_order)
    if not may_exist.any():
        return found
    sizes, angles = abs(values[may_exist]), np.angle(values[may_exist])
    with np.errstate(all="ignore"):
        table = np.fmax.accumulate(np.log(symbol.on_axis(np.exp(_LOG_RADII))))
        logs = np.interp(np.log(sizes), np.nan_to_num(table, nan=-np.inf), _LOG_RADII) + 0j
        for turn in (*range(_TURNS), *[_TURNS] * _FINAL_ITERATIONS):
            at, beside = symbol(np.exp([logs, logs + _NUDGE]))
            misses = np.log(sizes * np.exp(1j * angles * (turn / _TURNS)) / at)
            logs = _moved(logs, np.nan_to_num(misses * _NUDGE / np.log(beside / at)))
        found[may_exist] = np.where(abs(misses) < _FOUND, np.exp(logs), -np.inf)
    return found


def _moved(logs: Array, strides: Array) -> Array:
    along, across = _LONGEST_STRIDE
    angles = logs.imag + strides.imag.clip(-across, across)
    return (
        logs.real
        + strides.real.clip(-along, along)
        + 1j * angles.clip(-_WIDEST_ANGLE, _WIDEST_ANGLE)
    )

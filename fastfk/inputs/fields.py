"""Evaluate users' fields and callables, whether or not they are written for arrays.

A callable means what it returns for one time and the whole grid. If it rejects arrays it is called
node by node. It gets many times at once only where that agrees with single calls.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fastfk.errors import InputError
from fastfk.inputs import checks
from fastfk.runtime.arrays import Array, frozen

Function = Callable[..., Any]
Field = ArrayLike | Function
Shape = tuple[int, ...]

_FEWEST_TIMES_IN_A_BLOCK = 8
_AGREEMENT = 1e-14  # NumPy's scalar and vector routines may differ in the last place


class Nodes(Protocol):
    """Where fields live. Every operator is one."""

    @property
    def shape(self) -> Shape: ...

    @property
    def grid(self) -> tuple[Array, ...]: ...


def field_values(name: str, field: Field, operator: Nodes) -> Array:
    """A field as a new read-only array of the operator's shape."""
    if callable(field):
        if not operator.grid:
            raise InputError(
                f"{name} cannot be a callable, as the operator has no grid; pass values"
            )
        require_arguments(name, field, coordinate_names(len(operator.grid)))
        field = call(name, field, operator.grid, operator.shape)
    values = checks.finite(name, field)
    # A missing axis could be any of them, so only a number may have fewer.
    if values.ndim and not (values.ndim == len(operator.shape) > 1):
        is_valid = values.shape == operator.shape
    else:
        is_valid = _broadcasts(values.shape, operator.shape)
    if not is_valid:
        raise InputError(
            f"{name} must be a number or have shape {operator.shape}, got {values.shape}"
        )
    return frozen(np.broadcast_to(values, operator.shape).copy())


def coordinate_names(count: int) -> list[str]:
    return list("xyz")[:count] if count <= 3 else [f"x{i}" for i in range(count)]


def require_arguments(name: str, function: Any, arguments: list[str]) -> None:
    remedy = f"{name} must be a callable of ({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{remedy}, got {type(function).__name__}")
    # A ufunc would take one argument too many as its output array.
    if isinstance(function, np.ufunc) and function.nin != len(arguments):
        raise InputError(f"{remedy}, but {function.__name__} takes {function.nin}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(f"{remedy}, but it takes {signature}") from None


def call(name: str, function: Function, arguments: Sequence[Any], shape: Shape) -> Array:
    """function(*arguments) with the given shape. The caller checks that it is finite."""
    with np.errstate(all="ignore"):
        try:
            return _shaped(name, function(*arguments), shape)
        except Exception as error:
            if not any(np.ndim(argument) for argument in arguments):
                raise
            failure = error
        try:
            points = zip(*(np.broadcast_to(x, shape).flat for x in arguments), strict=True)
            values = checks.numeric(f"the result of {name}", [function(*x) for x in points])
            return _shaped(name, values.reshape(shape), shape)
        except Exception:
            # Report the fault in the callable, not its dislike of arrays or of numbers.
            if "array" in str(failure) and not isinstance(failure, InputError):
                raise
    raise failure


def call_at_times(
    name: str, function: Function, times: Array, grid: Sequence[Array], shape: Shape
) -> Array:
    """function(t, *grid) for each t, finite and with shape (len(times), *shape)."""
    values = None
    if len(times) >= _FEWEST_TIMES_IN_A_BLOCK:
        values = _call_as_block(name, function, times, grid, shape)
    if values is None:
        values = _call_each(name, function, times, grid, shape)
    if not np.isfinite(values).all():
        time = times[np.argmin(np.isfinite(values).reshape(len(times), -1).all(axis=1))]
        remedy = "; corrected=False does not evaluate it at 0" if time == 0 else ""
        raise InputError(f"{name} is NaN or infinite at t = {time:g}, but must be finite{remedy}")
    return values


def _call_each(
    name: str, function: Function, times: Array, grid: Sequence[Array], shape: Shape
) -> Array:
    if not shape:
        with np.errstate(all="ignore"):
            values = checks.numeric(f"the result of {name}", [function(t) for t in times])
        if values.size != times.size:
            raise InputError(f"{name} must return one number, got shape {values.shape[1:]}")
        return values.reshape(times.shape)
    # Copy each result, as a callable may reuse its output array.
    return np.array([call(name, function, (t, *grid), shape).copy() for t in times])


def _call_as_block(
    name: str, function: Function, times: Array, grid: Sequence[Array], shape: Shape
) -> Array | None:
    try:
        with np.errstate(all="ignore"):
            column = times.reshape(-1, *(1 for _ in shape)).copy()
            values = _shaped(name, function(column, *grid), (len(times), *shape))
    except Exception:
        return None
    probes = [0, len(times) * 5 // 13, len(times) - 1]
    singles = _call_each(name, function, times[probes], grid, shape)
    with np.errstate(all="ignore"):
        agree = abs(values[probes] - singles).max() <= _AGREEMENT * abs(singles).max()
    return values if agree else None


def _shaped(name: str, result: Any, shape: Shape) -> Array:
    values = checks.numeric(f"the result of {name}", result)
    if values.shape == shape:
        return values
    if not _broadcasts(values.shape, shape):
        raise InputError(f"{name} must return a number or shape {shape}, got {values.shape}")
    return np.broadcast_to(values, shape)


def _broadcasts(shape: Shape, target: Shape) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in pairs)

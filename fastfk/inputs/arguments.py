"""Which arguments a callable never reads."""

import dis
import functools
import inspect
from typing import Any

from fastfk.inputs.fields import Function, signature_of


def ignored_arguments(function: Function, count: int) -> list[bool]:
    """For each of `count` positional arguments, whether no instruction names it.

    That is False for all where the code is hidden, as in a ufunc.
    """
    inner: Any = function
    while isinstance(inner, functools.partial):
        inner = inner.func
    if not inspect.isroutine(inner):
        inner = type(inner).__call__
    inner = getattr(inner, "__func__", inner)
    if not inspect.isfunction(inner):
        return [False] * count

    named = {name for step in dis.get_instructions(inner) for name in _flat(step.argval)}
    places = signature_of(function).bind(*range(count)).arguments
    code = inner.__code__
    # A decorator may claim a signature whose names are not those of the code.
    ignored = set(code.co_varnames) - named if not hasattr(inner, "__signature__") else set()
    unread = {place for name in ignored & places.keys() for place in _flat(places[name])}
    return [place in unread for place in range(count)]


def _flat(value: Any) -> tuple[Any, ...]:
    """One instruction may name two variables, and *args takes several places."""
    return value if isinstance(value, tuple) else (value,)

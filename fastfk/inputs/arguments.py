"""Which arguments a callable never reads."""

import dis
import functools
import inspect
from types import CodeType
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

    code = inner.__code__
    if inner is function and count <= code.co_argcount and not vars(function):  # as is usual
        return [name in _unnamed(code) for name in code.co_varnames[:count]]
    places = signature_of(function).bind(*range(count)).arguments
    # A decorator may claim a signature whose names are not those of the code.
    ignored = frozenset() if hasattr(inner, "__signature__") else _unnamed(inner.__code__)
    unread = {place for name in ignored & places.keys() for place in _flat(places[name])}
    return [place in unread for place in range(count)]


@functools.lru_cache(maxsize=64)
def _unnamed(code: CodeType) -> frozenset[str]:
    named = {name for step in dis.get_instructions(code) for name in _flat(step.argval)}
    return frozenset(code.co_varnames) - named


def _flat(value: Any) -> tuple[Any, ...]:
    """One instruction may name two variables, and *args takes several places."""
    return value if isinstance(value, tuple) else (value,)

"""The one place that sets Numba's options."""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, TypeVar, cast

import numba
from llvmlite.binding import ffi
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUTargetOptions
from numba.extending import overload

from fastfk.errors import InputError
from fastfk.runtime import compilation, forks
from fastfk.runtime.cache import KernelCache
from fastfk.runtime.pipelines import ApartCompiler, CompactCompiler, HelperCompiler, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    # Serial kernels on Python threads survive forks and concurrent callers; parallel=True does not.
    "nogil": True,
    # Fused multiply-adds only: full fastmath would delete the compensated sums.
    "fastmath": {"contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Kernels never allocate, and counting references to shared tables makes threads contend.
    "_nrt": False,
    "pipeline_class": KernelCompiler,
}
if not hasattr(CPUTargetOptions, "_nrt"):  # the option is private, and only for speed
    del _OPTIONS["_nrt"]
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler}

compilation.defer_interrupts()
forks.wait_for(forks.Lock.COMPILER, global_compiler_lock)
with suppress(AttributeError):
    forks.wait_for(forks.Lock.LLVM, ffi.lib._lock)


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk where a directory is writable."""
    return _cached(function, _OPTIONS)


def compact_kernel(function: Function) -> Function:
    """As `kernel`, for one with many short loops. It compiles far sooner, as none is vectorised.

    Its long loops belong in `vectorised` helpers.
    """
    return _cached(function, _OPTIONS | {"pipeline_class": CompactCompiler})


def shared(function: Function) -> Function:
    """A kernel when Python calls it, and an `inline` helper when a kernel does.

    Each is then compiled only if it is needed.
    """
    dispatcher = kernel(function)

    @functools.wraps(function)
    def either(*arguments: Any) -> Any:
        return dispatcher(*arguments)

    options = _INTERNAL | {"forceinline": True}
    overload(either, jit_options=options, strict=False)(lambda *_: function)
    return cast(Function, either)


def _cached(function: Function, options: dict[str, Any]) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse_to_interpret)
    dispatcher = numba.njit(**options)(function)
    with suppress(OSError):
        dispatcher._cache = KernelCache(function)
    return dispatcher


def _refuse_to_interpret(*arguments: object) -> NoReturn:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but fastfk's kernels use vector instructions that exist only "
        "in compiled code; unset it"
    )


def inline(function: Function) -> Function:
    """Compile a helper into each kernel that calls it. Python cannot call it."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def inline_sum(function: Function) -> Function:
    """As `inline`, for a plain sum whose terms may be added in any order, and so in vectors."""
    options = _INTERNAL | {"fastmath": {"contract", "reassoc"}}
    return numba.njit(forceinline=True, **options)(function)


def vectorised(function: Function) -> Function:
    """A helper that stays a function of its own. Its sums may be added in any order."""
    options = {"fastmath": {"contract", "reassoc"}, "pipeline_class": ApartCompiler}
    return numba.njit(forceinline=False, **_INTERNAL | options)(function)


def inline_view(function: Function) -> Function:
    """As `inline`, for a helper that returns a view, which uncounted references cannot return."""
    return numba.njit(inline="always", **_INTERNAL)(function)


def implements(generic: Callable[..., Any], state: type) -> Callable[[Function], Function]:
    """In kernels, make a function the body of `generic` when its first argument is a `state`."""

    def register(function: Function) -> Function:
        def select(*arguments: Any) -> Function | None:
            return function if getattr(arguments[0], "instance_class", None) is state else None

        overload(generic, jit_options=_INTERNAL, strict=False)(select)
        return function

    return register

"""The one place that sets Numba's options."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import overload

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
}
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True}


@functools.cache
def _fingerprint() -> str:
    """A checksum of every file that holds compiled code."""
    patterns = ("runtime/jit.py", "runtime/simd.py", "history/*.py", "marching/*.py")
    package = Path(__file__).parent.parent
    files = sorted(file for pattern in patterns for file in package.glob(pattern))
    return f"{zlib.crc32(b''.join(file.read_bytes() for file in files)):08x}"


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk where a directory is writable."""
    # Numba files its cache under this name, and would not notice a changed helper in another file.
    function.__qualname__ += f"_{_fingerprint()}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inline(function: Function) -> Function:
    """Compile a helper into each kernel that calls it. Python cannot call it."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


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

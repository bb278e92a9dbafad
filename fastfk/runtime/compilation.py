"""Follow Numba's compiler: to say that it is at work, and to keep Ctrl-C from breaking it.

Numba fills its registries on first use, by importing its own modules and by draining iterators.
An interrupt in there leaves them half filled for the rest of the process. One inside a callback
from LLVM is lost. So Ctrl-C waits until the compiler is done, or turns to our next function.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

from fastfk.runtime import deferral


def _is_ours(module: object) -> bool:
    return str(module).startswith("fastfk.")


def _is_called_by_us() -> bool:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        module = frame.f_globals.get("__name__")
        if module != __name__ and _is_ours(module):
            return True
    return False


class _LockListener(event.Listener):
    """For our kernels and for a user's function that we call, but for no other use of Numba."""

    def on_start(self, taking: object) -> None:
        if deferral.is_deferring() or _is_called_by_us():
            deferral.begin()

    def on_end(self, release: object) -> None:
        deferral.end()


class _FunctionListener(event.Listener):
    def on_start(self, compilation: Any) -> None:
        if _is_ours(getattr(compilation.data["dispatcher"], "__module__", None)):
            deferral.deliver()

    def on_end(self, compilation: object) -> None:
        """Numba requires this method."""


def defer_interrupts() -> None:
    event.register("numba:compiler_lock", _LockListener())
    event.register("numba:compile", _FunctionListener())


@contextmanager
def announcing_compilation(announce: Callable[[], object]) -> Iterator[None]:
    """Call `announce` before the first compilation within the block, if there is one."""
    pending = [announce]

    class Listener(event.Listener):
        def on_start(self, compilation: object) -> None:
            if pending:
                pending.pop()()

        def on_end(self, compilation: object) -> None:
            """Numba requires this method."""

    with event.install_listener("numba:compile", Listener()):
        yield

"""Notice when Numba compiles, as opposed to loading from the cache."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event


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

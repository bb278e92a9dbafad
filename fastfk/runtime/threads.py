"""Worker threads that stop promptly, and all together, on an error or Ctrl-C."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import Self, TypeVar

Item = TypeVar("Item")

_THREAD = threading.local()


def usable_cpus() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def checkpoint() -> None:
    """End this worker's task if its team is closing. Long loops call this often."""
    closing = getattr(_THREAD, "closing", None)
    if closing is not None and closing.is_set():
        raise CancelledError


class Team:
    """A context manager that runs tasks on `size` threads, or on the caller's if that is 1."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._closing = threading.Event()
        self._pool = ThreadPoolExecutor(
            size, "fastfk", initializer=setattr, initargs=(_THREAD, "closing", self._closing)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.set()
        self._pool.shutdown(cancel_futures=True)

    def run(self, task: Callable[[Item], object], items: Iterable[Item]) -> None:
        """Call task(item) for every item, and raise the first failure."""
        if self.size == 1:
            for item in items:
                task(item)
            return
        pending = {self._pool.submit(task, item) for item in items}
        while pending:
            # Without a timeout the wait is deaf to Ctrl-C on Windows and in notebooks.
            done, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()

"""Worker threads that stop promptly, and all together, on an error or Ctrl-C."""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, wait
from queue import SimpleQueue
from typing import Self, TypeVar

from fastfk.runtime import memory, quotas

Item = TypeVar("Item")

_THREAD = threading.local()
_THREADS_SHARE = 2 / 3  # of the spare address space; the rest is for the tasks' temporary arrays

_group_cpus = functools.cache(quotas.group_cpus)  # reading it costs as much as a small solve


def usable_cpus() -> int:
    """The fewest CPUs allowed by this process's affinity, a container or a batch job."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(own or 1, _group_cpus(quotas.ROOT), quotas.slurm_cpus()))


def checkpoint() -> None:
    """End this worker's task if its team is closing. Long loops call this often."""
    closing = getattr(_THREAD, "closing", None)
    if closing is not None and closing.is_set():
        raise CancelledError


class Team:
    """A context manager that runs tasks on up to `size` threads, or else on the caller's.

    It takes fewer if the system refuses a thread, or if under ulimit they would crowd out the
    `reserved` bytes that the tasks are yet to allocate. Once entered, `size` is what it got.
    """

    def __init__(self, size: int, reserved: float = 0) -> None:
        if size > 1:
            spare = _THREADS_SHARE * (memory.address_room() - reserved)
            size = int(max(1, min(size, spare / memory.thread_address_space())))
        self.size = size
        self._closing = threading.Event()
        self._jobs: SimpleQueue[tuple[Callable[[], object], Future[None]] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def __enter__(self) -> Self:
        try:
            while self.size > max(1, len(self._threads)):
                self._threads.append(threading.Thread(target=self._work, name="fastfk"))
                self._threads[-1].start()
        except (RuntimeError, MemoryError):  # a limit on threads or on memory
            self.size = max(1, sum(thread.is_alive() for thread in self._threads))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.set()
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            if thread.is_alive():
                thread.join()

    def run(self, task: Callable[[Item], object], items: Iterable[Item]) -> None:
        """Call task(item) for every item, and raise the first failure."""
        if self.size == 1:
            for item in items:
                task(item)
            return
        pending = {self._submit(functools.partial(task, item)) for item in items}
        while pending:
            # Without a timeout the wait is deaf to Ctrl-C on Windows and in notebooks.
            done, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()

    def _submit(self, call: Callable[[], object]) -> Future[None]:
        future: Future[None] = Future()
        self._jobs.put((call, future))
        return future

    def _work(self) -> None:
        _THREAD.closing = self._closing
        for call, future in iter(self._jobs.get, None):
            try:
                checkpoint()
                call()
            except BaseException as failure:
                future.set_exception(failure)
            else:
                future.set_result(None)

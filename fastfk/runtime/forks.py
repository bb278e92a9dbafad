"""Make a fork wait for process-wide locks, which a child would inherit locked for good."""

import os
import threading
from contextlib import AbstractContextManager, ExitStack
from enum import IntEnum, auto
from typing import Any


class Lock(IntEnum):
    """In the order of taking: the holder of one may go on to need a later one."""

    COMPILER = auto()
    FFT_PLANNER = auto()
    LLVM = auto()  # needed by any thread that happens to collect LLVM's garbage


_LOCKS: dict[Lock, AbstractContextManager[Any]] = {}
_FORKING = threading.local()


def wait_for(role: Lock, lock: AbstractContextManager[Any]) -> None:
    """Hold a re-entrant lock during every fork."""
    _LOCKS[role] = lock


def _acquire() -> None:
    _FORKING.held = ExitStack()
    for role in Lock:
        if role in _LOCKS:
            _FORKING.held.enter_context(_LOCKS[role])


def _release() -> None:
    _FORKING.held.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_acquire, after_in_parent=_release, after_in_child=_release)

"""Let SIGTERM and Ctrl-C wait for a checkpoint. Only the command asks for that."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_ECHO_SECONDS = 0.25  # a launcher passes Ctrl-C on sooner than a person presses it again


class Terminated(KeyboardInterrupt):
    """By SIGTERM."""


@dataclass
class _Status:
    is_put_off: bool = False  # a run is able to write a checkpoint soon
    asked: type[KeyboardInterrupt] | None = None
    asked_at: float = 0.0


_status = _Status()


@contextmanager
def patient() -> Iterator[None]:
    """Inside, a first signal is put off if a checkpoint can be had. Ctrl-C then stops at once.

    A further SIGTERM is ignored, also while the checkpoint is written. It arrives twice if a whole
    job is signalled and its script passes it on, and whoever means to insist sends SIGKILL.
    """

    def receive(number: int, frame: object) -> None:
        kind = Terminated if number == signal.SIGTERM else KeyboardInterrupt
        if not _status.asked:
            _status.asked_at, _status.asked = time.monotonic(), kind
            if not _status.is_put_off:
                raise kind
        elif number == signal.SIGINT and time.monotonic() >= _status.asked_at + _ECHO_SECONDS:
            raise kind

    _status.is_put_off = False
    earlier = {number: signal.signal(number, receive) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
        stop_if_asked()
    finally:
        _status.asked = None
        for number, handler in earlier.items():
            signal.signal(number, handler)


def put_off(may: bool) -> None:
    _status.is_put_off = may


def is_asked() -> bool:
    return _status.asked is not None


def stop_if_asked() -> None:
    if _status.asked:
        raise _status.asked

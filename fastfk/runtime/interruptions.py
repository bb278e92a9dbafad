"""Let SIGTERM and Ctrl-C wait for a checkpoint. Only the command asks for that."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class Terminated(KeyboardInterrupt):
    """By SIGTERM."""


@dataclass
class _Status:
    is_put_off: bool = False  # a run is able to write a checkpoint soon
    asked: type[KeyboardInterrupt] | None = None


_status = _Status()


@contextmanager
def patient() -> Iterator[None]:
    """Inside, a first signal is put off if a checkpoint can be had. A second stops at once."""

    def receive(number: int, frame: object) -> None:
        kind = Terminated if number == signal.SIGTERM else KeyboardInterrupt
        if _status.asked or not _status.is_put_off:
            raise kind
        _status.asked = kind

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

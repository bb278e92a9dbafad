"""A one-line progress bar on standard error."""

import sys
import threading
import time
from typing import Self

_QUIET_SECONDS = 2.0
_REDRAW_SECONDS = 0.2
_WIDTH = 30


class Progress:
    """A context manager. `show=None` draws after two seconds, if someone is watching."""

    def __init__(self, show: bool | None) -> None:
        self._show = _is_watched() if show is None else show
        self._next_draw = time.monotonic() + (_QUIET_SECONDS if show is None else 0)
        self._lock = threading.Lock()
        self._drawn = 0
        self.begin("", 1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if self._drawn:
            if failure is None:
                self._draw()
            print(file=sys.stderr, flush=True)

    def begin(self, label: str, total: int) -> None:
        self._label, self._total, self._done = label, total, 0
        self._started = self._first_advance = time.monotonic()

    def advance(self, amount: int) -> None:
        if self._show:
            with self._lock:
                if self._done == 0:  # compilation, which is over now, says nothing of the pace
                    self._first_advance = time.monotonic()
                self._done += amount
                if time.monotonic() >= self._next_draw:
                    self._draw()

    def _draw(self) -> None:
        now = time.monotonic()
        share = self._done / self._total
        bar = ("#" * int(share * _WIDTH)).ljust(_WIDTH, ".")
        line = f"{self._label} [{bar}] {share:4.0%} {now - self._started:.0f} s"
        if 0.02 < share < 1 and now > self._first_advance + 1:
            line += f", {(now - self._first_advance) * (1 - share) / share:.0f} s left"
        print("\r" + line.ljust(self._drawn), end="", file=sys.stderr, flush=True)
        self._drawn = len(line)
        self._next_draw = now + _REDRAW_SECONDS


def _is_watched() -> bool:
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith(("ipykernel", "marimo"))
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())

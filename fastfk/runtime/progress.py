"""A progress bar by tqdm: a line on standard error, or a widget in a notebook."""

import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self
from weakref import WeakSet

_QUIET_SECONDS = 2.0
_FORMAT = "{l_bar}{bar}| {elapsed}, {remaining} left"


class Progress:
    """A context manager. `show=None` draws after two seconds, if someone is watching."""

    def __init__(self, show: bool | None) -> None:
        self._show = _is_watched() if show is None else show
        self._due = time.monotonic() + (_QUIET_SECONDS if show is None else 0)
        self._lock = threading.Lock()
        self._bar: Any = None
        self.begin("", 1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def begin(self, label: str, total: int) -> None:
        """Start a stage, which takes over the bar."""
        with self._lock:
            self._label, self._total, self._done = label, total, 0
            self._started = time.monotonic()
            if self._bar is not None:
                self._bar.initial = self._bar.miniters = 0
                self._bar.set_description_str(label, refresh=False)
                self._bar.reset(total)

    def advance(self, amount: int) -> None:
        if self._show:
            with self._lock:
                self._done += amount
                if self._bar is not None:
                    self._bar.update(amount)
                elif time.monotonic() >= self._due:
                    # Opened no sooner, so that compilation does not count towards the pace.
                    bar = _private_tqdm(lambda: time.monotonic() - self._started)
                    self._bar = bar(
                        desc=self._label, total=self._total, initial=self._done, bar_format=_FORMAT
                    )


def _private_tqdm(elapsed: Callable[[], float]) -> Any:
    """A kind of bar that leaves nothing behind.

    tqdm's own starts a monitor thread, and shares a lock that fixes multiprocessing's start
    method and that a fork or Ctrl-C can leave locked.
    """
    with warnings.catch_warnings():  # a notebook without ipywidgets gets the text bar
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm  # slow, and most runs draw nothing

    class Bar(tqdm):  # type: ignore[type-arg]  # generic only in its stubs
        monitor_interval = 0
        _lock = threading.RLock()
        _instances: ClassVar[WeakSet[Any]] = WeakSet()

        @property
        def format_dict(self) -> Any:
            return {**super().format_dict, "elapsed": elapsed()}

    return Bar


def _is_watched() -> bool:
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith(("ipykernel", "marimo"))
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())

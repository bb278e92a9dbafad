"""The command's output files, which are checked before a long run starts."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fastfk.errors import InputError
from fastfk.output import storage
from fastfk.runtime import extras


@contextmanager
def writing(flag: str, path: str) -> Iterator[None]:
    """Report a failure to write as a fault in the flag."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{flag}: cannot write {path} ({error.strerror}); choose another place"
        ) from None


def require_writable(flag: str, path: str) -> None:
    target = Path(path).expanduser().resolve()
    with writing(flag, path), tempfile.TemporaryFile(dir=target.parent):
        if target.exists() and not target.is_file():
            raise InputError(f"{flag}: {path} is not a regular file; give a file name")


def picture_writer(path: str) -> Callable[[Any], None]:
    """A function that saves the picture of anything with a `plot` method."""
    try:
        figure = extras.load("matplotlib.figure", "plot").Figure(layout="constrained")
    except ImportError as error:
        raise InputError(f"--plot: {error}") from None
    kind = Path(path).suffix[1:].lower()
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"--plot: {path} must end in a picture format, such as .png, .pdf or .svg")
    require_writable("--plot", path)

    def write(result: Any) -> None:
        result.plot(figure.subplots())
        with writing("--plot", path), storage.replacing(path) as file:
            figure.savefig(file, format=kind, dpi=150)

    return write

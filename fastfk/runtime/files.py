"""Atomic writes."""

import os
import secrets
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fastfk.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only once it is complete and on the disk."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"path '{path}' is not a regular file; give a file name")
    draft = target.with_name(f"{_draft_prefix(target)}{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def remove_drafts(target: Path) -> None:
    """Those that a process has left, as it was killed while it wrote this resolved path."""
    with suppress(OSError):
        for draft in target.parent.glob(f"{_draft_prefix(target)}*.tmp"):
            draft.unlink()


def _draft_prefix(target: Path) -> str:
    return f".fastfk-{zlib.crc32(os.fsencode(target.name)):08x}-"


@contextmanager
def writing(name: str, path: PathLike) -> Iterator[None]:
    """Report a failure to write as a fault in the argument of this name."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{name}: cannot write {path} ({error.strerror}); choose another place"
        ) from None


def require_writable(name: str, path: PathLike) -> None:
    target = Path(path).expanduser().resolve()
    with writing(name, path), tempfile.TemporaryFile(dir=target.parent):
        if target.exists() and not target.is_file():
            raise InputError(f"{name}: {path} is not a regular file; give a file name")

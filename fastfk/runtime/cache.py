"""Compiled kernels on disk. Whatever state they are in, the worst outcome is a compilation.

Numba's own cache numbers its files through an index, which two processes can corrupt, and it runs
whatever it finds. Here an entry's name is a hash of all that its machine code depends on. So there
is no index and nothing to lock: processes that race for one name write equivalent files, and each
file appears whole. An entry starts with a checksum of its name and content.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from fastfk.runtime.files import replacing
from fastfk.runtime.fingerprint import fingerprint
from fastfk.runtime.simd import PANEL

_PACKAGE = Path(__file__).parent.parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """One kernel's entries, for its dispatcher. Raises OSError if its source is unreadable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        # Read now: by the first call, an upgrade may have replaced the files that we imported.
        own_file = Path(function.__code__.co_filename).read_bytes()
        self._sources = fingerprint(_PACKAGE), hashlib.sha256(own_file).hexdigest()
        self._line = function.__code__.co_firstlineno

    def load_overload(self, arguments: tuple[Any, ...], context: Any) -> Any:
        context.refresh()
        for folder in _folders():
            with suppress(Exception):
                name = self._entry_name(arguments, context.codegen())
                if (folder / name).is_file():  # opening a pipe would block
                    entry = (folder / name).read_bytes()
                    content = entry[_CHECKSUM_BYTES:]
                    if entry[:_CHECKSUM_BYTES] == _checksum(name, content):
                        return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, arguments: tuple[Any, ...], compiled: Any) -> None:
        for folder in _folders():
            with suppress(Exception):
                if compiled.library.has_dynamic_globals:  # addresses that only this process can use
                    return
                name = self._entry_name(arguments, compiled.codegen)
                content = dumps(compiled._reduce())
                folder.mkdir(parents=True, exist_ok=True)
                with replacing(folder / name) as file:
                    file.write(_checksum(name, content) + content)
                return

    def _entry_name(self, arguments: tuple[Any, ...], codegen: Any) -> str:
        config = numba.config
        key = (
            (self._sources, self._line, [_describe(argument) for argument in arguments]),
            (codegen.magic_tuple(), PANEL),  # the processor, and its layout
            (sys.implementation.cache_tag, getattr(sys, "abiflags", "")),
            (numba.__version__, llvmlite.__version__),
            (config.OPT, config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT),
        )
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"


def _folders() -> list[Path]:
    """Where entries are sought. A new one goes into the first folder that takes it."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "fastfk")]
    folders = [_PACKAGE / "__pycache__", Path(AppDirs("numba", False).user_cache_dir, "fastfk")]
    return [folder for folder in folders if folder.is_absolute()]  # a user may have no home


def _describe(kind: Any) -> Any:
    """A Numba type as plain data. Its name alone omits a named tuple's module and fields."""
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    named = getattr(kind, "instance_class", tuple)
    return repr(named), getattr(named, "_fields", ()), [_describe(member) for member in kind]


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()

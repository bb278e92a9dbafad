"""The result file: an .npz of plain arrays, a format version and a JSON header. No pickle."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from fastfk.errors import InputError
from fastfk.runtime.arrays import Array
from fastfk.runtime.files import PathLike, replacing

FORMAT_VERSION = 1


def write(path: PathLike, arrays: dict[str, Any], header: dict[str, Any]) -> None:
    with replacing(path) as file:
        np.savez(file, fastfk_format=FORMAT_VERSION, header=json.dumps(header), **arrays)


def read(path: PathLike) -> tuple[dict[str, Array], Any]:
    with Path(path).expanduser().open("rb") as file:
        if file.read(2) != b"PK":
            raise _foreign(path)
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                if "fastfk_format" not in archive:
                    raise _foreign(path)
                version = int(archive["fastfk_format"])
                if version > FORMAT_VERSION:
                    raise InputError(
                        f"path '{path}' has format version {version}, newer than the version "
                        f"{FORMAT_VERSION} that this fastfk reads; upgrade fastfk"
                    )
                return dict(archive), json.loads(archive["header"].item())
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a broken archive fails in many ways
            raise damaged(path, error) from error


def damaged(path: PathLike, error: Exception) -> InputError:
    return InputError(f"path '{path}' is truncated or damaged ({error}); copy or compute it again")


def _foreign(path: PathLike) -> InputError:
    return InputError(f"path '{path}' is not a fastfk result; give a file from Solution.save")

"""Import optional dependencies."""

import importlib
from typing import Any


def load(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, from the extra fastfk[{extra}]; "
            f'in a clone of fastfk, run: pip install ".[{extra}]"'
        ) from error

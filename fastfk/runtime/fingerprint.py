"""A checksum of the sources that decide what the kernels compile to.

A kernel takes in helpers and constants from other files, so its own file is not enough.
"""

import functools
import hashlib
import re
from pathlib import Path

_COMPILES = re.compile(rb"^ *(from|import) .*\b(jit|numba)\b|^ +jit,$", re.M)  # imports either
_IMPORT = re.compile(rb"^from \w+\.([\w.]+) import (\([^)]*\)|.*)", re.M)
_CONSTANT = re.compile(rb"\b[A-Z][A-Z0-9_]*\b")


@functools.cache
def fingerprint(package: Path) -> str:
    """Covers each file that holds compiled code, and each that such a file takes constants from."""
    sources = {
        ".".join(file.relative_to(package).with_suffix("").parts).removesuffix(".__init__"): (
            file.read_bytes()
        )
        for file in package.rglob("[!.]*.py")
    }
    covered = [module for module, source in sources.items() if _COMPILES.search(source)]
    for module in covered:  # which grows on the way
        for origin, names in _IMPORT.findall(sources[module]):
            if _CONSTANT.search(names) and origin.decode() in sources.keys() - covered:
                covered.append(origin.decode())
    return hashlib.sha256(b"".join(sources[module] for module in sorted(covered))).hexdigest()

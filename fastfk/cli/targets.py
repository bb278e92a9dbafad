"""Find the problem that a TARGET names."""

import codecs
import sys
from pathlib import Path
from types import ModuleType

from fastfk import examples
from fastfk.errors import InputError
from fastfk.inputs.fields import require_arguments
from fastfk.problem import Problem


def load_target(target: str) -> Problem:
    if target in examples.__all__:
        return getattr(examples, target)()
    file, _, name = target.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"TARGET must be a, b, c or file.py:name, got {target!r}")
    module = _run(Path(file).expanduser())
    if not hasattr(module, name):
        problems = [key for key, value in vars(module).items() if isinstance(value, Problem)]
        raise InputError(f"TARGET: {file} defines no {name!r}; its problems are {problems}")
    problem = getattr(module, name)
    if callable(problem):
        require_arguments(f"TARGET {name!r}", problem, [])
        problem = problem()
    if not isinstance(problem, Problem):
        raise InputError(
            f"TARGET {name!r} must be a Problem or a function that returns one, "
            f"got {type(problem).__name__}"
        )
    return problem


def _run(path: Path) -> ModuleType:
    """Run a file as a module that can import its neighbours."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"TARGET: cannot read {path} ({error.strerror}); check the path") from None
    # Python reads a UTF-8 mark and coding lines itself, but not what PowerShell's > writes.
    is_utf16 = source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        code = compile(source.decode("utf-16") if is_utf16 else source, path, "exec")
    except (SyntaxError, ValueError) as error:
        raise InputError(f"TARGET: {path} is not valid Python in UTF-8: {error}") from None
    module = sys.modules["fastfk_target"] = ModuleType("fastfk_target")
    module.__file__ = str(path)
    sys.path.insert(0, str(path.resolve().parent))
    exec(code, vars(module))
    return module

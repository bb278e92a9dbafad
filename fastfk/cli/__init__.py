"""The `fastfk` command."""

import os
import sys
from collections.abc import Sequence

from fastfk.cli.arguments import parse
from fastfk.errors import ConvergenceError, InputError
from fastfk.runtime.interruptions import Terminated


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Users' own errors keep their tracebacks."""
    try:
        arguments = parse(argv)
        from fastfk.cli import commands  # slow, so only once the arguments are good

        getattr(commands, arguments.command or "demonstrate")(arguments)
    except (InputError, ConvergenceError) as error:
        print("fastfk: error:", *str(error).split(), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:  # as in `fastfk tables | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt as interruption:
        print("fastfk: interrupted", file=sys.stderr)
        return 143 if isinstance(interruption, Terminated) else 130
    return 0

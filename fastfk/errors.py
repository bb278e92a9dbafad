"""The exceptions that fastfk raises, and its warning."""

from typing import Any


class InputError(ValueError):
    """An argument is invalid or past a limit. The message names it and the remedy."""


class TooLargeError(InputError, MemoryError):
    """A request needs more memory than this process may use."""


class CoarseGridError(InputError):
    """A grid has modes that the equation has not. A finer one may do."""


class ConvergenceError(RuntimeError):
    """A computation blew up, or could not reach the accuracy asked of it.

    Attributes
    ----------
    solution : Solution or None
        With adaptive steps, the part that met the tolerance: the saved times up to the last time
        that did, and that time itself.
    """

    solution: Any = None


class AccuracyWarning(UserWarning):
    """A run saw evidence that its result is far off. The message names the cause and the remedy."""

"""What a guard reports."""

from typing import NamedTuple

from fastfk.marching.signals import RunFailed


class Doubt(NamedTuple):
    """A reason to distrust a result. Both parts fit into the messages for `steps` and for `tol`."""

    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.cause}; {self.remedy}"


class Amplified(RunFailed):
    """A run has failed because its rounding grew, so more steps are unlikely to help."""

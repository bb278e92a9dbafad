"""What a guard reports."""

from typing import NamedTuple

from fastfk.marching.signals import RunFailed


class Doubt(NamedTuple):
    """A reason to distrust a result. Both parts fit into the messages for `steps` and for `tol`."""

    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.cause}; {self.remedy}"


NOISY_SYMBOL = Doubt(
    "gamma's symbol loses digits to rounding",
    "write it so that it does not cancel at small z, as MemoryKernel.tempered does",
)


class Amplified(RunFailed):
    """A run has failed because its rounding grew, so more steps are unlikely to help."""

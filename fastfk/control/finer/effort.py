"""How much the finer runs spend."""

from typing import NamedTuple

SETTLED_STEPS = 768  # after this many, BDF5 has forgotten a rough start to rounding


class Effort(NamedTuple):
    """Under `tol` they must improve with the run that they serve, or all runs share their error."""

    is_controlled: bool = False
    boost: float = 1.0  # multiplies the fewest steps that they take

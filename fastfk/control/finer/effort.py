"""How much the finer runs spend."""

import math
from typing import NamedTuple

from fastfk.marching.watchers.prediction_gaps import TRUSTED, GapSums

SETTLED_STEPS = 768  # after this many, BDF5 has forgotten a rough start to rounding
# With fewer given steps an order still rings after them, and the next lower one is more accurate.
RINGING = {5: 36, 6: 128}
_FEWEST_PACED = 24  # given steps, at any order. Below it, a start does not grow with its steps
_SLOWEST = 0.25  # the least power of the steps with which a start grows, so that its error shows
_FAR_OFF, _IN_TROUBLE = 1e-3, 3e-2  # gaps of the top run, and of a level. From u = 0 those are 5e-3


class Roughness(NamedTuple):
    """Of the reaction, on the finest level of a nested start. See `depth.py`."""

    variation: float  # log2, for its size
    power: float
    reach: float  # log2 of the earliest saved time over that level's step


class Soundings(NamedTuple):
    """What the starts have found, by the time at which their segments begin.

    An attempt reads only what earlier ones found, so that it has the same levels if it is repeated.
    """

    earlier: dict[float, Roughness]
    own: dict[float, Roughness]

    def for_next_attempt(self) -> "Soundings":
        return Soundings(self.earlier | self.own, {})


class Effort(NamedTuple):
    """Under `tol` they must improve with the run that they serve, or all runs share their error."""

    is_controlled: bool = False
    boost: float = 1.0  # multiplies the fewest steps that they take
    start_steps: float = math.inf  # a nested start need be no better than that of this many steps
    soundings: Soundings | None = None


class Pace:
    """The effort for each attempt of `tol`.

    In a long run most of the error is made late, and a start that matched its steps would cost more
    than all the rest. So the start grows slowly for as long as the top run is far off.
    """

    def __init__(self, enough: float, order: int) -> None:
        """The first start need be no better than that of `enough` steps."""
        self._enough = enough
        self._quiet = 2 * RINGING.get(order, _FEWEST_PACED)  # a smaller start is itself the trouble
        self._first_start = self._start = self._last_steps = 0.0
        self._gaps = GapSums()  # of the last attempt
        self._soundings = Soundings({}, {})

    def effort(self, steps: int) -> Effort:
        (start, top), ratio = self._gaps, steps / (self._last_steps or steps)
        self._soundings = self._soundings.for_next_attempt()
        if not self._last_steps:
            self._start = min(steps, self._enough)
        elif top > min(max(start, _FAR_OFF), TRUSTED):
            self._start = max(self._start * ratio**_SLOWEST, min(self._start * ratio, self._quiet))
        elif start > _IN_TROUBLE:
            self._start = steps
        else:
            self._start *= ratio
        self._last_steps, self._first_start = steps, self._first_start or self._start
        self._gaps = GapSums(top=math.inf)  # unless the run gets to its end
        boost = math.sqrt(self._start / self._first_start)
        return Effort(True, boost, self._start, self._soundings)

    def learn(self, gaps: GapSums) -> None:
        self._gaps = gaps

"""A part of time, as a run that counts from its start sees it."""

import math
from typing import Any, NamedTuple

import numpy as np


class Window(NamedTuple):
    """Callables see times from `earliest` to `latest`, so a jump at either end stays outside.

    Nor can they be called past the end of a run, as the start plus its span may round upwards.
    """

    start: float = 0.0
    earliest: float = 0.0
    latest: float = math.inf

    def __call__(self, times: Any) -> Any:
        if isinstance(times, float):  # the usual single call, for which NumPy is slow
            return np.float64(min(max(self.start + times, self.earliest), self.latest))
        return np.minimum(np.maximum(self.start + times, self.earliest), self.latest)

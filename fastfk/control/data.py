"""What is known of the data before a run: the surveys of its sources over [0, t_end]."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastfk.errors import InputError
from fastfk.inputs.survey import LEAST_POWER, Survey, merge
from fastfk.system import Equations


class Data(NamedTuple):
    sources: Sequence[Survey]  # for each component
    merged: Survey  # with the breaks of all

    def unshielded(self) -> "Data":
        surveys = [replace(each, allows_shields=False) for each in (*self.sources, self.merged)]
        return Data(surveys[:-1], surveys[-1])


def examine(equations: Equations, t_end: float, samples: int, spare_points: int) -> Data:
    """Survey each source at `samples` times, or at more if they cost only `spare_points`."""
    named = np.array(equations.breaks)
    sources = [
        p.source_terms.survey(t_end, named, samples, spare_points).with_late_kinks()
        for p in equations.marched
    ]
    merged = merge(sources)
    if merged.start_power < LEAST_POWER:
        raise InputError(
            f"source grows like t^{merged.start_power - 1:.2g} towards t = 0, so it cannot be "
            f"integrated; it must be milder than t^{LEAST_POWER - 1:g}"
        )
    return Data(sources, merged)


def unexamined(equations: Equations, t_end: float) -> Data:
    return Data([Survey(t_end)] * len(equations.marched), Survey(t_end))

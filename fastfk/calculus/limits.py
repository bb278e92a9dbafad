"""The limit of a sequence, by Wynn's epsilon algorithm."""

import math
from typing import Any

import numpy as np

from fastfk.runtime.arrays import Array

_SLACK = 100  # a sequence that creeps is this much further from its limit than from its neighbours


def limit(sequence: Array, least_rounding: Array, most_rounding: Array) -> tuple[Any, float]:
    """The table's entry that differs least from its neighbours, and by how much.

    Early terms may head for a false limit, as the quotients of 1 - e^-t head for 0 while their
    steps are long. So an entry counts only if those from later terms do not contradict it.
    """
    if len(sequence) < 4:
        return sequence[-1] if len(sequence) else 0.0, math.inf
    entries = []
    earlier, column = np.zeros(len(sequence) + 1), sequence
    with np.errstate(all="ignore"):
        for depth in range(len(sequence) - 3):
            if depth % 2 == 0:
                changes = abs(np.diff(column))
                spread = np.max([changes[:-2], changes[1:-1], changes[2:]], axis=0)
                firsts = np.arange(len(spread))  # of the terms that each entry comes from
                entries.append((column[2:-1], spread, firsts, firsts + depth + 3))
            earlier, column = column, earlier[1:-1] + 1 / np.diff(column)
    values, spreads, firsts, lasts = map(np.concatenate, zip(*entries, strict=True))
    is_finite = np.isfinite(spreads)
    values, spreads, firsts, lasts = (x[is_finite] for x in (values, spreads, firsts, lasts))

    bounds = _SLACK * (spreads + most_rounding[lasts])
    differs = abs(values[:, None] - values) > bounds[:, None] + bounds
    is_contradicted = (differs & (firsts[:, None] < firsts)).any(axis=1)
    # The last terms may agree only because they are rounded alike.
    errors = np.where(is_contradicted, np.inf, spreads + least_rounding[lasts])
    return values[errors.argmin()], float(errors.min())

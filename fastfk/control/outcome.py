"""What a run returns, and either way of solving."""

from typing import NamedTuple

from fastfk.history.past import Past
from fastfk.marching.method import Method
from fastfk.runtime.arrays import Array


class Outcome(NamedTuple):
    values: Array
    method: Method  # that was used in the end
    steps: int
    error: float | None = None
    nodes: tuple[int, ...] | None = None  # if they are not the operator's own
    past: Past | None = None
    rows: Array | None = None  # of the saved times, if the values are not yet for all
    doubt: str | None = None  # why the values may be far off, and the remedy
    times: Array | None = None  # if the method has chosen them
    coefficients: Array | None = None  # of a dense result

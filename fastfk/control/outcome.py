"""What either way of solving returns."""

from typing import NamedTuple

from fastfk.marching.method import Method
from fastfk.runtime.arrays import Array


class Outcome(NamedTuple):
    values: Array
    method: Method  # that was used in the end
    steps: int
    error: float | None = None
    nodes: tuple[int, ...] | None = None  # if they are not the operator's own

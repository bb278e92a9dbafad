"""How the FFT history divides the lags among levels.

A level cuts the inputs into segments of `size` steps, and the weights into partitions
p = 1, 2, ... of the lags from p·size up to (p + 1)·size. No segment meets a lag shorter than
itself. That matters because an FFT's error is relative to the largest weight in it.

When a segment is complete, the level transforms it together with the one before, sums the products
of past spectra with their partitions, and transforms back. The second half of the result belongs
to the next segment (overlap-save). That is two FFTs, however many partitions there are.
"""

from typing import NamedTuple

from fastfk._arrays import Array, ceil_div
from fastfk.history.base import BLOCK, first_weights

SHORT_SIZES = (BLOCK, 1024)
LONG_SIZES = (8192, 65536, 2**19)
MOST = 16


class Level(NamedTuple):
    size: int
    partitions: int

    def weights(self, weights: Array, p: int) -> Array:
        """Partition p + 1."""
        return first_weights(weights[(p + 1) * self.size :], self.size)


def levels(steps: int) -> tuple[list[Level], list[Level]]:
    """The short and the long levels, which together cover the lags from BLOCK to steps - 1."""
    ladder = [*SHORT_SIZES, *LONG_SIZES]
    found = []
    for size, larger in zip(ladder, [*ladder[1:], steps]):
        if steps <= max(MOST * size, 2 * larger):
            found.append(Level(size, max(1, ceil_div(steps, size) - 1)))
            break
        found.append(Level(size, larger // size - 1))
    return found[: len(SHORT_SIZES)], found[len(SHORT_SIZES) :]

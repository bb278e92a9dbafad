"""How the FFT history divides the lags among levels.

A level cuts the inputs into segments of `size` steps, and the weights into partitions
p = 1, 2, ... of the lags from p·size up to (p + 1)·size. No segment meets a lag shorter than
itself. That matters because an FFT's error is relative to the largest weight in it.

When a segment is complete, the level transforms it together with the one before, sums the products
of past spectra with their partitions, and transforms back. The second half of the result belongs
to the next segment (overlap-save). That is two FFTs, however many partitions there are.
"""

from typing import NamedTuple

from fastfk.history.base import BLOCK, first_weights
from fastfk.runtime.arrays import Array, ceil_div

# Short levels run in the kernels, and their sizes are powers of 4. Long ones run on pyFFTW.
SHORT_SIZES = (BLOCK, 2**8, 2**12, 2**16)
LONG_SIZES = (2**17, 2**20, 2**23)
# With many columns in step, no level stays in the cache, and fewer partitions pay for one more FFT.
LOCKSTEP_SIZES = (BLOCK, 2**8, 2**10, 2**14)
_FEW_PARTITIONS = 16


class Level(NamedTuple):
    size: int
    partitions: int

    def weights(self, weights: Array, p: int) -> Array:
        """Partition p + 1."""
        return first_weights(weights[(p + 1) * self.size :], self.size)


def levels(steps: int, lockstep: bool) -> tuple[list[Level], list[Level]]:
    """The short and the long levels, which together cover the lags from BLOCK to steps - 1."""
    short = LOCKSTEP_SIZES if lockstep else SHORT_SIZES
    found, size = [], BLOCK
    # A level on pyFFTW costs as much as dozens of partitions, so it must save at least a few.
    for larger in (*short[1:], *(long for long in LONG_SIZES if long >= 4 * short[-1])):
        if steps <= max(_FEW_PARTITIONS * size, 2 * larger):
            break
        found.append(Level(size, larger // size - 1))
        size = larger
    found.append(Level(size, max(1, ceil_div(steps, size) - 1)))
    return found[: len(short)], found[len(short) :]

"""Anderson's mixing (Walker and Ni, SIAM J. Numer. Anal. 49, 2011).

For a linear problem it is GMRES. The differences of the updates are kept orthonormal, so that even
a deep history costs no digits. A full one is dropped.
"""

import numpy as np

from fastfk.runtime.arrays import Array

_LEAST_DEPTH, _MOST_DEPTH = 4, 200
_HISTORY_BYTES = 2**24  # a larger problem gets the least depth


class Mixing:
    """An iterate is a stack of arrays, of which the first is measured, with these weights."""

    def __init__(self, like: Array, weights: Array) -> None:
        self._weights, self._count = weights, 0
        self.depth = int(np.clip(_HISTORY_BYTES // (2 * like.nbytes), _LEAST_DEPTH, _MOST_DEPTH))
        self._basis = np.empty((self.depth, like[0].nbytes // 8))
        self._moves = np.empty((self.depth, like.nbytes // 8))
        self._last: tuple[Array, Array] | None = None

    def __call__(self, iterate: Array, update: Array) -> Array:
        """A better update than this plain one."""
        residual, plain = _reals(self._weights * update[0]), _reals(iterate + update)
        if self._last:
            self._extend(residual - self._last[0], plain - self._last[1])
        self._last = residual, plain
        shares = self._basis[: self._count] @ residual
        return update - (shares @ self._moves[: self._count]).view(update.dtype).reshape(
            update.shape
        )

    def _extend(self, difference: Array, move: Array) -> None:
        count = self._count % self.depth
        shares = self._basis[:count] @ difference
        difference -= shares @ self._basis[:count]
        move -= shares @ self._moves[:count]
        if length := np.sqrt(difference @ difference):
            np.divide(difference, length, out=self._basis[count])
            np.divide(move, length, out=self._moves[count])
            self._count = count + 1


def _reals(array: Array) -> Array:
    return array.ravel().view(float)

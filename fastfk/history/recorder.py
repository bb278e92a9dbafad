"""Sum a run's increments into the faded sums of `past.py`.

Y is the scheme's own solution of Y' = -s Y + u', and so has its order for every s. With x = s τ, it
weighs the increments by the coefficients g_j of p(ξ) / (δ(ξ) + x), where δ(ξ) = (1 - ξ) p(ξ). Once
the other roots no longer show, g_j is one exponential. So only the latest increments are kept as
they are, and older ones join a running sum for each rate that is slow enough to remember them.
"""

import functools
import math

import numpy as np

from fastfk.history.past import inverse_fast_rates
from fastfk.history.tempering import Tempering
from fastfk.quadrature.decays import Rates
from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import kernel

_GONE = 37  # e-foldings
_RANK_TOLERANCE = 1e-16


class Fading:
    """The tables for one run, which its recorders share."""

    def __init__(self, rates: Rates, tau: float, order: int, batch: int) -> None:
        """The increments join the running sums in batches of so many steps."""
        self.kept, self.batch = latest_kept(order), batch
        x, inverses = rates.values * tau, inverse_fast_rates(rates) / tau
        # The fast rows hold s Y, with the weights p / (δ / x + 1) / τ.
        scales, shifts = np.append(np.ones_like(x), inverses), np.append(x, np.ones_like(inverses))
        self.latest = np.zeros((len(scales), self.kept))
        p, delta = _polynomials(order)
        _fill_weights(p, delta, scales, shifts, self.latest)
        self.latest[len(x) :] /= tau
        self.rates, self._factors = _far_exponentials(x[x * self.kept < _GONE], order)

    def far(self, lags: Array) -> Array:
        """g_j for the slow rates, by rate and lag."""
        return self._factors[:, None] * np.exp(-np.outer(self.rates, lags))

    @functools.cached_property
    def absorption(self) -> tuple[Array, Array]:
        """Two factors of the weights of a batch that has just passed the latest, oldest first."""
        left, sizes, right = np.linalg.svd(self.far(self.kept + np.arange(self.batch)[::-1]), False)
        rank = np.count_nonzero(sizes > _RANK_TOLERANCE * sizes[0])
        return left[:, :rank] * sizes[:rank], right[:rank]


def latest_kept(order: int) -> int:
    return 256 if order == 6 else 128


class Recorder:
    """For some columns."""

    def __init__(self, fading: Fading, tempering: Tempering, columns: int) -> None:
        self._fading, self._tempering, self._count = fading, tempering, 0
        self._rows = np.empty((fading.kept + fading.batch, columns), tempering.dtype)
        self._sums = np.zeros(
            (len(fading.rates), columns), tempering.dtype
        )  # as `kept` steps later

    def add(self, increments: Array) -> None:
        """A row for each step."""
        while len(increments):
            room = self._rows[self._count :][: len(increments)]
            room[:] = increments[: len(room)]
            self._count, increments = self._count + len(room), increments[len(room) :]
            if self._count == len(self._rows):
                self._absorb()

    def sums(self) -> Array:
        """The rows of `Past.sums`, at the last step that was added."""
        fading, lags = self._fading, np.arange(self._count)
        rows = self._rows[: self._count][::-1] * self._tempering.powers(lags)
        sums = fading.latest[:, : self._count] @ rows[: fading.kept]
        if self._count >= fading.kept:
            since = self._count - fading.kept
            decays = np.exp(-since * fading.rates)[:, None] * self._tempering.powers(
                np.array([since])
            )
            sums[: len(decays)] += (
                fading.far(lags[fading.kept :]) @ rows[fading.kept :] + decays * self._sums
            )
        return sums

    def _absorb(self) -> None:
        (left, right), (keep, change), batch = (
            self._fading.absorption,
            self._decay,
            self._fading.batch,
        )
        if self._aging.shape[1] == 1:
            moments = self._aged_right @ self._rows[:batch]
        else:
            moments = right @ (self._aging * self._rows[:batch])
        self._sums = keep * self._sums + (change * self._sums + left @ moments)
        self._count = self._fading.kept
        self._rows[: self._count] = self._rows[batch:]

    @functools.cached_property
    def _decay(self) -> tuple[Array, Array]:
        return self._tempering.parts(self._fading.batch, self._fading.rates)

    @functools.cached_property
    def _aging(self) -> Array:
        return self._tempering.powers(self._fading.kept + np.arange(self._fading.batch)[::-1])

    @functools.cached_property
    def _aged_right(self) -> Array:
        return self._fading.absorption[1] * self._aging.T


@functools.cache
def _polynomials(order: int) -> tuple[Array, Array]:
    """The coefficients of p and of δ."""
    terms = range(order + 1)
    p = [sum((-1) ** i * math.comb(j, i) / (j + 1) for j in range(order)) for i in terms]
    return np.array(p), np.diff(p, prepend=0)


@kernel
def _fill_weights(p: Array, delta: Array, scales: Array, shifts: Array, weights: Array) -> None:
    """The coefficients of p / (scale · δ + shift), for each row."""
    for row in range(len(weights)):
        for j in range(weights.shape[1]):
            total = p[j] if j < len(p) else 0.0
            for i in range(1, min(j + 1, len(delta))):
                total -= scales[row] * delta[i] * weights[row, j - i]
            weights[row, j] = total / (scales[row] * delta[0] + shifts[row])


def _far_exponentials(x: Array, order: int) -> tuple[Array, Array]:
    """Rates and factors: from the root of δ(ξ) = -x beside ξ = 1, and the residue there."""
    gaps, shares = -x, 1 / np.arange(order, 0, -1)  # 1 - ξ
    for _ in range(8):
        slopes = np.polyval(np.ones(order), gaps)
        gaps = gaps - (gaps * np.polyval(shares, gaps) + x) / slopes
    return np.log1p(-gaps), np.polyval(shares, gaps) / (slopes * (1 - gaps))

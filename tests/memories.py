"""Memory kernels, each with its symbol written out again, and solutions that use only that."""

import math
from typing import NamedTuple

import mpmath as mp
import numpy as np

import fastfk as fk
from reference import talbot


class Memory(NamedTuple):
    gamma: object  # gamma(second) is the argument, if the unit of time is that many seconds
    symbol: object  # takes Python's complex numbers, and mpmath's
    inertia: object = None  # its terms of order above 1
    terms: dict | None = None

    def solution(self, rate, t, sigma=0, initial=1, velocity=0, source=0):
        """In 30 digits, if waves turn only a few times. `source` is a number or a transform."""

        def image(z):
            moving = self.inertia(z) / z**2 * (velocity + sigma * initial) if self.inertia else 0
            k, forcing = (
                self.symbol(z),
                source(z - sigma) if callable(source) else source / (z - sigma),
            )
            return (k / z * initial + moving + forcing) / (k + rate)

        with mp.workdps(30):
            return math.exp(-sigma * t) * float(mp.invertlaplace(image, t, method="talbot"))

    def invert(self, top, rate, t):
        """Terms that sum to the inverse of top(z) / (K(z) + rate), in doubles, for any waves."""
        pole = self._pole(rate)
        if pole is None or abs(pole * t) < 0.5:
            return [talbot(lambda z: top(z) / (self.symbol(z) + rate), t).real, 0]
        residue = top(pole) / sum(c * g * pole ** (g - 1) for g, c in self.terms.items())

        def rest(z):
            waves = residue / (z - pole) + np.conj(residue) / (z - np.conj(pole))
            return top(z) / (self.symbol(z) + rate) - waves

        return [talbot(rest, t).real, 2 * (residue * np.exp(pole * t)).real]

    def _pole(self, rate):
        if not self.inertia or (not rate and len(self.terms) == 1):
            return None

        def newton(log, rate):
            def miss(w):
                return rate + sum(c * np.exp(g * w) for g, c in self.terms.items())

            def slope(w):
                return sum(c * g * np.exp(g * w) for g, c in self.terms.items())

            for _ in range(5):
                log = log - miss(log) / slope(log)
            return log

        top, large = max(self.terms), 1e40 * (1 + rate)  # the rate is let down from there
        log = (math.log(large / self.terms[top]) + 1j * math.pi) / top
        for extra in [*np.geomspace(large, 1e-6 * rate or 1e-30, 300), 0]:
            log = newton(log, rate + extra)
            if abs(log.imag) > math.pi:
                break
        return np.exp(log) if abs(log.imag) < math.pi else None


def log(z):
    return mp.log(z) if isinstance(z, mp.mpf | mp.mpc) else np.log(z)


def powers(terms):
    def gamma(second):
        if second == 1 and list(terms.values()) == [1]:
            return next(iter(terms))
        return {g: c * second**g for g, c in terms.items()}

    def above(lowest):
        return lambda z: sum(c * z**g for g, c in terms.items() if g > lowest)

    return Memory(gamma, above(0), above(1) if max(terms) > 1 else None, terms)


def given(symbol):
    return Memory(lambda second: fk.MemoryKernel(lambda z: symbol(second * z)), symbol)


def tempered(gamma, rate):
    """Only in its own units, as no factor can go in front."""
    kernel = fk.MemoryKernel.tempered(gamma, rate)
    return Memory(lambda _: kernel, lambda z: (z + rate) ** gamma - rate**gamma)


def uniform(low, high):
    def between(low, high):
        return lambda z: (z**high - z**low) / log(z)

    def gamma(second):
        return fk.MemoryKernel.distributed(lambda order: second**order, (low, high))

    return Memory(gamma, between(low, high), between(1, high) if high > 1 else None)


NAMED = {
    "order 1.5": powers({1.5: 1}),
    "order 2": powers({2: 1}),
    "one term": powers({0.6: 2}),
    "mobile and immobile": powers({1: 1, 0.5: 2}),
    "Bagley and Torvik": powers({2: 1, 1.5: 0.5}),
    "either side of 1": powers({1.7: 1, 0.2: 0.5}),
    "tempered": tempered(0.5, 2),
    "distributed": uniform(0, 1),
    "distributed to 2": uniform(0.5, 2),
    "Caputo and Fabrizio": given(lambda z: z / (z + 1)),
    "Prabhakar": given(lambda z: z**0.8 * (1 + z**-0.5) ** 0.7),
}

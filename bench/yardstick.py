"""The unit of speed: the time per point of one offline FFT convolution of the same length."""

import functools
import time

import numpy as np
import pyfftw

ROWS = 16


class Yardstick:
    """A real transform of 16 rows of 2N, a product with one spectrum, and the transform back."""

    def __init__(self, steps):
        self.points = ROWS * steps
        signal = pyfftw.empty_aligned((ROWS, 2 * steps))
        self._spectrum = pyfftw.empty_aligned((ROWS, steps + 1), complex)
        pyfftw.forget_wisdom()
        options = {"flags": ["FFTW_ESTIMATE"], "threads": 1}
        self._forward = pyfftw.FFTW(signal, self._spectrum, **options)
        self._backward = pyfftw.FFTW(self._spectrum, signal, direction="FFTW_BACKWARD", **options)
        rng = np.random.default_rng(0)
        signal[:] = rng.normal(size=2 * steps)
        self._spectrum.fill(0)
        # Of constant modulus, so that repeated runs neither overflow nor turn subnormal.
        self._kernel = np.exp(2j * np.pi * rng.random(steps + 1)) / (2 * steps)

    def __call__(self):
        self._forward.execute()
        self._spectrum *= self._kernel
        self._backward.execute()


yardstick = functools.lru_cache(maxsize=1)(Yardstick)


def seconds(function, stretch=0.0):
    """The mean time of as many calls as come nearest to filling `stretch` seconds."""
    started, calls = time.perf_counter(), 0
    while True:
        function()
        calls += 1
        mean = (time.perf_counter() - started) / calls
        if (calls + 0.5) * mean >= stretch:
            return mean

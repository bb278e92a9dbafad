"""What other memories cost beside one order, and how `derivative` scales."""

import functools

import numpy as np
import pytest

import fastfk as fk

MEMORIES = {
    "sum": lambda: {1: 1, 0.5: 2},
    "tempered": lambda: fk.MemoryKernel.tempered(0.5, 2),
    "distributed": lambda: fk.MemoryKernel.distributed(lambda g: 6 * g * (1 - g)),
    "symbol": lambda: fk.MemoryKernel(lambda z: z**0.8 * (1 + z**-0.5) ** 0.7),
    "order 1.5": lambda: 1.5,
    "sum to 2": lambda: {2: 1, 0.5: 1},
    "distributed to 2": lambda: fk.MemoryKernel.distributed(1, (0, 2)),
}


@pytest.mark.parametrize("name", MEMORIES)
def test_memory(measure, name):
    """Each call makes its kernel, and has a new t_end, so that no table is at hand."""
    operator, ends = fk.SpectralLaplacian(2, 256), iter(1 + np.arange(10**6) / 10**6)
    has_inertia = name.endswith(("1.5", "2"))

    def run(make, velocity):
        source = fk.Separable(np.cos, 1.0)
        problem = fk.Problem(
            operator, make(), sigma=0.5, initial=1, velocity=velocity, source=source
        )
        fk.solve(
            problem, next(ends), measure.steps(2**16), history="fft", workers=1, progress=False
        )

    ratio = measure.ratio(
        functools.partial(run, MEMORIES[name], has_inertia), lambda: run(lambda: 0.5, 0), rounds=5
    )
    measure.figure("× one order", ratio, at_most=2.5 if has_inertia else 1.5)


@pytest.mark.parametrize("spacing", ["even", "uneven"])
@pytest.mark.parametrize("count", [10**4, 10**5, 10**6])
def test_derivative(measure, count, spacing):
    def run(size):
        widths = 10 ** np.random.default_rng(0).uniform(-6 * (spacing == "uneven"), 0, size)
        t = np.cumsum(widths) / widths.sum()
        return functools.partial(fk.derivative, np.sin(t), t, 0.5)

    count = measure.steps(count)
    ratio = measure.ratio(run(count), run(count // 10), rounds=3)
    measure.figure("× a tenth of the samples", ratio, at_most=15)

"""Cost per point against the number of steps, modes and dimensions."""

import math

import numpy as np
import pytest

from workloads import standard

HISTORIES = ["fft", "exponential"]


@pytest.mark.parametrize("history", [*HISTORIES, "direct"])
@pytest.mark.parametrize("power", range(10, 25, 2))
def test_steps(measure, power, history):
    if history == "direct" and power > 16:
        pytest.skip("quadratic")
    steps = measure.steps(2**power)
    modes = int(np.clip(2 ** (24 - power), 8, 32 if history == "direct" else 1024))
    is_long = power >= 20
    run = standard(steps, modes, history)
    target = 1.3 if history == "fft" and power >= 22 else math.inf
    rounds = 2 if power > 22 else 3 if is_long else 7
    measure.yardsticks(run, steps, modes, at_most=target, rounds=rounds, warm=not is_long)


@pytest.mark.parametrize("history", HISTORIES)
@pytest.mark.parametrize("shape", [(1,), (16,), (255,), (4095,), (63, 63), (15, 15, 15)], ids=str)
def test_modes(measure, shape, history):
    steps = measure.steps(2**14)
    measure.yardsticks(standard(steps, shape, history), steps, math.prod(shape), rounds=5)


@pytest.mark.parametrize("shape", [(4095,), (63, 63), (15, 15, 15)], ids=str)
def test_general_source(measure, shape):
    steps = measure.steps(2**12)
    run = standard(steps, shape, "exponential", source=lambda t, *x: np.cos(t + x[0]) * x[-1])
    measure.yardsticks(run, steps, math.prod(shape), rounds=5)

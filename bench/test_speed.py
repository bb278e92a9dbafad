"""The speed targets."""

import pytest

from workloads import standard

HISTORIES = ["fft", "exponential"]


@pytest.mark.parametrize(
    ("history", "power", "modes", "target"),
    [
        ("fft", 16, 256, 1.0),
        ("fft", 20, 64, 1.2),
        ("exponential", 16, 256, 0.5),
        ("exponential", 20, 64, 0.25),
    ],
)
def test_headline(measure, history, power, modes, target):
    steps = measure.steps(2**power)
    rounds = 15 if power == 16 else 5
    measure.yardsticks(standard(steps, modes, history), steps, modes, at_most=target, rounds=rounds)


def test_one_step_past_a_power_of_two(measure):
    steps = measure.steps(2**16)
    ratio = measure.ratio(standard(steps + 1, 256, "fft"), standard(steps, 256, "fft"), rounds=15)
    measure.figure("× the power of two", ratio, at_most=1.25)


@pytest.mark.parametrize("history", HISTORIES)
def test_two_workers(measure, history):
    one, two = (standard(measure.steps(2**16), 512, history, workers) for workers in (1, 2))
    assert one().u.tobytes() == two().u.tobytes()
    measure.figure("× faster than one", 1 / measure.ratio(two, one, rounds=15), at_least=1.7)


@pytest.mark.parametrize("history", HISTORIES)
@pytest.mark.parametrize("forced", [False, True])
def test_strong_tempering(measure, history, forced):
    changes = {} if forced else {"source": None}
    runs = (standard(measure.steps(2**16), 128, history, sigma=s, **changes) for s in (2000, 0))
    measure.figure("× untempered", measure.ratio(*runs, rounds=15), at_most=1.2)


@pytest.mark.parametrize("history", HISTORIES)
def test_single_mode(measure, history):
    runs = (standard(measure.steps(2**19), modes, history) for modes in (1, 16))
    measure.figure("× 16 modes", measure.ratio(*runs), at_most=1)


def test_varying_sigma(measure):
    runs = (standard(measure.steps(2**14), 1023, "auto", sigma=s) for s in (lambda x: 1 + x, 0.5))
    measure.figure("× constant sigma", measure.ratio(*runs), at_most=3)

"""How long a user waits. These targets are in seconds, so they are reported but not compared."""

import signal
import time

import numpy as np
import pytest

import fastfk as fk
from workloads import standard
from yardstick import seconds


def report(measure, function, at_most):
    measure.note("seconds", measure.once(lambda: seconds(function)))
    measure.target("seconds", at_most=at_most)


def test_exact(measure):
    fk.exact(fk.examples.c(gamma=0.9, n=3), 1)  # imports, but caches nothing for the next γ
    report(measure, lambda: fk.exact(fk.examples.c(n=255), 1), at_most=1)


def test_nine_cdf_values(measure):
    def cdf(nodes, tol):
        box = fk.SpectralLaplacian(2, nodes, domain=(-10, 10), boundary="neumann")
        occupation = fk.Functional(box, 0.6, lambda x: x > 0)
        return lambda: occupation.cdf(np.linspace(0.1, 0.9, 9), 1, start=0, tol=tol)

    tiny = cdf(4, 0.1)
    tiny()  # compiles
    report(measure, tiny if measure.tiny else cdf(512, 1e-4), at_most=3)


def test_a_cdf_value_near_an_end(measure):
    two_states = fk.Functional(fk.MatrixOperator([[1, -1], [-1, 1]]), 1, [0, 1])
    two_states.cdf(0.5, 1, start=0, tol=0.1)  # compiles
    report(measure, lambda: two_states.cdf(0.01, 1, start=0), at_most=2)


@pytest.mark.parametrize(("steps", "t_eval"), [(10**15, None), (10**9, "all")])
def test_refusal(measure, steps, t_eval):
    def refuse():
        with pytest.raises(fk.InputError, match="limit"):
            fk.solve(fk.examples.c(), 1, steps, t_eval=t_eval)

    report(measure, refuse, at_most=1)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.parametrize("history", ["fft", "exponential", "direct"])
def test_ctrl_c(measure, history):
    delay = 0.05 if measure.tiny else 3
    standard(measure.steps(2**19 if history == "fft" else 128), 8, history)()  # compiles
    run = standard(2**22, 1023, history, workers=2)

    def lateness():
        started = time.perf_counter()
        signal.setitimer(signal.ITIMER_REAL, delay)
        with pytest.raises(KeyboardInterrupt):
            run()
        return time.perf_counter() - started - delay

    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        measure.note("seconds", measure.once(lateness))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    measure.target("seconds", at_most=1)

"""Error and time beside other solvers, for D^0.7 u = -λu with 64 eigenvalues from 2 to 1e4."""

import functools

import numpy as np
import pytest

import baselines
from workloads import relaxation, true_relaxation
from yardstick import yardstick

GAMMA = 0.7
EIGENVALUES = np.geomspace(2, 1e4, 64)
SOLVERS = {
    "fastfk": relaxation,
    "numpy": baselines.numpy_sum,
    "pycaputo": baselines.pycaputo_relaxation,
}
ROUNDING = 1e-15


@pytest.fixture(scope="module")
def truth():
    return true_relaxation(GAMMA, EIGENVALUES)


def error(values, truth):
    return float(abs(values - truth).max())


@pytest.mark.parametrize("peer", ["numpy", "pycaputo"])
def test_against(measure, peer, truth):
    steps = measure.steps(4096)
    ours, theirs = (
        functools.partial(SOLVERS[name], GAMMA, EIGENVALUES, steps) for name in ("fastfk", peer)
    )
    gain = error(theirs(), truth) / max(error(ours(), truth), ROUNDING)
    speedup = measure.ratio(theirs, ours, rounds=3)
    measure.figure("× faster", speedup, at_least=1000 if peer == "pycaputo" else 1)
    measure.figure("× smaller error", gain, at_least=1e6 if peer == "pycaputo" else 1)


@pytest.mark.parametrize("steps", [100, 200])
def test_short_runs(measure, steps):
    runs = (
        functools.partial(SOLVERS[name], GAMMA, EIGENVALUES, steps) for name in ("numpy", "fastfk")
    )
    measure.figure("× faster", measure.ratio(*runs, rounds=50), at_least=1)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("steps", [32, 64, 128, 256, 512, 1024, 4096])
def test_error_against_time(measure, solver, steps, truth):
    run = functools.partial(SOLVERS[solver], GAMMA, EIGENVALUES, measure.steps(steps))
    measure.ratio(
        run, yardstick(steps), rounds=1 if solver == "pycaputo" else 9, warm=solver != "pycaputo"
    )
    measure.figure("error", error(run(), truth), floor=1e-13)

"""Peak memory and start-up time, each in a process of its own."""

import os
from pathlib import Path

import numpy as np
import pytest

from workloads import in_new_process, relaxation, true_relaxation

SMALL_SOLVE = "import fastfk as fk; fk.solve(fk.examples.c(), 1, 1000); print(0)"


def peak_megabytes(code):
    if not Path("/proc/self/status").exists():
        pytest.skip("reads the peak from /proc")
    return in_new_process(f"""
        import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})
        from workloads import *
        {code}
        print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024e-6)
    """)


def test_memory_of_a_million_steps(measure):
    code = f"standard({measure.steps(2**20)}, 1023, 'fft', workers=2)()"
    measure.figure("MB a worker", measure.once(lambda: peak_megabytes(code)) / 2, at_most=1500)


def test_memory_of_a_general_source(measure):
    source = "lambda t, x, y: np.cos(t + x) * np.exp(t * y)"
    code = f"standard({measure.steps(2**14)}, (255, 255), 'auto', None, source={source})()"
    measure.figure("MB", measure.once(lambda: peak_megabytes(code)), at_most=1500)


def test_memory_of_thirty_million_steps(measure):
    def peak(steps):
        return peak_megabytes(f"standard({measure.steps(steps)}, 16, 'exponential')()")

    peak(64)  # compilation would raise the first peak
    growth = measure.once(lambda: peak(30_000_000)) - peak(2**18)
    measure.figure("MB more than 2^18 steps", growth, at_most=50, floor=10)


def test_memory_of_a_cube(measure):
    code = f"large_grid({measure.steps(2**20)}, ({15 if measure.tiny else 127},) * 3)()"
    measure.figure("MB", measure.once(lambda: peak_megabytes(code)), at_most=1500)


def test_memory_of_a_million_nonlinear_steps(measure):
    def peak(steps):
        chain = "lambda t, u: [-u[0], u[0] * u[2], 1 - u[1]]"
        system = f"fk.System([0.9, 0.8, 0.7], initial=[1, 0, 0], reaction={chain})"
        return peak_megabytes(f"fk.solve({system}, 1, {measure.steps(steps)})")

    peak(10**4)  # compiles
    growth = measure.once(lambda: peak(10**6)) - peak(10**4)
    measure.figure("MB more than 10^4 steps", growth, at_most=10, floor=5)


def test_error_of_thirty_million_steps(measure):
    eigenvalues = np.geomspace(0.1, 1e7, 16)
    u = measure.once(lambda: relaxation(0.7, eigenvalues, measure.steps(30_000_000), "exponential"))
    error = abs(u / true_relaxation(0.7, eigenvalues) - 1).max()
    measure.figure("relative error", float(error), at_most=1e-12, floor=1e-14)


def test_cold_start(measure, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    ratio = measure.ratio(
        lambda: in_new_process(SMALL_SOLVE, environment), import_only, 1, warm=False
    )
    measure.figure("× importing numba and pyfftw", ratio)
    measure.target("seconds", at_most=20)


def test_warm_start(measure):
    ratio = measure.ratio(lambda: in_new_process(SMALL_SOLVE), import_only)
    measure.figure("× importing numba and pyfftw", ratio, at_most=2.5)


def import_only():
    return in_new_process("import numba, pyfftw; print(0)")

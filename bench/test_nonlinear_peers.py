"""Error and time beside pycaputo, which is given the exact Jacobian, on two nonlinear problems."""

import functools

import numpy as np
import pytest

import baselines
import fastfk as fk
from workloads import BRUSSELATOR, RICCATI
from yardstick import seconds


def brusselator_jacobian(t, u):
    x, y = u
    return np.array([[2 * x * y - 4, x**2], [3 - 2 * x * y, -(x**2)]])


# The problem, its Jacobian, t_end, and the fewest steps drawn.
CASES = {
    "Riccati": (RICCATI, lambda t, u: np.diag(-2 * u), 1.0, 32),
    "Brusselator": (BRUSSELATOR, brusselator_jacobian, 100.0, 512),
}
KNOWN = {"Riccati": [0.6987392301627], "Brusselator": [1.706502172199, 1.940414058005]}


@functools.cache
def truth(name):
    """More digits than are known beforehand, from a long run that has those."""
    problem, _, t_end, fewest = CASES[name]
    u = fk.solve(problem, t_end, 128 * fewest, order=6).u[-1]
    assert abs(u - KNOWN[name]).max() < 1e-12
    return u


def run(solver, name, steps):
    problem, jacobian, t_end, _ = CASES[name]
    if solver == "fastfk":
        return fk.solve(problem, t_end, steps, progress=False).u[-1]
    gammas = [component.gamma for component in problem.components]
    initial = [component.initial for component in problem.components]
    return baselines.pycaputo_trapezoidal(gammas, initial, problem.reaction, jacobian, t_end, steps)


def error(solver, name, steps):
    return float(abs(run(solver, name, steps) - truth(name)).max())


def test_riccati(measure):
    def reaching(solver, target):
        steps = next(
            n for n in range(32, 1000) if measure.tiny or error(solver, "Riccati", n) <= target
        )
        measure.note(f"steps of {solver}", steps)
        return functools.partial(run, solver, "Riccati", steps)

    ratio = measure.ratio(reaching("fastfk", 1e-13), reaching("pycaputo", 1e-5))
    measure.figure("× pycaputo's time to 1e-5, to reach 1e-13", ratio, at_most=1)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("solver", ["fastfk", "pycaputo"])
@pytest.mark.parametrize("doublings", range(7))
def test_nonlinear_errors(measure, name, solver, doublings):
    if doublings and (measure.tiny or (solver == "pycaputo" and doublings > 5)):
        pytest.skip("slow")
    steps = CASES[name][-1] * 2**doublings
    measure.figure("error", measure.once(lambda: error(solver, name, steps)), floor=1e-13)
    rounds = 5 if solver == "fastfk" else 1
    measure.note("seconds", min(seconds(lambda: run(solver, name, steps)) for _ in range(rounds)))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("digits", range(3, 12))
def test_errors_with_tol(measure, name, digits):
    if digits > 3 and measure.tiny:
        pytest.skip("slow")
    problem, _, t_end, _ = CASES[name]
    solve = functools.partial(fk.solve, problem, t_end, tol=10.0**-digits, progress=False)
    reached = float(abs(measure.once(solve).u[-1] - truth(name)).max())
    assert reached <= 10.0**-digits
    measure.note("error", reached)
    measure.note("seconds", min(seconds(solve) for _ in range(5)))

"""What accuracy in space costs."""

import functools

import numpy as np
import pytest

import fastfk as fk
from fastfk.space import ringing
from workloads import allen_cahn

solve = functools.partial(fk.solve, workers=1, progress=False)


def bump(*x):
    return np.exp(-sum(each**2 for each in x))


def wave(*x):
    return 0.5 + 0.2 * np.cos(np.pi * sum(x))


def wide(n, **options):
    return fk.SpectralLaplacian(2, n, domain=(-8, 8), **options)


def ring(n):
    return fk.SpectralLaplacian(1.5, n, boundary="periodic")


RESOLVED = {
    "sine": lambda: fk.Problem(
        fk.SpectralLaplacian(1.7, 127), 0.5, initial=lambda x: np.sin(np.pi * x)
    ),
    "bump": lambda: fk.Problem(wide(255), 0.8, initial=bump),
    "chebyshev": lambda: fk.Problem(fk.SpectralLaplacian(2, 64, basis="chebyshev"), 0.5, initial=1),
    "source": lambda: fk.Problem(ring(64), 0.5, source=lambda t, x: np.cos(t + np.pi * x)),
    "plane": lambda: fk.Problem(ring((64, 64)), 0.5, initial=wave),
    "cube": lambda: fk.Problem(ring((32, 32, 32)), 0.5, initial=wave),
    "reaction": lambda: fk.Problem(
        ring(64), 0.7, initial=wave, reaction=lambda t, u, x: u * (1 - u)
    ),
    "drift": lambda: fk.Problem(
        fk.FokkerPlanck(wide(96, boundary="neumann"), lambda x: -x), 0.7, initial=bump
    ),
}


def test_a_reference_solution(measure):
    problem = fk.examples.c(n=7 if measure.tiny else 127)
    ratio = measure.ratio(
        lambda: solve(problem, 1, tol=1e-11, refine=True),
        lambda: solve(problem, 1, measure.steps(2**20), order=6),
        rounds=3,
    )
    measure.figure("× the main job", ratio, at_most=1)


@pytest.mark.parametrize("name", RESOLVED)
def test_a_grid_that_resolves(measure, name):
    run = functools.partial(solve, RESOLVED[name](), 1, tol=1e-3 if measure.tiny else 1e-9)
    measure.figure("× no refine", measure.ratio(lambda: run(refine=True), run, rounds=5), at_most=3)


@pytest.mark.parametrize("name", ["drift", "allen-cahn"])
def test_the_check_for_ringing(measure, name):
    problem = RESOLVED[name]() if name == "drift" else allen_cahn((64, 64), "periodic")
    run = functools.partial(solve, problem, 1, 32, corrected="paper")
    solution = run()
    check = functools.partial(ringing.check_solution, problem, solution.t, solution.u, 32, 0)
    measure.figure("of a run with 32 steps", measure.ratio(check, run), at_most=0.03)


def test_lampertis_law(measure):
    box = fk.SpectralLaplacian(2, 255, domain=(-12, 12), boundary="neumann")
    occupation = fk.Functional(box, 0.6, lambda x: x > 0)
    share, tol = (np.array([0.5]), 0.1) if measure.tiny else (np.linspace(0.1, 0.9, 9), 1e-5)
    skew = (share**0.3 - (1 - share) ** 0.3) / (share**0.3 + (1 - share) ** 0.3)
    truth = 0.5 + np.arctan(skew * np.tan(0.15 * np.pi)) / (0.3 * np.pi)
    cdf = measure.once(lambda: occupation.cdf(share, 1, start=0, tol=tol, refine=True))
    measure.figure("error", abs(cdf - truth).max(), at_most=1e-5, floor=1e-6)

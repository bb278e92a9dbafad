"""What error control costs, against runs that are told their steps."""

import functools

import numpy as np
import pytest

import fastfk as fk
from standard_problems import STANDARD
from workloads import allen_cahn

solve = functools.partial(fk.solve, workers=1, progress=False)


def fewest_steps(problem, t_end, tol, truth):
    """To within a tenth. The next count must do too, as an error can be small by luck."""
    counts = (round(16 * 1.1**n) for n in range(200))
    candidate = None
    for steps in counts:
        try:
            is_good = abs(solve(problem, t_end, steps).u - truth).max() <= tol
        except (fk.ConvergenceError, fk.AccuracyWarning):
            is_good = False
        if is_good and candidate:
            return candidate
        candidate = steps if is_good else None
    raise AssertionError("no count of steps meets tol")


@pytest.mark.filterwarnings("error::fastfk.AccuracyWarning")
@pytest.mark.parametrize("name", STANDARD)
@pytest.mark.parametrize("is_tight", [False, True], ids=["1e-6", "tight"])
def test_standard_problem(measure, name, is_tight):
    problem, t_end, tightest = STANDARD[name]
    tol = tightest if is_tight else 1e-6
    if measure.tiny:
        t_end, tol = 0.1, 1e-4
    controlled = functools.partial(solve, problem, t_end, tol=tol)
    solution = controlled()
    truth = solve(problem, t_end, 3 * solution.stats.steps).u
    assert abs(solution.u - truth).max() <= tol
    steps = fewest_steps(problem, t_end, tol, truth)
    measure.note("steps", (solution.stats.steps, steps))
    ratio = measure.ratio(controlled, lambda: solve(problem, t_end, steps), rounds=7)
    measure.figure("× its fewest steps", ratio, at_most=3)


def test_allen_cahn(measure):
    problem = allen_cahn((8, 8) if measure.tiny else (128, 128), "periodic")
    ratio = measure.ratio(
        lambda: solve(problem, 1, tol=1e-5),
        lambda: solve(problem, 1, 200, corrected=False),
        rounds=3,
    )
    measure.figure("× 200 uncorrected steps", ratio)


def noisy_table(measure):
    knots = np.linspace(0, 100, 20 if measure.tiny else 1000)
    values = np.sin(knots / 5) + 0.3 * np.random.default_rng(0).normal(size=len(knots))
    return fk.Problem(
        fk.DiagonalOperator(1), 0.5, source=lambda t: np.interp(t, knots, values)
    ), knots


@pytest.mark.parametrize("method", ["tol", "exact"])
def test_noisy_table(measure, method):
    problem, knots = noisy_table(measure)
    runs = {
        "tol": lambda: solve(problem, 100, tol=1e-6, t_eval=knots),
        "exact": lambda: fk.exact(problem, knots),
    }
    assert abs(runs["tol"]().u - runs["exact"]().u).max() <= 1e-6
    ratio = measure.ratio(
        runs[method], lambda: solve(problem, 100, 16 * len(knots), t_eval=knots), rounds=3
    )
    measure.figure("× 16 steps a row", ratio)


@pytest.mark.parametrize(("alpha", "pull"), [(2, 1), (2, 10), (1.4, 1)])
def test_a_drift_has_no_cliff(measure, alpha, pull):
    def run(nodes):
        box = fk.SpectralLaplacian(alpha, (nodes, nodes), domain=(-4, 4))
        well = fk.FokkerPlanck(box, drift=lambda x, y: (-pull * (x + y), x - y))
        problem = fk.Problem(well, 0.7, initial=lambda x, y: np.exp(-((x - 1) ** 2) - y * y))
        return lambda: solve(problem, 1, tol=1e-6)

    sizes = (22, 20) if measure.tiny else (36, 32)
    measure.figure("× 32 × 32 nodes", measure.ratio(*map(run, sizes), rounds=3), at_most=3)

"""What error control costs on linear problems. `test_adaptive.py` has those with a reaction."""

import functools

import numpy as np
import pytest

import fastfk as fk

solve = functools.partial(fk.solve, workers=1, progress=False)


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

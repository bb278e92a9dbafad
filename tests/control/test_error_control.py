import math

import numpy as np
import pytest

import fastfk as fk
import reference
from fastfk.control.refinement import refine


def assert_meets(tol, solution, expected):
    assert abs(solution.u - expected).max() <= solution.error_estimate + 4e-15 * abs(expected).max()
    assert solution.error_estimate <= tol


@pytest.mark.parametrize("seed", range(40))
def test_true_error_is_within_tol(seed):
    rng = np.random.default_rng(seed)
    n, frequency = int(rng.integers(1, 5)), rng.uniform(0, 20)
    problem = fk.Problem(
        fk.DiagonalOperator(10 ** rng.uniform(-1, 4, n)),
        rng.uniform(0.05, 1),
        sigma=rng.uniform(-0.3, 3),
        initial=rng.normal(size=n),
        source=fk.Separable(lambda t: np.cos(frequency * t), rng.normal(size=n)),
    )
    order = int(rng.integers(2, 7))
    tol = 10.0 ** -rng.choice([3, 6, 9] if order == 2 else [4, 8, 10, 12])
    t_end = rng.uniform(0.1, 4)
    times = np.append(rng.uniform(0, t_end, seed % 3), t_end)
    solution = fk.solve(problem, t_end, tol=tol, order=order, t_eval=times)
    assert_meets(tol, solution, fk.exact(problem, times).u)


@pytest.mark.parametrize("gamma", [0.2, 0.5, 0.9])
def test_tol_holds_where_the_order_drops(gamma):
    problem = fk.Problem(fk.DiagonalOperator([0, 1, 30]), gamma, source=lambda t: t**0.3)
    expected = reference.relaxation(
        gamma, [0, 1, 30], initial=0, transform=lambda z: math.gamma(1.3) / z**1.3
    )
    assert_meets(1e-6, fk.solve(problem, 1, tol=1e-6), expected)


@pytest.mark.parametrize("seed", range(10))
def test_tol_holds_for_a_source_with_a_jump(seed):
    jump = np.random.default_rng(seed).uniform(0.1, 0.9)
    problem = fk.Problem(fk.DiagonalOperator(2), 0.6, source=lambda t: t > jump)
    expected = (1 - reference.relaxation(0.6, 2, 1 - jump)) / 2
    assert abs(fk.solve(problem, 1, tol=1e-4).u[0, 0] - expected) <= 1e-4


def test_times_over_many_decades():
    times = np.append(np.geomspace(1e4, 1e-4, 9), 0)
    problem = fk.Problem(fk.DiagonalOperator([1, 50]), 0.6, initial=1)
    solution = fk.solve(problem, 1e4, tol=1e-11, t_eval=times)
    assert_meets(1e-11, solution, fk.exact(problem, times).u)
    assert solution.stats.steps < 20_000


def test_a_solution_that_the_scheme_gets_exactly():
    for initial in (0, 3):
        solution = fk.solve(fk.Problem(fk.DiagonalOperator(0), 0.5, initial=initial), 1, tol=1e-13)
        assert solution.u == initial


def test_steps_give_no_estimate():
    assert fk.solve(fk.examples.a(n=7), 1, 10).error_estimate is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 1e-18}, r"rounding.* \d\.\de-1[456]"),
        ({"tol": 1e-12, "order": 1}, r"limit of 16777216 steps.*e-0"),
    ],
)
def test_an_unreachable_tol_reports_the_best_error(options, message):
    with pytest.raises(fk.ConvergenceError, match=message):
        fk.solve(fk.examples.c(n=7), 1, **options)


def test_all_steps_cannot_meet_a_tol():
    with pytest.raises(fk.InputError, match="t_eval='all'"):
        fk.solve(fk.examples.c(n=7), 1, tol=1e-6, t_eval="all")


@pytest.mark.parametrize("rate", [0.4, 1, 2.5])
def test_the_estimate_follows_the_observed_rate(rate):
    refined = refine(lambda steps: np.array(1 + steps**-rate), 1e-2, order=5, most_steps=2**30)
    assert refined.steps**-rate <= refined.error <= 1e-2

import math

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import fastfk as fk
import reference
from fastfk.cli import paper

EIGENVALUES = np.array([0, 1e-9, 0.1, 1, 27, 1e3, 1e6])
OPERATOR = fk.DiagonalOperator(EIGENVALUES)


@pytest.mark.parametrize("gamma", [0.05, 0.3, 0.5, 0.75, 0.99, 1])
@pytest.mark.parametrize(("sigma", "t"), [(0, 1), (0.5, 3), (-1, 0.01)])
@pytest.mark.parametrize("initial", [0, 1])
def test_exact_matches_mpmath_in_every_mode(gamma, sigma, t, initial):
    problem = fk.Problem(OPERATOR, gamma, sigma=sigma, initial=initial, source=np.cos)
    expected = reference.relaxation(
        gamma, EIGENVALUES, t, sigma=sigma, initial=initial, transform=reference.cosine
    )
    solution = fk.exact(problem, t)
    assert_allclose(solution.u[0], expected, rtol=1e-12)
    assert abs(solution.u[0] - expected).max() <= solution.error_estimate < 1e-12


def test_arguments_where_the_closed_form_overflows():
    x = np.array([27.0, 28, 30])
    u = fk.exact(fk.Problem(fk.DiagonalOperator(x), 0.5, initial=1), 1).u[0]
    assert_allclose(u, special.erfcx(x), rtol=1e-13)


@pytest.mark.parametrize("power", [-0.5, 0.3])
def test_a_source_that_is_singular_at_the_start(power):
    problem = fk.Problem(OPERATOR, 0.4, source=lambda t: t**power)
    expected = reference.relaxation(
        0.4, EIGENVALUES, initial=0, transform=lambda z: mp.gamma(1 + power) / z ** (1 + power)
    )
    assert_allclose(fk.exact(problem, 1).u[0], expected, rtol=1e-12)


@pytest.mark.parametrize("stop", [0.123, 0.5, 0.5 + 1e-7, 0.999, 1])
def test_a_source_that_is_switched_off(stop):
    problem = fk.Problem(fk.DiagonalOperator(2), 0.1, source=lambda t: 1.0 if t < stop else 0.0)
    since = reference.relaxation(0.1, 2, 1 - stop) if stop < 1 else 1
    assert fk.exact(problem, 1).u[0, 0] == pytest.approx(
        (since - reference.relaxation(0.1, 2)) / 2, abs=1e-12
    )


def test_complex_data_at_several_times():
    operator = fk.SpectralLaplacian(1.3, (5, 4), boundary="periodic")
    problem = fk.Problem(
        operator,
        0.7,
        sigma=1 + 5j,
        initial=lambda x, y: x + 1j * y,
        source=lambda t, x, y: np.exp(1j * t * x) + y,
    )
    times = [2, 0, 0.7]
    solution = fk.exact(problem, times)
    assert_array_equal(solution.t, times)
    assert_allclose(
        solution.u, fk.solve(problem, 2, 8000, order=6, t_eval=times).u, rtol=0, atol=1e-13
    )


def test_strong_tempering_and_fast_oscillation():
    problem = fk.Problem(
        fk.DiagonalOperator([0, 5]), 0.5, sigma=1e4, source=lambda t: np.exp(300j * t)
    )
    periodic = np.exp(300j) / (np.sqrt(1e4 + 300j) + np.array([0, 5]))
    assert_allclose(fk.exact(problem, 1).u[0], periodic, rtol=1e-12)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({"reaction": lambda t, u: u}, fk.InputError, "reaction"),
        ({"sigma": [1, 2]}, fk.InputError, "sigma"),
        ({"sigma": -1e3, "initial": 1}, fk.ConvergenceError, "overflows"),
        ({"sigma": -1e3, "source": 1}, fk.ConvergenceError, "overflows"),
        ({"source": lambda t: np.sin(1e9 * t)}, fk.ConvergenceError, "integrate the source"),
        ({"source": lambda t: t**-0.99}, fk.ConvergenceError, "integrate the source"),
    ],
)
def test_exact_raises_rather_than_guess(data, error, message):
    with pytest.raises(error, match=message):
        fk.exact(fk.Problem(fk.DiagonalOperator([1, 2]), 0.5, **data), 1)


def test_the_published_tables_are_reproduced():
    deviations = [deviation for row in paper.rows() for deviation in row.deviations()]
    assert len(deviations) == 174
    assert max(deviations) < 0.025


@pytest.mark.parametrize("basis", ["fourier", "chebyshev"])
@pytest.mark.parametrize("example", [fk.examples.a, fk.examples.b, fk.examples.c])
@pytest.mark.parametrize("order", range(1, 7))
def test_the_examples_have_order_k(example, basis, order):
    problem = example(gamma=0.3, operator=fk.SpectralLaplacian(1.7, 31, basis=basis))
    # BDF6 is at rounding when its transient ends, unless the interval is longer.
    t_end, steps = (1, [80, 160]) if order < 6 else (16, [200, 400])
    table = fk.convergence(problem, t_end, steps, order=order)
    assert table.rates[-1] == pytest.approx(order, abs=0.25)


def test_convergence_against_a_reference(figures):
    problem = fk.examples.c(n=15)
    truth = fk.exact(problem, [0.5, 1])
    table = fk.convergence(problem, 1, [50, 150], order=2, reference=truth)
    error = abs(fk.solve(problem, 1, 150, order=2).u[0] - truth.u[1]).max()
    assert table.errors[1] == error
    assert table.rates[0] == pytest.approx(math.log(table.errors[0] / error, 3))
    assert_array_equal(
        fk.convergence(problem, 1, [150], order=2, reference=truth.u[1]).errors, error
    )
    assert str(table).splitlines()[2].split() == ["150", f"{error:.4e}", f"{table.rates[0]:.2f}"]
    assert rf"150 & {error:.4e} & {table.rates[0]:.2f} \\" in table.to_latex()
    assert_array_equal(table.plot().lines[0].get_ydata(), table.errors)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"steps": [20, 10]}, "steps"),
        ({"steps": []}, "steps"),
        ({"reference": [1, 2]}, "reference"),
        ({"reference": fk.exact(fk.examples.a(n=5), 2)}, "reference"),
    ],
)
def test_bad_convergence_arguments_are_named(options, name):
    with pytest.raises(fk.InputError, match=f"^{name}"):
        fk.convergence(fk.examples.a(n=5), 1, **{"steps": [10], **options})

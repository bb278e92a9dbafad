import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastfk as fk
from fastfk.cli import paper


def test_the_published_tables_are_reproduced():
    deviations = [deviation for row in paper.rows() for deviation in row.deviations()]
    assert len(deviations) == 174
    assert max(deviations) < 0.025


@pytest.mark.parametrize("basis", ["fourier", "chebyshev"])
@pytest.mark.parametrize("example", [fk.examples.a, fk.examples.b, fk.examples.c])
@pytest.mark.parametrize("order", range(1, 7))
def test_the_examples_have_order_k(example, basis, order):
    # BDF6 is at rounding soon after its transient ends, so it gets a harder problem.
    gamma, t_end, steps = (0.3, 1, [80, 160]) if order < 6 else (0.7, 12, [200, 300])
    problem = example(gamma=gamma, operator=fk.SpectralLaplacian(1.7, 31, basis=basis))
    table = fk.convergence(problem, t_end, steps, order=order)
    rounding = math.ulp(1) * abs(fk.solve(problem, t_end, steps[0], order=order).u).max()
    assert table.errors[-1] > 1000 * rounding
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


def test_a_table_in_space_has_the_order_of_sampled_data(figures):
    table = fk.convergence(fk.examples.c(), 1, 100, n=[15, 31, 63])
    assert (table.n, table.steps) == ((15, 31, 63), (100,) * 3)
    assert abs(table.rates - 1).max() < 0.05
    assert repr(table).split()[:4] == ["nodes", "error", "rate", "15"]
    assert "$n$ & error" in table.to_latex()
    assert table.plot().get_xlabel() == "nodes"


def test_each_kind_of_reference_in_space():
    """The Fourier basis takes boundary data at order 2, and Chebyshev's has no order."""
    plate = fk.SpectralLaplacian(2, (3, 3))
    problem = fk.Problem(plate, 1, boundary_data=lambda t, x, y: np.exp(x) * np.cos(y))
    true = fk.solve(problem, 9, tol=1e-7, refine=True)
    shapes = [7, (15, 15), 31]
    by_solution = fk.convergence(problem, 9, 300, n=shapes, reference=true)
    by_values = fk.convergence(problem, 9, 300, n=shapes, reference=true.u[0])
    assert by_solution.errors.tolist() == by_values.errors.tolist()
    assert abs(by_solution.rates - 2).max() < 0.2
    assert "15 x 15" in repr(by_solution)

    rod = fk.SpectralLaplacian(2, 5, basis="chebyshev")
    system = fk.System(1, operator=rod, initial=[0, 0], source=[None, lambda t, x: 2 * np.cos(x)])
    steady = [0, lambda x: 2 * (np.cos(x) - np.cos(1))]
    errors = fk.convergence(system, 15, 300, n=[3, 6, 12], reference=steady).errors
    assert errors[0] > 1e-5 > errors[1] > 1e-11 > errors[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": [10, 20], "n": [7, 15]}, "steps must be one number"),
        ({"steps": 10, "n": [15, 7]}, "n must be an ascending list"),
        ({"steps": 10, "n": 15}, "n must be an ascending list"),
        ({"steps": 10, "n": [(7, 7)]}, "n must be an ascending list"),
    ],
)
def test_bad_grids_are_refused(options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.convergence(fk.examples.c(), 1, **options)

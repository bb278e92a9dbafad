import math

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

"""Lévy flights on a large mesh, and on regions of a box."""

import numpy as np
import pytest

import fastfk as fk
from test_footprint import peak_megabytes
from test_meshes import plate_with_a_hole
from yardstick import seconds

OPTIONS = {"workers": 1, "progress": False}
LINEAR = {
    "2^20 steps": lambda measure: {"steps": measure.steps(2**20)},
    "tol over six decades": lambda _: {"tol": 1e-9, "t_eval": np.logspace(-6, 0, 30).tolist()},
}


@pytest.mark.parametrize("name", LINEAR)
def test_a_power_of_a_quarter_of_a_million_unknowns(measure, name):
    """Each run makes its operator, and so all its factors."""
    stiffness, mass, (x, y) = plate_with_a_hole(32 if measure.tiny else 522)

    def run(alpha, **options):
        operator = fk.SparseOperator(stiffness, mass, alpha=alpha)
        fk.solve(fk.Problem(operator, 0.6, initial=np.cos(x * y)), 1, **options, **OPTIONS)

    fk.solve(fk.examples.c(n=3), 1, 2**13)  # compiles
    ratio = measure.ratio(
        lambda: run(1.5, **LINEAR[name](measure)),
        lambda: run(2, steps=200, compress=False),
        rounds=1,
        warm=False,
    )
    measure.figure("× 200 plain steps", ratio, at_most=2)


@pytest.mark.parametrize("name", LINEAR)
def test_the_memory_of_that_power(measure, name):
    code = "; ".join(
        [
            "from test_meshes import plate_with_a_hole",
            f"*matrices, (x, y) = plate_with_a_hole({32 if measure.tiny else 522})",
            "operator = fk.SparseOperator(*matrices, alpha=1.5)",
            "problem = fk.Problem(operator, 0.6, initial=np.cos(x * y))",
            f"fk.solve(problem, 1, **{LINEAR[name](measure)})",
        ]
    )
    measure.figure(
        "MB, with the assembly", measure.once(lambda: peak_megabytes(code)), at_most=3000
    )


@pytest.mark.parametrize("corrected", [True, False])
def test_a_reaction_on_fifty_thousand_unknowns(measure, corrected):
    stiffness, mass, (x, y) = plate_with_a_hole(12 if measure.tiny else 233)
    operator = fk.SparseOperator(stiffness, mass, alpha=1.5)
    problem = fk.Problem(operator, 0.6, initial=np.cos(x * y), reaction=lambda t, u: u * (1 - u))
    steps = 100 if corrected else 400
    stats = measure.once(lambda: fk.solve(problem, 1, steps, corrected=corrected, **OPTIONS)).stats
    resolvent = fk.SparseOperator(stiffness, mass).resolvent(1.0)
    solve = min(seconds(lambda: resolvent(x)) for _ in range(50))
    measure.figure(
        "sparse solves a step", stats.seconds * len(x) / stats.points / solve, at_most=40
    )


@pytest.mark.parametrize("alpha", [0.5, 1.5])
@pytest.mark.parametrize("n", [255, 511, 1023])
def test_four_times_the_nodes_of_a_disc(measure, n, alpha):
    def run(nodes):
        disc = fk.RieszLaplacian(alpha, (nodes, nodes), inside=lambda x, y: x * x + y * y < 1)
        fk.solve(fk.Problem(disc, 0.6, initial=1), 1, tol=1e-6, **OPTIONS)

    n = 15 if measure.tiny else n
    run(7)
    ratio = measure.ratio(
        lambda: run(n), lambda: run(n // 2), rounds=2 if n < 1000 else 1, warm=False
    )
    measure.figure("× a quarter of the nodes", ratio, at_most=10)
    measure.target("seconds")

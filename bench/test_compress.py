"""Large grids, where a few eigenvalues are stepped and the rest interpolated."""

import numpy as np
import pytest

import fastfk as fk
from workloads import large_grid


def test_a_cube_against_256_modes(measure):
    steps = measure.steps(2**20)
    cube = large_grid(steps, (15 if measure.tiny else 127,) * 3)
    ratio = measure.ratio(cube, large_grid(steps, 256, compress=False), rounds=3)
    measure.figure("× 256 modes", ratio, at_most=2)


def test_a_square(measure):
    runs = (large_grid(measure.steps(2**14), (255, 255), compress=flag) for flag in (True, False))
    measure.figure("× faster", 1 / measure.ratio(*runs, rounds=3), at_least=100)


@pytest.mark.parametrize(("modes", "steps"), [(500, 300), (2000, 2000), (20_000, 100)])
def test_where_little_can_be_interpolated(measure, modes, steps):
    problem = fk.Problem(fk.DiagonalOperator(np.geomspace(10, 1e8, modes)), 1, initial=1)
    runs = (
        lambda flag=flag: fk.solve(problem, 1, measure.steps(steps), workers=1, compress=flag)
        for flag in (True, False)
    )
    measure.figure("× every mode stepped", measure.ratio(*runs, rounds=15), at_most=1.1)

"""Any `AccuracyWarning` fails a test. Those that must be issued are in `test_refine.py`."""

import numpy as np
import pytest

import fastfk as fk

NOISE = np.random.default_rng(0).uniform(-1, 1, 64)


def ring(diffusivity):
    return fk.SpectralLaplacian(2, 64, boundary="periodic", diffusivity=diffusivity)


@pytest.mark.parametrize(
    "data",
    [
        {"initial": 0.1 * NOISE, "reaction": lambda t, u, x: u - u**3},
        {"initial": 1 + 1e-3 * NOISE, "reaction": lambda t, u, x: u - 1},
        {"initial": 1, "sigma": 1 + NOISE},
        {"source": NOISE, "sigma": np.cos},
        {"source": lambda t, x: t * NOISE, "sigma": np.cos},
        {"initial": 0.5, "reaction": lambda t, u, x: NOISE * u},
        {"initial": lambda x: x > 0, "sigma": np.cos},
        {"initial": 1, "reaction": lambda t, u, x: -100 * u},
    ],
)
def test_noise_jumps_and_rounding_are_not_ringing(data):
    assert np.isfinite(fk.solve(fk.Problem(ring(1e-6), 1, **data), 1, 200).u).all()


def test_a_density_rings_like_a_solution():
    box = fk.SpectralLaplacian(2, (64, 4), domain=(-3, 3), boundary="neumann", diffusivity=0.2)
    walk = fk.Functional(fk.FokkerPlanck(box, [-5, 0]), 0.7, 0)
    with pytest.warns(fk.AccuracyWarning, match="zigzags") as caught:
        walk.density(0, 10, initial=1, tol=1e-4)
    assert caught[0].filename == __file__
    with pytest.warns(fk.AccuracyWarning, match="zigzags"):
        walk.density(0, 10, start=(0, 0), tol=1e-4)


def test_the_warning_points_at_the_caller():
    pipe = fk.FokkerPlanck(fk.SpectralLaplacian(2, 31, diffusivity=1e-3), 1)
    with pytest.warns(fk.AccuracyWarning, match="zigzags") as caught:
        fk.solve(fk.Problem(pipe, 0.5, initial=1j), 1, 50)
    assert caught[0].filename == __file__

import numpy as np
import pytest

from fastfk.operators.projection.cells import Integrand
from fastfk.space.roughness import roughness


def widest_spacing(function, dimensions):
    integrand = Integrand("f", lambda x, *_: function(x), np.array([[-1.0, 1.0]] * dimensions))
    return 2 * roughness(integrand, 0).widest_spacing


@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize("power", [-0.3, 0.1, 0.5, 1, 1.3, 1.8, 2.4])
def test_a_singular_point_asks_for_no_fine_grid(power, dimensions):
    assert widest_spacing(lambda x: (1 - x * x) ** power, dimensions) > 0.01
    assert widest_spacing(lambda x: abs(x - 0.377) ** power, dimensions) > 0.01


@pytest.mark.parametrize("width", [2e-2, 5e-3, 2e-3, 5e-4])
@pytest.mark.parametrize(
    "feature",
    [
        lambda x, w: np.exp(-(((x - 0.31) / w) ** 2)),
        lambda x, w: np.exp(-(((x - 0.31) / w) ** 2)) + np.sqrt(1 - x * x),
        lambda x, w: np.tanh((x + 0.2) / w),
        lambda x, w: np.exp((x - 1) / w),
        lambda x, w: np.exp(-(x + 1) / w),
        lambda x, w: np.exp(-abs(x - 0.1) / w),
        lambda x, w: np.sin(x / w) + (x > 0.3),
        lambda x, w: 1e-5 * np.sin(x / w) + np.exp(x),
    ],
)
def test_a_narrow_feature_must_be_seen(feature, width):
    assert width / 20 < widest_spacing(lambda x: feature(x, width), 1) < np.pi * width

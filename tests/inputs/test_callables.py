"""The forms in which users hold their data: np.vectorize, SciPy's splines, pandas, classes."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

import fastfk as fk

LINE = fk.SpectralLaplacian(2, 12, domain=(0, 1))
PLATE = fk.SpectralLaplacian(2, (5, 6))
PLACES = {
    "time factor": lambda f: {"source": fk.Separable(f, 1)},
    "inside a time factor": lambda f: {"source": fk.Separable(lambda t: 0.3 * f(t), 1)},
    "source, in time": lambda f: {"source": lambda t, x: f(t) * np.sin(x)},
    "source, in space": lambda f: {"source": lambda t, x: f(x) * np.sin(t)},
    "initial": lambda f: {"initial": f},
    "sigma": lambda f: {"initial": 1, "sigma": lambda x: 2 * f(x)},
    "boundary factor": lambda f: {"boundary_data": fk.Separable(f, 1)},
    "boundary function": lambda f: {"boundary_data": lambda t, x: f(t)},
    "reaction": lambda f: {"initial": 1, "reaction": lambda t, u, x: -f(x) * u},
}


@pytest.mark.parametrize(
    "options", [{"steps": 100}, pytest.param({"tol": 1e-3}, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("place", PLACES)
def test_vectorize_keeps_the_values_after_an_integer(place, options):
    def pulse(t):
        return 0.5 if 0.2 < t < 0.4 else 0

    found, expected = (
        fk.solve(fk.Problem(LINE, 0.5, **PLACES[place](f)), 1, **options).u
        for f in (np.vectorize(pulse), np.vectorize(pulse, otypes=[float]))
    )
    assert abs(expected).max() > 1e-4
    assert_allclose(found, expected, rtol=1e-7)


def test_vectorize_over_the_components_of_a_system_is_refused():
    decay = np.vectorize(lambda u: -u if u > 0.5 else 0)
    with pytest.raises(fk.InputError, match=r"reaction .* otypes=\[float\]"):
        fk.solve(fk.System(0.5, initial=[0.1, 0.9], reaction=lambda t, u: decay(u)), 1, 50)


def test_a_callable_may_insist_on_plain_arrays():
    def strict(x):
        assert type(x) is np.ndarray
        return x

    assert_allclose(fk.Problem(LINE, 0.5, initial=strict).initial_values, LINE.grid[0])


SPIKE = np.array([0, 0.3, 0.3 + 1e-8, 0.3 + 2e-8, 1]), np.array([1, 1, 1e8, 1, 1])


@pytest.mark.parametrize("is_boundary", [False, True])
@pytest.mark.parametrize(
    "spline",
    [
        interpolate.PchipInterpolator(*SPIKE),
        interpolate.make_interp_spline(*SPIKE, k=1),
        interpolate.InterpolatedUnivariateSpline(*SPIKE, k=1),
        interpolate.BPoly([SPIKE[1][:-1], SPIKE[1][1:]], SPIKE[0]),
    ],
)
def test_a_spline_names_its_own_knots(spline, is_boundary):
    """No sample would hit this spike."""

    def run(time, **named):
        data = {"boundary_data" if is_boundary else "source": fk.Separable(time, 1)}
        return fk.solve(fk.Problem(LINE, 0.5, **data, **named), 1, 200).u

    assert_allclose(run(spline), run(lambda t: spline(t), breaks=SPIKE[0]), rtol=1e-12)
    assert abs(run(spline) / run(np.ones_like) - 1).max() > 0.01


@pytest.mark.parametrize(
    "make",
    [
        lambda s: fk.System(0.5, initial=[0], source=s),
        lambda s: fk.System(0.5, initial=[0, 0], source=[s, None]),
        lambda s: fk.Problem(LINE, 0.5, source=s),
        lambda s: fk.Problem(LINE, 0.5, boundary_data=s),
        lambda s: fk.Problem(PLATE, 0.5, boundary_data={"x-": s}),
        lambda s: fk.Separable(s, 1),
    ],
)
@pytest.mark.parametrize("has_dates", [False, True])
def test_a_series_is_told_how_to_interpolate(make, has_dates):
    index = pd.date_range("2020-01-01", periods=30) if has_dates else np.linspace(0, 1, 30)
    with pytest.raises(fk.InputError, match=r"np\.interp\(t, times, s\)") as caught:
        make(pd.Series(np.arange(30.0), index))
    assert ("total_seconds" in str(caught.value)) == has_dates


def test_a_series_with_a_value_for_each_node_is_a_field():
    source = fk.Problem(LINE, 0.5, source=pd.Series(np.arange(12.0))).source
    assert_allclose(source, np.arange(12))
    sides = fk.Problem(PLATE, 0.5, boundary_data={"x-": pd.Series(np.arange(6.0))}).boundary_data
    assert_allclose(sides["x-"], np.arange(6))


class Static:
    @staticmethod
    def __call__(t, x):
        return np.sin(t) + x


class OnTheClass:
    @classmethod
    def __call__(cls, t, x):
        return np.sin(t) + x


@pytest.mark.parametrize("name", ["source", "boundary_data"])
@pytest.mark.parametrize("function", [Static(), OnTheClass(), functools.partial(Static())])
def test_any_kind_of_call_method(name, function):
    found, expected = (
        fk.solve(fk.Problem(LINE, 0.5, **{name: f}), 1, 50).u for f in (function, Static.__call__)
    )
    assert_allclose(found, expected, rtol=1e-13)

import datetime
import math
import warnings

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, special

import fastfk as fk
import known_values as known

RL = "riemann-liouville"
ORDERS = [-2, -1.4, -1, -0.3, 1e-9, 0.5, 0.999, 1, 1.001, 1.5, 1.99]


def of_power(power, gamma, lags):
    """Riemann and Liouville's derivative of t^power, which is 0 up to t = 0."""
    powers = np.where(lags > 0, lags, 1) ** (power - gamma) * (lags > 0)
    return special.gamma(1 + power) * special.rgamma(1 + power - gamma) * powers


def of_spline(spline, gamma, row):
    """Caputo's at one knot, from the jumps of each derivative at each knot, in 80 digits."""
    knots, whole, total = [mp.mpf(x) for x in spline.x], max(math.ceil(gamma), 0), 0
    for i in range(row):
        taylor = [mp.mpf(c) * mp.factorial(k) for k, c in enumerate(spline.c[::-1, i])]
        width, lag = knots[i + 1] - knots[i], knots[row] - knots[i]
        for k in range(whole, len(taylor)):
            end = sum(c * width**j / mp.factorial(j) for j, c in enumerate(taylor[k:]))
            later = end * (lag - width) ** (k - mp.mpf(gamma)) if i + 1 < row else 0
            total += (taylor[k] * lag ** (k - mp.mpf(gamma)) - later) * mp.rgamma(
                k + 1 - mp.mpf(gamma)
            )
        if whole == len(taylor) and i:
            total += (taylor[1] - spline.c[0, i - 1]) * lag ** (1 - gamma) * mp.rgamma(2 - gamma)
    return float(total)


@pytest.mark.filterwarnings("ignore:the cubic through y swings")
@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("gamma", ORDERS)
def test_samples_give_their_splines_derivative(gamma, degree):
    rng, rows = np.random.default_rng(0), [1, 2, 31, 59]
    t = np.cumsum(10 ** rng.uniform(-6, 0, 60))
    for y in (2 + np.sin(t), rng.normal(size=60)):
        lines = interpolate.PPoly([np.diff(y) / np.diff(t), y[:-1]], t)
        with mp.workdps(80):
            spline = lines if degree == 1 else interpolate.CubicSpline(t, y)
            answer = [of_spline(spline, gamma, row) for row in rows]
        found = fk.derivative(y, t, gamma, degree=degree)
        size = max(abs(found).max(), abs(spline(t[:-1] + np.diff(t) / 2)).max())  # it overshoots
        assert abs(found[rows] - answer).max() < 1e-13 * size


@pytest.mark.parametrize("unit", [1, 1e-100, 1e100])
@pytest.mark.parametrize("gamma", [*ORDERS, 0, 2])
def test_a_cubic_is_exact_for_either_kind(gamma, unit):
    t = np.arange(20) / 7
    y, terms = 1 + t + t**3, np.array([of_power(power, gamma, t[1:]) for power in (0, 1, 3)])
    for times in (unit * t, unit / 7):
        found = [
            fk.derivative(y, times, gamma, kind=kind)[1:] * unit**gamma for kind in (RL, "caputo")
        ]
        assert_allclose(found, [terms.sum(0), terms[max(math.ceil(gamma), 0) :].sum(0)], rtol=1e-12)


def test_a_long_record_keeps_its_digits():
    t = np.arange(2**17) / 2**17
    assert_allclose(fk.derivative(t, t, 0.5), of_power(1, 0.5, t), rtol=4e-15)
    assert_allclose(fk.derivative(1 + 0 * t, t, -1.5), of_power(0, -1.5, t), rtol=4e-15)


@pytest.mark.parametrize("y", [lambda t: 1 - 2j + t, [1 - 2j, 2 - 2j, 3 - 2j]])
def test_the_value_at_the_start(y):
    first = [
        fk.derivative(y, [0, 1, 2], g, kind=kind)[0]
        for g in (-1, 0, 0.5, 1)
        for kind in ("caputo", RL)
    ]
    assert_allclose(first[:5] + first[6:], [0, 0, 1 - 2j, 1 - 2j, 0, 1, 1], atol=1e-13)
    assert first[5] == complex(math.inf, -math.inf)


def test_axes_lists_and_series():
    rng = np.random.default_rng(0)
    t, y = (
        np.cumsum(1 + rng.random(9)),
        rng.normal(size=(2, 9, 3)) + 1j * rng.normal(size=(2, 9, 3)),
    )
    found, row = fk.derivative(y, t, 0.4, axis=1), y[1, :, 2]
    parts = [fk.derivative(part.tolist(), t.tolist(), 0.4) for part in (row.real, row.imag)]
    assert_allclose(found[1, :, 2], parts[0] + 1j * parts[1], rtol=1e-12)
    series = pd.Series(row.real, index=t)
    assert_array_equal(fk.derivative(series, series.index, 0.4), parts[0])
    assert_allclose(fk.derivative([0, 2], 1, 1), [2, 2])


def test_half_a_derivative_of_a_gaussian():
    found = fk.derivative(lambda t: math.exp(-t * t), [0, 1], 0.5, kind=RL)
    assert abs(found[-1] - known.HALF_DERIVATIVE) < 6e-13


TIMES = np.array([0, 1e-3, 0.1, 0.3, 0.31, 0.77, 1])
CALLABLES = {
    "a wave": (
        lambda t: np.exp(5j * t),
        {(k, 0): (5j) ** k / math.factorial(k) for k in range(45)},
    ),
    "a rough start": (lambda t: 1 + t + t**1.2, {(0, 0): 1, (1, 0): 1, (1.2, 0): 1}),
    "a jump": (lambda t: 1.0 * (t > 0.3), {(0, 0.3): 1}),
    "a kink": (lambda t: 1 + max(t - 0.3, 0), {(0, 0): 1, (1, 0.3): 1}),
    "a root": (lambda t: np.sqrt(np.maximum(t - 0.3, 0)), {(0.5, 0.3): 1}),
}


@pytest.mark.parametrize("kind", ["caputo", RL])
@pytest.mark.parametrize("gamma", [-1.3, -0.5, 0.5, 1, 1.5])
@pytest.mark.parametrize("name", CALLABLES)
def test_callables(name, gamma, kind):
    function, terms = CALLABLES[name]
    left_out = range(math.ceil(gamma)) if kind == "caputo" else ()
    kept = {key: factor for key, factor in terms.items() if key[1] or key[0] not in left_out}
    answer = sum(factor * of_power(p, gamma, TIMES[1:] - b) for (p, b), factor in kept.items())
    bound = 1e-13 if gamma < 0 else 1e-11 if gamma < 1 else 1e-8
    assert_allclose(
        fk.derivative(function, TIMES, gamma, kind=kind)[1:], answer, rtol=bound, atol=bound
    )


def test_a_callable_that_starts_later_is_not_called_outside():
    def y(t):
        assert np.all((t >= 2) & (t <= 3))
        return np.sqrt(t - 2)

    assert_allclose(fk.derivative(y, 2 + TIMES, 0.5)[1:], math.gamma(1.5), rtol=1e-11)


def test_a_callable_that_is_infinite_at_the_start():
    assert_allclose(
        fk.derivative(lambda t: t**-0.5, TIMES, -0.5)[1:], math.sqrt(math.pi), rtol=1e-14
    )
    for y, gamma in ((lambda t: t**-0.5, 0.3), (np.sqrt, 1.5)):
        with pytest.raises(fk.InputError, match="riemann-liouville"):
            fk.derivative(y, TIMES, gamma)


@pytest.mark.filterwarnings("ignore:the cubic through y swings")
def test_a_spline_gives_the_same_as_a_callable_and_as_samples():
    rng = np.random.default_rng(1)
    t, y = np.cumsum(0.2 + rng.random(30)), rng.normal(size=30)
    assert_allclose(
        fk.derivative(interpolate.CubicSpline(t, y), t, 0.7), fk.derivative(y, t, 0.7), atol=1e-11
    )


def test_a_callable_that_rounding_spoils_gets_a_warning():
    with pytest.warns(fk.AccuracyWarning, match="may be off"):
        fk.derivative(lambda t: 1 + t**2.5, [0, 1e-8, 1], 1.9)


@pytest.mark.parametrize(
    ("y", "t", "options", "message"),
    [
        ([1, 2, 3], [0, 2, 1], {}, "t must ascend.*row 2"),
        ([1, 2, 3], [0, 1, 1], {}, "t repeats 1.0 in row 2"),
        ([1, 2, 3], [0, math.nan, 1], {}, "t is NaN.*row 1"),
        ([[1, 2, 3], [1, 2, math.nan]], 1, {}, "y is NaN.*row 2"),
        ([1, None, 3], 1, {}, "y is NaN, missing.*row 1"),
        (pd.Series([1, pd.NA, 3], dtype="Int64"), 1, {}, "y is NaN, missing.*row 1"),
        (pd.array([1, pd.NA, 3], dtype="Float64"), 1, {}, "y is NaN, missing.*row 1"),
        ([1, 2, 3], pd.array([0, pd.NA, 3], dtype="Int64"), {}, "t is NaN, missing.*row 1"),
        ([1, pd.NA, 3], 1, {}, "y is NaN, missing.*row 1"),
        (pd.DataFrame({"a": [1, None, 3], "b": 1}, dtype="Int64"), 1, {}, "y is NaN.*row 1"),
        (pd.DataFrame({"a": [1, None, 3]}, dtype="Int64").T.values, 1, {}, "y is NaN.*row 1"),
        ([1, 2], pd.period_range("2020-01", periods=2, freq="M"), {}, "not dates.*to_timestamp"),
        (lambda t: t**-0.97, [0, 1], {}, "too short for a float"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), 1, {}, "y is NaN, missing.*row 1"),
        ([1, 2], pd.date_range("2020-01-01", periods=2), {}, "not dates.*convert"),
        ([1, 2], pd.Series(pd.date_range("2020-01-01", periods=2, tz="UTC")), {}, "not dates"),
        ([1, 2], [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)], {}, "not dates"),
        ([1, 2], np.timedelta64(1, "s"), {}, "not dates"),
        (np.ones((3, 2)), [0, 1, 2], {}, "y has 2 samples.*set axis"),
        ([1], 1, {}, "at least two"),
        (1, [0, 1], {}, "y must be samples"),
        ([1, 2], 0, {}, "t, as a spacing"),
        ([1, 2], [[0, 1]], {}, "t must be a list"),
        (np.sin, 1, {}, "t must list the times"),
        (lambda t: 1 / t, [0, 1], {}, "no integral"),
        ([1, 2], 1, {"gamma": 2.5}, "gamma must be in"),
        ([1, 2], 1, {"gamma": 2, "degree": 1}, "degree=3"),
        ([1, 2], 1, {"degree": 2}, "degree must be"),
        ([1, 2], 1, {"axis": 1}, "axis must be"),
        ([1, 2], 1, {"kind": "riesz"}, "kind must be"),
    ],
)
def test_bad_input(y, t, options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.derivative(y, t, **{"gamma": 0.5} | options)


def test_a_narrow_pulse_raises_no_alarm():
    t = np.linspace(0, 1000, 1001)
    found = fk.derivative(lambda t: np.exp(-((t - 300) ** 2)), t, -1)
    assert abs(found - np.sqrt(np.pi) / 2 * special.erfc(300 - t)).max() < 1e-12


def test_timestamps_in_nanoseconds_keep_their_spacing():
    lags = 1000 * np.arange(5)
    found = fk.derivative(lags, 1_700_000_000 * 10**9 + lags, 0.5)
    assert_allclose(found, 2 * np.sqrt(lags / np.pi), rtol=1e-13)


def test_a_cubic_that_swings_in_a_gap_gets_a_warning():
    y, t = np.array([0, 0, 0, 0, 0.01, 0.01]), [0, 0.125, 0.25, 278.5, 278.625, 278.75]
    for samples in (y, 1e6 + y, 1j * y, [np.multiply(t, 1e3), y]):
        with pytest.warns(fk.AccuracyWarning, match="after row 2.*degree=1") as caught:
            fk.derivative(samples, t, -0.5)
        assert caught[0].filename == __file__
    assert fk.derivative(y, t, -0.5, degree=1).min() >= 0


@pytest.mark.parametrize("seed", range(20))
def test_a_gap_is_harmless_or_gets_a_warning(seed):
    rng = np.random.default_rng(seed)
    first, length = rng.integers(50, 500), int(10 ** rng.uniform(1, 2.5))
    t = np.delete(np.arange(1000.0), np.s_[first : first + length])
    smooth = np.sin(t / 200)
    fk.derivative(smooth, t, -1)
    logged = smooth + 0.02 * rng.normal(size=len(t))
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = fk.derivative(logged, t, -1)
    error = abs(found - 200 * (1 - np.cos(t / 200))).max()
    assert error > 0.05 * length if caught else error < 0.7 * length


def test_labels_tell_where_time_runs():
    import xarray

    t, y = np.arange(4.0), np.random.default_rng(0).normal(size=(4, 4))
    down, across = (fk.derivative(y, t, 0.5, axis=axis) for axis in (0, 1))
    for labelled in (pd.DataFrame(y), xarray.DataArray(y, dims=("t", "x"))):
        assert_array_equal(fk.derivative(labelled, t, 0.5), down)
        assert_array_equal(fk.derivative(labelled, 1, 0.5), fk.derivative(y, 1, 0.5, axis=0))
        assert_array_equal(fk.derivative(labelled, t, 0.5, axis=-1), across)
    assert_allclose(fk.derivative(pd.DataFrame(y[:2]), t, 0.5), across[:2], rtol=1e-14)

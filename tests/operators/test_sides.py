"""A kind for each side, and interpolation between the nodes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import fastfk as fk
from fastfk.operators.base import mode_scaler

D, N = "dirichlet", "neumann"


def chebyshev(n, boundary=D, alpha=2, domain=(0, 3)):
    return fk.SpectralLaplacian(alpha, n, domain=domain, boundary=boundary, basis="chebyshev")


@pytest.mark.parametrize("basis", ["fourier", "chebyshev"])
@pytest.mark.parametrize(("lower", "upper", "wave"), [(D, N, np.sin), (N, D, np.cos)])
def test_mixed_ends_have_quarter_waves(basis, lower, upper, wave):
    boundary = {"x-": lower, "x+": upper}
    operator = fk.SpectralLaplacian(1.4, 26, domain=(0, 3), boundary=boundary, basis=basis)
    k, x = 3 * np.pi / 6, np.linspace(0, 3, 7)
    u = 1j * wave(k * operator.grid[0])
    assert_allclose(operator.apply(u), k**1.4 * u, rtol=0, atol=1e-10)
    assert_allclose(operator.evaluate(u, x), 1j * wave(k * x), rtol=0, atol=1e-12)
    assert operator.integrate(u) == pytest.approx((1j if lower == D else -1j) / k, abs=1e-13)


@pytest.mark.parametrize("h", [1e-12, 0.2, 5, 1e9])
def test_the_slowest_robin_mode_keeps_its_digits(h):
    k = optimize.brentq(lambda k: k * np.sin(3 * k) - h * np.cos(3 * k), 0, np.pi / 6, xtol=1e-30)
    operator = chebyshev(40, {"x-": N, "x+": fk.Robin(h)})
    assert_allclose(operator.eigenvalues[0], k**2, rtol=1e-13)


def test_nearly_equal_ends_leave_the_transforms_sound():
    operator = chebyshev(200, {"x-": fk.Robin(1), "x+": fk.Robin(1 + 1e-13)})
    u = np.random.default_rng(0).normal(size=200)
    assert_allclose(operator.from_modes(operator.to_modes(u)), u, rtol=0, atol=1e-11)


def test_a_closed_chebyshev_box_keeps_its_mass():
    operator = chebyshev((12, 9), {"x": N, "y": "periodic"}, alpha=1.2)
    problem = fk.Problem(operator, 0.7, initial=lambda x, y: (x > 1) * (2 + np.sin(y)))
    mass = operator.integrate(fk.exact(problem, [0, 1, 1e30]).u)
    assert_allclose(mass, mass[0], rtol=1e-13)


@pytest.mark.parametrize(
    "boundary",
    [{"x": N, "y": "periodic"}, {"x": "periodic", "z": N}, {"x-": N, "y+": N, "z": "periodic"}],
    ids=str,
)
def test_modes_are_scaled_alike_for_any_mixture_of_kinds(boundary):
    operator = fk.SpectralLaplacian(1, (6, 5, 4), boundary=boundary)
    factors, *parts = np.random.default_rng(0).normal(size=(3, 6, 5, 4))
    for u in (parts[0], parts[0] + 1j * parts[1]):
        out = np.empty_like(u)
        mode_scaler(operator, factors)(u, out)
        expected = operator.from_modes(factors * operator.to_modes(u))
        assert_allclose(out, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("boundary", [D, N, {"x-": fk.Robin(2), "y+": N}], ids=str)
def test_chebyshev_interpolates_fields_with_any_boundary_values(boundary):
    operator = chebyshev((24, 21), boundary)

    def field(x, y):
        return np.exp(1j * x) * np.sin(y)

    u = np.multiply.outer([1, 1e-20], field(*operator.grid))
    points = np.ix_([0, 0.01, 1.7, 3], [0, 2, 3])
    values = operator.evaluate(u, *points)
    assert_allclose([values[0], 1e20 * values[1]], [field(*points)] * 2, rtol=0, atol=1e-12)
    integral = (np.exp(3j) - 1) / 1j * (1 - np.cos(3))
    assert operator.integrate(u[0]) == pytest.approx(integral, abs=1e-13)
    if boundary != N:
        assert_array_equal(values[..., 0], 0)


def test_small_boundary_values_and_those_of_rough_fields_are_seen():
    operator = chebyshev(32)
    (x,) = operator.grid
    assert_allclose(operator.evaluate(np.sin(np.pi * x) + 1e-9, [0, 3]), 1e-9, rtol=1e-3)
    assert_allclose(operator.evaluate(1 + abs(x - 1.2), 0), 2.2, rtol=0.02)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.7, 2])
def test_solutions_without_data_are_exactly_zero_at_dirichlet_ends(alpha):
    for n in (16, 64):
        operator = chebyshev(n, alpha=alpha)
        u = fk.exact(fk.Problem(operator, 0.6, initial=1), [1, 30]).u
        assert_array_equal(operator.evaluate(u, [0, 3]), 0)


def test_homogeneous_evaluation_is_linear():
    operator = chebyshev(9)
    weights = operator.evaluate(np.eye(9), [0, 0.4], homogeneous=True)
    values = operator.evaluate(np.ones(9), [0, 0.4], homogeneous=True)
    assert_allclose(values, weights.sum(axis=0), rtol=1e-14)
    assert values[0] == 0


def test_the_boundary_is_kept_as_given():
    given = {"x": N, "x+": fk.Robin(2)}
    operator = pickle.loads(pickle.dumps(chebyshev((3, 4), given)))
    assert operator.boundary == given
    assert "boundary={'x': 'neumann', 'x+': Robin(h=2.0)}" in repr(operator)
    assert [side.kind for side in operator.sides.values()] == [N, fk.Robin(2), D, D]
    assert chebyshev(3, N).boundary == N


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: chebyshev(5, {"left": N}), "^boundary's keys.*'x-'"),
        (lambda: chebyshev(5, {"y": N}), "^boundary's keys"),
        (lambda: chebyshev(5, {"x-": "periodic"}), "^boundary.*{'x': 'periodic'}"),
        (lambda: chebyshev(5, [D, N]), "^boundary.*dict"),
        (lambda: chebyshev(5, {"x": fk.Robin}), r"^boundary.*Robin\(h\)"),
        (lambda: fk.Robin(0), "^Robin's h"),
    ],
)
def test_bad_boundaries_are_named(make, message):
    with pytest.raises(fk.InputError, match=message):
        make()

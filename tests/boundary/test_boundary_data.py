"""Boundary data, against Laplace inversion of solutions in closed form."""

import dataclasses
import functools
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfk as fk
import reference

D, N = "dirichlet", "neumann"
GAMMA = 0.7


def box(n, boundary=D, basis="chebyshev", alpha=2, domain=(0, 2), diffusivity=0.3):
    options = {"domain": domain, "boundary": boundary, "basis": basis, "diffusivity": diffusivity}
    return fk.SpectralLaplacian(alpha, n, **options)


def value_and_slope(kind):
    return {D: (1, 0), N: (0, 1)}.get(kind) or (kind.h, 1)


def rod(kinds, transforms, x, t, initial=0):
    """The solution of D^γ u = 0.3 u'' on (0, 2), given the transforms of the two sides' data."""
    (a, b), (c, d) = map(value_and_slope, kinds)

    def image(z):
        k, far = mp.sqrt(z**GAMMA / 0.3), mp.exp(-2 * mp.sqrt(z**GAMMA / 0.3))
        rows = mp.matrix([[a + b * k, (a - b * k) * far], [(c - d * k) * far, c + d * k]])
        lower, upper = transforms(z)
        p, q = mp.lu_solve(rows, [lower - a * initial / z, upper - c * initial / z])
        return initial / z + p * mp.exp(-k * x) + q * mp.exp(k * (x - 2))

    with mp.workdps(15):
        return float(mp.invertlaplace(image, t, method="talbot"))


@pytest.mark.parametrize(
    "kinds",
    [(D, D), (D, N), (N, D), (N, N), (fk.Robin(2), D), (N, fk.Robin(0.1)), (fk.Robin(3),) * 2],
    ids=str,
)
def test_every_pair_of_sides_agrees_with_laplace_inversion(kinds):
    operator = box(28, {"x-": kinds[0], "x+": kinds[1]})
    problem = fk.Problem(
        operator, GAMMA, initial=0.5, boundary_data={"x-": 1, "x+": lambda t, x: -t}
    )
    points = [0, 0.5, 2]
    expected = [rod(kinds, lambda z: (1 / z, -1 / z**2), x, 1, initial=0.5) for x in points]
    for solution in (fk.exact(problem, 1), fk.solve(problem, 1, 400)):
        assert_allclose(operator.evaluate(solution.u[-1], points), expected, rtol=0, atol=1e-11)


def test_a_fine_chebyshev_grid_keeps_its_digits():
    operator = box(500, {"x+": N})
    u = fk.exact(fk.Problem(operator, GAMMA, initial=1, boundary_data={"x-": 1}), 1e3).u[-1]
    assert_allclose(u, 1, rtol=0, atol=5e-13)


@pytest.mark.slow
def test_a_complex_pulse_is_two_steps():
    operator = box(28, {"x+": N})
    pulse = {"x-": lambda t, x: 2j if t < 0.4 else 0}
    problem = fk.Problem(operator, GAMMA, boundary_data=pulse)
    on, off = (rod((D, N), lambda z: (1 / z, 0), 0.5, t) for t in (1, 0.6))
    for solution in (fk.exact(problem, 1), fk.solve(problem, 1, tol=1e-10)):
        assert operator.evaluate(solution.u[-1], 0.5) == pytest.approx(2j * (on - off), abs=1e-10)


def side_factor(side, k):
    """The data of e^{k·x} on a side, over its values there."""
    value, slope = value_and_slope(side.kind)
    return value + slope * (1 if side.end else -1) * k[side.axis]


def plane_wave(operator):
    """A heat equation whose solution is (1 + t) e^{k·x}, and that solution at t = 1."""
    k = [0.8, -0.5 + 0.9j, 0.3][: len(operator.shape)]

    def wave(*grid):
        return np.exp(sum(k_i * x for k_i, x in zip(k, grid, strict=True)))

    def data(side):
        return lambda t, *grid: side_factor(side, k) * (1 + t) * wave(*grid)

    sides = {name: data(side) for name, side in operator.sides.items()}
    source = fk.Separable(lambda t: 1 - 0.3 * np.dot(k, k) * (1 + t), wave)
    problem = fk.Problem(operator, 1, initial=wave, source=source, boundary_data=sides)
    return problem, 2 * wave(*operator.grid)


def wave_errors(n, boundary, basis):
    domain = [(0, 2), (-1, 0.5), (0, 1)][: len(n)]
    problem, expected = plane_wave(box(n, boundary, basis, domain=domain))
    return abs(fk.solve(problem, 1, 200).u[-1] - expected)


@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize("boundary", [D, N, {"x-": N}, {"x+": N}], ids=str)
def test_fourier_converges_at_second_order(boundary, dimensions):
    errors = [wave_errors((n,) * dimensions, boundary, "fourier") for n in (20, 40)]
    assert reference.last_rate([each.mean() for each in errors]) == pytest.approx(2, abs=0.15)
    assert errors[-1].max() < 3e-3


@pytest.mark.parametrize("dimensions", [2, 3])
def test_chebyshev_converges_spectrally(dimensions):
    boundary = {"x-": fk.Robin(2), "y+": N}
    shapes = [(n, n + 1, n - 1)[:dimensions] for n in (4, 8, 12)]
    errors = [wave_errors(shape, boundary, "chebyshev").max() for shape in shapes]
    assert errors[1] < 1e-4 * errors[0]
    assert errors[2] < 1e-11


@pytest.mark.parametrize("boundary", [D, N, {"x-": fk.Robin(2), "y+": N}], ids=str)
def test_a_fractional_operator_acts_on_u_minus_the_harmonic_function(boundary):
    operator = box((18, 17), boundary, alpha=1.3, domain=[(0, 2), (0, 1)])
    x, y = operator.grid
    k, harmonic = [1, 1j], np.exp(x + 1j * y)

    def data(side):
        return lambda t, x, y: side_factor(side, k) * np.exp(x + 1j * y)

    sides = {name: data(side) for name, side in operator.sides.items()}
    u = fk.exact(fk.Problem(operator, GAMMA, boundary_data=sides), 1).u[-1]
    rest = fk.exact(fk.Problem(operator, GAMMA, initial=-harmonic), 1).u[-1]
    assert_allclose(u, harmonic + rest, rtol=0, atol=1e-11)


def test_a_periodic_axis_is_left_out_of_data_for_all_sides():
    operator = box((16, 8), {"y": "periodic"}, alpha=0.8)
    problem = fk.Problem(operator, 1, boundary_data=lambda t, x, y: np.cos(np.pi * y))
    x, y = operator.grid
    steady = np.cosh(np.pi * (x - 1)) / np.cosh(np.pi) * np.cos(np.pi * y)
    assert_allclose(fk.exact(problem, 300).u[-1], steady, rtol=0, atol=1e-11)


def test_varying_sigma_and_a_reaction():
    operator = box(20, {"x+": fk.Robin(1)})
    (x,) = operator.grid
    data = {"x-": lambda t, x: np.exp(-t), "x+": lambda t, x: 2 * np.exp(2 - t)}
    # u = e^{x - t}, since the derivative is u_t + σ u at γ = 1.
    problem = fk.Problem(
        operator,
        1,
        sigma=lambda x: x,
        initial=np.exp,
        reaction=lambda t, u, x: (x - 1.3) * u - u**2 + np.exp(2 * (x - t)),
        boundary_data=data,
    )
    assert_allclose(fk.solve(problem, 1, tol=1e-10).u[-1], np.exp(x - 1), rtol=0, atol=1e-10)


def test_each_component_of_a_system_has_its_own_data():
    operators = [box(24), box(24, {"x+": N}), None]
    data = [1, {"x-": lambda t, x: t}, None]
    system = fk.System(GAMMA, initial=[0, 0, 3], operator=operators, boundary_data=data)
    u = fk.solve(dataclasses.replace(system, sigma=0), 1, 400).u[-1]
    expected = [
        rod((D, D), lambda z: (1 / z, 1 / z), 0.5, 1),
        rod((D, N), lambda z: (z**-2, 0), 0.5, 1),
        3,
    ]
    assert_allclose(operators[0].evaluate(u, 0.5), expected, rtol=0, atol=1e-11)
    assert "boundary_data=[1.0, {'x-': <lambda>}, None]" in repr(system)


PROFILE = np.linspace(1, 2, 4)


def scaled_time(scale, t, x, y):
    return scale * t


class Ramp:
    def __call__(self, t, *grid):
        return t


@pytest.mark.parametrize(
    ("data", "is_separable", "at_two"),
    [
        (3, True, lambda y: 3),
        (PROFILE, True, lambda y: PROFILE),
        (fk.Separable(math.sqrt, lambda x, y: y), True, lambda y: 2**0.5 * y),
        (lambda t, x, y: y**2, True, lambda y: y**2),
        (lambda t, x, y: math.exp(t) * x, True, lambda y: 2 * math.exp(2)),
        (lambda t, x, y: t**-0.5 if t else 0, True, lambda y: 2**-0.5),
        (functools.partial(scaled_time, 3), True, lambda y: 6),
        (Ramp(), True, lambda y: 2),
        (lambda t, x, y: y if t > 1 else 0, False, lambda y: y),
        (lambda t, x, y: (lambda: t * y)(), False, lambda y: 2 * y),
        (lambda t, *grid: t * grid[1], False, lambda y: 2 * y),
        (lambda t, x, y: t * PROFILE, False, lambda y: 2 * PROFILE),
        (lambda t, x, y: eval("t * y"), False, lambda y: 2 * y),
    ],
)
def test_data_are_separable_only_where_that_is_certain(data, is_separable, at_two):
    operator = box((5, 4))
    terms = fk.Problem(operator, GAMMA, boundary_data={"x+": data}).source_terms
    assert bool(terms.functions) != is_separable
    expected = operator.boundary_source({"x+": at_two(operator.grid[1]) * np.ones((1, 4))})
    assert_allclose(terms(np.linspace(0.5, 2, 9))[-1], expected, rtol=1e-13)


def test_a_problem_keeps_its_own_copy_and_can_be_pickled():
    data = {"x": PROFILE.copy(), "y-": Ramp(), "y+": functools.partial(scaled_time, 2)}
    problem = fk.Problem(box((5, 4)), GAMMA, boundary_data=data)
    before = problem.source_terms(np.ones(1))
    data["x"][:] = 0
    data.clear()
    copy = pickle.loads(pickle.dumps(dataclasses.replace(problem, gamma=0.5)))
    assert_allclose(copy.source_terms(np.ones(1)), before, rtol=1e-14)
    with pytest.raises(TypeError):
        problem.boundary_data["x"] = 0


@pytest.mark.parametrize("basis", ["fourier", "chebyshev"])
@pytest.mark.parametrize(
    "data",
    [
        {"x-": lambda t, x, y: np.sin(np.pi * t), "x+": lambda t, x, y: -np.sin(np.pi * t)},
        {"x-": lambda t, x, y: t * y**2, "y+": lambda t, x, y: -4 * t / 3},
        {"x-": lambda t, x, y: 1.0 * (abs(y - 1) < 0.33), "x+": -0.33},
    ],
)
def test_what_enters_a_closed_fractional_box_may_leave_it(data, basis):
    operator = box((9, 12), N, basis, alpha=1.5)
    u = fk.solve(fk.Problem(operator, GAMMA, boundary_data=data), 1, 40).u[-1]
    assert abs(u).max() > 0.01
    assert operator.integrate(u) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.parametrize(
    "data",
    [
        {"x-": 1e-30},
        {"x-": 1, "y+": -1.001},
        {"x-": 1, "x+": lambda t, x, y: -1.0 * (t < 0.7)},
        {"x-": lambda t, x, y: t * (y - 0.99)},
        {"x-": lambda t, x, y: y**2 - 1.3},
    ],
)
def test_a_net_flux_into_a_closed_fractional_box_is_refused(data, corrected):
    operator = box((9, 12), N, "fourier", alpha=1.5)
    with pytest.raises(fk.InputError, match=r"^boundary_data bring the net flux.*open a side"):
        fk.solve(fk.Problem(operator, GAMMA, boundary_data=data), 1, 40, corrected=corrected)


@pytest.mark.parametrize(
    ("operator", "data", "message"),
    [
        (fk.RieszLaplacian(1, 4), 1, " needs an operator with sides"),
        (fk.MatrixOperator(np.eye(2)), {"x-": 1}, " needs an operator with sides"),
        (fk.DiagonalOperator([1]), 1, " needs an operator with sides"),
        (box(4, "periodic"), 1, " .*periodic"),
        (box((4, 4), {"y": "periodic"}), {"y+": 1}, r" .*'y\+', which is periodic"),
        (box(4), {"left": 1}, "'s keys.*'x-'"),
        (box(4), [0, 1], " .*name the sides"),
        (box(4), {"x-": np.nan}, r"\['x-'\] contains NaN"),
        (box(4), {"x-": np.sin}, r"\['x-'\] must be a callable of \(t, x\)"),
        (box(4), {"x-": lambda t, x: np.sqrt(0.5 - t)}, r"\['x-'\] is NaN"),
        (box((4, 4)), {"x-": np.ones(3)}, r"\['x-'\] must be a number or have shape"),
        (box((4, 4)), {"x-": lambda t, x, y: PROFILE if t > 0.5 else 0}, r"\['x-'\].*Separable"),
    ],
)
def test_meaningless_data_are_named(operator, data, message):
    with pytest.raises(fk.InputError, match=f"^boundary_data{message}"):
        fk.solve(fk.Problem(operator, GAMMA, boundary_data=data), 1, 20)

"""The forward equation: against its transform, the backward equation and a simulated walk."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import fastfk as fk
from fastfk.problem import ForwardProblem
from reference import talbot

P = 0.7 + 1j
RATES = np.array([[3.0, -2, -0.5], [-0.5, 2, -1.5], [-0.1, -0.9, 1]])
MASS = np.array([[2, 0.5, 0], [0.5, 2, 0.5], [0, 0.5, 1]])
VECTORS = RATES + 4 * np.eye(3)
POTENTIAL = np.array([0, 1, -0.5])


def forward(matrix, gamma, sigma, initial, t=1.0):
    def transform(z):
        return (z + sigma) ** (gamma - 1) * np.linalg.solve(
            np.diag((z + sigma) ** gamma) + matrix, initial
        )

    return talbot(transform, t)


class OwnResolvent:
    shape, grid, apply = (3,), (), staticmethod(RATES.__matmul__)

    def resolvent(self, shift):
        return np.linalg.inv(shift * np.eye(3) + RATES).__matmul__


class OwnModes:
    shape, grid, eigenvalues = (3,), (), np.array([0, 1.0, 4])

    def to_modes(self, u):
        return u @ np.linalg.inv(VECTORS)

    def from_modes(self, c):
        return c @ VECTORS


@pytest.mark.parametrize("order", range(1, 7))
def test_the_order(order):
    initial, sigma = np.array([1.0, 0, 0]), P * POTENTIAL
    problem = ForwardProblem(fk.SparseOperator(RATES), 0.6, sigma=sigma, initial=initial)
    truth = forward(RATES, 0.6, sigma, initial)
    table = fk.convergence(problem, 1, [80, 160], order=order, reference=truth)
    if order < 6:
        assert table.rates[0] == pytest.approx(order, abs=0.25)
    else:  # its start-up transient lasts until the error is that of the reference
        assert table.errors[1] < 3e-12


@pytest.mark.parametrize(
    ("operator", "matrix", "mass"),
    [
        (fk.SparseOperator(MASS @ RATES, sparse.csr_array(MASS)), RATES, MASS),
        (fk.MatrixOperator(RATES.T @ RATES, MASS), np.linalg.solve(MASS, RATES.T @ RATES), MASS),
        (fk.DiagonalOperator([1, 2, 3]), np.diag([1, 2, 3]), np.eye(3)),
        (OwnResolvent(), RATES, np.eye(3)),
        (OwnModes(), (np.linalg.inv(VECTORS) * OwnModes.eigenvalues @ VECTORS).T, np.eye(3)),
    ],
)
def test_operators_with_no_grid(operator, matrix, mass):
    functional, initial = fk.Functional(operator, 0.6, POTENTIAL), np.array([1, 0.5, 2])
    times, ps = [0, 1e-3, 1], [P, 0]
    values = functional.density(ps, times, initial=initial, tol=1e-9)
    assert values.shape == (2, 3, 3)
    assert abs(values[:, 0] - initial).max() < 1e-13
    for p, own in zip(ps, values, strict=True):
        truth = [forward(matrix.T, 0.6, p * POTENTIAL, mass @ initial, t) for t in times[1:]]
        assert abs(own[1:] - np.linalg.solve(mass, np.transpose(truth)).T).max() < 1e-9
    total = (mass @ functional.density(P, 1, start=2)).sum()
    assert total == pytest.approx(functional.transform(P, 1)[2], abs=1e-9)


def drifting(laplacian):
    drift = [0.5 - x for x in laplacian.grid]
    return fk.FokkerPlanck(laplacian, drift, diffusivity=1 + 0.3 * np.sin(laplacian.grid[0]))


@pytest.mark.parametrize(
    ("operator", "start"),
    [
        (drifting(fk.SpectralLaplacian(2, 48, domain=(-4, 4), boundary="neumann")), [0.4]),
        (drifting(fk.RieszLaplacian(1.5, 32, domain=(-4, 4))).adjoint(), [0.4]),
        (
            drifting(fk.SpectralLaplacian(1.5, (8, 7), boundary={"x": "neumann", "y": "periodic"})),
            [0.4, -0.2],
        ),
        (fk.SpectralLaplacian(1.2, 32, boundary="neumann"), [0.4]),
    ],
    ids=str,
)
def test_forward_and_backward_are_adjoint(operator, start):
    functional = fk.Functional(operator, 0.7, np.tanh(operator.grid[0]))
    backward, initial = functional.transform(P, 1, tol=1e-11), np.exp(-(sum(operator.grid) ** 2))
    from_point = operator.integrate(functional.density(P, 1, start=start, tol=1e-11))
    from_field = operator.integrate(functional.density(P, 1, initial=initial, tol=1e-11))
    assert abs(from_point - operator.evaluate(backward, *start)) < 1e-10
    assert abs(from_field - operator.integrate(initial * backward)) < 1e-10


@pytest.mark.parametrize("basis", ["fourier", "chebyshev"])
@pytest.mark.parametrize(
    "boundary", ["dirichlet", "neumann", "periodic", {"x-": "neumann"}], ids=str
)
def test_a_point_start_spreads_as_a_gaussian(boundary, basis):
    laplacian = fk.SpectralLaplacian(2, 96, domain=(-8, 10), boundary=boundary, basis=basis)
    (x,) = laplacian.grid
    density = fk.Functional(laplacian, 1, 0).density(0, 0.5, start=0.3)
    assert abs(density - np.exp(-((x - 0.3) ** 2) / 2) / np.sqrt(2 * np.pi)).max() < 1e-9


def test_a_simulated_walk_in_a_well():
    """Exact Ornstein-Uhlenbeck moves, after Mittag-Leffler waits that are short beside t."""
    gamma, tick, walkers, rng = 0.7, 0.005, 20_000, np.random.default_rng(0)
    x, clock, area = np.ones(walkers), np.zeros(walkers), np.zeros(walkers)
    active = np.arange(walkers)
    while active.size:
        u, v = rng.random((2, active.size))
        mixing = np.sin(gamma * np.pi) / np.tan(gamma * np.pi * v) - np.cos(gamma * np.pi)
        wait = -np.log(u) * (mixing * tick) ** (1 / gamma)
        area[active] += np.tanh(x[active]) * np.minimum(wait, 1 - clock[active])
        clock[active] += wait
        active = active[clock[active] < 1]
        x[active] = rng.normal(x[active] * np.exp(-tick), np.sqrt(-np.expm1(-2 * tick)))

    well = fk.FokkerPlanck(
        fk.SpectralLaplacian(2, 96, domain=(-6, 6), boundary="neumann"), lambda x: -x
    )
    density = fk.Functional(well, gamma, np.tanh).density(2j + 1, 1, start=1, tol=1e-6)
    for centre in (-1, 0, 1, 2):
        samples = np.exp(-(2j + 1) * area - 2 * (x - centre) ** 2)
        expected = well.integrate(density * np.exp(-2 * (well.grid[0] - centre) ** 2))
        assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(walkers)


def test_an_executor_gives_the_same_numbers():
    functional = fk.Functional(fk.SparseOperator(RATES), 0.6, POTENTIAL)
    with ThreadPoolExecutor(2) as pool:
        values = functional.density([1, 30j], 1, start=0, tol=1e-6, executor=pool)
    assert np.array_equal(values, functional.density([1, 30j], 1, start=0, tol=1e-6))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one"),
        ({"start": 0, "initial": 1}, "exactly one"),
        ({"start": 3}, "start must"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Functional(fk.SparseOperator(RATES), 0.6, POTENTIAL).density(1, 1, **arguments)


@pytest.mark.parametrize("length", [1e-9, 1e9])
def test_the_default_tol_serves_in_any_units(length):
    def densities(unit):
        line = fk.SpectralLaplacian(2, 16, domain=(0, unit), diffusivity=unit**2)
        operators = fk.FokkerPlanck(line, unit), fk.SparseOperator(unit * RATES, unit * MASS)
        return [
            unit * fk.Functional(operator, 0.7, 0.0).density(0, 1.0, start=start)
            for operator, start in zip(operators, (0.3 * unit, 1), strict=True)
        ]

    for found, expected in zip(densities(length), densities(1.0), strict=True):
        assert abs(found - expected).max() < 1e-9


def test_a_refusal_names_the_tol_that_was_given():
    walk = fk.Functional(fk.SparseOperator(1e-6 * RATES, 1e-6 * MASS), 0.7, 0.0)
    with pytest.raises(fk.ConvergenceError, match="tol=1e-13 is out of reach"):
        walk.density(0, 1.0, start=1, tol=1e-13)

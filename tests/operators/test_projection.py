import math
import pickle

import numpy as np
import pytest
from scipy import integrate, special

import fastfk as fk

DOMAIN = {"domain": (0, 2.5)}
WALLS = ["dirichlet", "neumann", "periodic", {"x-": "neumann"}, {"x+": "neumann"}]


@pytest.mark.parametrize(
    "operator",
    [
        *(fk.SpectralLaplacian(2, n, boundary=each, **DOMAIN) for n in (1, 7, 8) for each in WALLS),
        fk.SpectralLaplacian(2, 9, basis="chebyshev", boundary="neumann", **DOMAIN),
        fk.RieszLaplacian(0.7, 9, **DOMAIN),
        fk.RieszLaplacian(1.7, 9, basis="chebyshev", **DOMAIN),
        fk.FokkerPlanck(fk.SpectralLaplacian(2, 5, **DOMAIN), drift=1),
    ],
    ids=repr,
)
def test_what_is_left_out_is_orthogonal_to_the_basis(operator):
    def field(x):
        return np.exp(x) * (x > 1.3) + abs(x - 0.7) + 1j * np.sqrt(x)

    fields = np.vstack([operator.project(field), np.eye(operator.shape[0])])
    x, weights = np.polynomial.legendre.leggauss(24)
    ends = 1.5 * 3.0 ** -np.arange(1, 30)
    edges = np.unique([0, *ends, 0.7, 1.3, *(2.5 - ends), 2.5])
    halves = np.diff(edges)[:, None] / 2
    x, weights = (edges[:-1, None] + halves * (1 + x)).ravel(), (halves * weights).ravel()
    projected, *basis = operator.evaluate(fields, x)
    assert abs(basis @ (weights * (field(x) - projected))).max() < 1e-12


@pytest.mark.parametrize("n", [127, 4095])
@pytest.mark.parametrize(
    ("field", "coefficients"),
    [
        (lambda x: x > 0.3, lambda k: (np.cos(1.3 * k) - np.cos(2 * k)) / k),
        (lambda x: 1 if x > 0 else 0, lambda k: (np.cos(k) - np.cos(2 * k)) / k),
        (1, lambda k: (1 - np.cos(2 * k)) / k),
        (lambda x: np.sqrt(1 - x * x), lambda k: np.pi * special.j1(k) / k * np.sin(k)),
        (lambda x: (1 - x * x) ** -0.5, lambda k: np.pi * special.j0(k) * np.sin(k)),
    ],
)
def test_sine_coefficients_are_exact(n, field, coefficients):
    operator = fk.SpectralLaplacian(2, n)
    found = operator.to_modes(operator.project(field)) * math.sqrt(2 / (n + 1))
    assert abs(found - coefficients(np.arange(1, n + 1) * np.pi / 2)).max() < 3e-13


def test_a_curved_jump_is_followed():
    box, k = fk.SpectralLaplacian(2, (12, 12), boundary="neumann"), np.arange(12) * np.pi / 2
    radial = np.hypot.outer(k, k) + 1e-30
    expected = np.pi * special.j1(radial / 2) / radial * np.outer(np.cos(k), np.cos(k)) / 4
    assert abs(box.to_modes(box.project(lambda x, y: x * x + y * y < 0.25)) - expected).max() < 2e-7


def test_jumps_across_the_axes_are_exact_in_three_dimensions():
    box = fk.SpectralLaplacian(2, (4, 5, 6), boundary="neumann")
    block = box.project(lambda x, y, z: (abs(x) < 0.3) * np.exp(y) * (z > 0.123))
    assert box.integrate(block) == pytest.approx(0.6 * 2 * math.sinh(1) * 0.877, abs=1e-13)


def test_a_narrow_pulse_and_a_removable_singularity():
    box = fk.SpectralLaplacian(2, 8, boundary="neumann")
    assert box.integrate(box.project(lambda x: abs(x - 0.4) < 1e-3)) == pytest.approx(
        2e-3, abs=1e-15
    )
    expected = integrate.quad(lambda x: np.sinc(x / np.pi), -1, 1)[0]
    assert box.integrate(box.project(lambda x: np.sin(x) / x)) == pytest.approx(expected, abs=1e-14)


def test_an_array_is_its_own_projection():
    values = np.random.default_rng(0).normal(size=9)
    assert fk.SpectralLaplacian(2, 9).project(values).tolist() == values.tolist()


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (lambda x: x - x.mean(), "depends on the grid"),
        (lambda x: x / x.max(), "depends on the grid"),
        (lambda x: np.ones(8), "depends on the grid"),
        (lambda x: np.sqrt(0.9 - x), "NaN or infinite around"),
        (lambda x: 1 / (x - 0.1) ** 2, "cannot be integrated near .0.1"),
        (lambda x, y: x, "must be a callable of"),
        ([1, 2], "must be a number or have shape"),
    ],
)
def test_bad_fields_are_refused(field, message):
    with pytest.raises(fk.InputError, match=f"field.*{message}"):
        fk.SpectralLaplacian(2, 8, boundary="neumann").project(field)


def test_operators_and_walks_made_from_lambdas_still_pickle():
    well = fk.FokkerPlanck(fk.SpectralLaplacian(2, 8), drift=lambda x: -x)
    walk = pickle.loads(pickle.dumps(fk.Functional(well, 0.5, lambda x: x)))
    assert walk.operator.drift[0].tolist() == well.drift[0].tolist()

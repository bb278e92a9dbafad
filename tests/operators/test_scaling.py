"""from_modes(factors * to_modes(u)) in one call."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastfk as fk
from fastfk.operators.base import mode_scaler
from fastfk.runtime import fft_scaler
from fastfk.runtime.threads import Team
from reference import run_python

BOUNDARIES = ["dirichlet", "neumann", "periodic"]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(fft_scaler, "_PIECE_POINTS", 150)


def random(shape, dtype=float):
    real, imaginary = np.random.default_rng(0).uniform(-1, 1, (2, *shape))
    return real + 1j * imaginary if dtype is complex else real


def scaled(scale, u):
    out, before = np.full_like(u, np.nan), u.copy()
    scale(u, out)
    assert_array_equal(u, before)
    return out


def dense_basis(boundary, n):
    """Orthonormal eigenvectors in rows."""
    k, j = np.ogrid[:n, :n]
    if boundary == "dirichlet":
        rows = np.sin(np.pi * (k + 1) * (j + 1) / (n + 1))
    elif boundary == "neumann":
        rows = np.cos(np.pi * k * (j + 0.5) / n)
    else:
        rows = np.cos(2 * np.pi * k * j / n) + np.sin(2 * np.pi * k * j / n)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    "shape",
    [(1,), (3, 4), (67,), (70,), (9, 11), (16, 8), (1, 66), (65, 1), (2, 33), (3, 5, 7), (6, 4, 3)],
    ids=str,
)
def test_boxes_agree_with_dense_matrices(boundary, shape):
    basis = np.eye(1)
    for n in shape:
        basis = np.kron(basis, dense_basis(boundary, n))
    factors = random(shape)
    matrix = basis.T * factors.ravel() @ basis
    scale = mode_scaler(fk.SpectralLaplacian(1, shape, boundary=boundary), factors)
    for batch in [(), (2,), (0,), (2, 3), ()]:
        for dtype in (float, complex):
            u = random((*batch, *shape), dtype)
            expected = (u.reshape(-1, len(matrix)) @ matrix).reshape(u.shape)
            assert_allclose(scaled(scale, u), expected, rtol=0, atol=1e-13)


class Reversed(fk.SpectralLaplacian):
    def to_modes(self, u):
        return super().to_modes(u[..., ::-1])

    def from_modes(self, c):
        return super().from_modes(c)[..., ::-1]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "operator",
    [
        fk.MatrixOperator([[1, -1], [-1, 1]], mass=[[2, 1], [1, 5]]),
        fk.DiagonalOperator(np.ones((2, 3))),
        fk.RieszLaplacian(1.5, 70),
        fk.SpectralLaplacian(1, (9, 8), basis="chebyshev"),
        fk.SpectralLaplacian(1, 20, basis="chebyshev"),
        fk.SpectralLaplacian(1, 4095),
        fk.SpectralLaplacian(1, 4096, boundary="neumann"),
        Reversed(1, 70, boundary="periodic"),
        SimpleNamespace(shape=(5,), to_modes=np.flip, from_modes=np.flip),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_any_operator_agrees_with_its_transforms(operator, dtype):
    factors, u = random(operator.shape), random((3, *operator.shape), dtype)
    expected = operator.from_modes(factors * operator.to_modes(u))
    assert_allclose(scaled(mode_scaler(operator, factors), u), expected, rtol=0, atol=1e-14)


def test_a_padded_signal_is_not_soiled_by_another_of_its_length():
    for n, boundary in [(142, "neumann"), (70, "dirichlet")]:
        scale = mode_scaler(fk.SpectralLaplacian(1, n, boundary=boundary), np.ones(n))
        u = random((n,))
        assert_allclose(scaled(scale, u), u, rtol=0, atol=1e-14)


@pytest.mark.parametrize("shape", [(67,), (9, 11)])
def test_fields_of_a_batch_share_no_rounding_errors(shape):
    scale = mode_scaler(fk.SpectralLaplacian(1, shape), np.ones(shape))
    u = random((3, *shape))
    u[0] *= 1e20
    u[2] = np.nan
    assert_allclose(scaled(scale, u)[1], u[1], rtol=0, atol=1e-14)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_any_team_gives_the_same_bits(boundary, dtype):
    operator = fk.SpectralLaplacian(1, (61, 47), boundary=boundary)
    factors, u = random(operator.shape), random((2, *operator.shape), dtype)
    expected = scaled(mode_scaler(operator, factors), u)
    for size in (1, 2, 3):
        with Team(size) as team:
            scale = mode_scaler(operator, factors, team)
            for _ in range(4):
                assert_array_equal(scaled(scale, u), expected)


def test_transforms_do_not_load_numba():
    output = run_python("""
        import sys
        import fastfk as fk
        fk.SpectralLaplacian(1, 100).apply(range(100))
        print("numba" in sys.modules)
    """)
    assert output == "False\n"

"""Each reference value, from its source."""

import math

import mpmath as mp
import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg, special

import known_values as known
import memories
from reference import collocation, example_c, talbot


def from_zero(end, ratio=2, count=60):
    return np.append(0, end * float(ratio) ** np.arange(-count, 1))


def test_scalar_reactions():
    riccati = collocation([0.5], [0], lambda u: 1 - u**2, from_zero(1))
    assert abs(riccati - known.RICCATI) < 1e-13
    stiff = collocation([0.6], [1], lambda u: -1e4 * u**2, from_zero(1, count=80))
    assert abs(stiff - known.STIFF_DECAY) < 1e-13


def test_depletion():
    """The substrate runs out abruptly, so the intervals close in on that time from both sides."""
    empty, offsets = math.gamma(1.8) ** (1 / 0.8), 1.5 ** np.arange(-22, -1)
    around = empty + 0.001 + np.concatenate([-offsets[::-1], offsets, [0.7, 1, 1.5]])
    borders = np.concatenate([from_zero(0.3, count=30), around, [3]])
    value = collocation([0.8], [1], lambda u: -u / (1e-4 + abs(u)), borders)
    assert_allclose(value, known.DEPLETED, rtol=1e-9)


def test_the_brusselator():
    def rates(u):
        x, y = u
        return np.array([1 - 4 * x + x**2 * y, 3 * x - x**2 * y])

    borders = np.append(from_zero(0.5, count=30), np.arange(1, 100.1, 0.5))
    assert_allclose(
        collocation([0.8, 0.7], [1.2, 2.8], rates, borders), known.BRUSSELATOR, rtol=0, atol=2e-12
    )


def sine_modes(n):
    """On (-1, 1): the nodes, orthonormal modes in columns, and the eigenvalues of -d²/dx²."""
    x, wavenumbers = np.linspace(-1, 1, n + 2)[1:-1], np.pi / 2 * np.arange(1, n + 1)
    return x, np.sin(np.outer(x + 1, wavenumbers)) * math.sqrt(2 / (n + 1)), wavenumbers**2


def test_the_winning_phase():
    x, modes, eigenvalues = sine_modes(31)
    laplacian = modes * eigenvalues @ modes.T
    initial = 0.1 * np.sin(np.pi * x) + 0.01 * np.cos(np.pi * x / 2)
    borders = np.append(from_zero(1000 / 1.5**30, 4, 16), from_zero(1000, 1.5, 29)[1:])
    u = collocation([0.5] * 31, initial, lambda u: 8 * (u - u**3) - laplacian @ u, borders, 10)
    assert abs(u[15] - known.WINNING_PHASE) < 1e-9


def test_linear_problems():
    assert abs(special.erfcx(1) - known.RELAXATION) < 1e-15

    with mp.workdps(30):  # x + iy is the Mittag-Leffler function of -i t^0.9
        spring = mp.nsum(
            lambda n: (-1j * mp.mpf(10) ** 0.9) ** n * mp.rgamma(1 + n * mp.mpf(0.9)), [0, 200]
        )
    assert_allclose([float(spring.real), float(spring.imag)], known.SPRING, rtol=0, atol=1e-13)

    pulse = special.erfcx(math.sqrt(14)) - special.erfcx(math.sqrt(15))
    assert abs(pulse - known.AFTER_A_PULSE) < 1e-14

    knots = np.linspace(0, 9.5, 20)
    bends = np.diff(np.diff(np.sin(knots)) / 0.5, prepend=0)
    assert abs(bends @ (9.5 - knots[:-1]) ** 1.5 / math.gamma(2.5) - known.TABULATED_SINE) < 1e-12


def test_problems_in_space():
    def pipe(z, x):  # on a half line, which the test's length of 10 is to these digits
        return np.exp(x * (1 - np.sqrt(1 + 0.4 * z**0.7)) / 0.2) / z

    inflow = [talbot(lambda z, x=x: pipe(z, x), 1).real for x in (0.5, 1)]
    assert_allclose(inflow, known.INFLOW, rtol=0, atol=1e-12)

    _, modes, eigenvalues = sine_modes(63)
    rod = modes[31] @ (
        modes.sum(axis=0) * -np.expm1(-50 * (eigenvalues - 2.4)) / (eigenvalues - 2.4)
    )
    assert_allclose(rod, known.GROWING_ROD, rtol=1e-13)


def test_riesz_eigenvalues():
    def eigenvalues(alpha):  # (1 - x²)^{α/2} P_n is taken to Γ(α + n + 1) / n! times P_n
        n, a = np.arange(200)[:, None], alpha / 2

        def gram(exponent):
            x, weights = special.roots_jacobi(len(n), exponent, exponent)
            values = special.eval_jacobi(n, a, a, x)
            return values * weights @ values.T

        stiffness = np.diag(special.poch(n[:, 0] + 1, alpha) * np.diag(gram(a)))
        return 1 / linalg.eigvalsh(gram(alpha), stiffness)[::-1]

    assert_allclose(eigenvalues(1)[:3], known.CAUCHY_WELL, rtol=0, atol=1e-9)
    assert abs(eigenvalues(1.5)[0] - known.HOLTSMARK_WELL) < 1e-9


def test_example_c():
    assert abs(example_c(1.7) - known.EXAMPLE_C).max() < 1e-13


def test_fourth_moment():
    """The area is Gaussian."""
    variance = 2 * 0.1 - 3 + 4 * math.exp(-0.1) - math.exp(-0.2)
    assert abs(3 * variance**2 - known.FOURTH_MOMENT) < 1e-14


def test_other_memories():
    memory = memories.powers({2: 1, 1.5: 0.5})
    on = [sum(memory.invert(lambda z: 8 / z, 0.5, t)) for t in (1, 9, 10)]
    assert np.allclose([on[0], on[2] - on[1]], known.BAGLEY_TORVIK, rtol=0, atol=5e-12)

    def pipe(z):
        return mp.exp((1 - mp.sqrt(1 + 0.4 * (z + mp.sqrt(z) / 2))) / 0.2) / z

    def ultraslow(z):
        symbol = 6 * ((z + 1) * mp.log(z) - 2 * (z - 1)) / mp.log(z) ** 3
        return symbol / z / (symbol + 0.1)

    with mp.workdps(25):
        assert abs(mp.invertlaplace(pipe, 1) - known.BREAKTHROUGH) < 5e-10
        assert abs(mp.invertlaplace(ultraslow, 5) - known.ULTRASLOW) < 5e-13
        terms = ((-1) ** k * mp.rf(2 * k + 0.5, 0.5) / mp.factorial(k) for k in range(30))
        assert abs(mp.fsum(terms) - known.HALF_DERIVATIVE) < 5e-13

"""Independent answers. Nothing here uses fastfk's numerics."""

import functools
import itertools
import math
import subprocess
import sys
import textwrap

import mpmath as mp
import numpy as np
from numpy.polynomial import legendre
from scipy import special


def relaxation(gamma, eigenvalues, t=1.0, *, sigma=0.0, initial=1.0, transform=None):
    """The solution of D^{γ,σ} u + λu = f for each λ, given the Laplace transform of f."""

    def solution(eigenvalue):
        g, s = mp.mpf(gamma), mp.mpmathify(sigma)

        def image(z):
            forcing = transform(z - s) if transform else 0
            return (z ** (g - 1) * initial + forcing) / (z**g + mp.mpf(eigenvalue))

        return mp.exp(-s * t) * mp.invertlaplace(image, t, method="talbot")

    with mp.workdps(30):
        values = np.array([complex(solution(float(x))) for x in np.ravel(eigenvalues)])
    return np.reshape(values if np.iscomplexobj(sigma) else values.real, np.shape(eigenvalues))


def talbot(transform, t, count=28):
    """The inverse Laplace transform in doubles, to about 1e-13, if it is singular only near z ≤ 0.

    The contour is that of Trefethen, Weideman and Schmelzer, BIT 46 (2006).
    """
    angle = np.pi * (2 * np.arange(count) + 1 - count) / count
    cotangent = 1 / np.tan(0.6407 * angle)
    z = count * (0.5017 * angle * cotangent - 0.6122 + 0.2645j * angle)
    slope = 0.5017 * (cotangent - 0.6407 * angle * (1 + cotangent**2)) + 0.2645j
    values = [transform(point / t) for point in z]
    return np.tensordot(np.exp(z) * slope, values, 1) / (1j * t)


class Laplace:
    """Solutions of D^{γ,σ} u + rate·u = f. Poles that the contour would miss are taken out."""

    def __init__(self, gamma, rate, sigma=0):
        self.gamma, self.rate, self.sigma = gamma, rate, sigma

    def kernel(self, z):
        return 1 / (z**self.gamma + self.rate)

    def free(self, t):
        """From u(0) = 1, with no source."""
        g, nu = self.gamma, -complex(self.rate)
        if nu.real <= 0 and nu.imag == 0:
            return np.exp(-self.sigma * t) * talbot(lambda z: z ** (g - 1) * self.kernel(z), t).real
        pole = nu ** (1 / g)
        rest = talbot(lambda z: z ** (g - 1) * self.kernel(z) - 1 / (g * (z - pole)), t)
        return np.exp(-self.sigma * t) * (rest + np.exp(pole * t) / g)

    def power(self, power, t):
        """For the source t^power, with σ = 0."""
        if self.rate == 0:
            return (
                math.gamma(1 + power)
                / math.gamma(1 + power + self.gamma)
                * t ** (power + self.gamma)
            )
        if power not in (0, 1):  # the contour loses digits
            image = lambda z: mp.gamma(1 + power) / z ** (1 + power) * self.kernel(z)  # noqa: E731
            return float(mp.invertlaplace(image, t, method="talbot"))
        return math.gamma(1 + power) * talbot(lambda z: self.kernel(z) / z ** (1 + power), t).real

    def wave(self, omega, t):
        """Terms that sum to the solution for the source e^{iωt}."""
        pole, decay = complex(self.sigma + 1j * omega), np.exp(-self.sigma * t)
        if abs(pole * t) < 0.3 or (pole.imag == 0 and pole.real < 0):
            return [decay * talbot(lambda z: self.kernel(z) / (z - pole), t)]
        steady = self.kernel(pole)
        rest = talbot(lambda z: (self.kernel(z) - steady) / (z - pole), t)
        return [steady * np.exp(1j * omega * t), decay * rest]


def collocation(gammas, initial, rates, borders, degree=16, is_timed=False):
    """The last value of D^γ u = rates(u), as u = u(0) + I^γ rates(u).

    Between each two borders, the rates are the polynomial through Gauss's points. rates(u) takes
    and returns the shape (components, points). If `is_timed`, it is rates(t, u), with one t
    for all the points between two borders.
    """
    nodes, (x, w) = legendre.leggauss(degree)[0], legendre.leggauss(32)
    to_series = np.linalg.inv(legendre.legvander(nodes, degree - 1))
    gammas, u = np.array(gammas), np.array(initial, float)[:, None].repeat(degree, axis=1)
    start, series, shares = u[:, :1].copy(), [], (1 + np.append(nodes, 1)) / 2

    def own_integrals(gamma):  # from the left end of (0, 1) to each share, by Gauss and Jacobi
        y, v = special.roots_jacobi(degree, gamma - 1, 0)
        values = legendre.legvander(np.outer(shares, 1 + y) - 1, degree - 1) @ to_series
        return (shares[:, None] / 2) ** gamma * (v @ values) / math.gamma(gamma)

    own = np.array([own_integrals(gamma) for gamma in gammas])
    for i, (left, right) in enumerate(itertools.pairwise(borders)):
        # Earlier intervals are integrated in the logarithm of the lag, where nothing is singular.
        width, widths = right - left, np.diff(borders[: i + 1])[:, None]
        nearest = (left - borders[1 : i + 1])[:, None] + width * shares
        spans = np.log1p(widths / nearest)[..., None]
        beyond = nearest[..., None] * np.expm1(spans * (1 + x) / 2)
        coefficients = np.reshape(series, (i, len(u), degree)).T[..., None, None]
        past = legendre.legval(1 - 2 * beyond / widths[..., None], coefficients, tensor=False)
        kernel = (nearest[..., None] + beyond) ** gammas[:, None, None, None] * spans * w / 2
        known = start + (kernel * past).sum(axis=(1, 3)) / special.gamma(gammas)[:, None]

        weights, u = width ** gammas[:, None, None] * own, u[:, -1:].repeat(degree, axis=1)
        now = functools.partial(rates, left + width / 2) if is_timed else rates
        for _ in range(100):  # Newton
            r = now(u)
            slopes = np.array([now(u + 1e-9 * e[:, None]) - r for e in np.eye(len(u))]) / 1e-9
            matrix = np.einsum("aij,baj->aibj", weights[:, :-1], slopes).reshape(u.size, -1)
            residual = known[:, :-1] + np.einsum("aij,aj->ai", weights[:, :-1], r) - u
            update = np.linalg.solve(np.eye(u.size) - matrix, residual.ravel()).reshape(u.shape)
            u = u + update
            if abs(update).max() < 1e-12:
                break
        series.append(now(u) @ to_series.T)
    return (u @ to_series.T).sum(axis=1)


def cosine(z):
    return z / (z**2 + 1)


def weights(gamma, n, order):
    """b_0..b_n, as the product of the binomial series and mpmath's series of the other factor."""
    with mp.workdps(60):
        g = mp.mpf(gamma)
        p = [
            mp.fsum(mp.binomial(j, i) * (-1) ** i / (j + 1) for j in range(order))
            for i in range(order)
        ]
        companion = mp.matrix(np.eye(order - 1, k=-1).tolist()) if order > 1 else None
        for i in range(order - 1):
            companion[i, order - 2] = -p[i] / p[-1]
        roots = mp.eig(companion)[0] if order > 1 else []
        binomial = [mp.mpf(1)]
        for j in range(1, n + 1):
            binomial.append(binomial[-1] * (j - 1 - g) / j)
        series = [p[0] ** g * b for b in binomial]
        for root in roots:
            factor = [b / root**j for j, b in enumerate(binomial)]
            series = [mp.fdot(series[: j + 1], factor[j::-1]) for j in range(n + 1)]
        return np.array([float(mp.re(b)) for b in series])


def matrix_of(operator):
    size = math.prod(operator.shape)
    return operator.apply(np.eye(size).reshape(size, *operator.shape)).reshape(size, size).T


def contour_solution(matrix, gamma, sigma, initial, t, source=None):
    """The inverse Laplace transform of ((z + σ)^γ + A)^{-1} ((z + σ)^{γ-1} G0 + source(z)).

    The contour is a parabola, wide enough to leave every cut z = -σ - r on its left.
    """
    width = 4 + 2 * abs(np.imag(sigma)).max()
    spacing = 0.25 / width
    u = spacing * np.arange(-int(7 / spacing), int(7 / spacing) + 1)
    z = 2 + abs(np.minimum(np.real(sigma), 0)).max() + 1j * width * u - u**2
    total = 0
    for point, slope in zip(z, 1j * width - 2 * u, strict=True):
        shifted = point + sigma
        right = shifted ** (gamma - 1) * initial + (source(point) if source else 0)
        solved = np.linalg.solve(np.diag(shifted**gamma) + matrix, right)
        total = total + np.exp(point * t) * slope * solved
    return total * spacing / (2j * np.pi)


def example_c(alpha):
    """At x = -0.5, 0 and 0.5, and t = 1. The terms fade out, so that the sum has no ripple."""
    k = np.arange(1, 2**15) * np.pi / 2
    initial = np.pi * special.j1(k) / k * np.sin(k)
    source = (1 + np.cos(k) - 2 * np.cos(2 * k)) / k

    def modes(z):
        """Without the poles of the cosine's transform, which the contour could miss."""
        power = (z + 0.5) ** 0.3
        waves = sum(source / ((p + 0.5) ** 0.3 + k**alpha) / (z - p) / 2 for p in (1j, -1j))
        return (power / (z + 0.5) * initial + z / (z * z + 1) * source) / (power + k**alpha) - waves

    waves = (np.exp(1j) * source / ((1j + 0.5) ** 0.3 + k**alpha)).real
    terms = (talbot(modes, 1).real + waves) * special.erfc(12 * (k / k[-1] - 0.5)) / 2
    return np.sin(np.outer([0.5, 1, 1.5], k)) @ terms


def lamperti(y, index):
    """The CDF of the share of time spent on one side."""
    left, right = y**index, (1 - y) ** index
    skew = (left - right) / (left + right) * np.tan(np.pi * index / 2)
    return 0.5 + np.arctan(skew) / (np.pi * index)


def last_rate(errors):
    return math.log2(errors[-2] / errors[-1])


def run_python(code, **options):
    """The output of a new interpreter, which must succeed."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout

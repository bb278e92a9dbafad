"""Independent answers. Nothing here uses fastfk's numerics."""

import math
import subprocess
import sys
import textwrap

import mpmath as mp
import numpy as np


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


def talbot(transform, t):
    """The inverse Laplace transform in doubles, to about 1e-13, if it is singular only near z ≤ 0.

    The contour is that of Trefethen, Weideman and Schmelzer, BIT 46 (2006).
    """
    count = 28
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

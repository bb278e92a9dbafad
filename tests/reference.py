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

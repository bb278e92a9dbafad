"""The problems that the benchmarks solve."""

import subprocess
import sys
import textwrap

import mpmath as mp
import numpy as np

import fastfk as fk


def standard(steps, nodes, history, workers=1, **changes):
    """A whole solve with BDF6, σ > 0, initial data and a separable source, as a callable."""
    data = {"sigma": 0.5, "initial": 1, "source": fk.Separable(np.cos, lambda *x: 1.0 + (x[0] > 0))}
    problem = fk.Problem(fk.SpectralLaplacian(1.7, nodes), 0.3, **data | changes)
    options = {
        "order": 6,
        "history": history,
        "workers": workers,
        "progress": False,
        "compress": False,
    }
    return lambda: fk.solve(problem, 1, steps, **options)


def large_grid(steps, nodes, compress=True):
    """A problem like example (c), with default workers and history."""
    source = fk.Separable(np.cos, lambda *x: 1.0 + (x[0] > 0))
    data = {"sigma": 0.5, "initial": lambda *x: np.sqrt(1 - x[0] ** 2), "source": source}
    problem = fk.Problem(fk.SpectralLaplacian(1.7, nodes), 0.3, **data)
    return lambda: fk.solve(problem, 1, steps, order=6, compress=compress, progress=False)


def brusselator(t, u):
    x, y = u
    return [1 - 4 * x + x**2 * y, 3 * x - x**2 * y]


BRUSSELATOR = fk.System([0.8, 0.7], initial=[1.2, 2.8], reaction=brusselator)
RICCATI = fk.Problem(fk.DiagonalOperator(0), 0.5, reaction=lambda t, u: 1 - u**2)


def allen_cahn(nodes, boundary):
    operator = fk.SpectralLaplacian(2, nodes, domain=(0, 6), boundary=boundary, diffusivity=0.01)
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, operator.shape)
    return fk.Problem(operator, 0.7, initial=noise, reaction=lambda t, u, *x: u - u**3)


def relaxation(gamma, eigenvalues, steps, history="auto"):
    """u(1) for D^γ u = -λu with u(0) = 1."""
    problem = fk.Problem(fk.DiagonalOperator(eigenvalues), gamma, initial=1)
    options = {"order": 6, "history": history, "workers": 1, "progress": False, "compress": False}
    return fk.solve(problem, 1, steps, **options).u[0]


def true_relaxation(gamma, eigenvalues):
    def value(eigenvalue):
        g = mp.mpf(gamma)
        return mp.invertlaplace(lambda z: z ** (g - 1) / (z**g + eigenvalue), 1, method="talbot")

    with mp.workdps(30):
        return np.array([float(value(float(x))) for x in eigenvalues])


def in_new_process(code, environment=None):
    """The last line that the code prints, as a number."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    result = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=environment)
    return float(result.stdout.split()[-1])

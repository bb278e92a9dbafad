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


def relaxation(gamma, eigenvalues, steps, history="auto"):
    """u(1) for D^γ u = -λu with u(0) = 1."""
    problem = fk.Problem(fk.DiagonalOperator(eigenvalues), gamma, initial=1)
    return fk.solve(problem, 1, steps, order=6, history=history, workers=1, progress=False).u[0]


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

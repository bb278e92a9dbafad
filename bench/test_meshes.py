"""A large finite-element mesh: what a step costs beside its sparse solve, and the memory."""

import time

import numpy as np
import psutil
import pytest

import fastfk as fk
from fastfk.operators.linalg.factors import Factoriser

skfem = pytest.importorskip("skfem")
resource = pytest.importorskip("resource")

STEPS = 200


def plate_with_a_hole(cells):
    """The matrices of -∇·(k∇u) with a varying k and Dirichlet edges, and the nodes."""
    ticks = np.linspace(-1, 1, cells + 1)
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    mesh = mesh.remove_elements(mesh.elements_satisfying(lambda x: np.hypot(*x) < 0.3))
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    inner = basis.complement_dofs(basis.get_dofs())
    forms = (
        lambda u, v, w: (2 + np.sin(3 * w.x[0]) * w.x[1]) * (u.grad * v.grad).sum(axis=0),
        lambda u, v, w: u * v,
    )
    matrices = [skfem.BilinearForm(form).assemble(basis)[inner][:, inner] for form in forms]
    return *matrices, basis.doflocs[:, inner]


class Timed:
    """SuperLU's factors, with a stopwatch. The baseline then shares the run's load and caches."""

    def __init__(self, factors, seconds):
        self._factors, self._seconds = factors, seconds

    def solve(self, right):
        started = time.perf_counter()
        result = self._factors.solve(right)
        self._seconds.append(time.perf_counter() - started)
        return result


def test_a_quarter_of_a_million_unknowns(measure, monkeypatch):
    stiffness, mass, (x, y) = plate_with_a_hole(12 if measure.tiny else 522)
    problem = fk.Problem(fk.SparseOperator(stiffness, mass), 0.6, initial=np.cos(x * y))
    fk.solve(fk.Problem(fk.SparseOperator([[1.0]]), 0.6), 1.0, STEPS)  # compiles
    factorise, solves, factorised = Factoriser.factorise, [], []

    def timed_factorise(factoriser, matrix):
        factors = factorise(factoriser, matrix)
        factorised.append(time.perf_counter())
        return Timed(factors, solves)

    monkeypatch.setattr(Factoriser, "factorise", timed_factorise)
    solution = measure.once(lambda: fk.solve(problem, 1.0, STEPS, compress=False))
    marching = time.perf_counter() - factorised[0]
    assert (len(factorised), len(solves)) == (1, STEPS)
    measure.note("unknowns", len(x))
    measure.note("seconds", solution.stats.seconds)
    measure.note("ms a solve", 1e3 * sum(solves) / STEPS)
    for name in ("unknowns", "seconds", "ms a solve"):
        measure.target(name)
    measure.figure("× its sparse solve", marching / sum(solves), at_most=1.5)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)
    measure.figure("MB, with the assembly", peak / 1e6, at_most=3000)

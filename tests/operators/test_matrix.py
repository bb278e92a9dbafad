"""MatrixOperator where the eigenvalues span more than double precision."""

import contextlib
import math

import mpmath as mp
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse
from skfem.models import poisson

import fastfk as fk
import reference

GRADED = np.linspace(0, 1, 201) ** 4


def assemble(x, element=skfem.ElementLineP1, fixed=()):
    """Dense stiffness and mass in the order of x, without the nodes where x is in `fixed`."""
    is_plane = element is skfem.ElementTriP1
    basis = skfem.Basis(
        skfem.MeshTri.init_tensor(x, x) if is_plane else skfem.MeshLine(x), element()
    )
    order = np.lexsort(basis.doflocs[::-1])
    free = order[~np.isin(basis.doflocs[0, order], fixed)]
    forms = poisson.laplace, poisson.mass
    return [form.assemble(basis).toarray()[np.ix_(free, free)] for form in forms]


def graph(weights):
    """The Laplacian of a path with these weights."""
    differences = np.diff(np.eye(len(weights) + 1), axis=0)
    return differences.T @ np.diag(weights) @ differences


def eliminate(stiffness, mass, shift, u):
    """(K + shift M)⁻¹ M u and the number of eigenvalues below -shift, in 80 digits.

    Rows of K that sum to zero within rounding are made to do so exactly, as their assembly meant.
    """
    with mp.workdps(80):
        rows, right = [], []
        for i, (k, m) in enumerate(zip(stiffness, mass, strict=True)):
            columns = np.flatnonzero((k != 0) | (m != 0))
            rows.append({j: mp.mpf(k[j]) + mp.mpf(shift) * m[j] for j in columns})
            right.append(mp.fdot(m[columns], u[columns]))
            if abs(math.fsum(k)) < 1e-15 * abs(k).sum():
                rows[i][i] -= mp.fsum(k[columns])
        for i, row in enumerate(rows):
            later = [j for j in row if j > i]
            for j in later:
                factor = row[j] / row[i]
                right[j] -= factor * right[i]
                for k in later:
                    rows[j][k] = rows[j].get(k, 0) - factor * row[k]
        for i, row in reversed(list(enumerate(rows))):
            right[i] = (right[i] - mp.fsum(row[j] * right[j] for j in row if j > i)) / row[i]
        return np.array(right, float), sum(row[i] < 0 for i, row in enumerate(rows))


def lumped(stiffness, mass):
    return stiffness, np.diag(mass.sum(axis=1))


def with_penalty(size, *constraint):
    """A uniform Dirichlet mesh, with a penalty on the combination (nodes, coefficients)."""
    stiffness, mass = assemble(np.linspace(0, 1, 61), fixed=(0, 1))
    nodes, coefficients = constraint
    stiffness[np.ix_(nodes, nodes)] += size * np.outer(coefficients, coefficients)
    return stiffness, mass


# Each gives the matrices and the number of zero eigenvalues.
CASES = {
    "dirichlet": lambda: (*assemble(GRADED, fixed=(0, 1)), 0),
    "sixty decades": lambda: (*assemble(np.geomspace(1e-30, 1, 90), fixed=(1e-30, 1)), 0),
    "neumann": lambda: (*assemble(GRADED), 1),
    "free at the fine end": lambda: (*assemble(GRADED, fixed=(1,)), 0),
    "quadratic": lambda: (*assemble(GRADED[::4], skfem.ElementLineP2, fixed=(0, 1)), 0),
    "quadratic neumann": lambda: (*assemble(GRADED[::4], skfem.ElementLineP2), 1),
    "plane": lambda: (*assemble(np.linspace(0, 1, 8) ** 9, skfem.ElementTriP1, fixed=(0,)), 0),
    "plane neumann": lambda: (*assemble(np.linspace(0, 1, 8) ** 9, skfem.ElementTriP1), 1),
    "lumped": lambda: (*lumped(*assemble(GRADED[::2])), 1),
    "no mass": lambda: (assemble(GRADED[::2] ** 2, fixed=(0, 1))[0], None, 0),
    "nanometres": lambda: (*np.multiply(assemble(1e-9 * GRADED[::2]), [[[1e-30]], [[1e30]]]), 1),
    "disconnected": lambda: (graph([1e20, 3e20, 0, 0, 1e-20, 7e-20, 0, 0.1, 0.7]), None, 4),
    "weak links": lambda: (graph([0.1, 0.7, 1e-20, 0.3, 1, 1e-12, 1, 2]), None, 1),
    "still region": lambda: (graph([0] * 5 + [0.3] * 5), assemble(np.arange(11.0))[1], 6),
    "penalty on a node": lambda: (*with_penalty(1e200, [20], [1]), 0),
    "mild tie": lambda: (*with_penalty(1e10, [20, 40], [1, -1]), 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_scale_matches_mpmath(name):
    stiffness, mass, zeros = CASES[name]()
    operator = fk.MatrixOperator(stiffness, mass)
    values, n = operator.eigenvalues, len(stiffness)
    mass = np.eye(n) if mass is None else mass
    u = np.random.default_rng(0).uniform(1, 2, n)
    assert_array_equal(values[:zeros], 0)
    for index in (zeros, zeros + 1, (zeros + n) // 2, n - 1):
        below, above = (
            eliminate(stiffness, mass, -values[index] * factor, u)[1]
            for factor in (1 - 2e-12, 1 + 2e-12)
        )
        assert below <= index < above
        shift = values[index]
        resolved = operator.from_modes(operator.to_modes(u) / (values + shift))
        expected, _ = eliminate(stiffness, mass, shift, u)
        assert_allclose(resolved, expected, rtol=0, atol=2e-12 * expected.max())


@pytest.mark.parametrize("alpha", [2, 0.3])
@pytest.mark.parametrize(("wave", "fixed"), [(np.sin, (0, 1)), (np.cos, ())])
def test_a_graded_mesh_decays_as_the_interval_does(wave, fixed, alpha):
    operator = fk.MatrixOperator(*map(sparse.csr_array, assemble(GRADED, fixed=fixed)), alpha=alpha)
    mode = wave(np.pi * GRADED[~np.isin(GRADED, fixed)])
    u = fk.exact(fk.Problem(operator, 0.5, initial=mode), 1).u[0]
    assert_allclose(u, reference.relaxation(0.5, np.pi**alpha) * mode, rtol=0, atol=1e-4)


def test_null_spaces_that_are_not_constant():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(150, 40))
    values = fk.MatrixOperator(factor @ factor.T).eigenvalues
    assert_array_equal(values[:110], 0)
    assert_allclose(values[110:], linalg.svdvals(factor)[::-1] ** 2, rtol=1e-13)

    stiffness, mass = assemble(GRADED[::10])
    units = np.outer(*[10 ** rng.uniform(-20, 20, 21)] * 2)
    rescaled = fk.MatrixOperator(units * stiffness, units * mass)
    assert_allclose(rescaled.eigenvalues, fk.MatrixOperator(stiffness, mass).eigenvalues, rtol=1e-9)
    assert_array_equal(fk.MatrixOperator(np.zeros((3, 3))).eigenvalues, 0)


@pytest.mark.parametrize(
    "constraint", [([20, 40], [1, -1]), ([0, 30], [1, -1]), ([20, 21, 22], [1, -2, 1])]
)
def test_a_penalty_of_any_size_is_right_or_refused(constraint):
    stiffness, mass = with_penalty(0, *constraint)
    nodes, coefficients = constraint
    free = linalg.null_space([coefficients @ np.eye(59)[nodes]])
    expected = linalg.eigvalsh(free.T @ stiffness @ free, free.T @ mass @ free)[:3]
    accepted = []
    for power in (*range(9, 24), 30, 33, 40, 200):
        with contextlib.suppress(fk.InputError):
            operator = fk.MatrixOperator(*with_penalty(1.1 * 10.0**power, *constraint))
            assert_allclose(operator.eigenvalues[:3], expected, rtol=1e-6)
            accepted.append(power)
    assert accepted[:2] == [9, 10]


def test_a_small_shift_is_not_taken_for_zero():
    operator = fk.MatrixOperator(graph(np.ones(20)) + 2.0**-40 * np.eye(21))
    assert operator.eigenvalues[0] == pytest.approx(2.0**-40, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        (lambda: with_penalty(1e20, [0, 58], [1, -1]), "^stiffness .* rounding hides"),
        (lambda: with_penalty(1e14, range(59), np.ones(59)), "^stiffness .* rounding hides"),
        (lambda: assemble(GRADED**2), "^stiffness .* rounding hides"),
        (lambda: ([[1e30, 1, 0], [1, 1, 2], [0, 2, 1]],), "^stiffness must be positive semi"),
        (lambda: ([[1e30, 0, 0], [0, 2, 1], [0, 0, 2]],), "^stiffness must be symmetric"),
        (lambda: (np.eye(2), [[1, 1], [1, 1 + 1e-14]]), "^mass is singular"),
        (lambda: ([[1e200]], [[1e-200]]), "^stiffness and mass .* overflow"),
    ],
)
def test_what_cannot_be_resolved_is_refused(matrices, message):
    with pytest.raises(fk.InputError, match=message):
        fk.MatrixOperator(*matrices())

"""SparseOperator, and a user's own resolvent operator."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import skfem
from scipy import sparse
from skfem.models import poisson

import fastfk as fk
from fastfk.operators import factors
from fastfk.runtime import memory
from reference import talbot

SKEWED = np.array([[3.0, -2, 0], [-0.5, 2, -1], [0.3, -0.2, 1]])


class Minimal:
    """The least that the protocol allows. It spoils its arguments, and counts its factors."""

    shape, grid = (3,), (np.arange(3.0),)

    def __init__(self):
        self.shifts, self.alive, self.most_alive = [], weakref.WeakSet(), 0

    def apply(self, u):
        assert (u.shape, u.dtype) == (self.shape, float)
        u[:] = SKEWED @ u
        return u

    def resolvent(self, shift):
        def solve(b):
            assert (b.shape, b.dtype) == (self.shape, float)
            b[:] = np.linalg.solve(shift * np.eye(3) + SKEWED, b)
            return b

        self.shifts.append(shift)
        self.alive.add(solve)
        self.most_alive = max(self.most_alive, len(self.alive))
        return solve


def disc(refinements):
    basis = skfem.Basis(skfem.MeshTri.init_circle(refinements), skfem.ElementTriP1())
    inner = basis.complement_dofs(basis.get_dofs())
    varying = skfem.BilinearForm(lambda u, v, w: (2 + w.x[0]) * (u.grad * v.grad).sum(axis=0))
    matrices = (form.assemble(basis)[inner][:, inner] for form in (varying, poisson.mass))
    return *matrices, basis.doflocs[0, inner]


def inverted(matrix, gamma, sigma, initial):
    def transform(z):
        tempered = z + sigma * np.ones(len(matrix))
        return np.linalg.solve(np.diag(tempered**gamma) + matrix, tempered ** (gamma - 1) * initial)

    return talbot(transform, 1.0)


@pytest.mark.parametrize("case", ["plain", "sigma", "source", "reaction", "stiff reaction"])
def test_a_small_mesh_equals_matrix_operator(case):
    stiffness, mass, x = disc(2 if "reaction" in case else 3)
    data = {
        "plain": {},
        "sigma": {"sigma": 1 + 2j * x},
        "source": {"source": fk.Separable(lambda t: t < 0.4, x), "sigma": 0.5},
        "reaction": {"reaction": lambda t, u: u * (1 - u)},
        "stiff reaction": {"reaction": lambda t, u: 1e3 * (x - u**3 - u)},
    }[case]
    ours, theirs = (
        fk.solve(fk.Problem(kind(stiffness, mass), 0.6, initial=np.cos(x), **data), 1, 100,
                 t_eval=[0.01, 0.41, 1]).u
        for kind in (fk.SparseOperator, fk.MatrixOperator)
    )  # fmt: skip
    assert abs(ours - theirs).max() < 1e-11


def test_a_system_mixes_both_kinds_of_operator():
    stiffness, mass, x = disc(2)
    dense = fk.MatrixOperator(stiffness, mass)
    ours, theirs = (
        fk.solve(
            fk.System([0.5, 0.8, 1], initial=[x, 1, 0], operator=[first, dense, None],
                      reaction=lambda t, u: [u[1], -u[0] * u[1], u[0]]), 1, 128,
        ).u
        for first in (fk.SparseOperator(stiffness, mass), dense)
    )  # fmt: skip
    assert abs(ours - theirs).max() < 1e-10


@pytest.mark.parametrize("sigma", [0, np.array([1j, 0.5, -0.3j])])
def test_matrices_that_are_not_symmetric_meet_tol(sigma):
    mass, initial = np.array([[2, 0.5, 0], [0, 1, 0.2], [0.1, 0, 1]]), np.array([1, 2j, -1])
    truth = inverted(SKEWED, 0.7, sigma, initial)
    for operator in (pickle.loads(pickle.dumps(fk.SparseOperator(mass @ SKEWED, mass))), Minimal()):
        solution = fk.solve(fk.Problem(operator, 0.7, sigma=sigma, initial=initial), 1, tol=1e-10)
        assert abs(solution.u[-1] - truth).max() < 1e-10


def test_a_minimal_operator_serves_functional():
    potential = np.array([0, 1, 0.5])
    own, built_in = (
        fk.Functional(a, 0.7, potential) for a in (Minimal(), fk.SparseOperator(SKEWED))
    )
    assert (
        abs(own.transform(1 + 1j, 1) - inverted(SKEWED, 0.7, (1 + 1j) * potential, 1)).max() < 1e-10
    )
    assert own.cdf(0.49, 1, start=1) == pytest.approx(built_in.cdf(0.49, 1, start=1), abs=1e-8)


def test_each_step_size_is_factorised_once_and_then_let_go():
    operator = Minimal()
    gc.disable()
    try:
        fk.solve(fk.Problem(operator, 0.5, initial=1), 1, 200)
        assert len(operator.shifts) == 1
        operator.shifts.clear()
        fk.solve(fk.Problem(operator, 0.5, initial=1, reaction=lambda t, u, x: -(u**2)), 1, 64)
    finally:
        gc.enable()
    assert len(set(operator.shifts)) == len(operator.shifts) > 5
    assert operator.most_alive == 1


def test_a_large_mass_is_not_factorised_unless_it_must_be(monkeypatch):
    monkeypatch.setattr("fastfk.operators.sparse._FEW_ROWS", 10)
    stiffness, mass, x = disc(3)
    hard = mass + 1e3 * sparse.random_array(mass.shape, density=0.1, random_state=0)
    operator = fk.SparseOperator(stiffness, hard)
    assert abs(hard @ operator.apply(x) - stiffness @ x).max() < 1e-9
    assert pickle.loads(pickle.dumps(operator)).shape == operator.shape
    monkeypatch.setattr(factors, "factorise", None)
    assert abs(mass @ fk.SparseOperator(stiffness, mass).apply(x) - stiffness @ x).max() < 1e-13


def test_the_factors_are_counted_beforehand_and_refused_if_too_large(monkeypatch):
    stiffness, mass, _ = disc(5)
    found = factors.factorise(stiffness + mass)
    entries = found.L.nnz + found.U.nnz
    assert 12 * entries < factors.factor_bytes(stiffness + mass) < 40 * entries
    problem = fk.Problem(fk.SparseOperator(stiffness, mass), 0.5)
    monkeypatch.setattr(memory, "fits", lambda size, share=1: size < 12 * entries)
    with pytest.raises(MemoryError, match=r"factorising stiffness .* coarser mesh"):
        problem.operator.resolvent(1.0)


def test_results_plot_and_save(tmp_path, figures):
    solution = fk.solve(fk.Problem(fk.SparseOperator(SKEWED), 0.5, initial=1), 1, 40, t_eval="all")
    solution.save(tmp_path / "mesh.npz")
    assert np.array_equal(fk.load(tmp_path / "mesh.npz").u, solution.u)
    assert solution.plot().has_data()


def broken(**members):
    return fk.solve(fk.Problem(type("Broken", (Minimal,), members)(), 0.5, initial=1), 1, 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fk.SparseOperator(np.ones((2, 3))), "stiffness must be a square"),
        (lambda: fk.SparseOperator(sparse.eye_array(2) * 1j), "stiffness must be real"),
        (lambda: fk.SparseOperator([[np.nan]]), "stiffness contains NaN"),
        (lambda: fk.SparseOperator(-SKEWED), "not of Δ"),
        (lambda: fk.SparseOperator(SKEWED, np.eye(2)), "mass must have shape"),
        (lambda: fk.SparseOperator(SKEWED, np.ones((3, 3))), "mass is singular"),
        (lambda: fk.SparseOperator(SKEWED, np.diag([1, 0, 1])), "mass is singular"),
        (lambda: fk.SparseOperator(SKEWED).resolvent(0), "shift must be positive"),
        (lambda: fk.exact(fk.Problem(fk.SparseOperator(SKEWED), 0.5), 1), "not diagonalised"),
        (lambda: fk.MatrixOperator(SKEWED), "SparseOperator"),
        (lambda: fk.MatrixOperator(sparse.eye_array(9000)), "SparseOperator"),
        (lambda: broken(shape=3), "operator.shape must be a tuple"),
        (lambda: broken(resolvent=lambda _, shift: SKEWED), "must return a function"),
        (lambda: broken(apply=lambda _, u: u[:2]), r"operator.apply must return .* \(3,\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fk.InputError, match=message):
        call()


@pytest.mark.parametrize("kind", [fk.SparseOperator, fk.MatrixOperator])
@pytest.mark.parametrize("mass", [[1, 4], sparse.csr_matrix([[1, 0], [1, 3]]).sum(axis=1)])
def test_a_lumped_mass_may_be_a_vector(kind, mass):
    assert abs(kind([[2, -1], [-1, 2]], mass).apply([1, 0]) - [2, -0.25]).max() < 1e-14


@pytest.mark.parametrize(
    ("x", "t_end"), [(np.linspace(0, 1, 1000), 1e4), (np.linspace(0, 1, 300) ** 3, 10)]
)
def test_an_insulated_rod_keeps_its_heat(x, t_end):
    slopes = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(x) - 1, len(x)))
    stiffness = slopes.T @ sparse.diags_array(1 / np.diff(x)) @ slopes
    mass = abs(slopes).T @ np.diff(x) / 2
    problem = fk.Problem(fk.SparseOperator(stiffness, mass), 0.6, initial=1 + x)
    solution = fk.solve(problem, t_end, tol=1e-8)
    assert abs(mass @ solution.u[-1] - 1.5) <= solution.error_estimate <= 1e-8

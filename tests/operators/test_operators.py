import functools
import math

import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from skfem.models import poisson

import fastfk as fk
import known_values as known
import reference

KINDS = [
    ("dirichlet", "fourier"),
    ("neumann", "fourier"),
    ("periodic", "fourier"),
    ("dirichlet", "chebyshev"),
]
DOMAIN = [(0, 2), (-1, 2), (1, 2)]


def eigenfunction(boundary, dimensions):
    """A function of the coordinates, its eigenvalue for -Δ, and its integral after adding 1."""
    wave = {"dirichlet": np.sin, "neumann": np.cos, "periodic": lambda x: np.sin(x + 1)}[boundary]
    turns = 2 if boundary == "periodic" else 1
    numbers = [turns * np.pi / (right - left) for left, right in DOMAIN[:dimensions]]

    def function(*coordinates):
        axes = zip(numbers, coordinates, DOMAIN, strict=False)
        return math.prod(wave(k * (x - left)) for k, x, (left, _) in axes)

    integral = math.prod(2 / k for k in numbers) if boundary == "dirichlet" else 0
    return function, sum(k**2 for k in numbers), integral


def box(boundary, basis, dimensions, alpha=1.4):
    n = (17, 16, 15) if basis == "chebyshev" else (7, 6, 5)
    options = {"boundary": boundary, "basis": basis, "diffusivity": 0.3}
    return fk.SpectralLaplacian(alpha, n[:dimensions], domain=DOMAIN[:dimensions], **options)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
@pytest.mark.parametrize(("boundary", "basis"), KINDS)
def test_eigenfunctions_decay_by_the_mittag_leffler_function(boundary, basis, dimensions):
    function, eigenvalue, _ = eigenfunction(boundary, dimensions)
    operator = box(boundary, basis, dimensions)
    times = [0.31415, 0.77777, 1.0]
    problem = fk.Problem(operator, 0.6, sigma=0.7, initial=function)
    solution = fk.solve(problem, 1, 1500, order=6, t_eval=times)
    for t, u in zip(times, solution.u, strict=True):
        decay = reference.relaxation(0.6, 0.3 * eigenvalue**0.7, t, sigma=0.7)
        assert_allclose(u, decay * function(*operator.grid), rtol=0, atol=1e-12)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
@pytest.mark.parametrize(("boundary", "basis"), KINDS)
def test_evaluate_and_integrate(boundary, basis, dimensions):
    function, _, integral = eigenfunction(boundary, dimensions)
    operator = box(boundary, basis, dimensions)
    u = np.multiply.outer([1, 2j], function(*operator.grid))
    points = np.ix_(*(np.linspace(*ends, 4 + i) for i, ends in enumerate(DOMAIN[:dimensions])))
    expected = np.multiply.outer([1, 2j], function(*points))
    assert_allclose(operator.evaluate(u, *points), expected, rtol=0, atol=1e-12)
    assert_allclose(operator.integrate(u), [integral, 2j * integral], rtol=0, atol=1e-12)


OPERATORS = {
    **{f"{b}-{s}-{d}d": functools.partial(box, b, s, d) for b, s in KINDS for d in (1, 2)},
    "one node": lambda: fk.SpectralLaplacian(1, 1, basis="chebyshev"),
    "many nodes": lambda: fk.SpectralLaplacian(1, (130, 70)),
    "jacobi": lambda: fk.RieszLaplacian(0.7, 12, domain=(0, 3)),
    "collocation": lambda: fk.RieszLaplacian(1.6, 11, basis="chebyshev"),
    "matrix": lambda: fk.MatrixOperator([[2, -1], [-1, 2]], [[2, 1], [1, 3]], alpha=1),
    "diagonal": lambda: fk.DiagonalOperator([[1, 2], [3, 0]]),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_transforms_are_inverse_on_complex_batches(name):
    operator = OPERATORS[name]()
    u = np.random.default_rng(0).normal(size=(2, 3, *operator.shape, 2)) @ [1, 1j]
    before = u.copy()
    modes = operator.to_modes(u)
    assert isinstance(operator, fk.Operator)
    assert_allclose(operator.from_modes(modes), u, rtol=0, atol=1e-13)
    assert_allclose(operator.to_modes(u[1, 2].real), modes[1, 2].real, rtol=0, atol=1e-13)
    assert_array_equal(u, before)
    if operator.grid and u.size < 5000:
        assert_allclose(operator.evaluate(u, *operator.grid), u, rtol=0, atol=1e-12)
    with pytest.raises(fk.InputError, match=r"^u must have a shape"):
        operator.apply(np.zeros(99))


# The reference inverts a dense matrix many times.
SMALL_OPERATORS = {name: make for name, make in OPERATORS.items() if name != "many nodes"} | {
    "dirichlet-chebyshev-2d": lambda: fk.SpectralLaplacian(1.4, (6, 5), basis="chebyshev"),
    "dirichlet-fourier-3d": lambda: fk.SpectralLaplacian(1, (3, 4, 2)),
}


@pytest.mark.parametrize("name", SMALL_OPERATORS)
def test_varying_complex_sigma_works_on_every_operator(name):
    operator = SMALL_OPERATORS[name]()
    sigma = np.random.default_rng(0).uniform(-1, 1, (*operator.shape, 2)) @ [1, 2j]
    expected = reference.contour_solution(reference.matrix_of(operator), 0.7, sigma.ravel(), 1j, 1)
    problem = fk.Problem(operator, 0.7, sigma=sigma, initial=1j)
    for history in ("fft", "exponential"):
        u = fk.solve(problem, 1, 600, order=6, history=history).u
        assert_allclose(u.ravel(), expected, rtol=0, atol=1e-12)


def test_nodes():
    def nodes(boundary):
        return fk.SpectralLaplacian(1, 4, domain=(0, 20), boundary=boundary).grid[0]

    assert_allclose(nodes("dirichlet"), [4, 8, 12, 16])
    assert_allclose(nodes("neumann"), [2.5, 7.5, 12.5, 17.5])
    assert_allclose(nodes("periodic"), [0, 5, 10, 15])
    domain = {"domain": (-0.3, 0.3)}
    for operator in (
        fk.SpectralLaplacian(1, 49, **domain),
        fk.SpectralLaplacian(1, 49, boundary="neumann", **domain),
        fk.SpectralLaplacian(1, 48, boundary="periodic", **domain),
        fk.SpectralLaplacian(1, 49, basis="chebyshev", **domain),
        fk.RieszLaplacian(1.3, 49, **domain),
    ):
        assert operator.grid[0][24] == 0
        assert np.all(np.diff(operator.grid[0]) > 0)


@pytest.mark.parametrize("domain", [(0.1, 0.7), (-0.7, 1e-3), (1e-9, 3e-9), (1e6 + 0.1, 1e6 + 0.7)])
def test_the_ends_of_any_domain_are_exact(domain):
    for operator in (
        fk.RieszLaplacian(0.1, 64, domain=domain),
        fk.SpectralLaplacian(1, 9, domain=domain, basis="chebyshev"),
    ):
        u = np.sin(np.pi * (operator.grid[0] - domain[0]) / np.ptp(domain))
        assert_array_equal(operator.evaluate(u, domain), 0)
        assert_array_equal(operator.evaluate(u, np.nextafter(domain, [-np.inf, np.inf])), 0)


def test_constants_integrate_to_the_volume():
    for boundary in ("neumann", "periodic"):
        assert box(boundary, "fourier", 2).integrate(np.ones((7, 6))) == pytest.approx(6, abs=1e-14)


def test_slow_chebyshev_modes_keep_their_digits_on_a_fine_grid():
    eigenvalues = fk.SpectralLaplacian(2, 511, basis="chebyshev").eigenvalues[:3]
    assert_allclose(eigenvalues, (np.pi / 2 * np.arange(1, 4)) ** 2, rtol=5e-14)


@pytest.mark.parametrize("n", [64, 1000])
def test_riesz_eigenvalues_match_known_values(n):
    assert_allclose(fk.RieszLaplacian(1.0, n).eigenvalues[:3], known.CAUCHY_WELL, rtol=0, atol=1e-8)
    assert fk.RieszLaplacian(1.5, n).eigenvalues[0] == pytest.approx(known.HOLTSMARK_WELL, abs=1e-8)


@pytest.mark.parametrize(
    ("alpha", "n"), [(0.1, 64), (0.5, 64), (1, 64), (1.5, 64), (2, 64), (1.2, 1000)]
)
def test_riesz_steady_state(alpha, n):
    operator = fk.RieszLaplacian(alpha, n)
    steady = operator.from_modes(operator.to_modes(np.ones(n)) / operator.eigenvalues)
    x = np.array([-1.5, -1, -0.9, 0, 0.3, 1, 7])
    exact = np.maximum(1 - x**2, 0) ** (alpha / 2) / math.gamma(1 + alpha)
    assert_allclose(operator.evaluate(steady, x), exact, rtol=0, atol=1e-4)
    area = special.beta(0.5, alpha / 2 + 1) / math.gamma(1 + alpha)
    assert operator.integrate(steady) == pytest.approx(area, abs=1e-4)
    nodal = (1 - operator.grid[0] ** 2) ** (alpha / 2) / math.gamma(1 + alpha)
    assert_allclose(steady, nodal, rtol=0, atol=1e-4)


def test_riesz_bases_agree_and_scale():
    galerkin = fk.RieszLaplacian(1.6, 64).eigenvalues[:3]
    collocation = fk.RieszLaplacian(1.6, 200, basis="chebyshev", domain=(0, 4), diffusivity=3)
    assert_allclose(collocation.eigenvalues[:3], 3 * galerkin / 2**1.6, rtol=2e-5)
    for basis in ("jacobi", "chebyshev"):
        assert fk.RieszLaplacian(2, 20, basis=basis).eigenvalues[0] == pytest.approx(np.pi**2 / 4)


def test_disc_decays_as_its_bessel_mode_at_second_order():
    root = special.jn_zeros(0, 1)[0]
    decay = reference.relaxation(0.6, root**1.5, sigma=0.5)
    errors = []
    for refinements in (2, 3, 4):
        basis = skfem.Basis(skfem.MeshTri.init_circle(refinements), skfem.ElementTriP1())
        inner = basis.complement_dofs(basis.get_dofs())
        stiffness, mass = (
            form.assemble(basis)[inner][:, inner] for form in (poisson.laplace, poisson.mass)
        )
        mode = special.j0(root * np.hypot(*basis.doflocs[:, inner]))
        problem = fk.Problem(
            fk.MatrixOperator(stiffness, mass, alpha=1.5), 0.6, sigma=0.5, initial=mode
        )
        error = fk.solve(problem, 1, 200).u[-1] - decay * mode
        errors.append(np.sqrt(error @ mass @ error))
    assert reference.last_rate(errors) == pytest.approx(2, abs=0.15)


def test_singular_neumann_matrix_keeps_constants():
    basis = skfem.Basis(skfem.MeshTri.init_circle(3), skfem.ElementTriP1())
    operator = fk.MatrixOperator(
        poisson.laplace.assemble(basis), poisson.mass.assemble(basis), alpha=0.2
    )
    assert operator.eigenvalues[0] == 0 < operator.eigenvalues[1]
    assert_allclose(fk.solve(fk.Problem(operator, 0.5, initial=1), 1, 100).u, 1, rtol=1e-12)


def test_a_users_own_operator():
    class Swap:
        shape, grid, eigenvalues = (2,), (), np.array([1, 3])

        def to_modes(self, u):
            return u[..., ::-1]

        from_modes = to_modes

    for sigma in (0.5, [0.5, 0.5 + 1e-15]):
        u = fk.solve(fk.Problem(Swap(), 0.5, sigma=sigma, initial=1), 1, 1000).u[0]
        assert_allclose(u, reference.relaxation(0.5, [3, 1], sigma=0.5), rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.SpectralLaplacian(0, 5), "^alpha"),
        (lambda: fk.SpectralLaplacian(2.1, 5), "^alpha"),
        (lambda: fk.SpectralLaplacian(1, 0), "^n "),
        (lambda: fk.SpectralLaplacian(1, 2.5), "^n "),
        (lambda: fk.SpectralLaplacian(1, (2, 2, 2, 2)), "^n "),
        (lambda: fk.SpectralLaplacian(1, (10**5,) * 3), "^n=.*memory"),
        (lambda: fk.SpectralLaplacian(1, 5000, basis="chebyshev"), "^n .*4096"),
        (lambda: fk.SpectralLaplacian(1, 5, domain=(1, 0)), "^domain"),
        (lambda: fk.SpectralLaplacian(1, 5, domain=(0, np.inf)), "^domain"),
        (lambda: fk.SpectralLaplacian(1, 5, domain=(0, 1e-200)), "^domain"),
        (lambda: fk.SpectralLaplacian(1, 5, domain=DOMAIN), "^domain"),
        (lambda: fk.SpectralLaplacian(1, 5, boundary="robin"), "^boundary.*'neumann'"),
        (lambda: fk.SpectralLaplacian(1, 5, boundary=fk.Robin(1)), "^boundary.*basis='chebyshev'"),
        (lambda: fk.SpectralLaplacian(1, 5, diffusivity=-1), "^diffusivity"),
        (lambda: fk.SpectralLaplacian(1, 5).evaluate(np.ones(5), 1.1), "^coordinates"),
        (lambda: fk.SpectralLaplacian(1, 5).evaluate(np.ones(5), 0, 0), "^coordinates"),
        (lambda: fk.RieszLaplacian(1, 5, basis="chebyshev"), "alpha > 1"),
        (lambda: fk.RieszLaplacian(1, (5, 0)), "^n "),
        (lambda: fk.DiagonalOperator([-1]), "^eigenvalues .* into a reaction"),
        (lambda: fk.DiagonalOperator([1j]), "^eigenvalues"),
        (lambda: fk.DiagonalOperator([]), "^eigenvalues"),
        (lambda: fk.MatrixOperator([[1, 1], [0, 1]]), "^stiffness must be symmetric"),
        (lambda: fk.MatrixOperator([[1, 2], [2, 1]]), "^stiffness must be positive semi"),
        (lambda: fk.MatrixOperator([1, 2]), "^stiffness must be a square"),
        (lambda: fk.MatrixOperator(np.eye(2), -np.eye(2)), "^mass must be positive"),
        (lambda: fk.MatrixOperator(np.eye(2), np.eye(3)), "^mass must have shape"),
        (lambda: fk.MatrixOperator(sparse.eye(10**5)), "^stiffness.*limit.*8192"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(fk.InputError, match=message):
        make()

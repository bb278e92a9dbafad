"""The CDF and the density beside the singular points of a law."""

import contextlib

import numpy as np
import pytest
import walks
from numpy.testing import assert_allclose
from scipy import special

import fastfk as fk
import reference
from fastfk.analysis.laws import law as law_module
from fastfk.analysis.laws.law import law


def three_nodes(gamma=1.0, potential=(0, 0.5, 1)):
    return fk.Functional(fk.MatrixOperator(walks.path(3)), gamma, potential)


@pytest.fixture
def series_only(monkeypatch):
    """As for an operator that is too large for dense solves."""
    monkeypatch.setattr(law_module, "_MOST_DENSE_NODES", 0)


def test_either_side_of_an_atom():
    cdf = three_nodes().cdf([0.5 - 1e-6, 0.5 + 1e-6, 0.5], 1, start=1)
    assert_allclose(cdf, (1 + np.exp(-2) * np.array([-1, 1, 1])) / 2, rtol=0, atol=1e-4)


def random_case(seed):
    """A killed, drifting or circling walk, and points at any distance from its levels."""
    rng = np.random.default_rng(seed)
    nodes = rng.integers(4, 8)
    rates = rng.exponential(size=(nodes, nodes)) * (1 - np.eye(nodes))
    matrix = [
        walks.generator(rates, rng.exponential(size=nodes)),
        walks.path(nodes, *rng.uniform(0.5, 8, 2)),
        walks.generator(rng.uniform(1, 20) * np.roll(np.eye(nodes), 1, axis=1)),
    ][seed % 3]
    potential = rng.normal(size=nodes) if seed % 2 else np.arange(nodes) % 3 - 0.7
    t, start = rng.uniform(0.2, 1.5), rng.integers(nodes)
    offsets = rng.choice([-1, 1], 4) * 10 ** rng.uniform([-8, -4, -2, -1], [-4, -2, -1, 0])
    a = t * (potential[[start, start, *rng.integers(nodes, size=2)]] + offsets)
    a = a[(a > t * potential.min()) & (a < t * potential.max())]
    exact = walks.sericola(matrix, potential, t, a)
    return walks.markov_walk(matrix, potential, t, start), a, [part[:, start] for part in exact]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_graphs_agree_with_sericola(seed):
    walk, a, (cdf, pdf) = random_case(seed)
    assert_allclose(law(walk, a, 1e-6, density=False), cdf, rtol=0, atol=1e-6)
    unit = max(pdf[0], 1 / (walk.t * np.ptp(walk.potential)))
    assert_allclose(law(walk, a[:1], 1e-3, density=True), pdf[0], rtol=0, atol=1e-3 * unit)


@pytest.mark.slow
def test_the_series_alone_is_right_or_refuses(series_only):
    errors = []
    for seed in range(24):
        walk, a, (cdf, _) = random_case(seed)
        for point, exact in zip(a, cdf, strict=True):
            with contextlib.suppress(fk.ConvergenceError):
                errors.append(law(walk, np.array([point]), 1e-3, density=False)[0] - exact)
    assert len(errors) >= 40
    assert np.abs(errors).max() <= 1e-3


@pytest.mark.parametrize(
    ("matrix", "potential"),
    [(walks.path(3), [0, 0.5, 1]), (walks.path(2, 1e9, 1e9), [0, 1])],
    ids=["atom", "narrow peak between levels"],
)
def test_the_series_notices_a_symmetric_jump(series_only, matrix, potential):
    walk = walks.markov_walk(matrix, np.array(potential, float), 1, 1)
    with pytest.raises(fk.ConvergenceError, match=r"^tol=0.001 is out of reach at a=0.500001"):
        law(walk, np.array([0.500001]), 1e-3, density=False)


def test_the_series_notices_a_weak_atom_in_a_narrow_law(series_only):
    matrix, potential = walks.path(11, 3, 3), np.arange(11.0)
    a = np.array([5 + 1e-6])
    exact = walks.sericola(matrix, potential, 1, a)[0][0, 5]
    assert exact - 0.5 > 1e-3
    with pytest.raises(fk.ConvergenceError):
        law(walks.markov_walk(matrix, potential, 1, 5), a, 1e-3, density=False)


def test_the_series_resolves_a_weak_kink_away_from_the_start(series_only):
    matrix, potential, a = walks.path(7, 2, 2), np.arange(7.0), np.array([1 + 1e-6])
    cdf = law(walks.markov_walk(matrix, potential, 1, 0), a, 1e-3, density=False)
    assert_allclose(cdf, walks.sericola(matrix, potential, 1, a)[0][:, 0], rtol=0, atol=1e-3)


def test_dense_solves_take_over_where_the_series_fails():
    rate, a = 1e8, 0.5 + np.array([-1e-4, 2e-5])
    walk = walks.markov_walk(walks.path(2, rate, rate), np.array([0.0, 1.0]), 1, 0)
    normal = special.ndtr((a - 0.5) * 2 * np.sqrt(rate))
    assert_allclose(law(walk, a, 1e-3, density=False), normal, rtol=0, atol=1e-3)


@pytest.mark.parametrize("gamma", [0.3, 0.8])
def test_cusps_match_a_simulated_walk(gamma):
    """The walk is killed at one end, and starts on a level set of two nodes."""
    matrix = walks.path(5) + np.diag([0.5, 0, 0, 0, 0])
    potential, t, walkers = np.array([-1, 0.3, 0.3, 1, 2]), 1.3, 400_000
    a = t * np.array([-1 + 1e-3, 0.3 - 1e-3, 0.3 - 1e-9, 0.3 + 1e-9, 0.3 + 1e-3, 1 - 1e-6])
    areas = walks.simulate(matrix, gamma, potential, t, 2, walkers)
    cdf = fk.Functional(fk.MatrixOperator(matrix), gamma, potential).cdf(a, t, start=2)
    simulated = (areas <= a[:, None]).mean(axis=1)
    assert np.all(abs(cdf - simulated) < 4 * np.sqrt(cdf * (1 - cdf) / walkers))


def test_two_states_that_swap_fast_follow_lamperti_up_to_the_ends():
    gamma, y = 0.4, np.array([1e-9, 1e-3, 1 - 1e-6])
    functional = fk.Functional(fk.MatrixOperator(1e9 * walks.path(2)), gamma, [0, 1])
    exact = reference.lamperti(y, gamma)
    assert_allclose(functional.cdf(y, 1, start=0, tol=1e-5), exact, rtol=0, atol=1e-5)
    step = 1e-3 * y * (1 - y)
    slope = (reference.lamperti(y + step, gamma) - reference.lamperti(y - step, gamma)) / (2 * step)
    assert_allclose(functional.pdf(y, 1, start=0), slope, rtol=1e-3)


def test_a_staircase_on_a_grid_from_between_nodes():
    box = fk.SpectralLaplacian(1.2, 32, domain=(-2, 2), boundary="neumann")
    functional = fk.Functional(box, 1, lambda x: 1.0 * (x > -0.5) + 2.0 * (x > 0.7))
    a, units = 0.5 * (1 + np.array([-1e-7, 1e-7, 1e-2])), np.eye(32)
    cdf, _ = walks.sericola(box.apply(units).T, functional.potential, 0.5, a)
    assert_allclose(functional.cdf(a, 0.5, start=0.1), box.evaluate(cdf, 0.1), rtol=0, atol=1e-4)


@pytest.mark.slow
def test_the_density_on_a_level_is_its_limit_or_is_refused():
    _, limit = walks.sericola(walks.path(3), np.array([0, 0.5, 1]), 1, np.array([0.5]))
    assert_allclose(three_nodes().pdf(0.5, 1, start=1), limit[0, 1], rtol=1e-3)
    for functional, a in ((three_nodes(0.9), 0.5), (three_nodes(1, [0, 0.3, 1]), 0.3)):
        with pytest.raises(fk.ConvergenceError, match=f"singular at {a}"):
            functional.pdf(a, 1, start=1)


def test_a_smooth_potential_needs_few_transforms(series_only):
    x = np.linspace(-6, 6, 65)
    walk = walks.markov_walk(walks.path(65) / (x[1] - x[0]) ** 2, x, 1, 32)
    asked = []

    def transforms(potential, p, tols):
        asked.extend(p)
        return walk.transforms(potential, p, tols)

    a = np.linspace(-2, 2, 9)
    cdf = law(walk._replace(transforms=transforms), a, 1e-4, density=False)
    assert_allclose(cdf, special.ndtr(a / np.sqrt(2 / 3)), rtol=0, atol=2e-3)
    assert len(asked) <= 61

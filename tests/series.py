"""Seeded problems whose solutions are known in space too, for `refine=True`.

`python tests/series.py 0 1000` counts the verdicts for those seeds. No answer uses fastfk: each is
an eigenfunction series with closed-form coefficients, or a closed form in Laplace's variable.
"""

import collections
import functools
import math
import sys
import time
from typing import NamedTuple

import numpy as np
from scipy import special

import fastfk as fk
from reference import talbot

SIDES = ["dirichlet", "neumann", "periodic", ("dirichlet", "neumann"), ("neumann", "dirichlet")]


def decade(rng, low, high):
    return 10 ** rng.uniform(low, high)


class Shape(NamedTuple):
    """A function on (-1, 1), and its integral against exp(ikx)."""

    function: object
    transform: object
    breaks: tuple = ()
    width: float = 1.0


def exponential_transform(rate, left, right, anchor=0.0):
    """Of exp(rate (x - anchor)) between two points."""

    def transform(k):
        both = rate + 1j * k
        ends = [np.exp(rate * (x - anchor) + 1j * k * x) for x in (left, right)]
        return np.where(both == 0, right - left, (ends[1] - ends[0]) / np.where(both == 0, 1, both))

    return transform


def jumps(rng):
    places = np.sort(rng.uniform(-0.95, 0.95, rng.integers(1, 4)))
    if rng.random() < 0.2:
        places = np.unique(places.round(1))
    heights, rate = rng.uniform(-1, 1, len(places)), rng.choice([0, rng.uniform(-1, 1)])
    parts = [exponential_transform(rate, place, 1) for place in places]
    return Shape(
        lambda x: np.exp(rate * x) * sum(h * (x > p) for h, p in zip(heights, places, strict=True)),
        lambda k: sum(h * part(k) for h, part in zip(heights, parts, strict=True)),
        tuple(places),
    )


def singular_ends(rng):
    power = rng.choice([0.5, rng.uniform(-0.4, 1.5)])

    def transform(k):
        k = np.maximum(abs(k), 1e-20)
        bessel = special.jv(power + 0.5, k) * (2 / k) ** (power + 0.5)
        return math.sqrt(math.pi) * math.gamma(power + 1) * bessel

    return Shape(lambda x: ((1 - x) * (1 + x)) ** power, transform)


def misfit(rng):
    """Smooth, but it meets no boundary condition."""
    rate = rng.choice([0, rng.uniform(-2, 2)])
    return Shape(lambda x: np.exp(rate * x), exponential_transform(rate, -1, 1))


def layer(rng):
    width, end = decade(rng, -3.3, -1), rng.choice([-1, 1])
    return Shape(
        lambda x: np.exp((end * x - 1) / width),
        exponential_transform(end / width, -1, 1, end),
        (),
        width,
    )


def peak(rng):
    width, place = decade(rng, -2.7, -1.3), rng.uniform(-0.6, 0.6)
    area = math.sqrt(math.pi) * width
    return Shape(
        lambda x: np.exp(-(((x - place) / width) ** 2)),
        lambda k: area * np.exp(1j * k * place - (k * width) ** 2 / 4),
        width=width,
    )


def kink(rng):
    place, rate = rng.uniform(-0.9, 0.9), rng.uniform(1, 4)
    left, right = (
        exponential_transform(rate, -1, place, place),
        exponential_transform(-rate, place, 1, place),
    )
    return Shape(lambda x: np.exp(-rate * abs(x - place)), lambda k: left(k) + right(k), (place,))


SHAPES = [jumps, singular_ends, misfit, layer, peak, kink, jumps]


def modes(sides, count):
    """Wavenumbers k and amplitudes a of the eigenfunctions Re(a exp(ikx)), each with norm 1."""
    index = np.arange(count)
    if sides == "periodic":
        k, a = np.pi * ((index + 1) // 2), np.where(index % 2, -1j, 1)
    else:
        lower, upper = (sides, sides) if isinstance(sides, str) else sides
        k = np.pi / 2 * (index + ((lower == "dirichlet") + (upper == "dirichlet")) / 2)
        a = np.exp(1j * k) * (-1j if lower == "dirichlet" else 1)
    return k, np.where(k == 0, math.sqrt(0.5), a)


def terms(sides, count, shape, x):
    """Eigenvalues, and the faded terms of the shape's series at x, for two lengths of it."""
    k, a = modes(sides, count)
    series = (a * shape.transform(k)).real[:, None] * (
        a[:, None] * np.exp(1j * np.outer(k, x))
    ).real
    return k**2, [
        series * special.erfc(12 * (share * k / k[-1] - 0.5))[:, None] / 2 for share in (1, 1.4)
    ]


def responses(eigenvalues, gamma, sigma, t, role):
    """Interpolated in log λ, band by band, as there are up to millions."""

    def inverted(values):
        def transform(z):
            power = (z + sigma) ** gamma
            data = {"initial": power / (z + sigma), "source": 1 / z, "ramp": 1 / z**2}[role]
            return data / (power + values)

        return talbot(transform, t).real

    if eigenvalues.size < 4096:
        return inverted(eigenvalues)
    logs, result = np.log(eigenvalues + t**-gamma), np.empty(eigenvalues.shape)
    for band in np.unique(np.floor(logs)):
        own = np.floor(logs) == band
        fit = np.polynomial.Chebyshev.interpolate(
            lambda y: inverted(np.exp(y) - t**-gamma), 24, [band, band + 1]
        )
        result[own] = fit(logs[own])
    return result


class Trial(NamedTuple):
    family: str
    problem: object
    options: dict
    answer: np.ndarray
    answer_error: np.ndarray | float

    def verdict(self):
        try:
            solution = fk.solve(self.problem, **self.options, refine=True, workers=1)
        except fk.ConvergenceError as error:
            return "refused", str(error)
        error = (abs(solution.u - self.answer) - self.answer_error).max()
        estimate = solution.error_estimate
        is_right = error <= estimate <= self.options["tol"]
        return (
            "right" if is_right else "wrong",
            f"error {error:.1e}, estimate {estimate:.1e}, {solution.stats.nodes}",
        )


def boundary(sides):
    named = {}
    for axis, each in zip("xy", sides, strict=False):
        named |= (
            {axis: each} if isinstance(each, str) else {f"{axis}-": each[0], f"{axis}+": each[1]}
        )
    return named


def by_series(rng, dimensions, reacts=False):
    """A reaction -c·u keeps the series, but sends the solver to the nodes."""
    alpha = rng.choice([2, 1, 0.5, rng.uniform(0.5, 2), rng.uniform(0.5, 2)])
    alpha = 1 + alpha / 2 if reacts or dimensions > 1 else alpha
    gamma, sigma = rng.choice([1, *rng.uniform(0.2, 1, 3)]), rng.choice([0, rng.uniform(0, 2)])
    kinds = [SHAPES[i] for i in rng.integers(len(SHAPES), size=dimensions)]
    kinds = [misfit if dimensions > 1 and kind in (layer, peak) else kind for kind in kinds]
    shapes, sides = (
        [kind(rng) for kind in kinds],
        [SIDES[i] for i in rng.integers(5, size=dimensions)],
    )
    half, centre = rng.choice([1, decade(rng, -2, 2)]), rng.choice([0, rng.uniform(-2, 2)])
    nodes = rng.integers(3, 70 if dimensions == 1 else 16, size=dimensions)
    operator = fk.SpectralLaplacian(
        alpha,
        tuple(nodes),
        domain=(half * (centre - 1), half * (centre + 1)),
        boundary=boundary(sides),
        basis=rng.choice(["fourier", "fourier", "chebyshev"]),
        diffusivity=half**alpha,
    )
    points = [x.ravel() / half - centre for x in operator.grid]
    times = np.sort(10 ** rng.uniform(-5 if dimensions == 1 else -2, 0.5, rng.integers(1, 3)))
    loss = rng.uniform(0, 2) if reacts else 0

    def field(*grid):
        own = (np.clip(x / half - centre, -1 + 1e-16, 1 - 1e-16) for x in grid)
        return math.prod(shape.function(x) for shape, x in zip(shapes, own, strict=True))

    role = rng.choice(["initial", "initial", "source", "ramp"])
    data = {
        "initial": {"initial": field},
        "source": {"source": fk.Separable(lambda t: 1.0, field)},
        "ramp": {"source": lambda t, *grid: t * field(*grid)},
    }[role]
    reaction = (lambda t, u, *grid: -loss * u) if reacts else None
    problem = fk.Problem(operator, gamma, sigma=sigma, reaction=reaction, **data)

    axes = []
    for shape, side, x in zip(shapes, sides, points, strict=True):
        gaps = abs(np.subtract.outer(x, [-1, 1, *shape.breaks]))
        nearest = min(gaps[gaps > 1e-12].min(), 30 * shape.width)
        axes.append(
            terms(
                side,
                int(np.clip(150 / nearest, 1000, 2**18 if dimensions == 1 else 2000)),
                shape,
                x,
            )
        )
    eigenvalues = functools.reduce(np.add.outer, [each for each, _ in axes]) ** (alpha / 2) + loss
    answers = []
    for t in times:
        gains = responses(eigenvalues, gamma, sigma, t, role)
        for length in range(2):
            first, *others = (series[length] for _, series in axes)
            answers.append(functools.reduce(np.matmul, others, first.T @ gains))
    answer, shorter = np.array(answers[::2]), np.array(answers[1::2])
    digits = rng.uniform(3, 6 if reacts else 10 if dimensions == 1 else 6)
    size = max(abs(answer).max(), 1e-3 * (times.max() ** gamma if role != "initial" else 1))
    options = {"t_end": times.max(), "t_eval": times, "tol": size * 10**-digits}
    name = f"{'reacting ' * reacts}{role} {' × '.join(kind.__name__ for kind in kinds)}"
    # On a jump or a cusp the series converges slowly, and is off by several such differences.
    return Trial(name, problem, options, answer, 10 * abs(answer - shorter) + 1e-12 * size)


def jumping_rate(rng, place=None):
    """σ has two values, at α = 2 and from u = 1. In each part the transform is a cosh."""
    drawn, rates = rng.choice([0, 0.3, 1e-4, *rng.uniform(-0.8, 0.8, 3)]), rng.uniform(0, 5, 2)
    place = drawn if place is None else place
    gamma, t, diffusivity = rng.uniform(0.3, 1), decade(rng, -1, 0.3), decade(rng, -1.5, 0)
    basis = rng.choice(["fourier", "chebyshev"])
    box = fk.SpectralLaplacian(
        2, rng.integers(4, 50), boundary="neumann", basis=basis, diffusivity=diffusivity
    )
    (x,) = box.grid

    def transform(z):
        levels, k = 1 / (z + rates), np.sqrt((z + rates) ** gamma / diffusivity)
        lengths = np.array([1 + place, 1 - place])
        slopes = k * np.tanh(k * lengths)
        middle = levels @ slopes / slopes.sum()
        side = (x > place).astype(int)
        ratio = np.cosh(k[side] * (lengths[side] - abs(x - place))) / np.cosh(k * lengths)[side]
        return levels[side] + (middle - levels[side]) * ratio

    problem = fk.Problem(
        box, gamma, sigma=lambda x: np.where(x > place, rates[1], rates[0]), initial=1
    )
    options = {"t_end": t, "tol": decade(rng, -6.5, -3)}
    return Trial("jumping rate", problem, options, talbot(transform, t).real, 1e-12)


def inflow(rng):
    """u = 1 at the inlet and 0 at the outlet, where a drift leaves a thin layer."""
    gamma, t, nodes = rng.uniform(0.3, 0.9), decade(rng, -1, 1), rng.integers(7, 128)
    diffusivity, speed = decade(rng, -3, 0), rng.choice([0, 1, 1])
    basis = rng.choice(["fourier", "chebyshev"])
    return inflow_trial(gamma, t, nodes, diffusivity, speed, basis, decade(rng, -9, -3))


def inflow_trial(gamma, t, nodes, diffusivity, speed, basis, tol):
    pipe = fk.SpectralLaplacian(2, nodes, domain=(0, 1), basis=basis, diffusivity=diffusivity)
    (x,) = pipe.grid

    def transform(z):
        root = np.sqrt(speed**2 + 4 * diffusivity * z**gamma) / diffusivity
        slow = (speed / diffusivity - root) / 2
        return np.exp(slow * x) * np.expm1(root * (x - 1)) / np.expm1(-root) / z

    problem = fk.Problem(
        fk.FokkerPlanck(pipe, speed) if speed else pipe, gamma, boundary_data={"x-": 1}
    )
    answer, other = (talbot(transform, t, count).real for count in (28, 34))
    options = {"t_end": t, "tol": tol}
    return Trial("inflow", problem, options, answer, 2 * abs(answer - other).max() + 1e-12)


line, plane = (functools.partial(by_series, dimensions=count) for count in (1, 2))
reacting = functools.partial(line, reacts=True)
FAMILIES = [line, plane, line, jumping_rate, line, inflow, line, plane, line, reacting]


def draw(seed):
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        trial, started = draw(seed), time.perf_counter()
        verdict, particulars = trial.verdict()
        counts[verdict] += 1
        print(
            seed,
            verdict,
            trial.family,
            particulars,
            f"{time.perf_counter() - started:.1f} s",
            flush=True,
        )
    print(dict(counts))

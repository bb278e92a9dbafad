"""Random tables with known answers. None of the answers uses fastfk's time stepping.

`python tests/tables.py 0 3000` tries those seeds, and compares the default with the paper's scheme.
"""

import collections
import math
import sys
from typing import NamedTuple

import numpy as np
from scipy import interpolate

import fastfk as fk
from reference import talbot

SPACINGS, USES = ("even", "uneven", "random"), ("source", "boundary", "reaction")


def response(spline, gamma, rates, times):
    """u for D^γ u + λu = spline(t) and u(0) = 0, of shape (times, rates), and its error.

    Each jump of a derivative at a knot adds the response to a power of t, by Laplace inversion.
    """
    values, sizes = np.zeros((2, len(times), len(rates)))
    lags = np.subtract.outer(times, spline.x[:-1])
    after = lags > 0
    stiffness = np.multiply.outer(lags[after] ** gamma, rates)
    for power in range(len(spline.c)):
        pieces = spline.derivative(power).c
        ends = np.polyval(pieces, np.diff(spline.x))
        jumps = pieces[-1] - np.append(0, ends[:-1])
        points = 28 + 4 * max(power - 1, 0)  # a pole of higher order needs more
        unit = talbot(lambda z, n=power + 1: z**-n / (z**gamma + stiffness), 1, points).real
        terms = np.zeros((*lags.shape, len(rates)))
        terms[after] = unit * lags[after, None] ** (power + gamma)
        values += jumps @ terms
        sizes += abs(jumps) @ abs(terms)
    return values, 1e-12 * sizes.max()


def linear(knots, values):
    return interpolate.PPoly([np.diff(values) / np.diff(knots), values[:-1]], knots)


class Table(NamedTuple):
    label: tuple
    problem: fk.Problem
    options: dict
    answer: np.ndarray
    answer_error: float

    def error(self, **options):
        solution = fk.solve(self.problem, **self.options | options)
        return abs(solution.u - self.answer).max()

    def ratio(self):
        """The default's largest error over that of the paper's scheme, or over rounding."""
        return self.error() / max(self.error(corrected="paper"), self.answer_error)


def draw(seed):
    return make_table(**draw_inputs(seed))


def draw_inputs(seed):
    """As plain numbers and lists, so that a hard case can be kept in `data/hard-tables.jsonl`."""
    rng = np.random.default_rng(seed)
    use, spacing = USES[seed % 3], SPACINGS[seed // 3 % 3]
    count, t_end = rng.choice([4, 10, 20, 50]), rng.choice([1, 10])
    knots = np.linspace(0, t_end, count + 1)
    if spacing == "uneven":
        knots[1:-1] += rng.uniform(-0.4, 0.4, count - 1) * t_end / count
    elif spacing == "random":
        knots[1:-1] = np.sort(rng.uniform(0, t_end, count - 1))
    level, noise = rng.choice([0, 0, 20]), rng.choice([0, 0.1, 1])
    values = np.sin(8 * knots / t_end + rng.normal()) + noise * rng.normal(size=count + 1)
    kind = rng.choice(["linear", "cubic"])

    per_knot = rng.choice([1, 2, 3, 5, 8, 12, 16, 24, 50, 200])
    steps = per_knot * count + rng.choice([0, rng.integers(count)])
    saved = rng.choice(["knots", "steps", "random", "beside"])
    times = {
        "knots": knots,
        "steps": t_end * np.unique(rng.integers(1, steps + 1, 100)) / steps,
        "random": rng.uniform(0, t_end, 60),
        "beside": np.clip(rng.choice(knots, 60) + rng.uniform(-5, 5, 60) * t_end / steps, 0, t_end),
    }[saved]
    gamma, rate = rng.choice([0.3, 0.5, 0.8, 1]), rng.choice([0.1, 1, 10])
    inputs = {"use": use, "kind": kind, "gamma": gamma, "rate": rate, "level": level}
    inputs |= {"steps": steps, "order": rng.integers(2, 7), "knots": knots, "values": values}
    inputs["times"] = np.append(times, t_end)
    return {name: np.asarray(value).tolist() for name, value in inputs.items()}


def make_table(use, kind, gamma, rate, level, steps, order, knots, values, times):
    """The table's level is in balance with the initial value, as for a temperature in kelvin."""
    spline = (linear if kind == "linear" else interpolate.CubicSpline)(knots, values)
    if use == "boundary":
        operator = fk.SpectralLaplacian(2, 7, domain=(0, 3 / math.sqrt(rate)))
        data = {"x-": lambda t, x: level + spline(t), "x+": level}
        problem = fk.Problem(operator, gamma, initial=level, boundary_data=data)
        (x,) = operator.grid
        steady = operator.to_modes(1 - x * math.sqrt(rate) / 3)
        modes, error = response(spline, gamma, operator.eigenvalues, times)
        answer = operator.from_modes(modes * operator.eigenvalues * steady)
        error *= operator.eigenvalues.max()
    else:
        data = {"reaction": lambda t, u: -rate * u} if use == "reaction" else {}
        operator = fk.DiagonalOperator([0 if data else rate])
        problem = fk.Problem(
            operator, gamma, initial=level, source=lambda t: rate * level + spline(t), **data
        )
        answer, error = response(spline, gamma, np.array([rate]), times)
    options = {"t_end": knots[-1], "steps": steps, "order": order, "t_eval": times}
    label = use, kind, f"{len(knots)} knots", f"{steps} steps"
    return Table(label, problem, options, level + answer, error)


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        table = draw(seed)
        ratio = table.ratio()
        counts["below 1" if ratio < 1 else "below 3" if ratio <= 3 else "worse"] += 1
        if ratio > 3:
            print(seed, *table.label, f"{ratio:.1f}", flush=True)
    print(dict(counts))

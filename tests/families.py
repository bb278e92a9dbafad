"""Hard problems with known answers, drawn at random. None of the answers uses fastfk.

`python tests/families.py 0 3000` tries those seeds under `tol`, and counts the right, refused and
wrong. With `steps` as a third argument, it compares the default with the paper's scheme instead.
"""

import collections
import dataclasses
import math
import sys
import warnings
from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, linalg, special

import fastfk as fk
import memories
import tables
from reference import Laplace

ANSWER_ERROR = 3e-13  # relative to the sum of the sizes of an answer's terms


class Case(NamedTuple):
    """One equation on [0, 1], in units that `draw` changes. `terms(t)` sum to its solution."""

    gamma: float | memories.Memory
    eigenvalues: list
    terms: object
    data: dict
    times: tuple = ()  # that are worth saving
    digits: int = 10  # the most to ask for
    answer_error: float = ANSWER_ERROR


def decade(rng, low, high):
    return 10 ** rng.uniform(low, high)


def basics(rng):
    gamma = rng.choice([1, rng.uniform(0.1, 1), rng.uniform(0.1, 1)])
    return gamma, rng.choice([0, decade(rng, -1, 1), decade(rng, 1, 5)])


def cycles(rng, most):
    """Often a count that grids of 37, 74, ... or 1000 steps would see as a slow one."""
    count = rng.choice([296, 300, 592, 74, 1000, 1024, rng.uniform(3, most)])
    return 2 * np.pi * (count if count <= most else rng.uniform(3, most))


def fast_drive(rng):
    (gamma, rate), omega, phase = basics(rng), cycles(rng, 1100), rng.choice([0, rng.normal()])
    return sine(gamma, rate, omega, phase, slow=rng.choice([0, 1, 100]))


def sine(gamma, rate, omega, phase, slow):
    mode, data = Laplace(gamma, rate), {"source": lambda t: slow + np.sin(omega * t + phase)}

    def terms(t):
        waves = [(np.exp(1j * phase) * x).imag for x in mode.wave(omega, t)]
        return [*waves, slow * mode.power(0, t)]

    return Case(gamma, [rate], terms, data, digits=8)


def imaginary_sigma(rng):
    (gamma, rate), sigma = basics(rng), rng.choice([0, 1, 30]) + 1j * cycles(rng, 600)
    mode, initial = Laplace(gamma, rate, sigma), rng.choice([0, 1])
    data = {"sigma": sigma, "initial": initial, "source": np.ones_like}
    return Case(gamma, [rate], lambda t: [initial * mode.free(t), *mode.wave(0, t)], data, digits=7)


def varying_sigma(rng):
    """Two states with γ = 1, as behind a `Functional`."""
    sigma = np.array([0, rng.choice([0, 5, 300]) + 1j * cycles(rng, 80)])
    matrix = decade(rng, -1, 1) * np.array([[1, -1], [-1, 1]])
    data = {"sigma": sigma, "initial": 1, "matrix": matrix}
    generator = -matrix - np.diag(sigma)
    return Case(1, [0, 0], lambda t: linalg.expm(t * generator).T, data, digits=5)


def near(rng, breaks):
    """Times on and just after some breaks."""
    chosen = rng.choice(breaks, 2)
    return (chosen[0], min(chosen[1] + decade(rng, -7, -2), 1))


def switched(rng, edges, heights):
    (gamma, rate), side = basics(rng), rng.choice(["left", "right"])
    case = staircase(gamma, rate, rng.choice([0, 0, 3]), edges, heights, side)
    return case._replace(times=near(rng, edges))


def staircase(gamma, rate, sigma, edges, heights, side):
    """The source that takes each height from its edge on."""
    mode, levels = Laplace(gamma, rate, sigma), np.append(0, heights)

    def terms(t):
        jumps = zip(edges, np.diff(levels), strict=True)
        return [0, *(h * x.real for b, h in jumps if b < t for x in mode.wave(0, t - b))]

    data = {"sigma": mode.sigma, "source": lambda t: levels[np.searchsorted(edges, t, side)]}
    return Case(gamma, [rate], terms, data)


def pulses(rng):
    starts = np.sort(rng.choice(np.arange(10), rng.integers(1, 4), replace=False)) / 10
    starts = starts + rng.choice([0, 0.04]) * rng.random()
    edges = np.column_stack([starts, starts + rng.choice([0.05, decade(rng, -3, -1.3)])]).ravel()
    return switched(rng, edges, np.column_stack([rng.normal(size=len(starts)), 0 * starts]).ravel())


def square_wave(rng):
    count = rng.choice([8, 37, 74, rng.integers(3, 60)])
    return switched(rng, np.arange(count) / count, (-1.0) ** np.arange(count))


def table(rng):
    (gamma, rate), count = basics(rng), rng.choice([3, 11, 21, 38])
    knots = np.linspace(0, 1, count)
    knots[1:-1] += rng.choice([0, 0.4]) * rng.uniform(-1, 1, count - 2) / count
    values, mode = rng.normal(size=count), Laplace(gamma, rate)
    bends = np.diff(np.diff(values) / np.diff(knots), prepend=0)

    def terms(t):
        ramps = zip(knots, bends, strict=False)
        return [
            values[0] * mode.power(0, t),
            *(s * mode.power(1, t - b) for b, s in ramps if b < t),
        ]

    data = {"source": lambda t: np.interp(t, knots, values)}
    return Case(gamma, [rate], terms, data, near(rng, knots[1:-1]))


def rough_source(rng):
    (gamma, rate), power = basics(rng), rng.uniform(-0.8, 2.6)
    mode, data = Laplace(gamma, rate), {"source": lambda t: 1 + t**power}
    return Case(gamma, [rate], lambda t: [mode.power(0, t), mode.power(power, t)], data)


def singular_onset(rng):
    """A source that is infinite just after some time, as a step makes it in a controller."""
    (gamma, rate), power = basics(rng), rng.choice([-0.99, rng.uniform(-0.99, -0.05), -0.5])
    start = rng.choice([0, 0.5, rng.integers(1, 10) / 10, rng.random(), rng.random()])
    scale, level = rng.choice([1, 1, rng.uniform(1, 9)]), rng.choice([0, 1, -30])
    mode = Laplace(gamma, rate)

    def source(t):
        lag = scale * t - scale * start  # which is rounded, unless the scale is 1
        return level + np.where(lag > 0, lag / scale, np.inf) ** power

    def terms(t):
        return [level * mode.power(0, t), mode.power(power, t - start) if t > start else 0]

    data, times = {"source": source}, (start or 1, min(start + decade(rng, -4, -1), 1))
    if rng.random() < 0.4:
        data["reaction"] = lambda t, u: -rate * u
        return Case(gamma, [0], terms, data, times, digits=7)
    return Case(gamma, [rate], terms, data, times, digits=8)


def growth(rng):
    (gamma, rate), exponent = basics(rng), decade(rng, 0, 1.7)
    if rng.random() < 0.5:
        mode = Laplace(gamma, min(rate, 10) * (gamma < 1), -exponent)
        data = {"sigma": -exponent, "initial": 1, "source": np.ones_like}
        return Case(gamma, [mode.rate], lambda t: [mode.free(t), mode.wave(0, t)[-1].real], data)
    nu = exponent**gamma
    data = {"initial": 1, "reaction": lambda t, u: nu * u}
    return Case(gamma, [0], lambda t: [Laplace(gamma, -nu).free(t).real], data, digits=9)


def stiff_reaction(rng):
    (gamma, rate), k = basics(rng), decade(rng, 0, 7)
    if rng.random() < 0.3:
        return decay(gamma, rate, k)
    if gamma == 1:
        start, k = decade(rng, -6, 0.5), decade(rng, 0, 4)
        data = {"initial": start, "reaction": lambda t, u: k * u * (1 - u)}
        return Case(1, [0], lambda t: [1 / (1 + (1 / start - 1) * np.exp(-k * t))], data, digits=8)

    def source(t):
        u = 1 + t**gamma + t**3
        derivative = math.gamma(1 + gamma) + 6 * t ** (3 - gamma) / math.gamma(4 - gamma)
        return derivative + rate * u + k * u**3

    data = {"initial": 1, "source": source, "reaction": lambda t, u: -k * u**3}
    return Case(gamma, [rate], lambda t: [1, t**gamma, t**3], data)


def decay(gamma, rate, k):
    data = {"initial": 1, "reaction": lambda t, u: -k * u}
    return Case(gamma, [rate], lambda t: [Laplace(gamma, rate + k).free(t), 1, -1], data)


def rotating_reaction(rng):
    gamma, speed = rng.choice([1, 1, rng.uniform(0.4, 1)]), decade(rng, 0.5, 2.7)
    nu = (-rng.choice([0, 1, speed / 20]) + 1j * speed) ** gamma
    return rotation(gamma, nu, background=rng.choice([0, 100]))


def rotation(gamma, nu, background):
    data = {"initial": 1 + background, "reaction": lambda t, u: nu * (u - background)}
    return Case(gamma, [0], lambda t: [background, Laplace(gamma, -nu).free(t)], data, digits=6)


def driven_reaction(rng):
    return in_reaction(rng.choice([fast_drive, pulses])(rng))


def in_reaction(case):
    """The drive is written into the reaction, as one would for `solve_ivp`."""
    (rate,), drive, is_pulsed = case.eigenvalues, case.data["source"], bool(case.times)
    data = {"sigma": case.data.get("sigma", 0), "reaction": lambda t, u: drive(t) - rate * u}
    return Case(case.gamma, [0], case.terms, data, case.times, digits=9 if is_pulsed else 4)


def pulsed_reaction(rng):
    case = pulses(rng)
    (rate,) = case.eigenvalues
    data = case.data | {"reaction": lambda t, u: -rate * u}
    return Case(case.gamma, [0], case.terms, data, case.times, digits=9)


def switching_reaction(rng):
    """A cubic rate that switches. The solution is made to fit, with a root after each switch."""
    gamma, count = rng.choice([1, rng.uniform(0.2, 1), rng.uniform(0.2, 1)]), rng.choice([1, 2, 9])
    edges = np.append(0, rng.choice([np.sort(rng.random(count)), np.arange(1, count + 1) / 10]))
    rates, heights = 10 ** rng.uniform(-1, 2.5, count + 1), rng.uniform(-0.5, 1, count + 1)
    side = rng.choice(["left", "right"])

    def terms(t):
        return [
            1,
            *(h * np.maximum(t - b, 0) ** gamma for b, h in zip(edges, heights, strict=True)),
        ]

    def reaction(t, u):
        piece = np.searchsorted(edges[1:], t, side)
        derivative = math.gamma(1 + gamma) * np.cumsum(heights)[piece]
        return derivative + rates[piece] * (sum(terms(t)) ** 3 - u**3)

    return Case(gamma, [0], terms, {"initial": 1, "reaction": reaction}, near(rng, edges[1:]), 8)


def switching_growth(rng):
    """Logistic, at γ = 1, with a rate that may change its sign many times."""
    count, start = rng.choice([1, 3, 12]), decade(rng, -3, 0)
    edges, rates = np.sort(rng.random(count)), rng.normal(size=count + 1) * decade(rng, 0, 1)

    def terms(t):
        exponent = rates @ np.diff(np.minimum([0, *edges, 1], t))
        return [1 / (1 + (1 / start - 1) * np.exp(-exponent))]

    data = {"initial": start, "reaction": lambda t, u: rates[edges.searchsorted(t)] * u * (1 - u)}
    return Case(1, [0], terms, data, near(rng, edges), digits=9)


def saturating_rate(rng):
    """Michaelis and Menten's, which has a pole just below the value that u settles on."""
    half, speed = decade(rng, -6, -1), rng.uniform(1.2, 6)
    data = {"initial": 1, "reaction": lambda t, u: -speed * u / (half + u)}
    if rng.random() < 0.5:
        level = lambda t: (1 - speed * t) / half - math.log(half)  # noqa: E731
        return Case(1, [0], lambda t: [half * special.wrightomega(level(t)), 1, -1], data, digits=5)
    gamma, floor = rng.uniform(0.3, 1), half * decade(rng, -1, 1)
    shape = np.polynomial.Polynomial([1, -1]) ** 4

    def source(t):
        powers = enumerate(shape.coef[1:], 1)
        slopes = (c * special.poch(n + 1 - gamma, gamma) * t ** (n - gamma) for n, c in powers)
        u = floor + (1 - t) ** 4
        return sum(slopes) + speed * u / (half + u)

    data |= {"initial": 1 + floor, "source": source}
    return Case(gamma, [0], lambda t: [floor, shape(t), 1, -1], data, digits=7)


def slow_ramp(rng):
    """Stuart and Landau's oscillator, which decays until t = 0.3 and then grows to its cycle."""
    ramp, omega, centre = decade(rng, 1.3, 2.6), decade(rng, 1.5, 3.5), rng.choice([0, 1])
    start = decade(rng, -3, 0)

    def reaction(t, u):
        return (ramp * (t - 0.3 - abs(u - centre) ** 2) + 1j * omega) * (u - centre)

    def terms(t):  # 1 / |u - centre|² obeys a linear equation
        root = math.sqrt(ramp)
        fed = 2 * root * special.dawsn(root * (t - 0.3))
        left = (start**-2 + 2 * root * special.dawsn(0.3 * root)) * math.exp(ramp * t * (0.6 - t))
        return [centre, np.exp(1j * omega * t) / math.sqrt(fed + left)]

    data = {"initial": centre + start + 0j, "reaction": reaction}
    return Case(1, [0], terms, data, digits=4, answer_error=1e-8)


def front(rng):
    count, growth = rng.choice([20, 60]), decade(rng, 0.7, 1.9)
    return chain_front(count, growth, decade(rng, -3, -0.5), rng.choice([0, -np.inf]))


def chain_front(count, growth, coupling, floor):
    """Fisher's, on a chain. The state ahead of it is unstable, and DOP853 keeps its tails."""
    differences = np.diff(np.eye(count), axis=0)
    matrix = growth * coupling * differences.T @ differences
    initial = np.exp(-(np.arange(count) ** 2) / 2)

    def reaction(t, u):
        return growth * np.maximum(u, floor) * (1 - u)

    def rates(t, u):
        return reaction(t, u) - matrix @ u

    options = {"dense_output": True, "rtol": 1e-12, "atol": 1e-60}
    path = integrate.solve_ivp(rates, (0, 1), initial, "DOP853", **options).sol
    data = {"initial": initial, "reaction": reaction, "matrix": matrix}
    return Case(1, [0], lambda t: [path(t)], data, digits=6, answer_error=1e-9)


def measured_table(rng):
    (gamma, rate), count = basics(rng), rng.choice([15, 40, 100])
    knots = np.concatenate([[0], np.sort(rng.random(count)), [1]])
    values = np.sin(9 * knots) + rng.choice([0, 0.3]) * rng.normal(size=len(knots))
    spline = rng.choice([tables.linear, interpolate.PchipInterpolator])(knots, values)

    def terms(t):
        value, error = tables.response(spline, gamma, np.array([rate]), np.array([t]))
        return [error / ANSWER_ERROR, -error / ANSWER_ERROR, value[0, 0]]

    return Case(gamma, [rate], terms, {"source": spline}, near(rng, knots[1:-1]), digits=8)


def draw_orders(rng, top):
    lower = {
        rng.uniform(0.1, top): decade(rng, -2, rng.choice([1, 4])) for _ in range(rng.integers(3))
    }
    return memories.powers({top: 1} | lower)


def driven_memory(rng, memory, rate, answer_error):
    """From a value and a velocity, with a source that may switch, and perhaps as a reaction."""
    initial, edge, height = rng.choice([0, 1, 1]), rng.choice([0, rng.random()]), rng.normal()
    velocity = rng.choice([0, rng.normal() * decade(rng, 0, 1.5)]) if memory.inertia else 0

    def terms(t):
        found = memory.invert(lambda z: initial * memory.symbol(z) / z, rate, t)
        if velocity:
            found += memory.invert(lambda z: velocity * memory.inertia(z) / z**2, rate, t)
        if t > edge:
            found += memory.invert(lambda z: height / z, rate, t - edge)
        return [*found, initial + 0.01, -initial - 0.01]

    data = {"initial": initial, "velocity": velocity, "source": lambda t: height * (t >= edge)}
    times = near(rng, [edge or 0.5])
    if edge == 0 and rng.random() < 0.7:
        data["reaction"] = lambda t, u: -rate * u
        return Case(memory, [0], terms, data, times, digits=8, answer_error=answer_error)
    return Case(memory, [rate], terms, data, times, digits=9, answer_error=answer_error)


def any_memory(rng):
    gamma, cut_off = rng.uniform(0.1, 1), decade(rng, -1, 3)
    choices = [
        draw_orders(rng, rng.choice([1, gamma])),
        memories.uniform(rng.choice([0, gamma / 2]), gamma),
        memories.given(lambda z: z / (z + cut_off) ** (1 - gamma)),
        memories.given(lambda z: z / (1 + z / cut_off)),
        memories.given(lambda z: z**gamma / (1 + z**gamma / cut_off)),
    ]
    return driven_memory(rng, choices[rng.integers(len(choices))], basics(rng)[1], 1e-12)


def waves(rng):
    top = rng.choice([2, 1.5, rng.uniform(1.05, 2), rng.uniform(1.8, 2)])
    speed = rng.choice([decade(rng, 0, 1.5), cycles(rng, 1100), decade(rng, 2, 5) * (top < 1.8)])
    return driven_memory(rng, draw_orders(rng, top), speed**top, 1e-11)


def hardening_spring(rng):
    """A cubic reaction under any orders, with a solution that is made to fit."""
    memory, k = draw_orders(rng, rng.uniform(0.2, 2)), decade(rng, 0, 5)
    top, velocity = max(memory.terms), rng.normal() * bool(memory.inertia)

    def solution(t):
        return [1, velocity * t, t**top, t**3]

    def source(t):
        total = k * sum(solution(t)) ** 3
        for gamma, c in memory.terms.items():
            for size, power in ((velocity * (gamma <= 1), 1), (1, top), (1, 3)):
                if size:
                    total = total + c * size * special.poch(power + 1 - gamma, gamma) * t ** (
                        power - gamma
                    )
        return total

    data = {"initial": 1, "velocity": velocity, "source": source}
    return Case(memory, [0], solution, data | {"reaction": lambda t, u: -k * u**3}, digits=8)


FAMILIES = [
    *(fast_drive, imaginary_sigma, varying_sigma, pulses, square_wave, table, rough_source),
    *(growth, stiff_reaction, rotating_reaction, driven_reaction, pulsed_reaction),
    *(saturating_rate, slow_ramp, front, measured_table, any_memory, waves, hardening_spring),
    *(switching_reaction, switching_growth),
]


def in_units(case, second, metre, is_general):
    """The problem whose time unit is `second`, a power of two, and whose values are in `metre`."""
    data, is_power = dict(case.data), not isinstance(case.gamma, memories.Memory)
    gamma, rate = (case.gamma, second**-case.gamma) if is_power else (case.gamma.gamma(second), 1)
    data["velocity"] = metre / second * data.get("velocity", 0)
    operator = fk.DiagonalOperator(rate * np.array(case.eigenvalues, float))
    if "matrix" in data:
        operator = fk.MatrixOperator(rate * data.pop("matrix"))
    data |= {"sigma": data.get("sigma", 0) / second, "initial": metre * data.get("initial", 0)}
    if f := case.data.get("source"):
        data["source"] = fk.Separable(lambda t: f(t / second), metre * rate)
        if is_general:
            data["source"] = lambda t: metre * rate * f(t / second)
    if r := case.data.get("reaction"):
        data["reaction"] = lambda t, u: metre * rate * r(t / second, u / metre)
    return fk.Problem(operator, gamma, **data)


@dataclasses.dataclass
class Trial:
    family: str
    problem: fk.Problem
    options: dict
    answer: np.ndarray
    answer_error: float

    def verdict(self):
        """'right', 'refused' or 'wrong', and the particulars."""
        try:
            solution = fk.solve(self.problem, **self.options)
        except fk.ConvergenceError as error:
            return "refused", str(error)
        error = self._error(solution)
        is_right = error <= solution.error_estimate <= self.options["tol"]
        return "right" if is_right else "wrong", f"error {error:.1e}, {solution}"

    def verdict_with_steps(self):
        """'right', 'warned', 'refused', or 'wrong' if ten times worse than the paper's scheme."""
        with warnings.catch_warnings():
            warnings.simplefilter("error", fk.AccuracyWarning)
            try:
                error = self._error(fk.solve(self.problem, **self.options))
            except fk.AccuracyWarning as warning:
                return "warned", str(warning)
            except fk.ConvergenceError as failure:
                return "refused", str(failure)
            warnings.simplefilter("ignore", fk.AccuracyWarning)
            try:
                published = self._error(fk.solve(self.problem, **self.options, corrected="paper"))
            except (fk.ConvergenceError, fk.InputError):
                published = math.inf
        is_right = error <= 10 * (published + self.answer_error)
        return "right" if is_right else "wrong", f"error {error:.1e}, not {published:.1e}"

    def _error(self, solution):
        return abs(solution.u - self.answer).max() - self.answer_error


def draw(seed, gives_steps=False, family=None, method=None):
    """With a tolerance, either method gets half of each family, unless one is given."""
    rng, family = np.random.default_rng(seed), family or FAMILIES[seed % len(FAMILIES)]
    case = family(rng)
    times = np.array([*case.times[: rng.integers(3)], *rng.uniform(0.02, 1, rng.integers(2)), 1])
    if gives_steps:
        steps = round(decade(rng, 1.3, 3.7))
        on_steps = rng.integers(1, steps + 1, 8) / steps
        times = np.concatenate([case.times, on_steps, rng.uniform(0.02, 1, 8), [1]])
    order = rng.choice([5, 5, 5, 6, 4, 3])
    digits = rng.uniform(min(2, case.digits - 1), case.digits if order > 3 else case.digits / 2 + 1)
    second, metre = (
        (1, 1) if rng.random() < 0.5 else (2.0 ** rng.integers(-40, 40), decade(rng, -27, 23))
    )
    control = {"steps": steps} if gives_steps else {"digits": digits}
    units = {"second": second, "metre": metre, "is_general": rng.random() < 0.3}
    control["method"] = "bdf" if gives_steps else method or str(rng.choice(["bdf", "radau"]))
    return make_trial(case, times, order, **control, **units, family=family.__name__)


def make_trial(
    case,
    times,
    order,
    digits=None,
    steps=None,
    second=1,
    metre=1,
    is_general=False,
    family="",
    method="bdf",
):
    terms = [np.array(case.terms(t)) if t else np.zeros(1) for t in times]
    answer = np.array([np.ravel(each.sum(axis=0)) for each in terms])
    size = max(abs(each).sum(axis=0).max() for each in terms)
    options = {"t_end": second, "t_eval": second * np.array(times), "method": method}
    options |= {"order": order} if method == "bdf" else {}
    options |= {"steps": steps} if steps else {"tol": 10**-digits * max(size, 0.01) * metre}
    problem = in_units(case, second, metre, is_general)
    return Trial(family, problem, options, metre * answer, case.answer_error * metre * size)


if __name__ == "__main__":
    counts, gives_steps = collections.Counter(), sys.argv[-1] == "steps"
    for seed in range(*map(int, sys.argv[1 : len(sys.argv) - gives_steps])):
        trial = draw(seed, gives_steps=gives_steps)
        verdict, particulars = trial.verdict_with_steps() if gives_steps else trial.verdict()
        counts[verdict] += 1
        if verdict != "right":
            print(seed, trial.family, trial.options["method"], verdict, particulars, flush=True)
    print(dict(counts))

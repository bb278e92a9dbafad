"""Models from real fields, drawn at random and put in odd units. No answer uses fastfk.

`python tests/field_models.py 0 2000` solves those seeds to a tolerance, and counts the right,
refused and wrong. Families' names after the seeds keep to those.
"""

import collections
import dataclasses
import itertools
import math
import sys
from typing import NamedTuple

import numpy as np
from scipy import integrate, sparse, special

import fastfk as fk
import memories
from families import decade, draw_orders
from reference import Laplace, talbot

TALBOT_ERROR = 5e-13
ROUNDING = 2e-14


class Space(NamedTuple):
    """An operator, and the same as a matrix that is built apart from it."""

    operator: object  # operator(factor)
    matrix: np.ndarray
    x: np.ndarray  # in (0, 1)


class Model(NamedTuple):
    """In units that `draw` changes. Components lie along the first axis, and nodes the second."""

    initial: np.ndarray
    reaction: object
    span: float
    gammas: list | None = None
    answer: object = None  # answer(times) gives the values, and a bound on each component's error
    space: Space | None = None
    diffusivities: tuple = (1,)  # 0 for a component that does not move
    sigma: object = 0
    source: object = None
    ends: object = None  # ends(t) gives u at both ends of a rod
    velocity: float = 0
    jumps: tuple = ()  # in time. fastfk is not always told of them
    digits: float = 12  # the most to ask for

    def diffusion(self, t, u):
        if self.space is None:
            return 0
        if self.ends:
            left, right = self.ends(t)
            u = u - (left + (right - left) * self.space.x)
        return np.array(self.diffusivities)[:, None] * (u @ self.space.matrix.T)


def model_of(initial, reaction, span, **others):
    return Model(np.array(initial) * 1.0, reaction, span, **others)


def with_error(solution, relative):
    def answer(times):
        values = np.array([solution(t) for t in times])
        return values, relative * max(abs(values).max(), 0.01)

    return answer


def of_order_one(model):
    """By LSODA. Its error is taken from a run that is ten times looser."""
    shape, dtype = model.initial.shape, model.initial.dtype

    def rates(t, y, low, high):
        t, u = min(max(t, low), high), y.view(dtype).reshape(shape)
        total = np.asarray(model.reaction(t, u), dtype)
        if model.space or np.any(model.sigma):
            total = total - model.diffusion(t, u) - model.sigma * u
        return total.ravel().view(float)

    def run(times, rtol):
        y, values = model.initial.ravel().view(float), {}
        options = {"rtol": rtol, "atol": 1e-7 * rtol, "mxstep": 10**5, "tfirst": True}
        for low, high in itertools.pairwise([0, *model.jumps, model.span]):
            own = np.unique([low, *times[(low < times) & (times < high)], high])
            inside = low * (1 + 1e-14), high * (1 - 1e-14)
            path = integrate.odeint(rates, y, own, inside, **options)
            y, values = path[-1], values | dict(zip(own, path, strict=True))
        return np.array([values[t] for t in times]).view(dtype).reshape(-1, *shape)

    def answer(times):
        values = run(times, 1e-12)
        return values, 3 * largest(values - run(times, 1e-11)) + 1e-11 * largest(values)

    return model._replace(gammas=[1.0] * len(model.initial), answer=answer)


def largest(values):
    """Of each component, over times and nodes."""
    return abs(values).reshape(*values.shape[:2], -1).max(axis=(0, 2))


def like(values, t):
    """With a last axis for each of t's, as fastfk passes many times at once to ODEs."""
    return values.reshape(values.shape + (1,) * np.ndim(t))


def made_up(rng, model, goal, lowest=0.25, highest=1.0):
    """A source steers it to about `goal`. D^γ u is a sum of exponentials, so u starts as t^γ."""
    count, span = len(model.initial), model.span
    gammas = rng.uniform(lowest, highest, rng.choice([1, count])) * np.ones(count)
    g = gammas.reshape(-1, *[1] * (model.initial.ndim - 1))
    pace, share, swing = decade(rng, -0.5, 1.3) / span, rng.random(), goal - model.initial
    factor = special.gamma(1 + g)
    swing = swing * factor / span**g

    def solution(t):
        start, rise, order = (like(x, t) for x in (model.initial, swing / factor, g))
        shape = share + (1 - share) * special.hyp1f1(1, 1 + order, -pace * t)
        return np.exp(-model.sigma * t) * (start + rise * shape * t**order)

    def source(t):
        u, slope = solution(t), like(swing, t) * (share + (1 - share) * np.exp(-pace * t))
        return np.exp(-model.sigma * t) * slope + model.diffusion(t, u) - model.reaction(t, u)

    known = {"gammas": gammas.tolist(), "answer": with_error(solution, 5 * ROUNDING)}
    return model._replace(source=source, **known)


def either(rng, model, goal, span=None):
    """The true model at order 1, or a fractional one that is steered, for a time it is stable."""
    if rng.random() < 0.5:
        return of_order_one(model)
    return made_up(rng, model._replace(span=span or model.span, digits=10), np.array(goal))


def schedule(rng, span, most):
    """A pump that is on or off, and when it switches."""
    count = rng.integers(1, most + 1)
    starts = span * (np.arange(count) + rng.choice([0, rng.uniform(0, 0.4)])) / count
    edges = np.column_stack([starts, starts + span / count * decade(rng, -1.7, -0.3)]).ravel()
    return (lambda t: np.searchsorted(edges, t, "right") % 2), edges


def saturating_drug(rng):
    """Infusions into two compartments, with Michaelis and Menten's clearance."""
    span, half, fastest = rng.choice([24, 72]), decade(rng, -2, 1), decade(rng, -0.5, 0.7)
    (pump, edges), out, back = schedule(rng, span, 5), *10 ** rng.uniform(-1.3, 0.3, 2)
    dose = 10 / (edges[1] - edges[0])

    def reaction(t, u):
        flow = out * u[0] - back * u[1]
        return [dose * pump(t) - fastest * u[0] / (half + u[0]) - flow, flow]

    return of_order_one(model_of([0, 0], reaction, span, jumps=tuple(edges[edges > 0])))


def drug_chain(rng):
    """Gut, blood and tissue, each with its own order."""
    span, gammas = 24, [rng.choice([1, rng.uniform(0.3, 1), rng.uniform(0.3, 1)]) for _ in range(3)]
    (pump, edges), k, g = schedule(rng, span, 4), 10 ** rng.uniform(-1.5, 1.5, 3), np.array(gammas)
    matrix, initial = np.diag(k) - np.diag(k[:2], -1), np.array([rng.choice([0, 1.0]), 0, 0])

    def invert(top, t):
        return talbot(lambda z: np.linalg.solve(np.diag(z**g) + matrix, top(z)), t).real

    def solution(t):
        steps = (
            (-1) ** i * invert(lambda z: np.array([0, k[1] / z, 0]), t - edge)
            for i, edge in enumerate(edges[edges < t])
        )
        return sum(steps, invert(lambda z: z ** (g - 1) * initial, t))

    def reaction(t, u):
        return [-k[0] * u[0], k[0] * u[0] + k[1] * (pump(t) - u[1]), k[1] * u[1] - k[2] * u[2]]

    def answer(times):
        error = TALBOT_ERROR * len(edges) * max(1, k[1] / k[2])
        return np.array([solution(t) for t in times]), error

    return Model(initial, reaction, span, gammas, answer, jumps=tuple(edges[edges > 0]))


def epidemic(rng):
    """SEIR from a few cases, with seasons and perhaps a lockdown."""
    beta, seed, season = rng.uniform(0.2, 0.9), decade(rng, -8, -2), rng.choice([0, 0.3])
    lockdown, cut = rng.uniform(20, 100), rng.choice([0, 0.6])

    def reaction(t, u):
        contact = beta * (1 + season * np.cos(t / 58)) * (1 - cut * (t > lockdown))
        new = contact * u[0] * u[2]
        return [-new, new - u[1] / 4, u[1] / 4 - u[2] / 8, u[2] / 8]

    model = model_of([1 - seed, 0, seed, 0], reaction, 300, jumps=(lockdown,) * bool(cut))
    if cut:
        return of_order_one(model)
    return either(rng, model, [0.3, 0.1, 0.1, 0.5], span=20)


def robertson(rng):
    def reaction(t, u):
        slow, fast = 0.04 * u[0] - 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
        return [-slow, slow - fast, fast]

    return either(rng, model_of([1, 0, 0], reaction, decade(rng, 0, 6)), [0.5, 2e-5, 0.5], 40)


def enzyme(rng):
    on, off, turnover = decade(rng, 0, 4), decade(rng, -1, 2), decade(rng, -0.5, 1)
    total = decade(rng, -2, 0)

    def reaction(t, u):
        binding = on * u[0] * (total - u[1]) - off * u[1]
        return [-binding, binding - turnover * u[1], turnover * u[1]]

    return either(rng, model_of([1, 0, 0], reaction, 3 / total / turnover), [0.2, total / 2, 0.7])


def brusselator(rng):
    b = rng.uniform(1.5, 4)

    def reaction(t, u):
        return [1 - (b + 1) * u[0] + u[0] ** 2 * u[1], b * u[0] - u[0] ** 2 * u[1]]

    return either(rng, model_of([1.2, 2.8], reaction, rng.uniform(5, 25)), [2, 1], span=2)


def ignition(rng):
    """Semenov's runaway, which ends when the fuel does."""
    heat, loss = rng.uniform(4, 14), decade(rng, -1, 0.7)

    def reaction(t, u):
        burning = u[0] * np.exp(u[1] / (1 + u[1] / 20))
        return [-burning / heat, burning - loss * u[1]]

    return of_order_one(model_of([1, 0], reaction, 10))


def predators(rng):
    capacity, half = rng.uniform(1, 5), rng.uniform(0.4, 1)

    def reaction(t, u):
        eaten = u[0] * u[1] / (half + u[0])
        return [u[0] * (1 - u[0] / capacity) - eaten, 0.8 * eaten - 0.35 * u[1]]

    model = model_of([0.5, decade(rng, -5, 0)], reaction, rng.uniform(10, 60))
    return either(rng, model, [2, 1], span=3)


def population(rng):
    """The growth laws of Richards and Gompertz, from a tiny seed."""
    seed, power = decade(rng, -10, -1), rng.choice([0, 1, 1, 2])

    def reaction(t, u):
        return u * (1 - u**power) if power else -u * np.log(u)

    def solution(t):
        if not power:
            return [seed ** math.exp(-t)]
        return [(1 + (seed**-power - 1) * math.exp(-power * t)) ** (-1 / power)]

    known = {"gammas": [1.0], "answer": with_error(solution, ROUNDING)}
    return model_of([seed], reaction, rng.uniform(1, 2) * (3 - math.log(seed)), **known)


def fitzhugh_nagumo(rng):
    current, slow = rng.uniform(0.2, 1.2), decade(rng, -1.5, -0.7)

    def reaction(t, u):
        return [u[0] - u[0] ** 3 / 3 - u[1] + current, slow * (u[0] + 0.7 - 0.8 * u[1])]

    return either(rng, model_of([-1.2, -0.6], reaction, rng.uniform(20, 90)), [1.8, 0.5], span=4)


def morris_lecar(rng):
    """In units of 100 mV, under pulses of current."""
    (pump, edges), current = schedule(rng, 200, 2), rng.uniform(0.8, 3)

    def reaction(t, u):
        v, w = u
        calcium, phase = 2.2 * (1 + np.tanh((v + 0.012) / 0.18)), (v - 0.02) / 0.3
        leaks = 2 * (v + 0.6) + calcium * (v - 1.2) + 8 * w * (v + 0.84)
        gate = 0.04 * np.cosh(phase / 2) * ((1 + np.tanh(phase)) / 2 - w)
        return [(current * pump(t) - leaks) / 20, gate]

    return of_order_one(model_of([-0.6, 0.015], reaction, 200, jumps=tuple(edges[edges > 0])))


def rectifier(rng):
    """A capacitor that a sine charges through an ideal diode, or through Shockley's."""
    on, load, is_ideal = decade(rng, 0.5, 2.5), decade(rng, -1.5, 0), rng.random() < 0.6

    def reaction(t, u):
        drop = np.sin(t) - u
        return (on * np.maximum(drop, 0) if is_ideal else 1e-6 * np.expm1(drop / 0.03)) - load * u

    model = model_of([0], reaction, rng.uniform(5, 20), digits=8)
    return either(rng, model, [0.9]) if is_ideal else of_order_one(model)


def reservoir(rng):
    """It spills above a threshold, by a power of the excess."""
    power, spill = rng.choice([1, 1.5, 2]), decade(rng, 0, 2.5)

    def reaction(t, u):
        over = spill * np.maximum(u[0] - 1, 0) ** power
        return [0.5 + 0.5 * np.sin(t) - 0.2 * u[0] - over, over - np.minimum(u[1], 0.3)]

    return either(rng, model_of([0.2, 0], reaction, 12, digits=9), [1.8, 1])


def van_der_pol(rng):
    mu = decade(rng, -0.5, 2)

    def reaction(t, u):
        return [mu * (u[0] - u[0] ** 3 / 3 - u[1]), u[0] / mu]

    return of_order_one(model_of([2, 0], reaction, rng.uniform(0.5, 1.5) * (6 + 1.6 * mu)))


def draw_memory(rng):
    gamma, cut_off = rng.uniform(0.2, 1), decade(rng, -1, 2)
    choices = [
        memories.powers({gamma: 1}),
        draw_orders(rng, rng.choice([1, gamma])),
        memories.uniform(rng.choice([0, gamma / 2]), gamma),
        memories.given(lambda z: (z + cut_off) ** gamma - cut_off**gamma),
        memories.given(lambda z: z / (z + cut_off) ** (1 - gamma)),
    ]
    return choices[rng.integers(len(choices))]


def ladder(rng):
    """A line of resistors and lossy capacitors, with a battery at one end."""
    count, memory = rng.choice([1, 3, 8, 30]), draw_memory(rng)
    differences = np.eye(count) - np.eye(count, k=-1)
    conductances = decade(rng, 0, 3) * 10 ** rng.uniform(-1, 1, count)
    matrix = differences.T @ (conductances[:, None] * differences)

    def image(z):
        fed = np.eye(count)[0] * conductances[0] / z
        return np.linalg.solve(memory.symbol(z) * np.eye(count) + matrix, fed)

    def answer(times):
        return np.array([talbot(image, t).real for t in times]), 4 * TALBOT_ERROR

    return Model(np.zeros(count), lambda t, u: matrix @ (1 - u), 1, [memory] * count, answer)


def damper(rng):
    """A mass on a viscoelastic spring, as Bagley and Torvik's."""
    top, velocity = rng.choice([2, 1.5, rng.uniform(1.05, 2)]), rng.choice([0, rng.normal()])
    damping = {rng.uniform(0.1, top): decade(rng, -2, 0.5)} if rng.random() < 0.7 else {}
    memory = memories.powers({top: 1} | damping)

    def top_of(z):
        return memory.symbol(z) / z + velocity * memory.inertia(z) / z**2

    def answer(times):
        return np.array([[sum(memory.invert(top_of, 1, t))] for t in times]), 1e-11

    span = decade(rng, 0, 1.9)
    return Model(np.ones(1), lambda t, u: -u, span, [memory], answer, velocity=velocity)


def duffing(rng):
    hardening = decade(rng, -1, 2)
    model = model_of([1], lambda t, u: np.cos(t) - u - hardening * u**3, rng.uniform(1, 5))
    return made_up(rng, model, rng.normal(size=1), 1.05, 2)._replace(digits=10)


def cole_cole(rng):
    """A dielectric that relaxes, with tempering that may be complex."""
    gamma, rate = rng.uniform(0.1, 1), decade(rng, -1, 4)
    sigma = rng.choice([0, 1]) * decade(rng, -1, 1) + [0, 1j * decade(rng, 0, 1.7)][rng.integers(2)]
    mode = Laplace(gamma, rate, sigma)

    def answer(times):
        return np.array([[mode.free(t)] for t in times]), TALBOT_ERROR / 2

    return Model(np.ones(1), lambda t, u: -rate * u, 1, [gamma], answer, sigma=sigma)


def electrode(rng):
    """Warburg's order 1/2, which has a closed form over any number of decades."""
    answer = with_error(lambda t: [special.erfcx(math.sqrt(t))], ROUNDING)
    return Model(np.ones(1), lambda t, u: -u, decade(rng, -1, 8), [0.5], answer)


def cavity(rng):
    """Light in a driven Kerr resonator."""
    detuning, drive = rng.uniform(-3, 8), rng.uniform(0.5, 3)

    def reaction(t, u):
        return drive - (1 + 1j * (detuning - abs(u) ** 2)) * u

    return either(rng, model_of([0j], reaction, rng.uniform(2, 12)), [1 - 0.5j], span=2)


def network(rng):
    """Kuramoto's oscillators, rate neurons, or an infection on a graph."""
    count, kind = rng.choice([30, 33, rng.integers(30, 101)]), rng.choice([0, 0, 1, 2, 2])
    links = (rng.random((count, count)) < 0.15) / (0.15 * count)
    own, signed = rng.normal(size=count), links * rng.normal(size=(count, count))

    def reaction(t, u):
        bias = like(own, u[0])
        if kind == 0:
            return bias + 2 * (np.cos(u) * (links @ np.sin(u)) - np.sin(u) * (links @ np.cos(u)))
        if kind == 1:
            return 3 * signed @ np.maximum(u, 0) + bias - u
        return 3 * (1 - u) * (links @ u) - u

    initial = rng.random(count) * (1 if kind < 2 else 1e-3)
    model = model_of(initial, reaction, 1 if kind == 1 else 4, digits=6 if kind == 1 else 9)
    return of_order_one(model) if rng.random() < 0.7 else made_up(rng, model, rng.random(count))


def rod(rng, alpha=None):
    count, alpha = rng.choice([7, 15, 23]), alpha or rng.choice([2, rng.uniform(0.8, 2)])
    k, x = np.arange(1, count + 1), np.arange(1, count + 1) / (count + 1)
    sines = np.sin(np.pi * np.outer(x, k)) * math.sqrt(2 / (count + 1))

    def operator(factor):
        return fk.SpectralLaplacian(alpha, count, domain=(0, 1), diffusivity=factor)

    return Space(operator, sines * (np.pi * k) ** alpha @ sines.T, x)


def mesh(rng):
    """Finite volumes of uneven sizes between two walls, perhaps with an upwind flow."""
    count = rng.integers(8, 40)
    widths = rng.uniform(0.3, 1, count + 1)
    widths /= widths.sum()
    differences, mass = np.diff(np.eye(count + 2), axis=0)[:, 1:-1], (widths[1:] + widths[:-1]) / 2
    stiffness = differences.T @ (differences / widths[:, None])
    kind = rng.integers(3)
    stiffness += (kind == 2) * 20 * differences[:-1]

    def operator(factor):
        make = fk.SparseOperator if kind else fk.MatrixOperator
        return make(sparse.csr_array(factor * stiffness), mass)

    return Space(operator, stiffness / mass[:, None], widths.cumsum()[:-1])


def in_space(rng):
    return rod(rng) if rng.random() < 0.5 else mesh(rng)


def invasion(rng):
    """Fisher's or Allen and Cahn's, with a death rate that may vary from place to place."""
    space, power = in_space(rng), rng.choice([1, 2])
    initial = [np.exp(-30 * (space.x - 0.3) ** 2) * decade(rng, -3, 0)]
    sigma = [0, 0.2, 0.6 * space.x][rng.integers(3)]
    data = {"space": space, "diffusivities": (decade(rng, -3, -1.5),), "sigma": sigma}
    model = model_of(initial, lambda t, u: u * (1 - u**power), rng.uniform(3, 12), **data)
    return either(rng, model, [np.sin(np.pi * space.x)], span=2)


def binding_in_tissue(rng):
    """A drug diffuses, and binds to sites that do not."""
    space, on = in_space(rng), decade(rng, 0, 2.5)

    def reaction(t, u):
        binding = on * u[0] * (1 - u[1]) - u[1]
        return np.array([-binding, binding])

    data = {"space": space, "diffusivities": (decade(rng, -2, -0.5), 0)}
    model = model_of([4 * space.x * (1 - space.x), 0 * space.x], reaction, 2, **data)
    return either(rng, model, [space.x / 4, 0.3 + space.x / 2])


def heated_wall(rng):
    """It radiates, while one face follows the day."""
    space, omega, emission = rod(rng, alpha=2), rng.uniform(1, 12), decade(rng, -1, 1)
    data = {"space": space, "diffusivities": (decade(rng, -2, 0),)}
    data["ends"] = lambda t: (1 + 0.5 * np.sin(omega * t), 0.5 + 0 * t)
    model = model_of([0.5 + 0 * space.x], lambda t, u: -emission * u**4, 1, **data)
    return either(rng, model, [1 - space.x / 2])


def ginzburg_landau(rng):
    """In a potential, which is an imaginary σ(x)."""
    space, twist = in_space(rng), rng.normal()
    data = {"space": space, "diffusivities": (0.01,), "sigma": 1j * rng.choice([0, 5]) * space.x}
    initial = [np.sin(np.pi * space.x) * np.exp(3j * space.x)]
    model = model_of(initial, lambda t, u: u - (1 + 1j * twist) * abs(u) ** 2 * u, 2, **data)
    return either(rng, model, [1j * space.x * (1 - space.x)])


FAMILIES = [
    *(saturating_drug, drug_chain, epidemic, robertson, enzyme, brusselator, ignition, predators),
    *(population, fitzhugh_nagumo, morris_lecar, rectifier, reservoir, van_der_pol, ladder, damper),
    *(duffing, cole_cole, electrode, cavity, network, invasion, binding_in_tissue, heated_wall),
    ginzburg_landau,
]


def in_units(model, second, metres, names_jumps):
    """The equations whose unit of time is `second`, with a unit for each component."""
    is_memory = isinstance(model.gammas[0], memories.Memory)
    gammas = [model.gammas[0].gamma(second)] * len(metres) if is_memory else model.gammas
    paces = np.ones(len(metres)) if is_memory else second ** -np.array(gammas, float)
    units = metres.reshape(-1, *[1] * (model.initial.ndim - 1))
    factors = units * paces.reshape(units.shape)

    def reaction(t, u):
        rates = np.array(model.reaction(t / second, u / like(metres, u[0])))
        if model.source:
            rates = rates + model.source(t / second + 0 * u[0].real)
        return like(metres * paces, u[0]) * rates

    def on_nodes(t, u, *grid):
        rates = model.reaction(t / second, u / units)
        return factors * (rates + model.source(float(t) / second) if model.source else rates)

    data = {"sigma": model.sigma / second, "breaks": second * np.array(model.jumps * names_jumps)}
    if model.space is None:
        data["reaction"] = reaction
        data["velocity"] = model.velocity * metres[0] / second
        return fk.System(gammas, initial=list(units * model.initial), **data)
    speeds = paces * model.diffusivities
    operators = [model.space.operator(speed) if speed else None for speed in speeds]
    if len(metres) > 1:
        data["reaction"] = on_nodes
        return fk.System(gammas, initial=list(units * model.initial), operator=operators, **data)
    return on_one_field(model, operators[0], second, metres[0], paces[0], data)


def on_one_field(model, operator, second, metre, pace, data):
    def reaction(t, u, *grid):
        return metre * pace * model.reaction(t / second, u / metre)

    if model.source:
        data["source"] = lambda t, *grid: metre * pace * model.source(float(t) / second)[0]
    if model.ends:
        left, right = (lambda t, x: metre * model.ends(t / second)[0]), metre * model.ends(0)[1]
        data["boundary_data"] = {"x-": left, "x+": right}
    initial = metre * model.initial[0]
    return fk.Problem(operator, model.gammas[0], initial=initial, reaction=reaction, **data)


@dataclasses.dataclass
class Trial:
    family: str
    model: Model
    problem: object
    second: float
    metres: np.ndarray
    times: np.ndarray  # the last is the end. These and what follows are in the model's units
    answer: np.ndarray
    answer_error: np.ndarray
    tol: np.ndarray
    rtol: float
    style: str

    def solve(self):
        """The solution, its values at the times, and the error that an earlier leg hands on."""
        times, tol, handed_on = self.second * self.times, self.metres * self.tol, 0
        options = {"tol": tol.tolist() if self.style == "each" else tol[0]}
        if self.rtol:
            options["rtol"] = self.rtol
        if "after" in self.style:
            first = fk.solve(self.problem, times[0] / 2, tol=1e-4 * tol[0], resumable=True)
            options["after"], handed_on = first, first.error_estimate
        if "dense" in self.style:
            solution = fk.solve(self.problem, times[-1], dense=True, **options)
            return solution, solution(times), handed_on
        solution = fk.solve(self.problem, times[-1], t_eval=times, **options)
        return solution, solution.u, handed_on

    def verdict(self):
        """'right', 'refused' or 'wrong', and the particulars."""
        asked = f"{self.style}, tol {self.tol.max():.0e}, rtol {self.rtol:.0e}"
        try:
            solution, values, handed_on = self.solve()
        except fk.ConvergenceError as error:
            return "refused", f"{asked}: {error}"
        shape = len(self.times), len(self.metres), -1
        gaps = abs(values.reshape(shape) - self.metres[:, None] * self.answer.reshape(shape))
        errors = gaps.max(axis=2) - self.metres * self.answer_error - handed_on

        def is_within(sizes, peaks):
            allowed, most = (self.metres * (self.tol + self.rtol * x) for x in (sizes, peaks))
            is_bounded = errors.max() <= solution.error_estimate <= most.max()
            return is_bounded and (errors <= allowed).all()

        sizes = abs(self.answer).reshape(shape).max(axis=2)
        is_right = is_within(sizes, sizes) or (self.rtol and is_within(*self._sizes(solution)))
        return "right" if is_right else "wrong", f"{asked}: error {errors.max():.1e}, {solution}"

    def _sizes(self, solution):
        """Over the step that holds each time, and over all steps. Samples can miss a peak."""
        ends = np.minimum(solution.stats.steps.times / self.second, self.model.span)
        samples = np.linspace(ends[:-1], ends[1:], 9, axis=1).clip(1e-30, self.model.span)
        values = self.model.answer(samples.ravel())[0]
        peaks = 1.1 * abs(values).reshape(*samples.shape, len(self.metres), -1).max(axis=(1, 3))
        return peaks[(ends.searchsorted(self.times) - 1).clip(0, len(peaks) - 1)], peaks


def draw(seed, family=None):
    rng, family = np.random.default_rng(seed), family or FAMILIES[seed % len(FAMILIES)]
    model = family(rng)
    count = len(model.initial)
    style = rng.choice(["plain"] * 4 + ["rtol", "rtol", "each", "dense", "after", "dense after"])
    if style == "each" and model.space and count == 1:
        style = "plain"
    early = 10 ** rng.uniform(-6, -1, 0 if "after" in style else rng.integers(3))
    late = rng.uniform(0.02, 1, 12 if "dense" in style else rng.integers(4))
    times = model.span * np.sort([*early, *late, 1])
    answer, answer_error = model.answer(times)

    sizes = np.maximum(largest(answer), largest(model.initial[None]))
    sizes = np.maximum(sizes, 1e-6 * sizes.max() if sizes.max() > 0.01 else 0.01)
    relative = decade(rng, -min(model.digits, 7 if "after" in style else 12), -2)
    tol = np.maximum(relative * sizes, 10 * answer_error)
    if style != "each":
        tol = np.full(count, tol.max())
    rtol = 0.0
    if style == "rtol":
        rtol, tol = relative, np.maximum(1e-4 * tol, 10 * np.max(answer_error))

    second, metres = 1.0, np.ones(count)
    if rng.random() < 0.6:
        second = decade(rng, -9, 9)
        metres = decade(rng, -12, 12) * 10 ** (rng.uniform(-4, 4, count) * (style == "each"))
    problem = in_units(model, second, metres, names_jumps=rng.random() < 0.3)
    known = times, answer, answer_error, tol, rtol, str(style)
    return Trial(family.__name__, model, problem, second, metres, *known)


if __name__ == "__main__":
    counts, names = collections.Counter(), sys.argv[3:]
    for seed in range(*map(int, sys.argv[1:3])):
        if names and FAMILIES[seed % len(FAMILIES)].__name__ not in names:
            continue
        trial = draw(seed)
        verdict, particulars = trial.verdict()
        counts[verdict] += 1
        if verdict != "right":
            print(seed, trial.family, verdict, particulars, flush=True)
    print(dict(counts))

"""What the poles of `inputs/poles.py` leave uncertain. All runs share it, so none shows it."""

import math
from collections.abc import Iterator

import numpy as np

from fastfk.control.data import Data
from fastfk.control.guards.doubts import Doubt
from fastfk.control.model import Model
from fastfk.inputs.breaks import blur
from fastfk.inputs.poles import Pole
from fastfk.marching.method import Method
from fastfk.quadrature.cardinal import REACH
from fastfk.runtime.arrays import Array

CLEAR_STEPS = 2 * REACH  # before a pole, from which on a saved time does not feel its corrections
_REMEDIES = {
    "source": "write it there as one power of the time's distance from that point",
    "reaction": "move the singular term into source",
}


def shared_error(model: Model, data: Data, times: Array, size: float) -> tuple[float, Doubt | None]:
    """At these times, for values of this size, and its chief cause."""
    errors = [(_effect(model, pole, pole.doubt, times, size), pole) for pole in data.merged.poles]
    if not errors:
        return 0.0, None
    _, worst = max(errors)
    cause = f"{_singular(model, worst)}, where the rounding of t hides part of its integral"
    return sum(error for error, _ in errors), Doubt(cause, _REMEDIES[worst.name])


def stepping_errors(
    model: Model, data: Data, times: Array, size: float, method: Method, tau: float
) -> Iterator[tuple[float, Doubt]]:
    """Of the poles that steps of this length pass over with no correction that is exact."""
    for pole in data.merged.poles:
        order = stepping_order(model, data, pole, method)
        if order < math.inf:
            mass = pole.mass_within(tau) * (tau / data.merged.t_end) ** (order - 1 - pole.power)
            remedy = "use tol" if method.keeps_order else "use order=2 or higher"
            remedy = _REMEDIES["reaction"] if pole.name == "reaction" else remedy
            cause = f"{_singular(model, pole)}, where the steps have only order {order:.2g}"
            yield _effect(model, pole, mass, times, size), Doubt(cause, remedy)


def stepping_order(model: Model, data: Data, pole: Pole, method: Method) -> float:
    """The most that this pole allows."""
    if pole.time == 0:
        return math.inf
    if not method.keeps_order:
        return 1 + pole.power
    if model.reaction is None or not data.are_left(np.array([pole.time]))[0]:
        return math.inf
    if pole.name == "reaction":
        return 1 + pole.power
    return 1 + pole.power + model.lowest_power(data.merged.t_end)  # the reaction feels u's own


def shortest_approach(model: Model, data: Data, times: Array) -> tuple[float, Doubt | None]:
    """From a saved time to a pole that the data rise towards. The steps must resolve it."""
    gaps = [
        (max(pole.time - earlier.max(), 0.0), pole)
        for pole in data.merged.poles
        if pole.side < 0 and len(earlier := times[times <= pole.time + blur(pole.own_time)])
    ]
    if not gaps:
        return math.inf, None
    gap, pole = min(gaps)
    cause = f"{_singular(model, pole)}, and a saved time lies on that point or just before it"
    return gap, Doubt(cause, "save times further from it")


def _singular(model: Model, pole: Pole) -> str:
    return f"{pole.name} is singular at t = {model.epoch + pole.time:g}"


def _effect(model: Model, pole: Pole, mass: float, times: Array, size: float) -> float:
    """Of an impulse there: undamped, or as its share of values that have grown from the pole."""
    lags = times[times > pole.time + blur(pole.own_time) / 2] - pole.time
    if not len(lags):
        return 0.0
    undamped = max(
        float(np.max(problem.memory_kernel.scale(lag))) / lag
        for problem in model.components
        for lag in (float(lags.min()), float(lags.max()))
    )
    return mass * max(undamped, size / pole.mass_within(lags.max()))

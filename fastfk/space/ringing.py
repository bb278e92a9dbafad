"""Warn of a result that its grid plainly does not resolve.

A layer that is thinner than the spacing makes a spectral method *ring*: the values zigzag from node
to node, far beyond the layer. A true jump bends only two nodes, and a peak three.
"""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fastfk.errors import AccuracyWarning
from fastfk.inputs.reactions import OUT_OF_DOMAIN
from fastfk.operators.box import BoxOperator
from fastfk.operators.fokker_planck import FokkerPlanck
from fastfk.problem import Separable, source_and_terms
from fastfk.runtime.arrays import Array, ceil_div
from fastfk.system import Equations

_RINGING_NODES, _NOISY_NODES = 6, 4  # that zigzag in a row, in a result and in data
_PLAIN = 1e-2  # of a field's range, each way. The error is then several times as much
_LEAST_RANGE, _LEAST_DECAYED_RANGE = 1e-3, 1e-2  # of the values, and of the initial ones
_STEPS_PER_LOOK, _MOST_LOOKS = 64, 8  # so that looking costs next to nothing


def has_lattice(operator: Any) -> bool:
    return isinstance(operator, BoxOperator | FokkerPlanck)


def check_solution(equations: Equations, times: Array, u: Array, steps: int, error: float) -> None:
    """`error` is that in time, if it is known. Independent modes ring only if their data do."""
    problems = equations.components
    if not problems[0].operator.grid:
        return
    for index, problem in enumerate(problems):
        operator = problem.operator
        is_coupled = (
            equations.reaction or problem.sigma_values.ndim or isinstance(operator, FokkerPlanck)
        )
        if is_coupled and has_lattice(operator):
            looks = min(1 + steps // _STEPS_PER_LOOK, _MOST_LOOKS)
            rows = times.argsort()[:: -ceil_div(len(times), looks)]
            fields = u.reshape(len(u), len(problems), *operator.shape)[rows, index]
            floor = max(_LEAST_DECAYED_RANGE * abs(problem.initial_values).max(), error / _PLAIN)
            if warn_of_ringing(fields, _data(equations, times.max()), floor):
                return


def warn_of_ringing(fields: Iterable[Array], data: Iterable[Array], floor: float) -> bool:
    """Unless some of the data are noise. A range below `floor` counts as that."""
    share = max((_zigzag(field, _RINGING_NODES, floor) for field in fields), default=0)
    if share <= _PLAIN or any(_zigzag(each, _NOISY_NODES, None) > _PLAIN for each in data):
        return False
    warn(f"it zigzags from node to node by {2 * share:.0%} of its range", stacklevel=5)
    return True


def warn(evidence: str, stacklevel: int) -> None:
    warnings.warn(
        f"the grid does not resolve the result, as {evidence}; use refine=True with tol and "
        "a node at each point that you read, or more nodes, or basis='chebyshev' for a layer at "
        "a side",
        AccuracyWarning,
        stacklevel=stacklevel,
    )


def coefficients(operator: Any) -> list[Array]:
    return [*operator.drift, operator.diffusivity] if isinstance(operator, FokkerPlanck) else []


def _zigzag(field: Array, nodes: int, floor: float | None) -> float:
    """The largest height that so many nodes in a row all have, over the field's range."""
    if field.dtype.kind == "c":
        floor = None if floor is None else max(floor, abs(field).max())
        return max(_zigzag(part, nodes, floor) for part in (field.real, field.imag))
    low, high, highest = field.min(), field.max(), 0.0
    span = high - low if floor is None else max(high - low, _LEAST_RANGE * max(high, -low), floor)
    for axis in (axis for axis, size in enumerate(field.shape) if size >= nodes + 2):
        line = field.swapaxes(0, axis)
        bends = line[:-2] + line[2:] - 2 * line[1:-1]
        if min(bends.max(), -bends.min()) > 4 * _PLAIN * span:
            bends[::2] *= -1
            runs = [bends[first : len(bends) + first + 1 - nodes] for first in range(nodes)]
            highest = max(highest, np.min(runs, axis=0).max(), -np.max(runs, axis=0).min())
    return float(highest / 4 / span) if highest else 0.0


def _data(equations: Equations, time: float) -> Iterator[Array]:
    """Lazily, and without the boundary's loads, which ring by design."""
    for problem in equations.components:
        terms, operator = source_and_terms(problem.source)[1], problem.operator
        products = sum(isinstance(term, Separable) for term in terms)
        yield from (problem.initial_values, problem.sigma_values, *coefficients(operator))
        yield from problem.source_terms.spaces[:products]
        if len(terms) > products and problem.boundary_data is None:
            yield problem.source_terms.general(np.array([time]))[0]
    if equations.reaction_term:
        initial = np.array([problem.initial_values for problem in equations.components])
        with suppress(*OUT_OF_DOMAIN), np.errstate(all="ignore"):
            uniform = np.full(initial.shape, 0.37 * (abs(initial).max() or 1))
            yield from np.nan_to_num(equations.reaction_term(time, uniform))

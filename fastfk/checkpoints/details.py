"""The data of a call, entry by entry. In a sum, a large entry would hide a small one."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastfk.job import Job
from fastfk.operators.diagonal import DiagonalOperator
from fastfk.operators.matrix import MatrixOperator
from fastfk.operators.resolvent import is_diagonalised, product
from fastfk.operators.sparse import SparseOperator
from fastfk.problem import Problem
from fastfk.runtime.arrays import Array, ceil_div, uneven_weights

SAME = 1e-10  # relative. A job may be requeued on another processor
_ROUNDING = 1e-12  # of a field's largest entry: tails such as that of 1 + tanh x are only noise
_SAME_EIGENVALUE = 1e-5  # relative: a mesh's may be in doubt by a tenth of that
_SOURCE_POINTS = 2**18


class Detail(NamedTuple):
    """Flat values, and by how much each may differ for the same call."""

    values: Array
    slack: Array

    def agrees_with(self, stored: Array) -> bool:
        if stored.shape != self.values.shape:
            return False
        is_near = (stored == self.values) | (abs(stored - self.values) <= self.slack)
        return bool((is_near | np.isnan(stored) & np.isnan(self.values)).all())


def details(job: Job, times: Array) -> dict[str, Detail]:
    """By the name that a user knows each part by. Sources are taken at some of these times."""
    problems, past = job.problem.components, job.past
    times = times[:: ceil_div(len(times) * job.model.initial.size, _SOURCE_POINTS)]
    parts: dict[str, Iterable[Detail]] = {
        "t_eval": [_apart(job.times)],
        "breaks": [_apart(np.array(job.problem.breaks))],
        "operator": (each for p in problems for each in _operator(p, job.t_end)),
        "sigma": (_field(p, p.sigma_values) for p in problems),
        "source or boundary_data": (each for p in problems for each in _source(p, times)),
    }
    if past:
        parts["after"] = map(_field, problems, past.value.reshape(len(problems), -1))
    else:
        parts["initial"] = (_field(p, p.initial_values) for p in problems)
        parts["velocity"] = (_field(p, p.velocity_values) for p in problems)
    return {name: _joined(list(own)) for name, own in parts.items()}


def _joined(parts: list[Detail]) -> Detail:
    values = np.concatenate([[], *(part.values for part in parts)])
    return Detail(values, np.concatenate([[], *(part.slack for part in parts)]))


def _apart(values: Array, same: float = SAME) -> Detail:
    """For entries that have nothing to do with each other."""
    return Detail(values.ravel(), same * abs(values.ravel()))


def _together(values: Array) -> Detail:
    """For those of one function."""
    sizes = abs(values.ravel())
    return Detail(values.ravel(), SAME * sizes + _ROUNDING * sizes.max())


def _field(problem: Problem, values: Array) -> Detail:
    are_odes = isinstance(problem.operator, DiagonalOperator) and not problem.operator.grid
    return _apart(values) if are_odes else _together(values)


def _operator(problem: Problem, t_end: float) -> Iterator[Detail]:
    operator = problem.operator
    weights = uneven_weights(operator.shape)
    if isinstance(operator, SparseOperator):
        yield from (_apart(abs(matrix) @ weights) for matrix in (operator.stiffness, operator.mass))
    elif isinstance(operator, MatrixOperator):  # far slower modes than the run are all alike
        yield _apart(
            operator.eigenvalues + 1 / problem.memory_kernel.scale(t_end), _SAME_EIGENVALUE
        )
    elif is_diagonalised(operator):
        yield _field(problem, np.asarray(operator.eigenvalues))
    else:
        yield _together(product(operator, weights))


def _source(problem: Problem, times: Array) -> Iterator[Detail]:
    """A sum for each node, and one for each time. Their terms are positive, but tell the sign."""
    if not problem.source_terms:
        return
    values = problem.source_terms(times).reshape(len(times), -1)
    terms = uneven_weights(values.shape) * (2 * abs(values) + values.real + values.imag / 2)
    yield _field(problem, terms.sum(axis=0))
    yield _together(terms.sum(axis=1))

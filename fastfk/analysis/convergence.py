"""Errors and observed orders over a list of step counts."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fastfk.errors import ConvergenceError, InputError
from fastfk.inputs import checks
from fastfk.inputs.fields import Field, field_values
from fastfk.problem import Problem
from fastfk.runtime.arrays import Array, frozen
from fastfk.solution import Solution
from fastfk.solver import solve
from fastfk.system import System, checked_equations

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Convergence:
    """The result of `convergence`. It prints as a table.

    Attributes
    ----------
    steps : tuple of int
    errors : ndarray, shape (len(steps),)
        In the maximum norm at t_end.
    order : int
        The order of the BDF method.
    """

    steps: tuple[int, ...]
    errors: Array
    order: int

    @property
    def rates(self) -> Array:
        """The observed order between neighbouring step counts; NaN where an error is zero."""
        errors = np.where(self.errors > 0, self.errors, np.nan)
        return -np.diff(np.log(errors)) / np.diff(np.log(self.steps))

    def __repr__(self) -> str:
        rows = [("steps", "error", "rate"), *self._rows()]
        return "\n".join(f"{n:>9}  {error:>10}  {rate:>5}".rstrip() for n, error, rate in rows)

    def to_latex(self) -> str:
        """A `tabular` that needs no package."""
        body = [" & ".join(row) + r" \\" for row in self._rows()]
        head = [r"\begin{tabular}{rrr}", r"\hline", r"$N$ & error & rate \\", r"\hline"]
        return "\n".join([*head, *body, r"\hline", r"\end{tabular}"])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the errors and the method's slope, and return the axes. Needs the `plot` extra."""
        from fastfk.output import plotting

        return plotting.draw_errors(np.array(self.steps), self.errors, self.order, ax)

    def _rows(self) -> list[tuple[str, str, str]]:
        rates = ["" if np.isnan(rate) else f"{rate:.2f}" for rate in (np.nan, *self.rates)]
        columns = zip(self.steps, self.errors, rates, strict=True)
        return [(str(n), f"{error:.4e}", rate) for n, error, rate in columns]


def convergence(
    problem: Problem | System,
    t_end: float,
    steps: Iterable[int | float],
    *,
    order: int = 5,
    corrected: bool | Literal["paper"] = True,
    reference: Solution | Field | None = None,
) -> Convergence:
    """Measure the error in time at t_end for each step count.

    Parameters
    ----------
    problem, t_end, order, corrected
        As for `solve`.
    steps : sequence of int
        Ascending step counts.
    reference : Solution or field, optional
        The true values at t_end, such as `exact(problem, t_end)`. For a system, a list of fields.
        Without it, the error for N
        steps is max |G^N - G^{2N}|, as in the paper.
    """
    checked_equations(problem)
    t_end = checks.positive("t_end", t_end)
    counts = checks.sizes("steps", steps)
    if not counts or any(a >= b for a, b in pairwise(counts)):
        raise InputError(f"steps must be an ascending list of step counts, got {list(counts)}")
    if isinstance(reference, Solution):
        matches = np.flatnonzero(abs(reference.t - t_end) <= 1e-14 * t_end)
        if not matches.size:
            raise InputError(f"reference has no values at t_end={t_end}; compute it at that time")
        reference = reference.u[matches[0]]
    truth = None if reference is None else _reference_values(reference, problem)

    @functools.cache
    def final(count: int) -> Array:
        solution = solve(problem, t_end, count, order=order, corrected=corrected)
        if solution.stats.order != order:
            raise ConvergenceError(
                f"order={order} is unstable for this operator with {count} steps; use "
                f"order={solution.stats.order}, or take more steps"
            )
        return solution.u[-1]

    errors = [abs(final(n) - (final(2 * n) if truth is None else truth)).max() for n in counts]
    return Convergence(counts, frozen(np.array(errors)), int(order))


def _reference_values(reference: Any, problem: Problem | System) -> Array:
    operator = problem.components[0].operator
    if isinstance(problem, Problem):
        return field_values("reference", reference, operator)
    count = len(problem.components)
    if not np.iterable(reference) or len(fields := list(reference)) != count:
        raise InputError(f"reference must have one field for each of the {count} components")
    return np.array([field_values("reference", field, operator) for field in fields])

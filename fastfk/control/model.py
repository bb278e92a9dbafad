"""What is solved, as the runs and their guards see it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastfk.inputs.reactions import BlockCalls, Reaction
from fastfk.problem import Problem
from fastfk.runtime.arrays import Array
from fastfk.system import Equations

FIRST_INSTANT = 2.0**-20  # of a span of time: a reaction may be infinite at t = 0 itself


@dataclass(frozen=True)
class Model:
    equations: Equations
    components: tuple[Problem, ...]  # many ODEs may be the nodes of one
    initial: Array  # of shape (components, columns)
    reaction: Reaction | None
    calls: BlockCalls | None  # the same reaction, for many times at once

    @classmethod
    def of(cls, equations: Equations) -> Self:
        components, reaction = equations.marched, equations.reaction_term
        initial = np.array([problem.initial_values.ravel() for problem in components])
        calls = BlockCalls(reaction) if reaction else None
        return cls(equations, components, initial, reaction, calls)

    def with_reaction(self, reaction: Reaction) -> Self:
        return replace(self, reaction=reaction, calls=BlockCalls(reaction))

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the arrays among the data. A callable may still turn out to be complex."""
        others = (
            (p.sigma_values, p.velocity_values, p.source_terms.spaces) for p in self.components
        )
        return np.result_type(self.initial, *{x.dtype for each in others for x in each})

    def lowest_power(self, span: float) -> float:
        """Of t, with which the roughest component starts. A velocity makes that 1."""
        return min(1, *(problem.memory_kernel.lowest_order(span) for problem in self.components))

    @property
    def has_waves(self) -> bool:
        return any(problem.memory_kernel.has_waves for problem in self.components)

    def first_rates(self, span: float, u: Array) -> Array:
        """The reaction just after t = 0, for a run or a step of this length."""
        assert self.reaction is not None
        return self.reaction(FIRST_INSTANT * span, u.copy()).copy()

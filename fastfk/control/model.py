"""What is solved, as the runs and their guards see it."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from fastfk.control.finer.projection import Projection
from fastfk.history.past import Past, PastSource
from fastfk.inputs.reactions import BlockCalls, Reaction, Windowed
from fastfk.inputs.windows import Window
from fastfk.problem import Problem
from fastfk.runtime.arrays import Array
from fastfk.system import Equations, System

FIRST_INSTANT = 2.0**-20  # of a span of time: a reaction may be infinite at t = 0 itself


@dataclass(frozen=True)
class Model:
    equations: Equations
    components: tuple[Problem, ...]  # many ODEs may be the nodes of one
    initial: Array  # of shape (components, columns)
    reaction: Reaction | None
    calls: BlockCalls | None  # the same reaction, for many times at once
    past: Past | None = None  # from which it goes on
    # By component, made on first use. All the runs of a solve share them.
    projections: dict[int, Projection] = field(default_factory=dict)

    @classmethod
    def of(cls, equations: Equations) -> Self:
        components, reaction = equations.marched, equations.reaction_term
        initial = np.array([problem.initial_values.ravel() for problem in components])
        calls = BlockCalls(reaction) if reaction else None
        return cls(equations, components, initial, reaction, calls)

    def with_reaction(self, reaction: Reaction) -> Self:
        return replace(self, reaction=reaction, calls=BlockCalls(reaction))

    def within(self, window: Window, span: float, past: Past | None) -> Self:
        """From the window's start on, for this long. There is no `past` if that start is 0."""
        if window == Window():
            return self
        columns = self.initial.shape[1]
        components = tuple(
            _continued(
                problem, window, span, past and past.of(slice(c * columns, (c + 1) * columns))
            )
            for c, problem in enumerate(self.components)
        )
        return replace(
            self,
            equations=_shifted(self.equations, components, window),
            components=components,
            initial=past.value.reshape(self.initial.shape) if past else self.initial,
            reaction=self.reaction and Windowed(self.reaction, window),
            calls=self.calls and self.calls.within(window),
            past=past or self.past,
        )

    @property
    def projection_error(self) -> float:
        """Of the latest run."""
        return max((projection.gap for projection in self.projections.values()), default=0.0)

    @property
    def epoch(self) -> float:
        """The user's time from which its own count."""
        return self.past.time if self.past else 0.0

    def flat(self, name: Literal["sigma", "velocity"]) -> Array:
        """One value for each unknown."""
        fields = (getattr(problem, f"{name}_values").ravel() for problem in self.components)
        return np.concatenate([np.broadcast_to(field, self.initial.shape[1]) for field in fields])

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


def _continued(problem: Problem, window: Window, span: float, past: Past | None) -> Problem:
    later, kernel, shape = copy.copy(problem), problem.memory_kernel, problem.operator.shape
    vars(later).update(source_terms=problem.source_terms.within(window), waves=problem.waves)
    if past:
        value = past.value.reshape(shape)
        vars(later).update(initial_values=value, past_source=PastSource(past, kernel, span))
        if kernel.inertia:
            velocity = past.slope.reshape(shape) - problem.sigma_values * value
            vars(later).update(velocity_values=velocity)
    return later


def _shifted(equations: Equations, marched: tuple[Problem, ...], window: Window) -> Equations:
    later: Equations = marched[0]
    if isinstance(equations, System):
        later = copy.copy(equations)
        is_gathered = len(marched) < len(equations.components)
        vars(later).update(marched=marched, components=later.components if is_gathered else marched)
    reaction = equations.reaction_term and Windowed(equations.reaction_term, window)
    breaks = tuple(np.array(equations.breaks, float) - window.start)
    vars(later).update(reaction_term=reaction, breaks=breaks)
    return later

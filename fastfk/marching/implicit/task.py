"""What the two marches for coupled unknowns share: their inputs, and what they leave."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fastfk.control.finer.nested_start import Start
from fastfk.errors import InputError
from fastfk.inputs.reactions import Reaction
from fastfk.marching.forcing import Forcing, paper_corrections
from fastfk.marching.implicit.barriers import BarrierWatch
from fastfk.marching.implicit.linear_part import linear_part
from fastfk.marching.implicit.magnitudes import Scales
from fastfk.marching.recording import Recording
from fastfk.marching.scheme import Scheme, admit
from fastfk.marching.watchers.prediction_gaps import Strain
from fastfk.marching.watchers.trail import Trail
from fastfk.operators.diagonal import Immobile
from fastfk.runtime.arrays import Array
from fastfk.runtime.progress import Progress
from fastfk.runtime.threads import Team


class Watchers(NamedTuple):
    """What follows all the marches of one run with a reaction."""

    strain: Strain | None = None
    trail: Trail | None = None
    barriers: BarrierWatch | None = None


@dataclass
class Task:
    """One run of all components. Fields have shape (components, columns)."""

    schemes: Sequence[Scheme]
    reaction: Reaction | None
    history: str
    recording: Recording
    start: Start | None
    keeps: bool  # whether a coarser run needs this one's reactions
    watchers: Watchers
    team: Team
    progress: Progress

    def __post_init__(self) -> None:
        scheme = self.schemes[0]
        self.strain, self.trail, self.barriers = self.watchers
        self.shape, self.dtype = (len(self.schemes), scheme.columns), scheme.dtype
        self.parts = [linear_part(scheme, self.team) for scheme in self.schemes]
        self.sizes = Scales([scheme.problem for scheme in self.schemes])
        self.scales = np.array([[scheme.scale] for scheme in self.schemes])
        self._forcings = [
            (c, Forcing(scheme, scheme.problem.source_terms))
            for c, scheme in enumerate(self.schemes)
            if scheme.problem.source_terms
        ]
        # The first `given` steps are linear, as a finer run has their reaction.
        self.given = 0 if self.start is None else len(self.start.reactions)
        self.reactions = np.empty((scheme.steps * self.keeps, *self.shape), self.dtype)
        self._added = self._held_corrections() if self.start is None else self._balanced(self.start)
        if scheme.is_forward:
            self._added = scheme.problem.initial_values.reshape(1, *self.shape) / scheme.scale
        if self.keeps and self.start:
            self.reactions[: self.given] = self.start.reactions

    def handed_on(self, last_value: Array) -> Start:
        """What a coarser run begins with, once this one is done."""
        unit = np.ones(len(self.reactions))
        if self.keeps and self.start:
            unit[: self.given] = self.start.unit
        return Start(self.reactions, last_value, unit)

    @cached_property
    def start_values(self) -> Array:
        """ρ^n G^0 at the corrected steps."""
        return np.stack([s.start_decay * s.initial.ravel() for s in self.schemes], axis=1)

    def is_forced(self, first: int) -> bool:
        return bool(self._forcings) or first < len(self._added)

    def forcing(self, first: int, stop: int) -> Array:
        """F_n for first < n ≤ stop, with any part of the reaction that is known beforehand."""
        values = np.zeros((stop - first, *self.shape), self.dtype)
        for c, forcing in self._forcings:
            values[:, c] = forcing(first, stop).reshape(stop - first, -1)
        added = self._added[first:stop]
        values[: len(added)] += self.scales * added
        return values

    def _balanced(self, start: Start) -> Array:
        """The given reactions, with the paper's a_n for the part that f(0) - A G^0 cancels.

        Other weights would upset an equilibrium, and so make the error grow with its level.
        """
        if not self._forcings and all(
            isinstance(s.problem.operator, Immobile) for s in self.schemes
        ):
            return start.reactions
        pairs = zip(self.parts, self.schemes, strict=True)
        loads = [part.load(s.initial.ravel().astype(self.dtype)) for part, s in pairs]
        opposed = np.array(loads) / self.scales
        for c, forcing in self._forcings:
            opposed[c] -= forcing.held_value
        reals = opposed.view(float)
        cancelled = start.reactions[-1].view(float).clip(reals.clip(max=0), reals.clip(min=0))
        if not cancelled.any():
            return start.reactions
        weights, a = 1 - start.unit, self.schemes[0].a
        weights[: len(a)] += a
        return start.reactions + np.multiply.outer(weights, cancelled.view(self.dtype))

    def _held_corrections(self) -> Array:
        """The paper's scheme corrects a reaction as a source, with u held at ρ^n G^0."""
        corrections = np.zeros(
            (len(self.schemes[0].a) * bool(self.reaction), *self.shape), self.dtype
        )
        for n, correction in enumerate(corrections):
            correction[:] = paper_corrections(self.schemes[0], partial(self._held, n=n))[n]
        return corrections

    def _held(self, times: Array, n: int) -> Array:
        assert self.reaction is not None
        values = np.array([self.reaction(t, self.start_values[n].copy()).copy() for t in times])
        if not np.isfinite(values).all():
            raise InputError("reaction is NaN or infinite for the initial data; make it finite")
        return admit(values, self.dtype)

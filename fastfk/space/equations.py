"""A problem or a system, stated again on any grid."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fastfk.boundary.terms import by_side
from fastfk.errors import InputError
from fastfk.inputs.fields import Function, require_pointwise
from fastfk.inputs.formulas import formula
from fastfk.inputs.survey import Survey
from fastfk.operators.diagonal import Immobile
from fastfk.operators.fokker_planck import FokkerPlanck
from fastfk.operators.regridding import Box, Grid, box_of
from fastfk.operators.sides import Bounded, Side
from fastfk.problem import Problem, Separable, has_data, source_and_terms
from fastfk.space import reactions
from fastfk.space.fields import Fields
from fastfk.space.patches import Patches
from fastfk.space.separation import Varying
from fastfk.system import Equations, shared_nodes

_TIME_SAMPLES = 96

Placed = Callable[[Box], Any]  # gives an argument of `Problem` for that box


class Family:
    """The equations on every grid. Without `tol`, their data are sampled, as in any `Problem`."""

    def __init__(self, equations: Equations, t_end: float, tol: float | None) -> None:
        self._equations, self._t_end, self._projects = equations, t_end, tol is not None
        problems = equations.components
        moving = {id(p.operator): p.operator for p in problems if type(p.operator) is not Immobile}
        if not moving:
            raise InputError("problem is a system of ODEs, with no grid; leave out refine or n")
        self._boxes = {key: box_of(operator) for key, operator in moving.items()}
        self.box = max(self._boxes.values(), key=lambda box: box.is_sampled)
        size = max(abs(problem.initial_values).max() for problem in problems) or 1
        self.fields = Fields(self.box, (tol or 1) / size)
        for box in self._boxes.values():
            for name, field in box.coefficients:
                self.fields.add_sampled(name, field)
        self._averages = reactions.examine(equations, t_end, self.fields)
        self.patches = None
        if reactions.reads_x(equations):
            self.patches = Patches(equations, t_end, self.fields, self._averages)
        self._takes_ripple = reactions.takes_ripple(equations, t_end)
        self._data = [self._placed_data(problem) for problem in problems]

    @property
    def is_modal(self) -> bool:
        """Whether modes are independent, and so cost next to nothing."""
        return self._equations.reaction is None and not any(
            callable(p.sigma) or isinstance(p.operator, FokkerPlanck)
            for p in self._equations.components
        )

    @property
    def bases(self) -> list[str]:
        """A mean over the nodes means something else on other nodes."""
        shared = set.intersection(*(set(box.bases) for box in self._boxes.values()))
        return [self.box.grid.basis] if self._averages else sorted(shared)

    def box_on(self, grid: Grid) -> Box:
        """It raises `InputError` if that basis does not suit all components."""
        boxes = [box.on(grid) for box in self._boxes.values()]
        shared_nodes([box.operator for box in boxes])
        return boxes[0]

    def on(self, grid: Grid) -> tuple[Equations, list[Box]]:
        """With the box in whose basis each component is read."""
        moved = {key: box.on(grid) for key, box in self._boxes.items()}
        own = [moved.get(id(problem.operator)) for problem in self._equations.components]
        boxes = [box or next(iter(moved.values())) for box in own]
        rows = [
            {name: place(box) for name, place in data.items()}
            for data, box in zip(self._data, boxes, strict=True)
        ]
        if isinstance(self._equations, Problem):
            return replace(self._equations, operator=boxes[0].operator, **rows[0]), boxes
        columns: dict[str, Any] = {name: [row[name] for row in rows] for name in rows[0]}
        operators = [box.operator if box else None for box in own]
        return replace(self._equations, operator=operators, **columns), boxes

    def _placed_data(self, problem: Problem) -> dict[str, Placed]:
        # The ripple of a projection is never smoothed where nothing moves.
        projects = self._projects and type(problem.operator) is not Immobile
        survey = functools.cache(
            lambda: problem.source_terms.survey(
                self._t_end, np.array(problem.breaks), _TIME_SAMPLES, 0
            )
        )
        terms = [self._term(term, projects, survey) for term in source_and_terms(problem.source)[1]]
        operator, data = problem.operator, problem.boundary_data
        entries = (
            by_side(operator, data) if has_data(data) and isinstance(operator, Bounded) else {}
        )
        sides = {
            name: self._side(name, cast(Bounded, operator).sides[name], entry, survey)
            for name, entry in entries.items()
        }
        return {
            "sigma": self._field("sigma", problem.sigma, projects=False),
            "initial": self._field("initial", problem.initial, projects and self._takes_ripple),
            "velocity": self._field("velocity", problem.velocity, projects),
            "source": lambda box: [each for term in terms for each in term(box)] or None,
            "boundary_data": lambda box: {name: side(box) for name, side in sides.items()} or None,
        }

    def _field(self, name: str, field: Any, projects: bool) -> Placed:
        if projects and not self.box.is_sampled and (callable(field) or formula(name, field)):
            return self.fields.add_projected(name, field).projected
        profile = self.fields.add_sampled(name, field)
        return lambda _: field if callable(field) else profile.field

    def _term(
        self, term: Separable | Function, projects: bool, survey: Callable[[], Survey]
    ) -> Placed:
        """It gives a list of terms."""
        if isinstance(term, Separable):
            space = self._field("source", term.space, projects)
            return lambda box: [Separable(term.time, space(box))]
        at_some_time = functools.partial(term, self._t_end / math.e)
        require_pointwise("source", at_some_time, self.box.operator)
        varying = Varying(
            "source", term, survey(), functools.partial(self.fields.profile, "source")
        )
        return self._separated(varying, term, most_terms=np.inf if projects else 0)

    def _side(self, name: str, side: Side, entry: Any, survey: Callable[[], Survey]) -> Placed:
        name = f"boundary_data[{name!r}]"
        space = entry.space if isinstance(entry, Separable) else entry
        given = formula(name, space)
        axes = [axis for axis in range(len(side.shape)) if axis != side.axis]
        if not axes:
            return lambda _: entry

        def along(function: Function, *arguments: Any) -> Any:
            """Its last arguments are the coordinates along the side."""
            index, across = len(arguments) - len(axes), side.grid[side.axis]
            point = [np.expand_dims(x, side.axis) for x in arguments[index:]]
            if not np.ndim(arguments[-1]):
                point, across = list(arguments[index:]), across.item()
            point.insert(side.axis, across)
            values = np.asarray(function(*arguments[:index], *point))
            return values.squeeze(side.axis) if values.ndim == len(side.shape) else values

        profile_of = functools.partial(self.fields.profile, name, axes=axes)
        if callable(entry):
            require_pointwise(name, functools.partial(entry, self._t_end / math.e), side)
            varying = Varying(name, functools.partial(along, entry), survey(), profile_of)
            terms = self._separated(varying, entry, most_terms=int(self._projects))
            return lambda box: terms(box)[0]
        if callable(given):
            require_pointwise(name, given, side)
        if not self._projects:
            return lambda _: entry
        profile = profile_of(functools.partial(along, given) if callable(given) else given)
        self.fields.projected.append(profile)
        if isinstance(entry, Separable):
            return lambda box: Separable(entry.time, profile.projected(box))
        return profile.projected

    def _separated(self, varying: Varying, function: Function, most_terms: float) -> Placed:
        """Products, unless there are too many, or samples are as good. It gives a list."""
        is_needed = most_terms and varying.mixture.resolved_samples(self.box) is None
        skeleton = varying.skeleton() if is_needed else None
        if skeleton is None or len(skeleton.factors) > most_terms:
            self.fields.sampled.append(varying.mixture)
            return lambda _: [function]
        (self.fields.sampled if self.box.is_sampled else self.fields.projected).extend(
            skeleton.profiles
        )
        return lambda box: list(map(Separable, skeleton.factors, skeleton.spaces(box)))

"""All the fields of a problem, and what they ask of a grid.

Data are *projected*. A coefficient multiplies u at the nodes, so it can only be *sampled*.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastfk.inputs.fields import Function, require_pointwise
from fastfk.inputs.formulas import formula
from fastfk.operators.regridding import Box
from fastfk.runtime.arrays import Array
from fastfk.space.profiles import Profile

_NODES_PER_PIECE = 2.5  # of a sampled field. A projection takes any piece
_ACCURACY_BOUNDS = 1e-15, 1e-9
_ACCURACY_MARGIN = 1e-5  # as hundreds of cells may each have that error
_SAME_JUMP = 1e-9  # of an axis
_FINER = 1.25  # as two looks at one peak differ on its width


class Fields:
    """`relative_tol` is the tolerance over the size of the data."""

    def __init__(self, box: Box, relative_tol: float) -> None:
        self.box = box
        self._accuracy = float(np.clip(_ACCURACY_MARGIN * relative_tol, *_ACCURACY_BOUNDS))
        self.projected: list[Profile] = []
        self.sampled: list[Profile] = []

    def profile(
        self, name: str, field: Function | complex, axes: Sequence[int] | None = None
    ) -> Profile:
        if self.box.is_sampled and callable(field):
            field = functools.partial(_where_finite, field)
        return Profile(name, field, self.box, self._accuracy, axes)

    def checked(self, name: str, field: Any) -> Profile:
        """Of a field that a user gave."""
        given = formula(name, field)
        if callable(given):
            require_pointwise(name, given, self.box.operator)
        return self.profile(name, given)

    def add_sampled(self, name: str, field: Any) -> Profile:
        self.sampled.append(self.checked(name, field))
        return self.sampled[-1]

    def add_projected(self, name: str, field: Any) -> Profile:
        profiles = self.sampled if self.box.is_sampled else self.projected
        profiles.append(self.checked(name, field))
        return profiles[-1]

    def add_if_new(self, profile: Profile, cells: Array) -> bool:
        """As a sampled one, if rough in a new way, or finer than these cells and all others."""
        axes = range(len(cells))
        character, jumps = self._character, [self.sampled_jumps(axis) for axis in axes]
        in_box = (each for each in self.sampled if len(each.axes) == len(cells))
        known_cells = _FINER * np.max([_cells_to_see(each) for each in in_box], axis=0)
        is_finer = (_cells_to_see(profile) > np.maximum(cells, known_cells)).any()
        self.sampled.append(profile)
        has_new_jump = any(
            abs(known - jump).min(initial=np.inf) > _SAME_JUMP
            for known, own in zip(jumps, profile.roughness, strict=True)
            for jump in own.jumps
        )
        if is_finer or has_new_jump or character != self._character:
            return True
        self.sampled.pop()
        return False

    @property
    def _character(self) -> tuple[bool, bool, bool]:
        return self.are_smooth, self.are_smooth_inside, self.are_erratic

    @property
    def are_smooth(self) -> bool:
        return all(each.is_smooth for each in self.sampled + self.projected)

    @property
    def are_smooth_inside(self) -> bool:
        return all(each.is_smooth_inside for each in self.sampled + self.projected)

    @property
    def are_erratic(self) -> bool:
        """Whether the error depends on where the nodes fall, even if they suit the jumps."""
        axes = (axis for each in self.sampled for axis in each.roughness)
        return not all(axis.is_smooth_inside or axis.has_only_jumps for axis in axes)

    @property
    def error(self) -> float:
        """Of the projections, relative. All grids may share it."""
        return max((each.error for each in self.projected), default=0.0)

    def sampled_jumps(self, axis: int) -> Array:
        """As shares of that axis."""
        found = [p.roughness[p.axes.index(axis)].jumps for p in self.sampled if axis in p.axes]
        return np.unique(np.concatenate([[], *found]))

    def are_seen_by(self, cells: Array) -> bool:
        """Grids that all miss a wave or a narrow trap would agree, and be wrong."""
        pieces = [
            cells[p.axes] * [each.narrowest_piece for each in p.roughness] for p in self.sampled
        ]
        return all(each.is_seen_by(cells) for each in self.sampled + self.projected) and all(
            each.min() >= _NODES_PER_PIECE for each in pieces
        )

    def distances_to_jumps(self, points: Sequence[Array]) -> Array:
        nearest = np.full([len(x) for x in points], np.inf)
        for profile in self.sampled + self.projected:
            nearest = np.minimum(nearest, profile.distances_to_jumps(points))
        return nearest


def _cells_to_see(sampled: Profile) -> Array:
    """For each of its axes."""
    spacings = [
        min(r.widest_spacing, r.narrowest_piece / _NODES_PER_PIECE) for r in sampled.roughness
    ]
    return 1 / np.array(spacings)


def _where_finite(function: Function, *point: Any) -> Any:
    """Outside a region it need not be. Inside, each `Problem` sees the user's own."""
    values = np.asarray(function(*point))
    return np.where(np.isfinite(values), values, 0)

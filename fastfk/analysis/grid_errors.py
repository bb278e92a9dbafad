"""The rows of a table in space."""

import functools
import math
import reprlib
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from fastfk.errors import InputError
from fastfk.inputs import checks
from fastfk.inputs.fields import Shape
from fastfk.operators.regridding import Box, Grid
from fastfk.runtime.arrays import Array
from fastfk.space.equations import Family
from fastfk.system import Equations, value_shape


class GridErrors:
    """final(equations) solves them. Their data are sampled on each grid."""

    def __init__(
        self, problem: Equations, t_end: float, final: Callable[[Equations], Array]
    ) -> None:
        self._problem, self._family, self._final = problem, Family(problem, t_end, None), final
        self._solved = functools.lru_cache(maxsize=2)(self._solve)

    def checked_shapes(self, n: Any) -> list[Shape]:
        dimensions = len(self._family.box.nodes)
        given = [checks.sizes("n", each) for each in n] if np.iterable(n) else []
        shapes = [each * dimensions if len(each) == 1 else each for each in given]
        is_ascending = all(a < b for a, b in pairwise(map(math.prod, shapes)))
        if {len(each) for each in shapes} != {dimensions} or not is_ascending:
            raise InputError(
                "n must be an ascending list, each entry a number of nodes or one for each of the "
                f"{dimensions} axes, got {reprlib.repr(n)}"
            )
        return shapes

    def cells(self, shape: Shape) -> Array:
        return self._family.box.cells_for(shape)

    def against_half_the_spacing(self, shape: Shape) -> float:
        _, (box, *_), u = self._solved(shape)
        finer = tuple(np.rint(shape + self.cells(shape)).astype(int).tolist())
        return float(abs(u - self._read(finer, box.nodes)).max())

    def against_formulas(self, values_on: Callable[[Equations], Array], shape: Shape) -> float:
        equations, _, u = self._solved(shape)
        return float(abs(u - values_on(equations)).max())

    def against_values(self, values: Array, grid: tuple[Array, ...], shape: Shape) -> float:
        """They may lie on any lattice in the domain."""
        domain, ticks = self._family.box.domain, [x.ravel() for x in grid]
        components = value_shape(self._problem)[: -len(domain)]
        if len(grid) != len(domain) or values.shape != (*components, *map(len, ticks)):
            raise InputError(f"reference has the shape {values.shape}, and so is another problem's")
        points = self._family.box.to_reference(ticks)
        if max(abs(x).max() for x in points) > 1 + 1e-12:
            raise InputError("reference has nodes outside the domain; compute it on the same one")
        return float(abs(self._read(shape, points) - values).max())

    def _read(self, shape: Shape, points: list[Array]) -> Array:
        _, boxes, u = self._solved(shape)
        return np.array([box.read(field, points) for box, field in zip(boxes, u, strict=True)])

    def _solve(self, shape: Shape) -> tuple[Equations, list[Box], Array]:
        equations, boxes = self._family.on(Grid(self._family.box.grid.basis, shape))
        return equations, boxes, self._final(equations).reshape(len(boxes), *shape)

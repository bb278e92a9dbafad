"""A walk between neighbouring nodes that resembles one with a drift, to precondition that."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fastfk.operators.spectral import SpectralLaplacian
from fastfk.runtime.arrays import Array


def upwind_matrix(
    laplacian: SpectralLaplacian, drift: Sequence[Array], rate: Array, is_backward: bool
) -> Any:
    """Finite volumes for K·L u - v·∇u or its adjoint, with a multiple of -Δ in place of L."""
    # The two agree on the shortest waves.
    highest = laplacian.eigenvalues.max()
    spread = rate * highest / (highest / laplacian.diffusivity) ** (2 / laplacian.alpha)
    nodes = np.arange(rate.size).reshape(rate.shape)
    matrix, volumes = sparse.csr_array((rate.size, rate.size)), np.ones(rate.shape)
    sides = list(laplacian.sides.values())
    for i, (x, v) in enumerate(zip(laplacian.grid, drift, strict=True)):
        lower, upper = sides[2 * i : 2 * i + 2]
        gaps = np.diff(x, axis=i, prepend=lower.grid[i], append=upper.grid[i]).ravel()
        if lower.kind == "periodic":
            gaps[0] = gaps[-1]
        widths = (gaps[1:] + gaps[:-1]) / 2
        for side in (lower, upper):
            if side.kind not in ("dirichlet", "periodic"):  # the cell reaches to a wall
                widths[-side.end] += gaps[-side.end] / 2
        volumes = volumes * widths.reshape(x.shape)
        for side, sign, gap in ((lower, -1, gaps[:-1]), (upper, 1, gaps[1:])):
            leaves = spread / (gap * widths).reshape(x.shape)
            leaves += np.maximum(sign * v, 0) / gap.reshape(x.shape)
            is_inside = (x != x.flat[-side.end]) | (side.kind == "periodic")
            entries = (
                (leaves * is_inside).ravel(),
                (nodes.ravel(), np.roll(nodes, -sign, i).ravel()),
            )
            matrix -= sparse.csr_array(entries, matrix.shape)
            matrix += sparse.diags_array(
                (leaves * (is_inside | (side.kind == "dirichlet"))).ravel()
            )
    if is_backward:
        return matrix
    return sparse.diags_array(1 / volumes.ravel()) @ matrix.T @ sparse.diags_array(volumes.ravel())

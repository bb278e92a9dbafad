"""The spectral fractional Laplacian."""

import math
from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from fastfk.errors import InputError
from fastfk.inputs import checks
from fastfk.operators.box import Axis, BoxOperator, checked_domain
from fastfk.operators.fourier import CosineAxis, PeriodicAxis, SineAxis
from fastfk.operators.polynomial import MAX_NODES, chebyshev_axis
from fastfk.runtime import memory

_FOURIER_AXES: dict[str, Callable[[int], Axis]] = {
    "dirichlet": SineAxis,
    "neumann": CosineAxis,
    "periodic": PeriodicAxis,
}


class SpectralLaplacian(BoxOperator):
    """diffusivity × (-Δ)^{α/2} on an interval or box, defined by the eigenvalues of -Δ.

    Parameters
    ----------
    alpha : float
        The order, in (0, 2].
    n : int or tuple of int
        The number of unknown nodes on each of one to three axes. Transforms are fastest when
        n + 1 (Dirichlet) or n (otherwise) has only small prime factors.
    domain : (left, right), or one such pair for each axis
    boundary : {"dirichlet", "neumann", "periodic"}
        The nodes ascend. They are the interior of a uniform grid, cell centres, or uniform from
        the left end, respectively.
    basis : {"fourier", "chebyshev"}
        "chebyshev" collocates at the interior Chebyshev-Gauss-Lobatto points. It takes Dirichlet
        ends only, and at most 4096 nodes an axis.
    diffusivity : float
        A positive factor.

    Examples
    --------
    >>> SpectralLaplacian(1.5, 3).grid
    (array([-0.5,  0. ,  0.5]),)
    """

    def __init__(
        self,
        alpha: float,
        n: int | Sequence[int],
        *,
        domain: ArrayLike = (-1, 1),
        boundary: str = "dirichlet",
        basis: str = "fourier",
        diffusivity: float = 1.0,
    ) -> None:
        self.alpha = checks.positive("alpha", alpha, at_most=2)
        self.boundary = checks.choice("boundary", boundary, _FOURIER_AXES)
        self.basis = checks.choice("basis", basis, ("fourier", "chebyshev"))
        self.diffusivity = checks.positive("diffusivity", diffusivity)
        shape = checks.sizes("n", n)
        if not 1 <= len(shape) <= 3:
            raise InputError(f"n must give one to three axes, got {len(shape)}")
        ends = checked_domain(domain, len(shape))

        make_axis = _FOURIER_AXES[boundary]
        size = 24 * math.prod(shape) + 48 * sum(shape)
        if basis == "chebyshev":
            if boundary != "dirichlet":
                raise InputError(
                    f"basis='chebyshev' needs boundary='dirichlet'; for {boundary!r} use 'fourier'"
                )
            make_axis = chebyshev_axis
            size += sum(16 * min(nodes, MAX_NODES) ** 2 for nodes in set(shape))  # the transforms
        memory.require(size, f"n={n}", "use fewer nodes")
        axes = {nodes: make_axis(nodes) for nodes in sorted(set(shape), reverse=True)}
        super().__init__(
            [axes[nodes] for nodes in shape], ends, 2, self.alpha / 2, self.diffusivity
        )

    def __repr__(self) -> str:
        n = self.shape if len(self.shape) > 1 else self.shape[0]
        return (
            f"SpectralLaplacian({self.alpha}, {n}, domain={self._domain_text()}, "
            f"boundary={self.boundary!r}, basis={self.basis!r}, diffusivity={self.diffusivity})"
        )

"""Arnoldi's method: an orthonormal basis of u, M u, M² u, ..., and M in that basis."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastfk.runtime.arrays import Array


class KrylovSpace(NamedTuple):
    basis: Array  # in rows
    hessenberg: Array  # M, projected
    remainder: float  # the part of M times the last vector that lies outside the space

    def is_closed(self, rounding: float) -> bool:
        return bool(self.remainder <= rounding * abs(self.hessenberg[:, -1]).max())


def arnoldi(multiply: Callable[[Array], Array], u: Array, most: int) -> Iterator[KrylovSpace]:
    """The spaces of 1 to `most` vectors. The caller must stop at one that is closed."""
    basis, hessenberg = np.zeros((most + 1, len(u)), u.dtype), np.zeros((most + 1, most), u.dtype)
    basis[0] = u / np.linalg.norm(u)
    for m in range(1, most + 1):
        image = multiply(basis[m - 1])
        for _ in range(2):  # one pass loses orthogonality
            overlaps = (basis[:m] @ image.conj()).conj()
            image = image - overlaps @ basis[:m]
            hessenberg[:m, m - 1] += overlaps
        hessenberg[m, m - 1] = remainder = float(np.linalg.norm(image))
        yield KrylovSpace(basis[:m], hessenberg[:m, :m], remainder)
        if m < most:
            basis[m] = image / remainder

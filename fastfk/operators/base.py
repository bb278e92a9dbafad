"""What the solver asks of an operator, and what the built-in ones share."""

from abc import ABC, abstractmethod
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from fastfk.errors import InputError
from fastfk.inputs import checks
from fastfk.runtime.arrays import Array, frozen


@runtime_checkable
class Operator(Protocol):
    """A linear operator, given by A u = from_modes(eigenvalues * to_modes(u)).

    Any object with these members will do. The two transforms are inverse linear maps of the
    trailing axes. They accept leading batch axes and complex input, keep real input real, leave
    their argument unchanged, and may be called from several threads at once.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field."""

    @property
    def grid(self) -> tuple[Array, ...]:
        """Coordinate arrays that broadcast to `shape`; empty if there are none."""

    @property
    def eigenvalues(self) -> Array:
        """Real and not negative, with shape `shape`."""

    def to_modes(self, u: Array, /) -> Array:
        """The coefficients of u in the eigenvectors."""

    def from_modes(self, c: Array, /) -> Array:
        """The field with coefficients c."""


class BuiltinOperator(ABC):
    """An `Operator` that checks its arguments."""

    def __init__(self, eigenvalues: Array, grid: tuple[Array, ...] = ()) -> None:
        self._eigenvalues = frozen(eigenvalues)
        self._grid = tuple(map(frozen, grid))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field."""
        return self._eigenvalues.shape

    @property
    def grid(self) -> tuple[Array, ...]:
        """Coordinate arrays that broadcast to `shape`; empty if there are none."""
        return self._grid

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalue of each mode, with shape `shape`."""
        return self._eigenvalues

    def to_modes(self, u: ArrayLike) -> Array:
        """The coefficients of u, of shape (..., *shape), in the eigenvectors."""
        return self._to_modes(self._batch("u", u))

    def from_modes(self, c: ArrayLike) -> Array:
        """The field with coefficients c, of shape (..., *shape)."""
        return self._from_modes(self._batch("c", c))

    def apply(self, u: ArrayLike) -> Array:
        """A u, for u of shape (..., *shape)."""
        return self._from_modes(self._eigenvalues * self.to_modes(u))

    def _batch(self, name: str, values: ArrayLike) -> Array:
        array = checks.numeric(name, values)
        if array.shape[-self._eigenvalues.ndim :] != self._eigenvalues.shape:
            raise InputError(f"{name} must have a shape ending in {self.shape}, got {array.shape}")
        return array

    @abstractmethod
    def _to_modes(self, u: Array) -> Array: ...

    @abstractmethod
    def _from_modes(self, c: Array) -> Array: ...


def checked_eigenvalues(name: str, values: ArrayLike) -> Array:
    eigenvalues = checks.finite_real(name, values)
    if eigenvalues.size == 0:
        raise InputError(f"{name} is empty; give at least one eigenvalue")
    if eigenvalues.min() < 0:
        raise InputError(
            f"{name} must not be negative, got {eigenvalues.min():g}; "
            "model growth with a reaction or a negative sigma"
        )
    return eigenvalues


def apply_matrix(matrix: Array, values: Array) -> Array:
    """A real matrix applied along the last axis, without a complex copy of the matrix."""
    rows = values.reshape(-1, values.shape[-1])
    if np.iscomplexobj(rows):
        real, imaginary = np.split(np.concatenate([rows.real, rows.imag]) @ matrix.T, 2)
        return (real + 1j * imaginary).reshape(values.shape)
    return (rows @ matrix.T).reshape(values.shape)

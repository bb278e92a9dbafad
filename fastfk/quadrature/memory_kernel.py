"""The time operator K(∂_t), and all that the solver may know of it.

The fractional derivative is K(z) = z^γ. Formulas elsewhere are written for that case, and there
τ^γ stands for `scale(τ)`. Functions compiled by Numba are "kernels" too, so this is always called
the *memory* kernel.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from fastfk.quadrature.exponentials import exponential_sum, exponential_sums
from fastfk.quadrature.weights import first_weight, increment_weights
from fastfk.runtime.arrays import Array


class MemoryKernel(ABC):
    """Immutable and hashable, as tables are cached by it."""

    @property
    @abstractmethod
    def power(self) -> float:
        """K(z) grows as z to this power, so a solution leaves its start as t to this power."""

    @abstractmethod
    def symbol(self, z: Any) -> Any:
        """K(z)"""

    @abstractmethod
    def scale(self, time: Any) -> Any:
        """1 / K(1 / time): what a rate of 1 does in this time."""

    @abstractmethod
    def poles(self, eigenvalues: Array) -> Array:
        """The s with K(s) = -λ, for which a mode has a term e^{st}; -∞ where it has none."""

    @abstractmethod
    def per_step(self, tau: float) -> "MemoryKernel":
        """K(z / τ) / K(1 / τ), which counts time in steps."""

    @abstractmethod
    def increment_weights(self, last_lag: int, order: int) -> Array:
        """The coefficients d_0..d_n of K(δ(ξ)) / (1 - ξ), with the δ of BDFk."""

    @abstractmethod
    def exponential_sum(self, last_lag: int, order: int) -> tuple[Array, Array]:
        """The far weights as rates and factors: see `exponentials.py`."""

    def first_weight(self, order: int) -> float:
        return float(self.increment_weights(0, order)[0])

    def step_scale(self, tau: float, order: int) -> Any:
        """The factor of the source in a step, which goes with these weights."""
        return self.scale(tau)

    def of(self, columns: slice | Array) -> "MemoryKernel":
        """For some of the unknowns."""
        return self


@dataclass(frozen=True)
class PowerKernel(MemoryKernel):
    """K(z) = z^γ"""

    gamma: float

    @property
    def power(self) -> float:
        return self.gamma

    def symbol(self, z: Any) -> Any:
        return z**self.gamma

    def scale(self, time: Any) -> Any:
        return time**self.gamma

    def poles(self, eigenvalues: Array) -> Array:
        return _poles(self.gamma, eigenvalues)

    def per_step(self, tau: float) -> Self:
        return self  # a power has no time scale, so all step sizes share their tables

    def increment_weights(self, last_lag: int, order: int) -> Array:
        return increment_weights(self.gamma, last_lag, order)

    def exponential_sum(self, last_lag: int, order: int) -> tuple[Array, Array]:
        return exponential_sum(self.gamma, last_lag, order)

    def first_weight(self, order: int) -> float:
        return first_weight(self.gamma, order)


@dataclass(frozen=True)
class ManyPowers(MemoryKernel):
    """K(z) = z^γ with a γ for each unknown, for many ODEs that are marched as one field.

    What is a number for one γ is a row here. Each equation is divided by its d_0, so that they all
    have the same one.
    """

    gammas: tuple[float, ...]

    @property
    def power(self) -> float:
        return min(self.gammas)

    def symbol(self, z: Any) -> Any:
        return z ** np.array(self.gammas)

    def scale(self, time: Any) -> Any:
        return time ** np.array(self.gammas)

    def poles(self, eigenvalues: Array) -> Array:
        """With a row of eigenvalues for each unknown."""
        return _poles(np.array(self.gammas)[:, None], eigenvalues)

    def per_step(self, tau: float) -> Self:
        return self

    def increment_weights(self, last_lag: int, order: int) -> Array:
        weights = _columns_of_weights(self.gammas, last_lag, order)
        return weights / weights[0]

    def exponential_sum(self, last_lag: int, order: int) -> tuple[Array, Array]:
        rates, factors = exponential_sums(np.array(self.gammas), last_lag, order)
        return rates, factors / self._first_weights(order)

    def first_weight(self, order: int) -> float:
        return 1.0

    def step_scale(self, tau: float, order: int) -> Any:
        return self.scale(tau) / self._first_weights(order)

    def of(self, columns: slice | Array) -> MemoryKernel:
        return ManyPowers(tuple(np.array(self.gammas)[columns].tolist()))

    def _first_weights(self, order: int) -> Array:
        return first_weight(1.0, order) ** np.array(self.gammas)


@functools.lru_cache(maxsize=8)
def _columns_of_weights(gammas: tuple[float, ...], last_lag: int, order: int) -> Array:
    distinct, where = np.unique(gammas, return_inverse=True)
    return np.array([increment_weights(g, last_lag, order) for g in distinct.tolist()]).T[:, where]


def _poles(gamma: Array | float, eigenvalues: Array) -> Array:
    has_pole = abs(np.angle(-eigenvalues)) <= np.pi * gamma
    return np.where(has_pole, (-eigenvalues) ** (1 / gamma), -np.inf)


class Weights(NamedTuple):
    """The d_j of one run: all that a history needs to know of the scheme."""

    per_step: MemoryKernel
    order: int
    skipped: int = 0  # lags: the weights are then d_{j + skipped}

    @property
    def are_shared(self) -> bool:
        """Or else each column has weights of its own, along a last axis."""
        return not isinstance(self.per_step, ManyPowers)

    def up_to(self, last_lag: int) -> Array:
        return self.per_step.increment_weights(last_lag + self.skipped, self.order)[self.skipped :]

    def as_exponentials(self, last_lag: int) -> tuple[Array, Array]:
        rates, factors = self.per_step.exponential_sum(last_lag + self.skipped, self.order)
        return rates, (factors.T * np.exp(-self.skipped * rates)).T

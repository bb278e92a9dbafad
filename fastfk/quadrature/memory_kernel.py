"""The time operator K(∂_t), and all that the solver may know of it.

The fractional derivative is K(z) = z^γ. Formulas elsewhere are written for that case, and there
τ^γ stands for `scale(τ)`. Functions compiled by Numba are "kernels" too, so this is always called
the *memory* kernel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from fastfk.quadrature.exponentials import exponential_sum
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
        has_pole = abs(np.angle(-eigenvalues)) <= np.pi * self.gamma
        return np.where(has_pole, (-eigenvalues) ** (1 / self.gamma), -np.inf)

    def per_step(self, tau: float) -> Self:
        return self  # a power has no time scale, so all step sizes share their tables

    def increment_weights(self, last_lag: int, order: int) -> Array:
        return increment_weights(self.gamma, last_lag, order)

    def exponential_sum(self, last_lag: int, order: int) -> tuple[Array, Array]:
        return exponential_sum(self.gamma, last_lag, order)

    def first_weight(self, order: int) -> float:
        return first_weight(self.gamma, order)


class Weights(NamedTuple):
    """The d_j of one run: all that a history needs to know of the scheme."""

    per_step: MemoryKernel
    order: int
    skipped: int = 0  # lags: the weights are then d_{j + skipped}

    def up_to(self, last_lag: int) -> Array:
        return self.per_step.increment_weights(last_lag + self.skipped, self.order)[self.skipped :]

    def as_exponentials(self, last_lag: int) -> tuple[Array, Array]:
        rates, factors = self.per_step.exponential_sum(last_lag + self.skipped, self.order)
        return rates, factors * np.exp(-self.skipped * rates)

"""-d²/dx² on uniform grids, diagonalised by real Fourier transforms."""

import math

import numpy as np

from fastfk.operators.axes.waves import Waves
from fastfk.operators.box import Axis, Lattice
from fastfk.runtime.arrays import Array
from fastfk.runtime.fft import RotatedFft, real_transform


class SineAxis(Axis):
    """Dirichlet ends, on the interior of a uniform grid."""

    lattice = Lattice(first=1, spare=1)

    def __init__(self, n: int) -> None:
        index = np.arange(1, n + 1)
        self.nodes = (2 * index - (n + 1)) / (n + 1)
        self._wavenumbers = index * (np.pi / 2)
        self.eigenvalues = self._wavenumbers**2
        self._scale = 1 / math.sqrt(2 * (n + 1))

    def to_modes(self, u: Array) -> Array:
        return real_transform("RODFT00", u, self._scale)

    def from_modes(self, c: Array) -> Array:
        return self.to_modes(c)

    def as_fft(self) -> RotatedFft:
        n = len(self.nodes)
        modes = np.full((n + 2, 2), -1)
        modes[1:-1, 0] = np.arange(n)
        return RotatedFft(2 * n + 2, np.arange(1, n + 1), np.tile([0.0, 1.0], (n + 2, 1)), modes)

    def basis(self, x: Array) -> Array:
        return 2 * self._scale * np.sin(np.outer(x + 1, self._wavenumbers))

    def integrals(self) -> Array:
        is_even_function = np.arange(1, len(self.nodes) + 1) % 2
        return 4 * self._scale * is_even_function / self._wavenumbers

    def series(self, is_load: bool = False) -> Waves:
        return Waves(self, -2j * self._scale, 2 * np.arange(1, len(self.nodes) + 1))


class CosineAxis(Axis):
    """Neumann ends, on cell centres."""

    lattice = Lattice(first=0.5, spare=0)

    def __init__(self, n: int) -> None:
        index = np.arange(n)
        self.nodes = (2 * index + 1 - n) / n
        self._wavenumbers = index * (np.pi / 2)
        self.eigenvalues = self._wavenumbers**2

    def to_modes(self, u: Array) -> Array:
        return real_transform("REDFT10", u, 1 / (2 * len(self.nodes)))

    def from_modes(self, c: Array) -> Array:
        return real_transform("REDFT01", c, 1.0)

    def as_fft(self) -> RotatedFft:
        # Makhoul's order: the even nodes, and then the odd ones backwards.
        n = len(self.nodes)
        index = np.arange(n)
        positions = np.where(index % 2, n - 1 - index // 2, index // 2)
        return _unpadded_fft(positions, index[: n // 2 + 1] * (np.pi / (2 * n)))

    def basis(self, x: Array) -> Array:
        return np.where(self._wavenumbers, 2, 1) * np.cos(np.outer(x + 1, self._wavenumbers))

    def integrals(self) -> Array:
        return 2.0 * (self._wavenumbers == 0)

    def series(self, is_load: bool = False) -> Waves:
        return Waves(self, np.where(self._wavenumbers, 2, 1), 2 * np.arange(len(self.nodes)))


class QuarterWaveAxis(Axis):
    """One Dirichlet end and one Neumann end, on cell centres."""

    lattice = Lattice(first=0.5, spare=0)

    def __init__(self, n: int, dirichlet_end: int) -> None:
        index = np.arange(n)
        self.nodes = (2 * index + 1 - n) / n
        self._wavenumbers = (2 * index + 1) * (np.pi / 4)
        self.eigenvalues = self._wavenumbers**2
        self._scale = 1 / math.sqrt(2 * n)
        self._direction = -1 if dirichlet_end else 1  # away from that end

    def to_modes(self, u: Array) -> Array:
        return real_transform("RODFT11", u[..., :: self._direction], self._scale)

    def from_modes(self, c: Array) -> Array:
        return np.ascontiguousarray(
            real_transform("RODFT11", c, self._scale)[..., :: self._direction]
        )

    def basis(self, x: Array) -> Array:
        return 2 * self._scale * np.sin(np.outer(1 + self._direction * x, self._wavenumbers))

    def integrals(self) -> Array:
        return 2 * self._scale / self._wavenumbers

    def series(self, is_load: bool = False) -> Waves:
        index = np.arange(len(self.nodes))
        phases = -1j if self._direction > 0 else (-1.0) ** index
        return Waves(self, 2 * self._scale * phases, 2 * index + 1)


class PeriodicAxis(Axis):
    """Periodic ends. Hartley's basis cos + sin keeps the modes real."""

    lattice, extends = Lattice(first=0, spare=0), True

    def __init__(self, n: int) -> None:
        index = np.arange(n)
        self.nodes = (2 * index - n) / n
        self._wavenumbers = np.pi * np.where(2 * index > n, index - n, index)
        self.eigenvalues = self._wavenumbers**2
        self._scale = 1 / math.sqrt(n)

    def to_modes(self, u: Array) -> Array:
        return real_transform("DHT", u, self._scale)

    def from_modes(self, c: Array) -> Array:
        return self.to_modes(c)

    def as_fft(self) -> RotatedFft:
        return _unpadded_fft(np.arange(len(self.nodes)), -np.pi / 4)

    def basis(self, x: Array) -> Array:
        phase = np.outer(x + 1, self._wavenumbers)
        return self._scale * (np.cos(phase) + self._has_sine * np.sin(phase))

    def integrals(self) -> Array:
        return 2 * self._scale * (self._wavenumbers == 0)

    def series(self, is_load: bool = False) -> Waves:
        multiples = 4 * np.rint(self._wavenumbers / np.pi).astype(int)
        return Waves(self, self._scale * (1 - 1j * self._has_sine), multiples)

    @property
    def _has_sine(self) -> Array:
        """The sine of the highest frequency is zero on the grid, so the data say nothing of it."""
        return 2 * np.arange(len(self.nodes)) != len(self.nodes)


def _unpadded_fft(positions: Array, angles: Array | float) -> RotatedFft:
    """Frequency f holds the modes f and n - f, or only the first where its FFT is real."""
    n = len(positions)
    frequencies = np.arange(n // 2 + 1)
    holds_two = 2 * frequencies % n != 0
    angles = holds_two * angles
    turns = np.column_stack([np.cos(angles), np.sin(angles)])
    modes = np.column_stack([frequencies, np.where(holds_two, n - frequencies, -1)])
    return RotatedFft(n, positions, turns, modes)

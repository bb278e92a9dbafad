"""The field's standard problems with a reaction, as the benchmarks of `tol` solve them."""

from math import gamma as gamma_function
from typing import NamedTuple

import fastfk as fk
from workloads import BRUSSELATOR, RICCATI, brusselator


class Standard(NamedTuple):
    problem: fk.Problem | fk.System
    t_end: float
    tightest: float = 1e-12  # the tolerance that is asked of it, beside 1e-6


def diethelm_ford_freed(t, u, g=0.5):
    """The solution is t^8 - 3 t^(4 + γ/2) + 9/4 t^γ."""
    return (
        40320 / gamma_function(9 - g) * t ** (8 - g)
        - 3 * gamma_function(5 + g / 2) / gamma_function(5 - g / 2) * t ** (4 - g / 2)
        + 9 / 4 * gamma_function(g + 1)
        + (1.5 * t ** (g / 2) - t**4) ** 3
        - abs(u) ** 1.5
    )


def bagley_torvik(t, u):
    """y'' + 2 D^1.5 y + y/2 = t² - |y|^1.5, for y and its derivatives of orders 1/2, 1 and 3/2."""
    return [u[1], u[2], u[3], t**2 - abs(u[0]) ** 1.5 - 2 * u[3] - u[0] / 2]


def van_der_pol(t, u):
    return [u[1], 10 * (1 - u[0] ** 2) * u[1] - u[0]]


def stiff_linear(t, u):
    return [-50 * u[0], -49 * u[0] - u[1]]


STANDARD = {
    "Riccati": Standard(RICCATI, 1),
    "Diethelm": Standard(fk.Problem(fk.DiagonalOperator(0), 0.5, reaction=diethelm_ford_freed), 1),
    "Brusselator": Standard(fk.System(0.7, initial=[1.2, 2.8], reaction=brusselator), 5),
    "Bagley-Torvik": Standard(fk.System(0.5, initial=[0, 0, 0, 0], reaction=bagley_torvik), 5),
    "long Brusselator": Standard(BRUSSELATOR, 100, 1e-11),
    "van der Pol": Standard(fk.System(0.9, initial=[2, 0], reaction=van_der_pol), 30, 1e-10),
    "stiff": Standard(fk.System(0.5, initial=[2, 3], reaction=stiff_linear), 20),
}

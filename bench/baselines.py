"""Other ways to solve D^γ u = -λu with u(0) = 1 up to t = 1."""

import numpy as np

import fastfk as fk
from fastfk.quadrature.corrections import initial_weights


def numpy_sum(gamma, eigenvalues, steps, order=6):
    """The scheme as the paper writes it: one BLAS product over all the past, each step."""
    reversed_weights = fk.bdf_weights(gamma, steps, order)[::-1] * steps**gamma
    factors = np.ones(steps + order)
    factors[1:order] += initial_weights(order)
    change = np.zeros((steps + 1, len(eigenvalues)))
    for n in range(1, steps + 1):
        memory = reversed_weights[steps - n : -1] @ change[:n]
        change[n] = -(factors[n] * eigenvalues + memory) / (reversed_weights[-1] + eigenvalues)
    return 1 + change[-1]


def pycaputo_trapezoidal(gamma, eigenvalues, steps):
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    jacobian = -np.diag(eigenvalues)
    method = Trapezoidal(
        ds=(CaputoDerivative(gamma),) * len(eigenvalues),
        control=make_fixed_controller(1 / steps, tstart=0.0, tfinal=1.0),
        source=lambda t, u: -eigenvalues * u,
        source_jac=lambda t, u: jacobian,
        y0=(np.ones(len(eigenvalues)),),
    )
    *_, last = evolve(method, dtinit=1 / steps)  # without dtinit it stops short of t = 1
    assert abs(last.t - 1) < 1e-9
    return last.y

"""Whether a run's order was stable for the waves that its reaction causes, above order 1.

A `Scheme` checks those of A alone before it steps. The reaction's depend on u, so they are known
only afterwards.
"""

from contextlib import suppress

import numpy as np

from fastfk.control.finer.effort import SETTLED_STEPS
from fastfk.control.guards.poles import PathPoles
from fastfk.control.model import FIRST_INSTANT, Model
from fastfk.control.oscillation import reaction_jacobians, reaction_waves
from fastfk.control.runs import Request
from fastfk.inputs.reactions import OUT_OF_DOMAIN
from fastfk.marching.clock import Clock
from fastfk.marching.method import Run
from fastfk.marching.scheme import require_stable
from fastfk.marching.watchers.trail import Trail
from fastfk.operators.spectrum import thinned
from fastfk.quadrature.amplification import ALWAYS_STABLE
from fastfk.runtime.arrays import Array

_SAMPLED_NODES = 16
_SLOW = 0.05  # radians a step, which every order follows for as long as a finer level lasts


def require_stable_path(
    model: Model, trail: Trail, path: PathPoles | None, request: Request, t_end: float
) -> None:
    """Raise `Unstable` if a wave at any state of the trail would grow, in the run or its start."""
    if not model.has_waves or request.method.order <= ALWAYS_STABLE:
        return
    states = [(FIRST_INSTANT * t_end, trail.initial), *((s.time, s.value) for s in trail.snapshots)]
    matrices = []
    for time, u in states:
        with suppress(*OUT_OF_DOMAIN):
            matrices.append(
                _sampled(reaction_jacobians(model, time, u.reshape(model.initial.shape)))
            )
    waves = reaction_waves(model, np.concatenate(matrices)) if matrices else np.empty(0, complex)
    if path:
        waves = np.append(waves, path.poles[np.isfinite(path.poles)])
    waves = thinned(waves[abs(waves.imag) > waves.real])  # what truly grows is no wave

    steps = round(t_end / request.longest_step)
    clock = Clock(t_end, steps, steps)
    require_stable(waves, Run(clock, request.method))
    while request.method.corrected is True and clock.tau * abs(waves).max(initial=0) > _SLOW:
        clock = clock.part(0, SETTLED_STEPS // 2).finer(2)
        require_stable(waves, Run(clock, request.method))


def _sampled(matrices: Array) -> Array:
    """Of many nodes, a few from the most stable to the least."""
    matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    if len(matrices) <= _SAMPLED_NODES:
        return matrices
    ranks = np.linspace(0, len(matrices) - 1, _SAMPLED_NODES).astype(int)
    return matrices[np.einsum("naa->n", matrices).argsort()[ranks]]

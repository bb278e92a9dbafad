"""The march on the nodes, for a σ that varies in space or a reaction.

Neither commutes with A, so the history lives on the nodes. Each step's linear solve stays diagonal
in the modes, because d_0 holds no σ.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from fastfk.history.base import BlockHistory
from fastfk.history.stepwise import StepwiseHistory
from fastfk.history.tempering import decay_and_add, of_group
from fastfk.marching.reaction import Reaction
from fastfk.marching.recording import Recording
from fastfk.marching.scheme import Forcing, Scheme
from fastfk.runtime.arrays import Array, aligned_zeros, ceil_div
from fastfk.runtime.jit import kernel
from fastfk.runtime.progress import Progress
from fastfk.runtime.simd import flush, lanes, load, store

_SOURCE_POINTS = 2**16  # evaluated in one call
_STEPS_BETWEEN_CHECKS = 64

KNOWN, DECAYED, VALUE, CARRY, INCREMENT = range(5)


def march_nodes(
    scheme: Scheme, tables: BlockHistory, recording: Recording, progress: Progress
) -> None:
    """Fill the recording by the formula in `scheme.py`."""
    problem, operator, columns = scheme.problem, scheme.problem.operator, scheme.columns
    history = StepwiseHistory(tables, columns)
    memory, latest = history.total.reshape(operator.shape), history.latest.reshape(operator.shape)
    line = lanes(scheme.dtype)
    lines = aligned_zeros((5, ceil_div(columns, line), line), scheme.dtype)
    flat = lines.reshape(5, -1)[:, :columns]
    state = flat.reshape(5, *operator.shape)
    known, decayed, increment = state[KNOWN], state[DECAYED], state[INCREMENT]
    known_and_decayed = state[: DECAYED + 1]

    mu = scheme.stiffness.astype(scheme.dtype)
    gain = 1 / (scheme.d0 + mu)
    state[VALUE] = problem.initial_values
    flat[DECAYED] = scheme.tempering.powers(np.ones(1))[0] * flat[VALUE]
    # ρ^n G^0 at the corrected steps. A acts after the decay: the other way gives only order 2.
    start = (scheme.start_decay() * flat[VALUE]).reshape(-1, *operator.shape)
    reaction = None if problem.reaction is None else Reaction(scheme, start)

    next_saved = recording.add(0, flat[VALUE])
    with np.errstate(all="ignore"):
        for n, forcing in enumerate(_forcing(scheme), 1):
            np.subtract(forcing, memory, known)
            modes = scheme.admit(operator.to_modes(known_and_decayed))
            right_side = modes[KNOWN] - mu * modes[DECAYED]
            if n <= len(start):
                right_side -= mu * scheme.a[n - 1] * operator.to_modes(start[n - 1])
            if reaction:
                increment[...] = reaction.solve(n, right_side, decayed)
            else:
                increment[...] = operator.from_modes(gain * right_side)
            _add_increment(lines, *scheme.rho)

            if n == next_saved:
                next_saved = recording.add(n, flat[VALUE])
            if n % _STEPS_BETWEEN_CHECKS == 0 or n == scheme.steps:
                scheme.require_finite(flat[VALUE], n)
            if n < scheme.steps:
                latest[...] = increment
                history.advance()
            progress.advance(columns)


def _forcing(scheme: Scheme) -> Iterator[Array | float]:
    """F_1, F_2, ..., F_N."""
    if not scheme.problem.source_terms:
        yield from itertools.repeat(0.0, scheme.steps)
        return
    forcing = Forcing(scheme, scheme.problem.source_terms)
    chunk = ceil_div(_SOURCE_POINTS, scheme.columns)
    for first in range(0, scheme.steps, chunk):
        yield from forcing(first, min(first + chunk, scheme.steps))


@kernel
def _add_increment(lines: Array, keeps: Array, changes: Array) -> None:
    """G^n = ρ G^{n-1} + Δ_n, and ρ G^n for the next step."""
    values, carries, increments = lines[VALUE], lines[CARRY], lines[INCREMENT]
    decayed = lines[DECAYED]
    for group in range(len(values)):
        keep, change = load(of_group(keeps, group), 0), load(of_group(changes, group), 0)
        value, carry = load(values, group), load(carries, group)
        value, carry = decay_and_add(value, carry, keep, change, load(increments, group))
        store(values, group, flush(value))
        store(carries, group, flush(carry))
        store(decayed, group, flush(keep * value + change * value))

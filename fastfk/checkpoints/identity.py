"""Whether a checkpoint belongs to a call.

Callables cannot be compared, and their text may change while their meaning does not. So each part
of a call is *probed*: it is reduced to a few numbers that change whenever its values do.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from fastfk.control.drive import likely_states
from fastfk.inputs.reactions import OUT_OF_DOMAIN
from fastfk.job import Job
from fastfk.operators.resolvent import product
from fastfk.runtime.arrays import Array, uneven_weights
from fastfk.system import value_shape

Identity = dict[str, list[float]]

_SAME = 1e-10  # relative. A job may be requeued on another processor
_PROBED_POINTS, _PROBED_TIMES = 2**18, (16, 512)


def identity(job: Job, steps: int) -> Identity:
    """By the name that a user knows each part by."""
    problems, start, span = job.problem.components, job.start, job.t_end - job.start
    count = int(np.clip(_PROBED_POINTS // job.model.initial.size, *_PROBED_TIMES))
    times = start + span * (np.arange(count) + uneven_weights((count,)) - 1 + 1 / 64) / (
        count + 1 / 32
    )
    if len(named := np.array(job.problem.breaks)) > 1:  # a pulse between them may be short
        middles = (named[1:] + named[:-1])[: _PROBED_TIMES[1]] / 2
        times = np.append(times, middles[(start < middles) & (middles < job.t_end)])
    shape, past = value_shape(job.problem), job.past
    with np.errstate(all="ignore"):
        return {
            "t_end": [job.t_end],
            "steps": [steps],
            "order": [job.order],
            "corrected": [[False, True, "paper"].index(job.corrected)],
            "resumable": [job.is_resumable],
            "t_eval": [len(job.times), *_probe([job.times])],
            "grid": [len(shape), *shape, *_probe(problems[0].operator.grid)],
            "operator": _probe(
                product(p.operator, uneven_weights(p.operator.shape)) for p in problems
            ),
            "gamma": _probe(
                np.log(p.memory_kernel.symbol(4.0 ** np.arange(9) / job.t_end)) for p in problems
            ),
            "sigma": _probe(p.sigma_values for p in problems),
            "after": _probe([np.array(start), past.value, past.sums] if past else []),
            "initial": _probe([] if past else [job.model.initial]),
            "velocity": _probe([] if past else [p.velocity_values for p in problems]),
            "source or boundary_data": _probe(p.source_terms(times) for p in problems),
            "breaks": _probe([named]),
            "reaction": _probe(_reactions(job, times)),
            "observe": _probe(_observed(job)),
        }


def differences(stored: Identity, new: Identity) -> list[str]:
    return [
        name
        for name in new
        if not _agree(np.array(stored[name], float), np.array(new[name], float))
    ]


def _agree(a: Array, b: Array) -> bool:
    return a.shape == b.shape and bool((abs(a - b) <= _SAME * abs(a)).all())


def _probe(fields: Iterable[Array]) -> list[float]:
    """Sums of positive terms, so that each has the rounding of its own size."""
    numbers = []
    for field in fields:
        reals = np.nan_to_num(np.array(field, complex).ravel().view(float), posinf=0, neginf=0)
        size, weights = abs(reals).mean() if reals.size else 0.0, uneven_weights(reals.shape)
        numbers += [float(size), float(np.mean(weights * (reals + 2 * size))) if size else 0.0]
    return numbers


def _reactions(job: Job, times: Array) -> Iterable[Array]:
    if reaction := job.model.reaction:
        for state in likely_states(job.model, job.t_end):
            with suppress(*OUT_OF_DOMAIN):
                yield np.array([reaction(time, state.copy()).copy() for time in times])


def _observed(job: Job) -> Iterable[Array]:
    if job.observer:
        initial = job.model.initial.ravel()
        yield job.observer.trial((abs(initial).max() or 1) * (uneven_weights(initial.shape) - 1.4))

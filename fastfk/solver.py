"""`solve`: check the request, and run it once or to a tolerance."""

import os
import reprlib
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastfk.checkpoints.solving import solve_with_checkpoints
from fastfk.control.given_steps import solve_with_steps
from fastfk.control.marches import Tally
from fastfk.control.model import Model
from fastfk.control.outcome import Outcome
from fastfk.control.planning import Resources, output_bytes
from fastfk.control.tolerance import solve_to_tolerance
from fastfk.errors import AccuracyWarning, ConvergenceError, InputError
from fastfk.history import KINDS
from fastfk.history.past import NO_DECAYS, Past, can_go_on
from fastfk.inputs import checks
from fastfk.inputs.observer import Observer
from fastfk.job import Job
from fastfk.marching.method import Corrected
from fastfk.marching.signals import RunFailed
from fastfk.problem import Problem
from fastfk.quadrature.weights import MAX_ORDER
from fastfk.runtime import memory
from fastfk.runtime.arrays import Array
from fastfk.runtime.progress import Progress
from fastfk.runtime.threads import usable_cpus
from fastfk.solution import Solution, inside_of
from fastfk.space import ringing
from fastfk.system import Equations, System, checked_equations, value_shape, with_orders_apart

MAX_STEPS = 10**12
MAX_DIRECT_STEPS = 2**22
MAX_TOL_STEPS = 2**24


def solve(
    problem: Problem | System,
    t_end: float,
    steps: int | float | None = None,
    *,
    order: int = 5,
    corrected: bool | Literal["paper"] = True,
    tol: float | None = None,
    t_eval: ArrayLike | Literal["all"] | None = None,
    history: str = "auto",
    workers: int | None = None,
    progress: bool | None = None,
    compress: bool = True,
    refine: bool = False,
    observe: Callable[[Array], ArrayLike] | None = None,
    resumable: bool = False,
    after: Solution | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
) -> Solution:
    """Solve a problem on [0, t_end] by BDF convolution quadrature with uniform steps.

    Parameters
    ----------
    problem : Problem or System
    t_end : float
    steps : int, optional
        The number of steps, up to 10^12. Give either this or `tol`.
    order : int
        The order k of the BDF method, from 1 to 6. BDF6 is the most accurate from a few hundred
        steps on; below about 100 its start-up transient makes it worse than BDF4. If complex
        eigenvalues or waves make it unstable, a lower one is taken, which `stats.order` gives.
    corrected : bool or "paper"
        True keeps order k by whatever the data need: the paper's corrections, corrections or new
        starts at breaks, and finer runs for a reaction and for early times. "paper" is the
        published scheme and nothing more. False gives order 1 for every k.
    tol : float, optional
        The largest absolute error allowed at the saved times; the steps are chosen to reach it.
        Without `refine`, this is the error in time only.
    t_eval : array_like or "all", optional
        The times to save, in [0, t_end] and in any order; by default `[t_end]`. Times between
        steps are interpolated at the scheme's order. "all" saves t = 0 and every step.
    history : {"auto", "fft", "exponential", "direct"}
        How the memory sum is evaluated; all agree to rounding. "exponential" needs only O(log N)
        memory, and "direct" is the O(N²) sum, for checking. For independent modes, "auto" takes
        "fft" while that needs under about 1.5 GB a worker, or 67 MB if all modes step together,
        and fits well in memory. Otherwise, and on the nodes, it takes "exponential", unless
        `gamma` is a symbol that has none.
    workers : int, optional
        The most threads to use; by default the CPUs that this process may use. A given history
        gives the same bits for any count.
    progress : bool, optional
        Whether to draw a bar. By default, on a terminal or in a notebook after two seconds.
    compress : bool
        Whether many independent modes may be interpolated from a few stepped eigenvalues. Each
        stays within 1e-13 of its stepped value, relative. Also whether a linear problem on a
        symmetric mesh or a region may run on a small projected operator, to about 1e-12 of the
        result. False steps the whole.
    refine : bool
        Whether `tol` covers the error in space too. The operator's nodes are then only where the
        result is read: fastfk chooses the grids and their basis, and `stats.nodes` gives the
        finest. The data must be numbers or callables.
    observe : callable, optional
        Save `observe(u)`, a number or an array, in place of each field u. The fields then need
        not fit in memory, and `tol` bounds the error of what is saved.
    resumable : bool
        Whether the result, and its file, keep what a later run needs of the past up to `t_end`.
    after : Solution, optional
        A resumable one, from whose end this run goes on to `t_end`. The operator and the data may
        have changed, but not the grid, `gamma` or `sigma`. `initial` is not used.
    checkpoint : path, optional
        With `steps`: a file to which the run is written on the way. The same call, made again,
        goes on from it.
    checkpoint_every : float
        About how often, in seconds.

    Returns
    -------
    Solution
        With `u` of shape `(len(t), *operator.shape)`, and a component axis second for a system.

    Raises
    ------
    InputError
        If an argument is invalid or past a limit, or the source is not finite.
    ConvergenceError
        If the solution blows up, or `tol` is out of reach.

    Warns
    -----
    AccuracyWarning
        If a run with `steps` saw evidence that its result is far off, or if without `refine` the
        grid plainly does not resolve the result.
    RuntimeWarning
        If a checkpoint cannot be written. The run goes on.

    References
    ----------
    J. Shi and M. Chen, "Correction of BDFk for fractional Feynman-Kac equation with Lévy flight".

    Examples
    --------
    >>> import fastfk as fk
    >>> problem = fk.Problem(fk.DiagonalOperator([1.0]), gamma=0.5, initial=1.0)
    >>> round(float(fk.solve(problem, t_end=1.0, steps=1000).u[-1, 0]), 12)  # e · erfc(1)
    0.427583576156
    """
    started = time.perf_counter()
    t_end = checks.positive("t_end", t_end)
    if (steps is None) == (tol is None):
        raise InputError("give exactly one of steps and tol")
    refine, resumable = checks.flag("refine", refine), checks.flag("resumable", resumable)
    _require_compatible(
        tol is not None,
        refine,
        observe=observe,
        resumable=resumable or None,
        after=after,
        checkpoint=checkpoint,
    )
    seconds = checks.positive("checkpoint_every", checkpoint_every)
    equations, history = (
        checked_equations(problem),
        checks.choice("history", history, ("auto", *KINDS)),
    )
    model = Model.of(
        equations if history in ("auto", "exponential") else with_orders_apart(equations)
    )
    for kernel in (component.memory_kernel for component in model.components):
        kernel.require_sound(t_end)
        if (resumable or checkpoint is not None) and not can_go_on(kernel, t_end):
            raise InputError(NO_DECAYS.format(kernel))
    past = None if after is None else _checked_past(after, equations, t_end)
    order = checks.whole("order", order, highest=MAX_ORDER)
    corrected = _checked_corrected(corrected)
    resources = Resources(
        history=history,
        workers=usable_cpus() if workers is None else checks.whole("workers", workers),
        compress=checks.flag("compress", compress),
    )
    tally = Tally(Progress(None if progress is None else checks.flag("progress", progress)))
    tol = None if tol is None else checks.positive("tol", tol)
    count = None if steps is None else _checked_steps(steps, history)
    observer, size = None, model.initial.size
    if observe is not None:
        observer = Observer(observe, value_shape(equations))
        size = observer.trial(past.value if past else model.initial).size
    times = _saved_times(
        t_eval, past.time if past else 0.0, t_end, count, size, model.dtype.itemsize
    )
    job = Job(
        equations,
        model,
        past,
        t_end,
        times,
        order,
        corrected,
        resources,
        observer,
        resumable,
        tally,
        started,
    )
    try:
        with tally.progress:
            if count is None:
                outcome = _to_tolerance(job, tol or 0.0, refine)
            elif checkpoint is None:
                runner = job.runner()
                outcome = solve_with_steps(runner, job.method(runner), count)
            else:
                outcome = solve_with_checkpoints(job, count, checkpoint, seconds)
    except RunFailed as failure:
        raise ConvergenceError(str(failure)) from None

    if outcome.doubt:
        warnings.warn(
            f"the result may be far off, as {outcome.doubt}", AccuracyWarning, stacklevel=2
        )
    if not (refine or observer):
        ringing.check_solution(equations, times, outcome.values, outcome.steps, tol or 0)
    return job.solution(outcome, tol=tol, **{"refine": True} if refine else {})


def _to_tolerance(job: Job, tol: float, refine: bool) -> Outcome:
    """A state must be as good as the saved values, so its time counts as one of theirs."""
    count = len(job.times)
    if job.is_resumable:
        job = replace(job, times=np.append(job.times, job.t_end))
    runner = job.runner()
    runner = replace(runner, t_end=runner.times.max() or runner.t_end)
    most = MAX_DIRECT_STEPS if job.resources.history == "direct" else MAX_TOL_STEPS
    if refine:
        # Imported late, so that other solves do not wait for it.
        from fastfk.space.solving import solve_in_space_too

        return solve_in_space_too(runner, job.method(runner), tol, most)
    outcome = solve_to_tolerance(runner, job.method(runner), tol, most).outcome
    return outcome._replace(values=outcome.values[:count])


def _require_compatible(has_tol: bool, refine: bool, **options: Any) -> None:
    given = [name for name, value in options.items() if value is not None]
    if refine and not has_tol:
        raise InputError("refine=True chooses the grids to meet a tol; give tol instead of steps")
    if has_tol and "checkpoint" in given:
        raise InputError(
            "checkpoint needs steps, as tol compares several whole runs; give steps instead, or "
            "solve in parts with resumable=True and after"
        )
    if refine and given:
        raise InputError(
            f"{given[0]} needs the operator's own grid, and refine=True takes others; leave one out"
        )


def _checked_past(after: Any, equations: Equations, t_end: float) -> Past:
    if not isinstance(after, Solution):
        raise InputError(
            f"after must be a Solution, as from fastfk.load(path), got {type(after).__name__}"
        )
    if after.state is None:
        raise InputError("after has no state to go on from; make it with resumable=True")
    after.state.require_fits(equations)
    past = after.state.past
    if past.has_seen(np.array(t_end)):
        raise InputError(
            f"t_end must be later than t = {past.time!r}, where after ends, got {t_end!r}; it "
            "counts from 0, and not from there"
        )
    inside = inside_of(equations)
    return past if inside is None else past.confined(inside.ravel())


def _checked_corrected(corrected: Any) -> Corrected:
    if not isinstance(corrected, str):
        return checks.flag("corrected", corrected)
    if corrected != "paper":
        raise InputError(f"corrected must be True, False or 'paper', got {reprlib.repr(corrected)}")
    return "paper"


def _checked_steps(steps: Any, history: str) -> int:
    count = checks.whole("steps", steps)
    if count > MAX_STEPS:
        raise InputError(
            f"steps={count} is past the limit of 10^12; use fewer, or give tol instead"
        )
    if history == "direct" and count > MAX_DIRECT_STEPS:
        raise InputError(
            f"steps={count} is past the limit of {MAX_DIRECT_STEPS} for history='direct'; "
            "use history='auto'"
        )
    return count


def _saved_times(
    t_eval: Any, start: float, t_end: float, steps: int | None, columns: int, itemsize: int
) -> Array:
    def require_room(count: int, request: str) -> None:
        results = 1 if steps else 2  # to meet a tol, each is compared with the one before
        size = output_bytes(count, results * columns, itemsize)
        memory.require(size, request, "list fewer times in t_eval")

    if isinstance(t_eval, str):
        if t_eval != "all":
            raise InputError(f"t_eval must be a list of times or 'all', got {t_eval!r}")
        if steps is None:
            raise InputError(
                "t_eval='all' cannot meet a tol, which compares runs with different steps; "
                "list the times, or give steps"
            )
        require_room(steps + 1, f"t_eval='all' with steps={steps}")
        return np.append(start + (t_end - start) * (np.arange(steps) / steps), t_end)
    if t_eval is None:
        return np.array([t_end])
    times = checks.times("t_eval", t_eval)
    require_room(len(times), f"t_eval with {len(times)} times")
    # Times built in single precision overshoot by that much more.
    rounding = 2e-7 if np.asarray(t_eval).dtype.char == "f" else 1e-10
    if times.max() > t_end * (1 + rounding):
        raise InputError(f"t_eval must not pass t_end={t_end}, got {times.max()}; raise t_end")
    if times.min() < start * (1 - rounding):
        raise InputError(
            f"t_eval must not lie before t = {start!r}, where after ends, got {times.min()}; "
            "save such times in the earlier run"
        )
    return np.clip(times, start, t_end)

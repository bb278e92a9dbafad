"""`solve`: check the request, plan each run, and march."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastfk.control.planning import Plan, make_plan, output_bytes
from fastfk.control.refinement import refine
from fastfk.errors import InputError
from fastfk.history import KINDS, make_history
from fastfk.inputs import checks
from fastfk.marching.modes import ModeMarch
from fastfk.marching.nodes import march_nodes
from fastfk.marching.reaction import StartFailure
from fastfk.marching.recording import Recording
from fastfk.marching.scheme import ComplexData, Scheme
from fastfk.problem import Problem, checked_problem
from fastfk.quadrature.weights import MAX_ORDER
from fastfk.runtime import memory
from fastfk.runtime.arrays import Array, bands
from fastfk.runtime.progress import Progress
from fastfk.runtime.threads import Team, usable_cpus
from fastfk.solution import Solution, Stats, describe_run

MAX_STEPS = 10**12
MAX_DIRECT_STEPS = 2**22
MAX_TOL_STEPS = 2**24
_BAND_RATIO = 16  # of the saved times that one error-controlled run serves


def solve(
    problem: Problem,
    t_end: float,
    steps: int | float | None = None,
    *,
    order: int = 5,
    corrected: bool = True,
    tol: float | None = None,
    t_eval: ArrayLike | Literal["all"] | None = None,
    history: str = "auto",
    workers: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a problem on [0, t_end] by BDF convolution quadrature with uniform steps.

    Parameters
    ----------
    problem : Problem
    t_end : float
    steps : int, optional
        The number of steps, up to 10^12. Give either this or `tol`.
    order : int
        The order k of the BDF method, from 1 to 6. BDF6 is the most accurate from a few hundred
        steps on; below about 100 its start-up transient makes it worse than BDF4.
    corrected : bool
        Whether to correct the first k - 1 steps. Without that, every k gives order 1. If a reaction
        is so stiff and nonlinear that corrections would do harm, the run starts again without
        them, and `metadata["corrected"]` says so.
    tol : float, optional
        The largest absolute error allowed at the saved times; the steps are doubled to reach it.
        This is the error in time only. Refine the operator to see the error in space.
    t_eval : array_like or "all", optional
        The times to save, in [0, t_end] and in any order; by default `[t_end]`. Times between
        steps are interpolated at the scheme's order. "all" saves t = 0 and every step. The first
        few dozen steps of any run are inaccurate, so use `tol` for very early times.
    history : {"auto", "fft", "exponential", "direct"}
        How the memory sum is evaluated; all agree to rounding. "exponential" needs only O(log N)
        memory, and "direct" is the O(N²) sum, for checking. "auto" takes "fft" while that needs
        under about 1.5 GB a worker and fits well in memory, else "exponential".
    workers : int, optional
        The most threads to use; by default the CPUs that this process may use. A given history
        gives the same bits for any count.
    progress : bool, optional
        Whether to draw a bar. By default, on a terminal or in a notebook after two seconds.

    Returns
    -------
    Solution
        With `u` of shape `(len(t), *operator.shape)`.

    Raises
    ------
    InputError
        If an argument is invalid or past a limit, or the source is not finite.
    ConvergenceError
        If the solution blows up, or `tol` is out of reach.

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
    runner = _Runner(
        checked_problem(problem),
        checks.whole("order", order, highest=MAX_ORDER),
        checks.flag("corrected", corrected),
        checks.choice("history", history, ("auto", *KINDS)),
        usable_cpus() if workers is None else checks.whole("workers", workers),
        Progress(None if progress is None else checks.flag("progress", progress)),
    )
    error = None
    with runner.progress:
        if tol is None:
            count = _checked_steps(steps, history)
            times = _saved_times(t_eval, t_end, count, problem)
            u = runner.run(t_end, count, times)
        else:
            tol = checks.positive("tol", tol)
            times = _saved_times(t_eval, t_end, None, problem)
            u, error = runner.run_to_tolerance(t_end, tol, times)
    scheme, plan, seconds = runner.scheme, runner.plan, time.perf_counter() - started
    stats = Stats(scheme.steps, scheme.order, plan.history, plan.workers, seconds)
    metadata = describe_run(problem, t_end=t_end, corrected=scheme.corrected, tol=tol)
    return Solution(times, u, problem.operator.grid, error, stats, metadata)


@dataclass
class _Runner:
    problem: Problem
    order: int
    corrected: bool
    history: str
    workers: int
    progress: Progress

    def __post_init__(self) -> None:
        self.scheme: Scheme  # of the latest run
        self.plan: Plan
        problem = self.problem
        data = (problem.initial_values, problem.sigma_values, problem.source_terms.spaces)
        self._dtype: Any = np.result_type(*data)

    def run(self, t_end: float, steps: int, times: Array) -> Array:
        corrected = self.corrected
        while True:  # each cause for a new start can arise only once
            self.scheme = Scheme(self.problem, t_end, steps, self.order, corrected, self._dtype)
            try:
                return self._march(self.scheme, times)
            except ComplexData:
                self._dtype = complex
            except StartFailure:
                corrected = False

    def run_to_tolerance(self, t_end: float, tol: float, times: Array) -> tuple[Array, float]:
        """The values and their error.

        The error at time t depends on τ / t. So far earlier times get shorter runs of their own,
        instead of forcing tiny steps on the long one.
        """
        most = MAX_DIRECT_STEPS if self.history == "direct" else MAX_TOL_STEPS
        masks = list(bands(times, _BAND_RATIO))[::-1]  # so that the latest times run last
        runs = (partial(self.run, times[mask].max() or t_end, times=times[mask]) for mask in masks)
        results = [refine(run, tol, self.order, most) for run in runs]
        u = np.empty((len(times), *self.problem.operator.shape), self._dtype)
        for mask, result in zip(masks, results, strict=True):
            u[mask] = result.values
        return u, max(result.error for result in results)

    def _march(self, scheme: Scheme, times: Array) -> Array:
        problem, steps = self.problem, scheme.steps
        self.plan = plan = make_plan(scheme, self.history, self.workers, len(times))
        self.progress.begin(f"{steps:,} steps", steps * scheme.columns)
        tables = make_history(
            plan.history,
            problem.gamma,
            self.order,
            scheme.tempering,
            lockstep=not scheme.is_diagonal,
        )
        u = np.zeros((len(times), *problem.operator.shape), scheme.dtype)
        recording = Recording(times / scheme.t_end, steps, self.order, u.reshape(len(times), -1))
        if scheme.is_diagonal:
            with Team(plan.workers) as team:
                ModeMarch(scheme, tables, plan.width, recording).run(team, self.progress)
        else:
            march_nodes(scheme, tables, recording, self.progress)
        u[times == 0] = problem.initial_values
        return u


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


def _saved_times(t_eval: Any, t_end: float, steps: int | None, problem: Problem) -> Array:
    def require_room(count: int, request: str) -> None:
        size = output_bytes(count, problem.initial_values.size, problem.initial_values.itemsize)
        memory.require(size, request, "list fewer times in t_eval")

    if isinstance(t_eval, str):
        if t_eval != "all":
            raise InputError(f"t_eval must be a list of times or 'all', got {t_eval!r}")
        if steps is None:
            raise InputError(
                "t_eval='all' cannot meet a tol, as the first steps are never accurate; "
                "list the times, or give steps"
            )
        require_room(steps + 1, f"t_eval='all' with steps={steps}")
        return t_end * (np.arange(steps + 1) / steps)
    times = checks.times("t_eval", t_end if t_eval is None else t_eval)
    require_room(len(times), f"t_eval with {len(times)} times")
    # Times built in single precision overshoot by that much more.
    rounding = 2e-7 if np.asarray(t_eval).dtype.char == "f" else 1e-10
    if times.max() > t_end * (1 + rounding):
        raise InputError(f"t_eval must not pass t_end={t_end}, got {times.max()}; raise t_end")
    return np.minimum(times, t_end)

"""`solve`: check the request, and run it once or to a tolerance."""

import reprlib
import time
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastfk.control.given_steps import solve_with_steps
from fastfk.control.marches import Tally
from fastfk.control.model import Model
from fastfk.control.planning import Resources, output_bytes
from fastfk.control.runs import Runner
from fastfk.control.tolerance import solve_to_tolerance
from fastfk.errors import ConvergenceError, InputError
from fastfk.history import KINDS
from fastfk.inputs import checks
from fastfk.marching.method import Corrected, Method
from fastfk.marching.signals import RunFailed
from fastfk.problem import Problem
from fastfk.quadrature.weights import MAX_ORDER
from fastfk.runtime import memory
from fastfk.runtime.arrays import Array
from fastfk.runtime.progress import Progress
from fastfk.runtime.threads import usable_cpus
from fastfk.solution import Solution, Stats, describe_run
from fastfk.space import ringing
from fastfk.system import System, checked_equations, with_orders_apart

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
        True keeps order k by whatever the data need: the paper's corrections, corrections at the
        source's breaks, and finer runs for a reaction and for early times. "paper" is the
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
        "fft" while that needs under about 1.5 GB a worker and fits well in memory. Otherwise,
        and on the nodes, it takes "exponential", unless `gamma` is a symbol that has none.
    workers : int, optional
        The most threads to use; by default the CPUs that this process may use. A given history
        gives the same bits for any count.
    progress : bool, optional
        Whether to draw a bar. By default, on a terminal or in a notebook after two seconds.
    compress : bool
        Whether many independent modes may be interpolated from a few stepped eigenvalues. Each
        stays within 1e-13 of its stepped value, relative. False steps every mode.
    refine : bool
        Whether `tol` covers the error in space too. The operator's nodes are then only where the
        result is read: fastfk chooses the grids and their basis, and `stats.nodes` gives the
        finest. The data must be numbers or callables.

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
    if checks.flag("refine", refine) and tol is None:
        raise InputError("refine=True chooses the grids to meet a tol; give tol instead of steps")
    equations, history = (
        checked_equations(problem),
        checks.choice("history", history, ("auto", *KINDS)),
    )
    model = Model.of(
        equations if history in ("auto", "exponential") else with_orders_apart(equations)
    )
    for component in model.components:
        component.memory_kernel.require_sound(t_end)
    order = checks.whole("order", order, highest=MAX_ORDER)
    method = Method(order, _checked_corrected(corrected), model.dtype)
    resources = Resources(
        history=history,
        workers=usable_cpus() if workers is None else checks.whole("workers", workers),
        compress=checks.flag("compress", compress),
    )
    tally = Tally(Progress(None if progress is None else checks.flag("progress", progress)))
    try:
        with tally.progress:
            if tol is None:
                count = _checked_steps(steps, history)
                times = _saved_times(t_eval, t_end, count, model)
                runner = Runner(model, t_end, times, resources, tally)
                outcome = solve_with_steps(runner, method, count)
            else:
                tol = checks.positive("tol", tol)
                times = _saved_times(t_eval, t_end, None, model)
                runner = Runner(model, times.max() or t_end, times, resources, tally)
                most = MAX_DIRECT_STEPS if history == "direct" else MAX_TOL_STEPS
                if refine:
                    # Imported late, so that other solves do not wait for it.
                    from fastfk.space.solving import solve_in_space_too

                    outcome = solve_in_space_too(runner, method, tol, most)
                else:
                    outcome = solve_to_tolerance(runner, method, tol, most).outcome
    except RunFailed as failure:
        raise ConvergenceError(str(failure)) from None

    if not refine:
        ringing.check_solution(equations, times, outcome.values, outcome.steps, tol or 0)
    used, seconds = outcome.method, time.perf_counter() - started
    operator = problem.components[0].operator
    work = tally.history, tally.team.size, seconds, tally.points
    stats = Stats(outcome.steps, used.order, *work, nodes=outcome.nodes or operator.shape)
    metadata = describe_run(problem, t_end=t_end, corrected=used.corrected, tol=tol)
    if refine:
        metadata["refine"] = True
    if used.order < order:
        metadata["order_lowered_from"] = order
    components = len(problem.components) if isinstance(problem, System) else None
    return Solution(
        times, outcome.values, operator.grid, outcome.error, stats, metadata, components
    )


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


def _saved_times(t_eval: Any, t_end: float, steps: int | None, model: Model) -> Array:
    def require_room(count: int, request: str) -> None:
        results = 1 if steps else 2  # to meet a tol, each is compared with the one before
        size = output_bytes(count, results * model.initial.size, model.dtype.itemsize)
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
        return t_end * (np.arange(steps + 1) / steps)
    if t_eval is None:
        return np.array([t_end])
    times = checks.times("t_eval", t_eval)
    require_room(len(times), f"t_eval with {len(times)} times")
    # Times built in single precision overshoot by that much more.
    rounding = 2e-7 if np.asarray(t_eval).dtype.char == "f" else 1e-10
    if times.max() > t_end * (1 + rounding):
        raise InputError(f"t_eval must not pass t_end={t_end}, got {times.max()}; raise t_end")
    return np.minimum(times, t_end)

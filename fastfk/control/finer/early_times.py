"""Finer runs for saved times that the steps cannot resolve: soon after the start, or a break.

The error at a time depends on how many steps have passed since the data were last rough. An early
time is simply read from a finer run. For a time soon after a break, the equation must be linear:
the response to the recent source alone is taken out, and a finer one put in its place.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastfk.inputs.survey import Survey
from fastfk.marching.clock import SHORTEST_STEP, Clock
from fastfk.marching.recording import Saves
from fastfk.marching.scheme import Run
from fastfk.runtime.arrays import Array

BREAK_STEPS = 16  # the fewest between a jump and a saved time
SETTLED_STEPS = 768  # after this many, BDF5 has forgotten a rough start to rounding
_RATIO = 4
_SHORTEST_LEAD = 400
_FORGOTTEN = 1e-13  # n steps after a rough point, its error is about n^-k
_STENCIL = 6


class Zones(NamedTuple):
    """How many steps after the start, and after each of the survey's breaks, are too few."""

    start: float
    breaks: Array
    survey: Survey
    lead: float = _SHORTEST_LEAD  # in which a run forgets that it began in the middle of the source


def plan_zones(run: Run, survey: Survey, growth: float, is_controlled: bool) -> Zones:
    """Order 1 and the published scheme stay as they are, unless they must meet a tolerance."""
    is_full = run.corrected is True and run.order > 1
    start = run.clock.steps / 4
    if not is_controlled:
        start = min(max(start, 32), SETTLED_STEPS) * is_full
    if not (is_full and len(survey.breaks)):
        return Zones(start, np.empty(0), survey)
    lengths = np.append(np.diff(survey.breaks), survey.t_end) / run.clock.tau
    # Kinks close together act as a jump, which no affordable run resolves. So under a tolerance
    # they count as jumps. With given steps, a dense table keeps the cost that was asked for.
    steps = np.maximum(lengths / 8, BREAK_STEPS * growth * (survey.is_sharp | is_controlled))
    to_rounding = _FORGOTTEN ** (-1 / run.order)
    most = max(to_rounding, 256)
    steps = np.minimum(steps, most if is_controlled else min(most, SETTLED_STEPS))
    lead = max(min(run.clock.steps / 3, to_rounding), _SHORTEST_LEAD)
    return Zones(start, np.where(steps < 4, 0, steps), survey, lead)


def zoom(march: Callable[[Clock, Saves], object], clock: Clock, saves: Saves, zones: Zones) -> None:
    """Fill `saves`, by march(clock, saves) on this clock and on finer ones."""
    while len(saves.times):
        positions = clock.positions(saves.times)
        again = (positions < zones.start * clock.starts_at_zero) & (saves.times < clock.t_end)
        windows = _windows(clock, saves.times, positions, zones)
        if not (windows or again.any()):
            march(_up_to(clock, 0, positions), saves)
            return
        if windows and windows[0][0] < _SHORTEST_LEAD * clock.starts_at_zero:
            again[windows.pop(0)[1]] = True
        if clock.tau < SHORTEST_STEP:
            again, windows = again & False, []

        if not again.all():
            march(_up_to(clock, 0, positions[~again]), saves.where(~again))
        for first, members in windows:
            members = members[~again[members]]
            if len(members):
                part = _up_to(clock, first, positions[members])
                rows = saves.rows[members]
                shape = (2, len(rows), saves.out.shape[1])
                (coarse, fine), own = np.zeros(shape, saves.out.dtype), np.arange(len(rows))
                march(part, Saves(saves.times[members], coarse, own))
                zoom(march, part.finer(_RATIO), Saves(saves.times[members], fine, own), zones)
                saves.out[rows] += fine - coarse
        if not again.any():
            return
        clock, saves = _up_to(clock, 0, positions[again]).finer(_RATIO), saves.where(again)


def _up_to(clock: Clock, first: int, positions: Array) -> Clock:
    return clock.part(first, int(positions.max()) + _STENCIL)


def _windows(clock: Clock, times: Array, positions: Array, zones: Zones) -> list[tuple[int, Array]]:
    """The first step of each span to refine, and the indices of its times."""
    if not len(zones.breaks):
        return []
    breaks = clock.positions(zones.survey.breaks)
    ends = np.append(-np.inf, breaks + zones.breaks)
    # For each time, the earliest break whose zone it is in, if any.
    causes = np.maximum.accumulate(ends).searchsorted(positions, "right") - 1
    near = np.flatnonzero(causes < zones.survey.onsets.searchsorted(times))
    near = near[positions[near].argsort()]
    widths = zones.breaks[causes[near]]
    firsts = np.floor(breaks[causes[near]] - np.maximum(zones.lead, 2 * widths))
    firsts = np.minimum.accumulate(firsts[::-1])[::-1]
    splits = np.flatnonzero(firsts[1:] > positions[near[:-1]]) + 1
    groups = zip(np.split(firsts, splits), np.split(near, splits), strict=True)
    return [(int(first[0]), members) for first, members in groups if len(members)]

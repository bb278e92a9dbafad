"""Find out beforehand what steps could pass over unseen: breaks, pulses and fast waves."""

from collections.abc import Sequence

import numpy as np

from fastfk.collocation.controller import KINK, POLE, ROUGH, SHARP, Course
from fastfk.collocation.forcing import segment_beside
from fastfk.collocation.task import Task
from fastfk.control.data import examine
from fastfk.control.drive import (
    are_rough,
    is_like_a_source,
    likely_states,
    may_drive,
    mixed_trace,
    survey_drive,
    survey_visited,
)
from fastfk.control.model import Model
from fastfk.control.oscillation import lasting_poles
from fastfk.inputs.breaks import AFTER, BEFORE, blur
from fastfk.inputs.intervals import RADIANS
from fastfk.inputs.survey import NO_TIMES, Survey, merge
from fastfk.marching.watchers.trail import Trail
from fastfk.runtime.arrays import Array

DENSE_SHARE = 1e-9  # of the whole time: so long after a break, a dense result meets its tolerance
_SPARE_POINTS = 2**14  # of the data, that a survey may take
_FEWEST_SAMPLES, _MOST_SAMPLES = 96, 2**19
_MOST_DRIVE_SAMPLES = 2**12  # that are taken merely because they are cheap
_CLOSER = 8
_LONG_TABLE, _TRIED_ROWS = 200, 16
_FAINT = 1e-3  # of the expected size: the terms of a made-up state must not drown the drive
_SAME = 1e-13  # of the time: breaks of several callables that are this close are one
_ON_KINK = 1e-7  # of its pieces: a kink that is moved by so little changes nothing

Pace = tuple[Array, Array]  # times, and the radians up to each


class Scout:
    """Of one solve, whose solution is expected to have these sizes."""

    def __init__(self, task: Task, sizes: Array) -> None:
        model, times = task.model, task.ascending_times
        is_dense = task.is_dense or task.times is None
        self._model, self._times, self._t_end = model, times, float(times[-1])
        self._dense_after = DENSE_SHARE * (model.epoch + self._t_end) if is_dense else np.inf
        self._states = (
            likely_states(model, self._t_end, _FAINT * sizes.max()) if may_drive(model) else []
        )
        self._has_visited = False
        self._paces = _paces_of_poles(model, times, is_dense)
        self._samples = _FEWEST_SAMPLES
        self.rows = times[:-1] if are_rows(model, times, self._states) else NO_TIMES
        self._sources, self._drive = self._complete(self._survey_sources), Survey(self._t_end)
        if self._states:
            self._drive = self._complete(self._survey_drive)
        self._set_course()

    def learns(self, visited: Trail, calls: int) -> bool:
        """Whether a run that came to these states, and saw this many times, has missed something.

        A term of the reaction may be zero near the initial state, and so hide its switches.
        """
        earlier, is_closer = self.course, calls > _CLOSER * max(self._samples, self.survey.samples)
        if is_closer:
            self._samples = min(calls // 2, _MOST_SAMPLES)
            self._sources = self._survey_sources(self._samples)
        if self._states and (is_closer or not self._has_visited):
            self._has_visited, states = (
                True,
                [self._states[-1], self._states[0], *visited.landmarks],
            )
            count = self._drive_samples(self._samples)
            if is_closer or not is_like_a_source(
                self._model, states, self._t_end, max(count // 4, _FEWEST_SAMPLES)
            ):
                self._drive = (
                    survey_visited(self._model, states, self._t_end, count, suspected=self.rows)
                    or self._drive
                )
            elif not is_closer:
                return False
        elif not is_closer:
            return False
        self._set_course()
        if _is_covered(self.course, earlier):
            self.course = earlier
        return self.course is not earlier

    def _complete(self, survey) -> Survey:  # type: ignore[no-untyped-def]
        found = survey(self._samples)
        while not found.is_complete and self._samples < _MOST_SAMPLES:
            self._samples = _CLOSER * max(self._samples, 2**13)
            found = survey(self._samples)
        return found

    def _survey_sources(self, samples: int) -> Survey:
        return examine(self._model.equations, self._t_end, samples, _SPARE_POINTS, self.rows).merged

    def _survey_drive(self, samples: int) -> Survey:
        return survey_drive(
            self._model,
            self._states[-1:],
            self._t_end,
            self._drive_samples(samples),
            suspected=self.rows,
        )

    def _drive_samples(self, samples: int) -> int:
        return max(
            samples, min(_SPARE_POINTS // 4 // self._model.initial.size, _MOST_DRIVE_SAMPLES)
        )

    def _set_course(self) -> None:
        surveys = [self._sources, *[self._drive] * bool(self._states)]
        if len(self.rows):
            plain = np.zeros(len(self.rows), int)
            surveys.append(Survey(self._t_end, self.rows, plain, plain))
        self.survey = merge(surveys)
        paces = [*self._paces, *(_pace_of_data(*each) for each in self.survey.scales)]
        breaks, kinds, *windows = _segments(self.survey, self._times, self._model.epoch)
        closings = np.full(len(kinds), KINK)
        for pole in (pole for pole in self.survey.poles if pole.name == "source"):
            (kinds if pole.side > 0 else closings)[segment_beside(pole, breaks)] = POLE
        saved, pace = (
            on_breaks(self._times, breaks, self._model.epoch),
            _fastest(paces, self._t_end),
        )
        self.course = Course(
            breaks,
            kinds,
            closings,
            *windows,
            saved,
            float(self.survey.start_power),
            self._dense_after,
            *pace,
        )


def are_rows(model: Model, times: Array, states: Sequence[Array] = ()) -> bool:
    """Whether the data are a long table that has a row at each saved time, and none between.

    Its kinks then need no search. That is only a guess, which the survey goes on to check.
    """
    if len(times) < _LONG_TABLE:
        return False
    rows = np.linspace(1, len(times) - 2, _TRIED_ROWS).astype(int)
    before, on, after = times[rows - 1], times[rows], times[rows + 1]
    spans = np.column_stack([np.append((before + on) / 2, on), np.append((on + after) / 2, after)])
    traces = [p.source_terms.trace for p in model.components if p.source_terms]
    is_rough = np.zeros(len(spans), bool)
    for trace in traces + ([mixed_trace(model, states)] if states else []):
        is_rough |= are_rough(trace, spans)
    across, between = is_rough.reshape(2, -1).mean(axis=1)
    return bool(across > 1 / 2 > between)


def on_breaks(times: Array, breaks: Array, epoch: float) -> Array:
    """A time that is after a break only by rounding lies on it."""
    latest = breaks[breaks.searchsorted(times, "right") - 1]
    return np.where(times - latest <= blur(epoch + latest) / 2, latest, times)


def _segments(survey: Survey, times: Array, epoch: float) -> tuple[Array, Array, Array, Array]:
    """The breaks, the kinds, and the earliest and latest times."""
    t_end, first_kind = survey.t_end, SHARP if survey.is_smooth_at_start else ROUGH
    last = t_end if survey.is_smooth_at_end and not epoch else t_end - blur(epoch + t_end)
    first = blur(epoch) if epoch else 0.0
    if not len(survey.breaks):
        return np.array([0, t_end]), np.array([first_kind]), np.array([first]), np.array([last])
    kinds = np.where(
        survey.singular % BEFORE == AFTER, ROUGH, np.where(survey.is_sharp, SHARP, KINK)
    )
    breaks = np.where(kinds == KINK, _onto_saved(survey.breaks, times), survey.breaks)
    same = _SAME * (epoch + breaks)
    is_kept = (same < breaks) & (breaks < t_end - same) & ~np.isin(breaks, survey.spikes[:, 0])
    order = breaks[is_kept].argsort()
    breaks, kinds = breaks[is_kept][order], kinds[is_kept][order]
    (firsts,) = np.nonzero(np.diff(breaks, prepend=-np.inf) > _SAME * (epoch + breaks))
    starts, stops = breaks[firsts], np.maximum.reduceat(breaks, firsts)
    return (
        np.concatenate([[0], starts, [t_end]]),
        np.append(first_kind, np.maximum.reduceat(kinds, firsts)),
        np.append(first, stops + blur(epoch + stops)),
        np.append(starts - blur(epoch + starts), last),
    )


def _onto_saved(kinks: Array, times: Array) -> Array:
    """A kink is found only roughly. A saved time just after one would ask for tiny steps."""
    pieces = np.diff(kinks, prepend=0, append=times[-1])
    near = _ON_KINK * np.maximum(pieces[:-1], pieces[1:])
    closest = times[np.minimum(times.searchsorted(kinks - near), len(times) - 1)]
    return np.where(abs(closest - kinks) <= near, closest, kinks)


def _is_covered(later: Course, earlier: Course) -> bool:
    """Whether a later course has no new jump, and no feature that is much faster."""
    sharp = later.breaks[:-1][later.kinds != KINK]
    near = _SAME * later.breaks[-1]
    if (earlier.breaks[earlier.breaks.searchsorted(sharp - near)] > sharp + near).any():
        return False
    known = np.interp(later.phase_times, earlier.phase_times, earlier.phases)
    if (later.phases - 2 * known)[-1] > RADIANS:
        return False
    return not (np.diff(later.phases) > 4 * np.diff(known) + RADIANS / 2).any()


def _pace_of_data(borders: Array, widths: Array) -> Pace:
    return borders, np.append(0, np.cumsum(RADIANS * np.diff(borders) / widths))


def _paces_of_poles(model: Model, times: Array, is_dense: bool) -> list[Pace]:
    """Steps that are too long for a wave of A or σ damp it, and then nothing shows that."""
    t_end, paces = times[-1], []
    if is_dense:
        times = np.geomspace(DENSE_SHARE * t_end, t_end, 64)
    poles, lives = lasting_poles(model.equations, times)
    if len(poles):
        order = lives.argsort()
        borders = np.append(0, lives[order])
        speeds = np.maximum.accumulate(abs(poles[order])[::-1])[::-1]
        paces.append((borders, np.append(0, np.cumsum(speeds * np.diff(borders)))))
    for sigma in (problem.sigma_values for problem in model.components):
        if (sigma.ndim or sigma) and (speed := max(abs(sigma.imag).max(), -sigma.real.min())) > 0:
            paces.append((np.array([0, t_end]), np.array([0, speed * t_end])))
    return paces


def _fastest(paces: list[Pace], t_end: float) -> Pace:
    if not paces:
        return np.array([0, t_end]), np.zeros(2)
    if len(paces) == 1 and paces[0][0][0] == 0 and paces[0][0][-1] == t_end:
        return paces[0]
    times = np.unique(np.concatenate([[0, t_end], *(own for own, _ in paces)]))
    gains = np.max([np.diff(np.interp(times, *pace)) for pace in paces], axis=0)
    return times, np.append(0, gains.cumsum())

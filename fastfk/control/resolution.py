"""What it takes to resolve a problem: the fewest steps that see it, and the order to count on.

Runs that are all too coarse for something can agree, and be wrong. So `tol` asks here first.
"""

from typing import NamedTuple

import numpy as np

from fastfk.control.data import Data, examine
from fastfk.control.drive import likely_states, may_drive, survey_drive, survey_visited
from fastfk.control.estimate import Erratic
from fastfk.control.finer.early_times import BREAK_STEPS
from fastfk.control.guards import singular_data
from fastfk.control.oscillation import Lasting, reaction_rate, tempering_rate
from fastfk.control.runs import Runner
from fastfk.control.segments import FEWEST_STEPS, UNDER_TOL
from fastfk.errors import ConvergenceError
from fastfk.inputs.survey import SPIKE_WIDTHS, Survey
from fastfk.marching.method import Method
from fastfk.marching.watchers.trail import Trail
from fastfk.operators.resolvent import batched, is_diagonalised
from fastfk.runtime.arrays import Array
from fastfk.system import Equations

_SPARE_POINTS = 2**14  # of the data, that a survey may take
_FEWEST_SAMPLES, _MOST_SAMPLES = 96, 2**19  # of the first surveys
_MOST_DRIVE_SAMPLES = 2**12  # that are taken merely because they are cheap
_STEPS_PER_SAMPLE = 8  # a run that sees more of the data than this calls for a new survey
_CLOSEST_APPROACH = 1e-6  # of a saved time to a pole, as a share of t_end that steps can resolve
_STEPS_PER_PIECE = 1.3  # so that a piece holds a step wherever it falls


class _Surveys(NamedTuple):
    data: Data  # merged with the drive
    drive: Survey  # of the reaction against time, with u held
    samples: int


class Resolution:
    """Of one solve. It learns more as the runs get longer."""

    def __init__(self, runner: Runner, method: Method) -> None:
        model, t_end, times = runner.model, runner.t_end, runner.times
        self._runner, self._method = runner, method
        self._model, self._t_end, self._times = model, t_end, times
        self._states = [model.initial.ravel().astype(method.dtype)]  # at which u is held
        self._may_drive = may_drive(model)
        self.lasting = Lasting.of(model.equations, times)
        self._rate = max(
            tempering_rate(model.equations), reaction_rate(model, method, t_end), self.lasting.rate
        )
        self._surveys = self._complete_survey(_FEWEST_SAMPLES)

    @property
    def data(self) -> Data:
        return self._surveys.data

    @property
    def breaks(self) -> Array:
        return self.data.merged.breaks

    @property
    def breaks_left(self) -> Array:
        """Those at which no segment begins."""
        return self.breaks[self.data.are_left(self.breaks)] if self.data.cut_into else self.breaks

    def learn(self, steps: int, trail: Trail | None) -> None:
        """From a run. The drive is surveyed after the first, as u · f(t) hides it at u = 0."""
        samples = self._surveys.samples
        if self._may_drive and len(self._states) == 1 and trail:
            self._states += trail.landmarks
            self._surveys = self._complete_survey(max(steps // 2, samples))
        elif steps > max(_STEPS_PER_SAMPLE * samples, self.data.merged.samples):
            self._surveys = self._survey(max(steps // 2, samples))

    def fewest_steps(self) -> float:
        """For the first of the four runs: about two steps to a period, and one to a piece."""
        known, t_end, segments = self.data.merged, self._t_end, len(self.data.segments)
        shortest = 2 * known.shortest_scale
        for centre, width in known.spikes:  # its corrections come too late for a time inside it
            if (abs(self._times - centre) < SPIKE_WIDTHS * width).any():
                shortest = min(shortest, 2 * width)
        # A piece that no correction speaks for must hold a step, or no run sees it.
        uncorrected = self._surveys.drive if self._method.keeps_order else known
        if len(uncorrected.breaks) and (is_left := self.data.are_left(uncorrected.breaks)).any():
            pieces = np.diff([0, *uncorrected.breaks, t_end])
            pieces = pieces[np.append(is_left, False) | np.append(False, is_left)]
            shortest_piece = pieces[pieces > 1e-12 * t_end].min(initial=t_end)
            shortest = min(shortest, shortest_piece / _STEPS_PER_PIECE, *uncorrected.spikes[:, 1])
        approach, doubt = singular_data.shortest_approach(self._model, self.data, self._times)
        if approach < _CLOSEST_APPROACH * t_end:
            raise ConvergenceError(f"tol is out of reach because {doubt}")
        shortest = min(shortest, approach / singular_data.CLEAR_STEPS)
        fewest = max(t_end * self._rate, t_end / shortest, len(known.breaks))
        # Only half of the steps are shared out by length.
        return max(2 * fewest, FEWEST_STEPS * segments) if segments > 1 else fewest

    def erratic(self, method: Method, steps: int, boost: float) -> Erratic | None:
        """None if the error of such a run should fall steadily."""
        known, times, t_end = self.data.merged, self._times, self._t_end
        is_corrected, has_reaction = method.keeps_order, self._model.reaction is not None
        if not known.is_complete:
            return Erratic(order=0.5, differences=5)
        if not len(self.breaks_left):
            # A time that moves up a level of the nested start keeps its step for one more run.
            has_early = ((times > 0) & (times < t_end)).any()
            return Erratic(method.order, 3) if is_corrected and has_reaction and has_early else None
        if is_corrected and not (has_reaction or self._runner.is_streamed):
            # The finer runs just after a break grow only with the root of the steps.
            latest = np.append(-np.inf, known.breaks)[known.onsets.searchsorted(times)]
            is_near = (times - latest).min() * steps / t_end < BREAK_STEPS * boost
            return Erratic(method.order / 2 if is_near else method.order, 3)
        # A break leaves u rough, and nothing corrects the reaction for that.
        uncorrected = self._surveys.drive if is_corrected else known
        if self.data.are_left(uncorrected.breaks[uncorrected.jumps > 0]).any():
            order = 1.0
        else:
            is_sharp = self.data.are_left(known.breaks[known.is_sharp]).any()
            order = 1 + self._model.lowest_power(t_end) if is_sharp else 2
        for pole in known.poles:
            order = min(order, singular_data.stepping_order(self._model, self.data, pole, method))
        return Erratic(min(order, method.order), 5)

    @property
    def timing_error(self) -> float:
        named = np.array(self._model.equations.breaks)
        return self.data.merged.timing_error(self._times, named, self._model.epoch)

    def _complete_survey(self, samples: int) -> _Surveys:
        found = self._survey(samples)
        while not found.data.merged.is_complete and found.samples < _MOST_SAMPLES:
            found = self._survey(8 * max(found.samples, 2**13))
        return found

    def _survey(self, samples: int) -> _Surveys:
        model, drive = self._model, Survey(self._t_end)
        data = examine(model.equations, self._t_end, samples, _SPARE_POINTS)
        if len(self._states) > 1:
            count = max(samples, min(_SPARE_POINTS // 4 // model.initial.size, _MOST_DRIVE_SAMPLES))
            drive = survey_visited(model, self._states, self._t_end, count) or survey_drive(
                model, likely_states(model, self._t_end), self._t_end, count
            )
        data = self._runner.cut(data.with_drive(drive), self._method, UNDER_TOL)
        return _Surveys(data, drive, samples)


def operator_noise(equations: Equations, t_end: float) -> float:
    """Without eigenvectors, the rounding of A u leaks into a conserved mode all through a run."""
    noise = 0.0
    for problem in equations.components:
        if not is_diagonalised(problem.operator):
            fastest = batched(problem.operator).largest_rate()
            noise = max(noise, np.finfo(float).eps * problem.memory_kernel.scale(t_end) * fastest)
    return noise

"""What rough data mean for `tol`: the fewest steps that see them, and the order to count on."""

from dataclasses import dataclass

import numpy as np

from fastfk.control.finer.early_times import BREAK_STEPS
from fastfk.control.refinement import Erratic
from fastfk.inputs.survey import SPIKE_WIDTHS, Survey
from fastfk.runtime.arrays import Array


@dataclass(frozen=True)
class Roughness:
    known: Survey  # of all the data
    drive: Survey  # of the reaction against time, with u held
    times: Array  # that are saved
    order: int
    gamma: float  # the smallest
    is_corrected: bool  # whether breaks in a source get corrections
    has_reaction: bool

    def fewest_steps(self) -> float:
        """For the first of the four runs: about two steps to a period, and one to a piece."""
        known, t_end = self.known, self.known.t_end
        shortest = 2 * known.shortest_scale
        for centre, width in known.spikes:  # its corrections come too late for a time inside it
            if (abs(self.times - centre) < SPIKE_WIDTHS * width).any():
                shortest = min(shortest, 2 * width)
        # A piece that no correction speaks for must hold a step, or no run sees it.
        uncorrected = self.drive if self.is_corrected else known
        if len(uncorrected.breaks):
            pieces = np.diff(np.unique([0, *uncorrected.breaks, t_end]))
            shortest_piece = pieces[pieces > 1e-12 * t_end].min()
            shortest = min(shortest, shortest_piece / 1.3, *uncorrected.spikes[:, 1])
        return max(t_end / shortest, len(known.breaks))

    def erratic(self, steps: int, growth: float) -> Erratic | None:
        known, t_end = self.known, self.known.t_end
        if not known.is_complete:
            return Erratic(0.5, 5)
        if not len(known.breaks):
            # A time that moves up a level of the nested start keeps its step for one more run.
            has_early = ((self.times > 0) & (self.times < t_end)).any()
            is_nested = self.is_corrected and self.has_reaction
            return Erratic(self.order, 3) if is_nested and has_early else None
        if self.is_corrected and not self.has_reaction:
            # The finer runs just after a break grow only with the root of the steps.
            latest = np.append(-np.inf, known.breaks)[known.onsets.searchsorted(self.times)]
            is_near = (self.times - latest).min() * steps / t_end < BREAK_STEPS * growth
            return Erratic(self.order / (1 + is_near), 3)
        # A break leaves u rough, and nothing corrects the reaction for that.
        is_uncorrected = self.drive.jumps.any() or (known.jumps.any() and not self.is_corrected)
        is_sharp = known.jumps.any() or known.singular.any()
        order = 1 if is_uncorrected else 1 + self.gamma if is_sharp else 2
        return Erratic(min(order, self.order), 5)

"""The source at the stages of steps."""

from threading import RLock
from typing import Any

import numpy as np

from fastfk.collocation.controller import Course, stage_times
from fastfk.control.model import Model
from fastfk.marching.signals import admit
from fastfk.runtime.arrays import Array


class Forcing:
    def __init__(self, model: Model, course: Course, dtype: np.dtype[Any], lock: "RLock") -> None:
        self._course, self._dtype, self._lock = course, dtype, lock
        self._constant = np.zeros(model.initial.shape, dtype)
        self._varying = {}
        for c, terms in enumerate(problem.source_terms for problem in model.components):
            if terms.functions or any(f is not np.ones_like for f in terms.time_factors):
                self._varying[c] = terms
            elif terms:
                self._constant[c] = terms.spaces.sum(axis=0).ravel()
        self.is_constant, self.constant = not self._varying, self._constant.ravel()

    def at(self, steps: Array, nodes: Array) -> Array:
        """By step, stage and unknown."""
        times = stage_times(self._course, steps, nodes).ravel()
        values = np.empty((len(times), *self._constant.shape), self._dtype)
        values[:] = self._constant
        with self._lock:
            for c, terms in self._varying.items():
                values[:, c] = admit(terms(times), self._dtype).reshape(len(times), -1)
        return values.reshape(len(steps), len(nodes), -1)

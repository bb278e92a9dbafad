"""A run on a grid, a step at a time:  M Z + H + A (u_n + Z) = f + r(t, u_n + Z)."""

import numpy as np

from fastfk.collocation.allowance import local_errors, measure, set_stage_values
from fastfk.collocation.controller import assess, judge, move_on, propose, stage_times
from fastfk.collocation.convergence import CONVERGED, GOING, update_size, verdict
from fastfk.collocation.grid.jacobian import StageJacobian
from fastfk.collocation.grid.mixing import Mixing
from fastfk.collocation.grid.operators import Operators
from fastfk.collocation.grid.preconditioners import preconditioner
from fastfk.collocation.memory import active_rates, advance, prepare
from fastfk.collocation.past import with_room
from fastfk.collocation.pieces import Pieces
from fastfk.collocation.position import set_polynomial, take_step
from fastfk.collocation.predictor import predict
from fastfk.collocation.run import Guard, Run, Setup
from fastfk.collocation.tableau import MOST_STAGES
from fastfk.errors import ConvergenceError, InputError
from fastfk.inputs.reactions import OUT_OF_DOMAIN
from fastfk.marching.implicit.jacobians import couples_nodes
from fastfk.marching.signals import admit
from fastfk.runtime.arrays import Array
from fastfk.runtime.threads import stop_if_cancelled

_SLOW = 0.12  # as the ratio of an update to the last. Mixing then repays its cost
_ROUND = 10  # iterations, after which a slow iteration gets a new Jacobian
_FEWEST_ROUNDS, _PROGRESS = 3, 0.3  # later rounds go on while each gains this factor
_QUICK = 6  # iterations
_MOST_ITERATIONS = 1000
_DIVERGED = 1e3  # times the first update
_SLACK = 0.5  # of the iteration's goal, for a resolvent that itself iterates


class GridRun(Run):
    def __init__(self, setup: Setup, operators: Operators) -> None:
        super().__init__(setup)
        self._operators, self._shape = operators, setup.model.initial.shape
        self._table = np.empty((setup.controller.stages, MOST_STAGES + 1))
        self._image: Array | None = None  # A u_n
        self._is_coupled: bool | None = None
        self._served: StageJacobian | None = None  # the last step's, if it converged quickly
        self._refusal: Exception | None = None

    @property
    def refusal(self) -> Exception | None:
        return self._refusal

    def lead(self, guard: Guard) -> Pieces:
        controller, coefficients = self.setup.controller, self.position.coefficients
        while propose(controller):
            solved = self._solve(None)
            if not judge(controller):
                continue
            assert solved is not None
            pieces = Pieces(controller.step.copy(), coefficients[None].copy())
            if veto := guard(pieces, solved.jacobian):
                controller.state["longest"] = veto.longest
                continue
            move_on(controller)
            self._take(solved)
            return pieces
        return Pieces(controller.step[:0], coefficients[None][:0])

    def follow(self, steps: Array, guide: Array | None, guard: Guard | None = None) -> Pieces:
        (step,), controller = steps, self.setup.controller
        controller.step[0] = step
        if not (solved := self._solve(None if guide is None else guide[0])):
            return Pieces(steps[:0], self.position.coefficients[None][:0])
        self._take(solved)
        pieces = Pieces(controller.step.copy(), self.position.coefficients[None].copy())
        return pieces.first(0) if guard and guard(pieces, solved.jacobian) else pieces

    def _take(self, solved: "_Solved") -> None:
        h, position = self.setup.controller.step[0]["length"], self.position
        advance(self.memory, self.tableau, h, position.values, solved.increments)
        take_step(position, self.setup.allowance, solved.increments, solved.rates)
        self._image = None

    def _solve(self, guide: Array | None) -> "_Solved | None":
        """The controller's step. None if its iteration fails."""
        try:
            solved = self._iterate(self._known_terms(), self._guess(guide))
        except InputError:
            raise
        except (*OUT_OF_DOMAIN, ConvergenceError) as refusal:  # a shorter step may do
            self._refusal = refusal
            return None
        if solved:
            h = self.setup.controller.step[0]["length"]
            set_polynomial(self.position, self.tableau, h, solved.increments)
            defects = self._defects(solved)
            errors = local_errors(self.setup.allowance, self.position.coefficients, defects)
            assess(self.setup.controller, errors, solved.stiffness, solved.stiffness)
        return solved

    def _known_terms(self) -> Array:
        """f - H - A u_n"""
        setup, values = self.setup, self.position.values
        step, nodes = setup.controller.step, self.tableau.nodes
        h = step[0]["length"]
        self.memory = with_room(self.memory, active_rates(self.memory, h))
        known = np.empty((len(nodes), len(values)), self.dtype)
        prepare(self.memory, self.tableau, h, values, known)
        if self._image is None:
            self._image = self._operators.apply(values.reshape(1, *self._shape)).ravel()
        if setup.forcing.is_constant:
            return np.subtract(setup.forcing.constant - self._image, known, out=known)
        return np.subtract(setup.forcing.at(step, self.tableau)[0] - self._image, known, out=known)

    def _guess(self, guide: Array | None) -> Array:
        step, nodes = self.setup.controller.step[0], self.tableau.nodes
        known, (offset, length) = self.position.coefficients, self.position.placement
        if guide is not None:
            known, offset, length = guide, 0.0, step["length"]
        increments = np.zeros((len(nodes), len(self.position.values)), self.dtype)
        if length and not (offset and step["age"] == step["length"]):
            predict(known, offset, step["length"] / length, nodes, self._table, increments)
        return increments

    def _iterate(self, known: Array, increments: Array) -> "_Solved | None":
        setup, allowance, values = self.setup, self.setup.allowance, self.position.values
        (times,) = stage_times(setup.controller.course, setup.controller.step, self.tableau.nodes)
        shape, sizes, iterate = (len(times), *self._shape), [], None
        for iteration in range(_MOST_ITERATIONS):
            stop_if_cancelled()
            measure(allowance, values, increments)
            rates = self._rates(times, increments)
            if iteration % _ROUND == 0 and iteration < _FEWEST_ROUNDS * _ROUND:
                jacobian = self._jacobian(times, increments, rates)
                improver, mixing = preconditioner(self._operators, self.memory, jacobian), None
                iterate = improver.iterate(increments.reshape(shape), iterate)
            self._operators.slack = _SLACK * setup.goal * allowance.allowed.min()
            update = improver.update(iterate, (known + rates).reshape(shape))
            if iteration == 0:  # the guess may have said nothing of the step's size
                measure(allowance, values, increments + update[0].reshape(increments.shape))
            size, may_be_noise = self._size(update)
            rate = _rate([*sizes, size]) if setup.model.reaction or not improver.is_exact else 0.0
            if mixing is None and sizes and size > _SLOW * sizes[-1]:
                weights = np.repeat(1 / allowance.allowed, len(values) // len(allowance.allowed))
                mixing = Mixing(iterate, weights.reshape(self._shape))
            if mixing:
                update = mixing(iterate, update)
            iterate += update
            increments = iterate[0].reshape(increments.shape)
            sizes.append(size)
            found = verdict(size, rate, setup.goal, may_be_noise and iteration > 3, _is_lost(sizes))
            if found != GOING:
                measure(allowance, values, increments)
                self._served = jacobian if iteration < _QUICK and found == CONVERGED else None
                return (
                    _Solved(increments, rates, jacobian, self._inertias())
                    if found == CONVERGED
                    else None
                )
        return None

    def _size(self, update: Array) -> tuple[float, bool]:
        return update_size(self.setup.allowance, update[0].reshape(update.shape[1], -1).view(float))

    def _rates(self, times: Array, increments: Array) -> Array:
        reaction = self.setup.model.reaction
        if reaction is None:
            return np.zeros_like(increments)
        states = np.empty_like(increments)
        set_stage_values(
            self.setup.allowance, self.position.values, increments, self.setup.is_shaken, states
        )
        for time, state in zip(times, states, strict=True):
            state[:] = admit(reaction(time, state), self.dtype)
        return states

    def _jacobian(self, times: Array, increments: Array, rates: Array) -> StageJacobian:
        model, stage = self.setup.model, 2 * len(times) // 3
        u = (self.position.values + increments[stage]).reshape(self._shape)
        if self._is_coupled is None and (reaction := model.reaction):
            self._is_coupled = couples_nodes(lambda v: reaction(times[stage], v.copy()).copy(), u)
        own = rates[stage].reshape(self._shape)
        jacobian = StageJacobian(model, times[stage], u, own, bool(self._is_coupled))
        earlier, self._served = self._served, None
        if earlier and earlier.is_coupled and "matrix" in vars(earlier):
            jacobian.matrix = earlier.matrix  # which would take a call for each unknown
        return jacobian

    def _inertias(self) -> Array:
        """Each unknown's M, as one number: about h^-γ."""
        of_kinds = abs(self.memory.matrices[:, -1] @ self.tableau.nodes**2) / 2
        return np.repeat(of_kinds, np.diff(self.memory.bounds))

    def _defects(self, solved: "_Solved") -> Array:
        """As in `small/march.py`."""
        step, tableau = self.setup.controller.step[0], self.tableau
        gaps = abs(tableau.to_start @ solved.rates - self.position.last_rates)
        held = solved.inertias + solved.jacobian.sizes.ravel()
        return tableau.nodes[0] * (step["age"] > step["length"]) * gaps / held


class _Solved:
    def __init__(
        self, increments: Array, rates: Array, jacobian: StageJacobian, inertias: Array
    ) -> None:
        self.increments, self.rates, self.jacobian, self.inertias = (
            increments,
            rates,
            jacobian,
            inertias,
        )
        self.stiffness = float((jacobian.sizes.ravel() / inertias).max())


def _rate(sizes: list[float]) -> float:
    """Mixed updates shrink unevenly, so the mean over the last few counts too."""
    if len(sizes) == 1 or not min(sizes[:-1]) > 0:
        return 1.0
    count = min(len(sizes) - 1, 4)
    return max(sizes[-1] / sizes[-2], (sizes[-1] / sizes[-1 - count]) ** (1 / count))


def _is_lost(sizes: list[float]) -> bool:
    if sizes[-1] > _DIVERGED * sizes[0]:
        return True
    half = len(sizes) // 2
    return len(sizes) > _FEWEST_ROUNDS * _ROUND and min(sizes[half:]) > _PROGRESS * min(
        sizes[:half]
    )
